"""Every target in one table. By default speed and memory, which take half an hour."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from . import (
    classes,
    constraints,
    cosso,
    coverage,
    dependence,
    edges,
    effects,
    families,
    gaps,
    kernel_groups,
    lagr,
    loops,
    multiscale,
    partitions,
    prior,
    reference,
    rodeo,
    screening,
    surfaces,
    term_tests,
)
from .harness import Options, Target, main, seconds

MODULES = (cosso, lagr, rodeo, screening, coverage, effects, dependence, multiscale)


def import_time() -> Target:
    ours, theirs = (
        seconds(
            partial(
                subprocess.run, [sys.executable, "-c", f"import {name}"], check=True
            ),
            3,
        )
        for name in ("nonparsel", "statsmodels.formula.api")
    )
    detail = f"{ours:.2f} s and {theirs:.2f} s"
    return Target(
        "Import: ours over statsmodels.formula.api", ours / theirs, "<=", 1, detail
    )


def everything(section: str, options: Options) -> Iterator[Target]:
    for module in MODULES:
        if section in module.SECTIONS:
            yield from module.SECTIONS[section](options)
    if section == "speed":
        loops.show_loops()
        yield from families.SECTIONS["cox"](options)
        yield from reference.speed(options)
        yield from gaps.speed(options)
        yield from surfaces.speed(options)
        yield from partitions.speed(options)
        yield import_time()
    else:
        others = families, classes, constraints, edges, kernel_groups, gaps, surfaces
        for module in others:
            for name, run in module.SECTIONS.items():
                yield from run(options) if name not in ("cox", "speed") else ()
        yield from dependence.cost(options)
        yield from term_tests.accuracy(options)
        yield from prior.calibration(options)
        yield from reference.coverage(options)
        yield from reference.tests(options)


if __name__ == "__main__":
    sections = {name: partial(everything, name) for name in ("speed", "accuracy")}
    main(__doc__, sections, default=["speed"])
