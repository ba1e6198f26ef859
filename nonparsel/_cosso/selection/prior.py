"""The prior of a term: absent, or of one of a few shapes at one of a grid of sizes.

The weights of those choices are learned from all the terms of a kind. It is the
adaptive shrinkage of Stephens (2017), for groups of columns.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints
from ..._smooths.candidates import SHAPES as BLOCK_NAMES

# A shape's shares of the term's variance in its line, a step at each much-tied end, its
# smooth curves on the range and on the quantiles, and its rough part.
SHAPES = np.array(
    [
        [1.0, 0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 1.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 1.0, 0.0],
        [0.4, 0.2, 0.3, 0.3, 0.02],
        [0.2, 0.2, 0.2, 0.2, 0.4],
    ]
)
# In these, a block's first function, its slope, is no larger than its first bend.
IS_BENT = np.array([False, True, True, False, False])
# A size is the term's expected sum of squares over the noise's variance. Below the
# first a term could not be told from none, and at the last the noise is rounding error.
SIZES: Floats = np.geomspace(3.0, 3.0**26, 26)
LOG_SIZES = np.log(SIZES)
# Before anything is learned: the shapes' weights, and how fast the sizes' fall.
SHAPE_WEIGHTS, SIZE_POWER = np.array([0.35, 0.2, 0.2, 0.2, 0.05]), 0.25
# Those count as so many terms, which a few real ones outweigh.
PSEUDO_TERMS = 2.0
# The chance of mattering starts from so many present and absent terms.
PRESENT, ABSENT = 1.0, 3.0
# Each round takes so many steps of EM from the last round's weights.
EM_STEPS = 10


@dataclass(frozen=True)
class Weights:
    """``present`` is a term's chance of mattering. ``slab`` is shapes by sizes."""

    present: float
    slab: Floats

    @classmethod
    def first(cls) -> Weights:
        return cls(PRESENT / (PRESENT + ABSENT), _base())

    def posterior(self, factors: Floats, free: Bools) -> tuple[Floats, Floats]:
        """Each term's log odds of mattering, and its chances of each shape and size.

        ``factors`` has log Bayes factors. A term that is not ``free`` surely matters.
        """
        top = factors.max(axis=(1, 2))
        chances = self.slab * np.exp(factors - top[:, None, None])
        totals = chances.sum(axis=(1, 2))
        odds = np.log(totals * self.present / (1 - self.present)) + top
        return np.where(free, odds, np.inf), chances / totals[:, None, None]

    def learned(self, factors: Floats, free: Bools, unseen: int) -> Weights:
        """By EM. The ``unseen`` candidates, which were never built, count as absent."""
        top = factors.max(axis=(1, 2))
        likelihoods = np.exp(factors - top[:, None, None]).reshape(len(top), -1)
        nothing = np.exp(-np.maximum(top, -500)) * free
        present, slab, base = self.present, self.slab, PSEUDO_TERMS * _base()
        count = free.sum() + unseen + PRESENT + ABSENT
        for _ in range(EM_STEPS):
            own = likelihoods @ slab.ravel()
            shares = 1 / (own + nothing * (1 - present) / present)
            counts = slab * (shares @ likelihoods).reshape(slab.shape) + base
            present = float((own * shares) @ free + PRESENT) / count
            slab = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum() ** 2
        return Weights(present, slab)


def mean_size(chances: Floats) -> float:
    """The geometric one, under these chances of each shape and size."""
    return math.exp(sum(chances.dot(LOG_SIZES).tolist()))


@cache
def shapes_of(
    names: tuple[str, ...], is_curved: tuple[bool, ...]
) -> tuple[Floats, Bools, Ints]:
    """The distinct shapes of a term with these blocks, and which each of SHAPES is.

    A shape has its shares, and whether it is bent. One that needs a block which the
    term lacks takes the nearest, or goes without if that is the step at an end. A
    surface's shapes are its ranges instead, the longest first.
    """
    if names == ("surface",):
        count = len(SHAPES)
        return np.ones((count, 1)), np.zeros((count, 1), dtype=bool), np.arange(count)
    other = names.index("range" if "range" in names else "line")
    nearest = [names.index(s) if s in names else other for s in BLOCK_NAMES]
    is_used = [s in names or s != "ends" for s in BLOCK_NAMES]
    shares = SHAPES * is_used @ np.eye(len(names))[nearest]
    shares = (shares / shares.sum(axis=1, keepdims=True)).round(9)
    is_bent = IS_BENT & (shares @ np.array(is_curved) > 0)
    found, which = np.unique(
        np.column_stack([shares, is_bent]), axis=0, return_inverse=True
    )
    return found[:, :-1], found[:, -1:] > 0, which.ravel()


@cache
def _base() -> Floats:
    sizes = SIZES**-SIZE_POWER
    return SHAPE_WEIGHTS[:, None] * sizes / sizes.sum()
