"""Which variables a search would keep under new row weights, without searching again.

The fit and its near neighbours are each fitted once. A draw only reweighs their rows'
leave-one-out losses, as in the RELL bootstrap of Kishino, Miyata and Hasegawa (1990).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import Runner

# A variable this well correlated with a kept one is tried in its place.
PROXY, MOST_PROXIES = 0.5, 2
NONE = -1


class Losses(NamedTuple):
    """A model's loss in each row; its score is n log(their sum) + ``penalty``."""

    losses: Floats
    penalty: float


# The fit less one variable and with one more, either of which may be NONE.
Neighbour = Callable[[int, int], Losses]


@dataclass(frozen=True, eq=False)
class ResampledLosses:
    """``moves`` says what leaves and what enters each model; the fit comes first."""

    kept: Bools
    moves: Ints
    losses: Floats
    penalties: Floats

    def selection(self, weights: Floats) -> Bools:
        """The terms kept once each neighbouring model that beats the fit is applied."""
        scores = _scores(self.losses, weights) + self.penalties
        kept, taken = self.kept.copy(), set()
        for neighbour in np.argsort(scores, kind="stable"):
            leaves, enters = self.moves[neighbour]
            if neighbour == 0:
                break
            if leaves in taken:
                continue
            if leaves != NONE:
                kept[leaves] = False
                taken.add(leaves)
            if enters != NONE:
                kept[enters] = True
        return kept


def resample_losses(
    x: Floats, selected: Sequence[int], neighbour: Neighbour, runner: Runner
) -> ResampledLosses:
    """Fit the models one step from ``selected``, which are columns of ``x``."""
    kept = np.isin(np.arange(x.shape[1]), selected)
    others = np.flatnonzero(~kept & (np.ptp(x, axis=0) > 0))
    centred = x - x.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    moves = [(NONE, NONE), *((NONE, k) for k in others.tolist())]
    for j in selected:
        likeness = np.abs(centred[:, j] @ centred[:, others])
        best = np.argsort(-likeness, kind="stable")[:MOST_PROXIES]
        proxies = others[best[likeness[best] > PROXY]].tolist()
        moves += [(j, k) for k in (NONE, *proxies)]
    entries = list(
        runner.map(partial(_losses_of, neighbour), moves, "Neighbouring models")
    )
    losses, penalties = (np.array(part) for part in zip(*entries, strict=True))
    # The search has tests beyond the score, so the fit may have won from behind.
    scores = _scores(losses, np.ones(losses.shape[1])) + penalties
    penalties += np.maximum(scores[0] - scores, 0)
    return ResampledLosses(kept, np.array(moves), losses, penalties)


def _losses_of(neighbour: Neighbour, move: tuple[int, int]) -> Losses:
    return neighbour(*move)


def _scores(losses: Floats, weights: Floats) -> Floats:
    return len(weights) * np.log(losses @ weights + 1e-300)
