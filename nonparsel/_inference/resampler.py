"""What a method offers the bootstrap, and the one loop over draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import Runner, blocks
from .._runtime.stored import stored
from ..exceptions import DataError
from .one_sided import OneSidedRows
from .weights import RowWeights


def pooled(errors: Floats, variance: Floats | float) -> Floats:
    """Errors moved halfway to the common size: a few say little of the noise nearby."""
    return np.sign(errors) * np.sqrt((errors**2 + variance) / 2)


class Refit(NamedTuple):
    """One draw.

    ``kept`` has an entry for each term of the formula. ``parameters`` is whatever
    evaluating the draw needs beside its weights: never an entry for each row and term.
    ``tally`` is averaged over the draws and not kept for each.
    """

    kept: Bools
    parameters: Floats
    tally: Floats | float = 0.0


@stored("Refits")
@dataclass(frozen=True, eq=False)
class Refits:
    """The draws that succeeded: their numbers, a row for each, and the mean tally.

    ``frame`` is the resampler's, and is saved with the parameters that it explains.
    """

    draws: Ints
    kept: Bools
    parameters: Floats
    tally: Floats
    frame: tuple[Any, ...] = ()


class PointDraws:
    """The fit's own ``estimate`` at some points, and ``draws`` with one axis before.

    A calibrated interval takes the draws for the truth, so the estimate's standard
    error is their root mean squared distance from it.
    """

    #: Whether ``moments`` is found without forming the draws.
    is_lazy = False
    #: What widens a calibrated band that must hold at all of the points at once.
    band_factor = 1.0
    #: Whether a calibrated interval too is between the draws' quantiles.
    by_quantiles = False

    def __init__(self, estimate: Floats, draws: Floats) -> None:
        self.estimate, self.draws = estimate, draws

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.estimate, self.draws))

    def like(self, source: PointDraws) -> PointDraws:
        """Itself, with the factor of the draws that it was worked out from."""
        self.band_factor = source.band_factor
        return self

    def moments(self) -> tuple[Floats, Floats]:
        """The draws' mean and standard deviation."""
        return self.draws.mean(axis=0), self.draws.std(axis=0, ddof=1)


class Resampler(ABC):
    """A fit, ready to be refitted under row weights.

    Whatever does not depend on the weights is computed once, on construction. It holds
    plain data, so that it can be sent to a cluster.
    """

    weights: RowWeights
    #: What ``terms`` evaluates, such as components, coefficients or the mean.
    labels: tuple[str, ...]
    #: Whether it says anything that one of ``labels`` is above or below zero.
    signed: bool = True
    #: Draws in one task, which should take from 10 to 500 ms.
    batch: int = 5
    #: What gives the parameters their meaning, where the fit does not: a basis, say.
    frame: tuple[Any, ...] = ()

    @abstractmethod
    def refit(self, draw: int) -> Refit | None:
        """Refit under ``self.weights[draw]``; None if that did not converge."""

    @abstractmethod
    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        """The ``chosen`` of ``labels`` at a block of rows: points by terms."""

    @abstractmethod
    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        """The linear predictor, without offset, at a block of rows."""

    @abstractmethod
    def held_out(self) -> Floats:
        """Each fitted row's linear predictor, without offset, had it been left out."""

    def compared(self, refits: Refits, x: Floats) -> PointDraws:
        """`linear`, for contrasts and slopes."""
        return self.linear(refits, x)

    def obeying(
        self, label: int, band_at: Callable[[Floats], Any], x: Floats, band: Any
    ) -> Any:
        """That label's band at ``x``, made to obey any constraint that it has."""
        return band

    def one_sided(self, refits: Refits, of_effects: bool) -> OneSidedRows | None:
        """Any rows where the likelihood behind calibrated draws is far from normal.

        It is that behind `linear`, or else that behind `terms` and `compared`.
        """
        return None

    def unknown_variance(self, x: Floats) -> Floats:
        """What the effects of new groups add to the linear predictor at these rows."""
        return np.zeros(len(x))

    def averaging_weights(self, refits: Refits, x: Floats) -> Floats | None:
        """Rows by draws, if the rows of an average count differently in each draw."""
        return None

    def strata(self, draws: Ints) -> Ints:
        """A code for each draw. Draws with one code share their tuning."""
        return np.zeros(len(draws), dtype=np.intp)

    def arrangement(self, x: Floats) -> Ints:
        """An order of these rows in which blocks of them are quick to evaluate."""
        return np.arange(len(x))

    def description(self) -> str:
        """For the summary: what intervals are centred on, and what is held fixed."""
        return ""


def run_refits(resampler: Resampler, runner: Runner) -> Refits:
    count = resampler.weights.plan.draws
    tasks = [range(count)[part] for part in blocks(count, resampler.batch)]
    draws, kept, parameters, tally = [], [], [], np.zeros(())
    for batch in runner.map(partial(_refit_all, resampler), tasks, "Bootstrap"):
        for draw, refit in batch:
            draws.append(draw)
            kept.append(refit.kept)
            parameters.append(refit.parameters)
            tally = tally + refit.tally
    if len(draws) < max(2, count / 2):
        raise DataError(
            f"Only {len(draws)} of {count} bootstrap draws could be fitted. The model "
            "is too large for the data: use fewer terms or a wider bandwidth."
        )
    return Refits(
        np.array(draws, dtype=np.intp),
        np.array(kept, dtype=bool),
        np.array(parameters),
        np.asarray(tally / len(draws)),
        resampler.frame,
    )


def _refit_all(resampler: Resampler, draws: range) -> list[tuple[int, Refit]]:
    done = []
    for draw in draws:
        try:
            refit = resampler.refit(draw)
        except np.linalg.LinAlgError, FloatingPointError:
            continue
        if refit is not None and np.isfinite(refit.parameters).all():
            done.append((draw, refit))
    return done
