"""What the benchmarks share: timing, memory, targets and the command line."""

import argparse
import importlib.util
import operator
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

RELATIONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt}


@dataclass(frozen=True)
class Target:
    """A measured figure and the bound that it should meet.

    ``value`` is None where the peer or the data that it needs is missing.
    """

    name: str
    value: float | None
    relation: str
    bound: float
    detail: str = ""

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "missing"
        return "met" if RELATIONS[self.relation](self.value, self.bound) else "MISSED"


@dataclass(frozen=True)
class Options:
    """The command line, as each section receives it."""

    runs: int | None = None
    data: Path | None = None

    def count(self, default: int) -> int:
        return self.runs or default


Section = Callable[[Options], Iterable[Target]]


def seconds(
    call: Callable[[], object],
    repeats: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    """The best time of several calls, with BLAS on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            started = clock()
            call()
            times.append(clock() - started)
    return min(times)


def two_threads(name: str, call: Callable[..., object]) -> Target:
    """The gain from ``n_jobs=2``, beside that of matrix products that share nothing.

    The four are timed in turn, since a shared machine does not always give two cores.
    """
    square = np.ones((400, 400))

    def products(n_jobs: int) -> None:
        with ThreadPoolExecutor(n_jobs) as pool:
            list(pool.map(lambda _: (square @ square).sum(), range(50)))

    calls = [partial(work, n_jobs=k) for work in (call, products) for k in (1, 2)]
    one, two, alone, both = np.min(
        [[seconds(c, 1) for c in calls] for _ in range(3)], 0
    )
    detail = f"{one:.3g} s and {two:.3g} s; the machine gave {alone / both:.2f}"
    return Target(f"{name}: two threads over one", one / two, ">=", 1.7, detail)


def peak_megabytes(call: Callable[[], object]) -> float:
    """The most memory that the call holds at once, as Python and NumPy count it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def report(targets: Iterable[Target]) -> None:
    targets = list(targets)
    width = max((len(target.name) for target in targets), default=0)
    print()
    for t in targets:
        value = "" if t.value is None else f"{t.value:.4g}"
        bound = f"{t.relation} {t.bound:.4g}"
        print(f"{t.name:<{width}} {value:>9} {bound:<9} {t.verdict:<7} {t.detail}")


def main(
    description: str | None,
    sections: Mapping[str, Section],
    default: Iterable[str] = (),
) -> None:
    """Run the sections named on the command line, or else ``default``, or else all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--runs", type=int, help="data sets for each setting")
    parser.add_argument("--data", type=Path, help="folder of data that is not bundled")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    options = Options(arguments.runs, arguments.data)
    names = arguments.sections or default or sections
    report([target for name in names for target in sections[name](options)])
