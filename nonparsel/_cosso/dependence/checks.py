"""Refuse random effects that the rows cannot identify, and word what is doubtful."""

import numpy as np

from ..._families import Family, Response
from ..._formula import Cells, Design
from ..._formula.terms.structure import check_groups
from ..._penalized.covariance.cholesky import operations
from ..._penalized.covariance.precision import Whitening
from ..._rows import Serial, Structure
from ..._runtime.caller import warn
from ..._runtime.wording import listing
from ...exceptions import DataError, DataWarning
from ..state import Mixed
from .effects import RandomEffects

# From fewer groups, a variance is uncertain by more than a factor of two.
FEW_LEVELS = 10
# A series shorter than this many times its memory says little of its own mean.
FEW_STRETCHES = 8
# A standard deviation under this share of the noise's, or a correlation this near to
# one, is at the edge of what the parameters may be.
EDGE = 1e-2
# Laplace's approximation is poor for a binary response in groups of so few rows, once
# their standard deviation is over this.
FEW_TRIALS, LARGE_SPREAD = 5, 1.5
# A fit takes a hundred Cholesky factors or more. One of so many operations takes about
# a second, and is that of two crossed factors with 4,000 levels each.
SLOW_FACTOR = 2e10


def check_random(design: Design, family: Family) -> None:
    if family.is_survival and design.formula.time is not None:
        raise ValueError(
            "time= is for errors that are correlated along a series, which a Cox model "
            "does not have. The time to the event goes in Surv(time, event). For "
            "related rows pass groups=, or add (1 | g)."
        )
    for term in design.formula.random:
        cells = Cells(design.formula, term, design.x)
        check_groups(cells.name, cells.codes(design.x), term.label)
        values = cells.values(design.x)
        scaled = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        if np.linalg.matrix_rank(scaled, tol=1e-7) < values.shape[1]:
            raise DataError(
                f"In {term.label} a slope's variable is constant, or a copy of "
                "another, so its variance cannot be estimated. Leave it out."
            )
        has_own_noise = family.has_dispersion or family.has_known_noise(
            Response.of(design)
        )
        is_even = np.ptp(design.weights) == 0
        if has_own_noise and is_even and len(cells) * values.shape[1] >= len(design.y):
            raise DataError(
                f"{term.label} has {len(cells) * values.shape[1]:,} effects for "
                f"{len(design.y):,} rows, so they cannot be told from the noise. Each "
                f"group of {cells.name!r} needs more rows than it has effects."
            )


def check_cost(structure: Structure) -> None:
    """Refuse or announce crossed groups, which cost the cube of their levels."""
    if len(structure.terms) + structure.has_time < 2:
        return
    serial = Serial(0.5) if structure.has_time else None
    ones = np.ones(len(structure.dependence.order))
    cost = operations(Whitening(structure, ones, serial).ztz)
    levels = " by ".join(f"{term.count:,}" for term in structure.terms)
    what = f"Crossed groups of {levels} levels"
    advice = "Merge rare levels, or leave out one of the factors."
    if np.isinf(cost):
        raise DataError(f"{what} are too large for memory. {advice}")
    if cost > SLOW_FACTOR:
        warn(f"{what} will take minutes or hours to fit. {advice}", DataWarning)


def laplace_doubt(design: Design, family: Family, random: RandomEffects) -> str:
    """A warning if the random effects' approximation cannot be trusted, or else ""."""
    if not family.is_probability or family.has_dispersion:
        return ""
    poor = [
        cells.term.label
        for cells, covariance in zip(random.cells, random.covariances, strict=False)
        if design.weights.sum() <= FEW_TRIALS * len(cells)
        and covariance[0, 0] > LARGE_SPREAD**2
    ]
    return bool(poor) * (
        f"The groups of {listing(poor)} are tiny and differ a lot. Laplace's "
        "approximation is then poor, and their standard deviation and the odds ratios "
        "can be several times too large. Pass groups= in its place, for effects over "
        "all groups."
    )


def dependence_notes(design: Design, random: RandomEffects) -> list[str]:
    if (mixed := random.mixed) is None:
        return []
    notes, serial = _random_notes(design, random, mixed), mixed.covariance.serial
    if serial is not None and len(design.y) * (1 - serial.decay) < FEW_STRETCHES:
        notes.append(
            "The errors wander almost as a random walk does, so neither a level nor a "
            "trend can be told from them. The other terms are estimated from the "
            "changes between one time and the next."
        )
    return notes


def _random_notes(design: Design, random: RandomEffects, mixed: Mixed) -> list[str]:
    formula = design.formula
    fixed = {frozenset(term.variables) for term in formula.terms}
    few = {f"{c.name} has {len(c)}": None for c in random.cells if len(c) < FEW_LEVELS}
    alone = [
        ":".join(formula.variables[j].name for j in product)
        for term in formula.random
        for product in term.effects
        if product and frozenset(product) not in fixed
    ]
    singular = [
        cells.term.label
        for cells, root in zip(random.cells, mixed.covariance.roots, strict=False)
        if _is_singular(cells.values(design.x) @ root)
    ]
    sentences = {
        "Few groups, so their variance, and any interval that rests on it, is rough: "
        "{}.": list(few),
        "With a random slope and no term of its own, the slope over all groups is "
        "taken to be zero: {}. Add it as a term to estimate that.": alone,
        "A standard deviation is estimated as zero, or a correlation as 1 or -1, in "
        "{}. The groups differ no more than that by chance, and a simpler random "
        "effect would fit as well.": singular,
    }
    return [text.format(listing(names)) for text, names in sentences.items() if names]


def _is_singular(columns: np.ndarray) -> bool:
    sizes = np.linalg.svd(columns, compute_uv=False) / np.sqrt(len(columns))
    return bool(sizes[-1] < EDGE)
