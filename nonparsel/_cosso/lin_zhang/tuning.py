"""Choose a point on a path of fits, by cross-validation or GCV."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._penalized.gram import Fit
from ..._penalized.likelihood import Problem
from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner
from .folds import Fold

# A criterion that has risen by this factor is past its minimum, and not just noisy.
WELL_PAST = 1.02
# A path turns penalties, from the simplest model on, into fits.
FitPath = Callable[[Floats], list[Fit]]


@dataclass(frozen=True, eq=False)
class Criterion:
    """A criterion along a penalty, as deviance per row."""

    penalties: Floats
    scores: Floats

    @property
    def best(self) -> int:
        """The minimum; within rounding, the simplest model that reaches it."""
        scores = np.nan_to_num(self.scores, nan=np.inf)
        return int(np.argmax(scores <= scores.min() * (1 + 1e-9) + 1e-13 * scores[0]))

    @property
    def chosen(self) -> float:
        return float(self.penalties[self.best])

    def refined(self, score: Callable[[Floats], Floats], count: int) -> Criterion:
        """Add ``count`` points on each side of the minimum."""
        near = self.penalties[max(self.best - 1, 0) : self.best + 2]
        if len(near) < 2:
            return self
        extra = np.linspace(near[:-1], near[1:], count + 2, axis=1)[:, 1:-1].ravel()
        penalties = np.concatenate([self.penalties, extra])
        order = np.argsort(penalties * np.sign(near[1] - near[0]))
        return Criterion(penalties[order], np.append(self.scores, score(extra))[order])


def cross_validation(
    paths: Sequence[FitPath], folds: Sequence[Fold], runner: Runner, penalties: Floats
) -> Floats:
    """The held-out deviance per row, given each fold's path."""
    tasks = list(zip(paths, folds, strict=True))
    losses = runner.map(partial(_held_out, penalties), tasks, "Cross-validating")
    return np.sum(list(losses), axis=0) / sum(fold.test.rows for fold in folds)


def _held_out(penalties: Floats, task: tuple[FitPath, Fold]) -> list[float]:
    path, fold = task
    return [fold.test.deviance(fit) for fit in path(penalties)]


def gcv(path: FitPath, problem: Problem, binary: bool, penalties: Floats) -> Floats:
    """The smoothing spline's score with the variances held fixed (section 6).

    A binary response's deviance can reach zero at little cost in GCV. Its dispersion
    is known, so it takes the unbiased risk estimate, as in mgcv.
    """
    scores = []
    for fit in path(penalties):
        used = float(1 + problem.edf(fit).sum()) / problem.rows
        deviance = problem.deviance(fit) / problem.rows
        if binary:
            scores.append(deviance + 2 * used)
        else:
            scores.append(deviance / (1 - used) ** 2 if used < 0.999 else np.inf)
    return np.array(scores)


def descend(
    score: Callable[[Floats], Floats], penalties: Floats, batch: int, patience: int
) -> Criterion:
    """Score a batch at a time, and stop once well past the minimum.

    The fits with the least penalty are the slowest, and are seldom needed.
    """
    scores = np.empty(0)
    while len(scores) < len(penalties):
        scores = np.append(scores, score(penalties[len(scores) : len(scores) + batch]))
        curve = Criterion(penalties[: len(scores)], scores)
        if (
            len(scores) - 1 - curve.best >= patience
            and scores[-1] > WELL_PAST * scores.min()
        ):
            break
    return curve
