"""A product-kernel local constant or local linear smoother on the unit cube."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import minimize

from ..._rows import row_order, subsample
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from .grid import EXACT_ROWS, Lattice, product_count
from .group_noise import SharedNoise, floor_of, group_sums, grouped_losses
from .local import LocalFits, even_blocks, fit_block, indicator_counts
from .moments import CUT, NO_CUT, MomentSmoother
from .scale import Scale, rescaled

# The most variance that slopes may add to an estimate, in units of one response's.
# Past it the estimate fades to the local constant; ordinary windows are far below.
VARIANCE_LIMIT = 4.0
# A leave-one-out pass costs rows squared, so bandwidths are tuned on at most so many.
TUNING_ROWS = 3000
# In ranges. At this bandwidth the kernel falls by only 2% from end to end.
WIDEST = 5.0
# In mean gaps between rows. Below it the fit is that of the nearest neighbour.
NARROWEST = 0.25
# Rows times columns times points in one task: a few milliseconds of work.
TASK_SIZE = 1 << 21
# Fits are made from sums of products if the table of those has at most so many entries
# (64 MB). Each cell of the factors adds to a tile's equations, so those must stay in
# the cache: with more indicators they take over 1 MB, and single fits are quicker.
MOST_PRODUCTS, MOST_INDICATORS = 1 << 23, 128
# With fewer rows, setting up the sums costs more than they save.
MOMENT_ROWS = 300


@stored("Smoother")
@dataclass(frozen=True, eq=False)
class Smoother:
    """Training rows and bandwidths: all that a kernel fit is.

    Attributes
    ----------
    x : array, rows by variables
        Numbers scaled to [0, 1], or a factor's codes 0, 1, .... With no variables
        the fit is the weighted mean.
    y, weights : arrays
        Response and row weights, of which at least two are positive.
    levels : tuple of int
        For each variable, its number of levels, or 0 if it is a number. Unlike
        levels are at distance 1, and at degree 1 each has its own intercept.
    bandwidths : array
        The standard deviation of the kernel in each variable. At ``inf`` a variable
        is only linear at degree 1, and is ignored at degree 0.
    degree : 1 or 0
    kernel : "gaussian" or "epanechnikov"
    groups : array, optional
        A code for each row. Wherever a row is left out, so is the rest of its group.

    Use `dataclasses.replace` for the same fit under other weights or responses.
    """

    x: Floats
    y: Floats
    weights: Floats
    levels: tuple[int, ...]
    bandwidths: Floats
    degree: int = 1
    kernel: str = "gaussian"
    groups: Ints | None = None

    def predict(self, points: Floats, runner: Runner = SERIAL) -> Floats:
        """The fit at finite points, each first moved to the nearest in the cube."""
        return self.evaluate(self.inside(points), runner=runner).estimate

    def fitted(self, runner: Runner = SERIAL) -> tuple[Floats, Floats]:
        """Fitted values and leverages (the smoother matrix's diagonal)."""
        fits = self.evaluate(self.x, own=np.arange(len(self.y)), runner=runner)
        return fits.estimate, fits.leverage

    def loo_residuals(
        self,
        runner: Runner = SERIAL,
        responses: Floats | None = None,
        *,
        binned: bool = False,
    ) -> Floats:
        """Each response less its prediction from the other rows.

        ``responses``, rows by columns, are all smoothed at once in place of ``y``.
        ``binned`` lets a grid or a kernel without its tails stand in, where that is
        quicker. Both are close enough for comparing fits.
        """
        data = self if responses is None else replace(self, y=responses)
        return data._left_out(self.bandwidths, None, runner, binned)[0]

    def loo_error(self, runner: Runner = SERIAL) -> float:
        """The weighted mean of the squared leave-one-out residuals."""
        return float(np.average(self.loo_residuals(runner) ** 2, weights=self.weights))

    def losses(self, residuals: Floats) -> Floats:
        """Each row's share of the error by which fits are compared."""
        if self.groups is None:
            return self.weights * residuals**2
        return grouped_losses(residuals, self.weights, self.groups, self.floor)[0]

    def shared_ratio(self, residuals: Floats) -> float:
        """The variance that these residuals share within groups, over their own."""
        if self.groups is None:
            return 0.0
        return SharedNoise.of(residuals, self.weights, self.groups, self.floor).ratio

    @property
    def floor(self) -> float:
        return floor_of(self.y, self.weights)

    def polished(
        self, runner: Runner = SERIAL, tolerance: float = 1e-4, *, binned: bool = False
    ) -> Smoother:
        """The smoother at the nearest minimum of the leave-one-out error.

        Infinite bandwidths stay so. Beyond `TUNING_ROWS` rows, the search runs on
        that many and its answer is scaled by the rate n ** (-1 / (4 + variables)).
        """
        free = np.isfinite(self.bandwidths)
        if not free.any() or np.ptp(self.y) == 0:
            return self
        sample = self.thinned(TUNING_ROWS)
        bounds = np.log([NARROWEST / len(sample.y), WIDEST])
        best = minimize(
            partial(sample._log_error, free, runner, binned),
            np.clip(np.log(sample.bandwidths[free]), *bounds),
            jac=True,
            method="L-BFGS-B",
            bounds=[bounds] * free.sum(),
            options={"ftol": tolerance, "gtol": tolerance, "maxfun": 40, "maxls": 6},
        )
        bandwidths = self.bandwidths.copy()
        bandwidths[free] = np.exp(best.x)
        return replace(self, bandwidths=bandwidths / self._widening(len(sample.y)))

    def thinned(self, size: int) -> Smoother:
        """At most ``size`` evenly spread rows, with bandwidths widened to suit."""
        rows = self.spread_rows(size)
        groups = None if self.groups is None else self.groups[rows]
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            weights=self.weights[rows],
            bandwidths=self.bandwidths * self._widening(len(rows)),
            # Where one group has all but a few rows, the sample may have no other.
            groups=groups if groups is not None and np.ptp(groups) else None,
        )

    def restricted(self, variables: Ints, bandwidths: Floats) -> Smoother:
        """The smoother on some of the variables, with these bandwidths for them."""
        return replace(
            self,
            x=self.x[:, variables],
            levels=tuple(self.levels[j] for j in variables),
            bandwidths=np.asarray(bandwidths, dtype=float),
        )

    def rescaled(self, scales: Sequence[Scale]) -> Smoother:
        """The smoother with each variable moved from its range to one of these."""
        return replace(self, x=rescaled(self.x, scales))

    def row_order(self) -> Ints:
        """The rows that have weight, ordered without regard to how they came."""
        ties = [np.round(np.sum(self.x**power, axis=1), 5) for power in (1, 2)]
        order = row_order([self.y, *ties, self.weights])
        return order[self.weights[order] > 0]

    def spread_rows(self, size: int) -> Ints:
        """At most ``size`` of the rows that have weight, spread over the response."""
        if np.count_nonzero(self.weights) <= size:
            return np.flatnonzero(self.weights)
        return subsample(self.row_order(), size)

    def inside(self, points: Floats) -> Floats:
        """The nearest points in the unit cube; factor codes are left alone."""
        return np.clip(points, 0.0, np.maximum(np.array(self.levels) - 1, 1))

    @property
    def starts(self) -> Ints:
        """Each variable's first column in `expand`, and then the number of columns."""
        return np.cumsum(np.append(0, np.maximum(indicator_counts(self.levels), 1)))

    def expand(self, points: Floats) -> Floats:
        """Points with factors as indicators, scaled to put unlike levels 1 apart."""
        starts = self.starts
        widths = np.diff(starts)
        if starts[-1] == len(widths):
            return points
        columns = np.zeros((len(points), starts[-1]))
        columns[:, starts[:-1][widths == 1]] = points[:, widths == 1]
        places = starts[:-1][widths > 1] + points[:, widths > 1].astype(np.intp)
        np.put_along_axis(columns, places, np.sqrt(0.5), axis=1)
        return columns

    def estimates(
        self,
        points: Floats,
        without: Ints | None = None,
        *,
        wanted: Bools | None = None,
        limit: float = VARIANCE_LIMIT,
        runner: Runner = SERIAL,
    ) -> tuple[Floats, Floats]:
        """The ``estimate`` and ``z`` of `evaluate`, found faster where that can be.

        Each point's fit leaves out the row that ``without`` gives, and its group.
        """
        return self._estimates(
            self.bandwidths, points, without, wanted, limit, [NO_CUT], runner
        )

    def evaluate(
        self,
        points: Floats,
        bandwidths: Floats | None = None,
        *,
        wanted: Bools | None = None,
        errors: bool = True,
        kernels: bool = False,
        own: Ints | None = None,
        leave_out: bool = False,
        limit: float = VARIANCE_LIMIT,
        shared: float = 0.0,
        runner: Runner = SERIAL,
    ) -> LocalFits:
        """One local fit at each point, with derivatives in the ``wanted`` variables.

        ``bandwidths`` and ``wanted`` have an entry for each variable, or a row of
        them for each point. ``own`` gives the training row that each point is. With
        ``shared``, a `shared_ratio`, standard errors are for noise of that kind.
        Without ``errors`` the derivatives are quicker, and ``s`` means nothing.
        """
        shape = count, variables = len(points), len(self.levels)
        own = np.full(count, -1) if own is None else own
        centre = self._centre
        if count == 0 or variables == 0:
            return self._means(centre, own, leave_out)
        x = np.ascontiguousarray(self.x.T, dtype=float)
        h = self.bandwidths if bandwidths is None else bandwidths
        flags = np.broadcast_to(False if wanted is None else wanted, shape)
        responses = np.atleast_2d((self.y - centre).T)
        groups, lifts, total = np.empty(0, dtype=np.intp), np.empty(0), 1.0
        if self.groups is not None:
            groups = np.ascontiguousarray(self.groups, dtype=np.intp)
        if shared:
            noise = SharedNoise(groups, self.weights, shared)
            lifts = noise.mean_changes(group_sums(self.weights, groups), 0.5)
            total = np.sqrt(noise.variance)
        task = partial(
            fit_block,
            (x, indicator_counts(self.levels), responses, self.weights),
            (self.degree, self.kernel == "epanechnikov", limit, groups, lifts),
            np.ascontiguousarray(points, dtype=float),
            np.array(np.broadcast_to(h, shape), dtype=float, order="C"),
            np.ascontiguousarray(own, dtype=np.intp),
            leave_out,
            np.array(flags, dtype=np.uint8, order="C"),
            errors,
            int(flags[0].sum()) if kernels else 0,
        )
        work = len(self.y) * (variables + 4) * (1 + variables // 8)
        size = max(8, TASK_SIZE // (work + int(self.starts[-1]) ** 3 // 48))
        parts = runner.map(task, even_blocks(count, size), "Smoothing")
        *found, changes = zip(*parts, strict=True)
        estimate, leverage, empty, z, s = map(np.concatenate, found)
        estimate = estimate.reshape(count, *self.y.shape[1:]) + centre
        for scaled in (s, *changes) if shared else ():
            scaled /= total
        return LocalFits(estimate, leverage, empty.view(bool), z, s, changes)

    def _means(self, centre: Floats, own: Ints, leave_out: bool) -> LocalFits:
        share = np.where(own >= 0, self.weights[own] / self.weights.sum(), 0.0)
        estimate = np.full((len(own), *self.y.shape[1:]), centre)
        if leave_out and self.groups is not None:
            totals = group_sums(self.weights, self.groups)
            sums = group_sums((self.y - centre).T * self.weights, self.groups)
            estimate -= (sums / (totals.sum() - totals)).T[self.groups[own]]
        elif leave_out:
            estimate -= ((self.y[own] - centre).T * share / (1 - share)).T
        share = share * (not leave_out)
        zeros = np.zeros((len(own), len(self.levels)))
        return LocalFits(estimate, share, np.zeros(len(own), bool), zeros, zeros, ())

    @cached_property
    def _centre(self) -> Floats:
        return self.y[0] + np.average(self.y - self.y[0], 0, self.weights)

    @cached_property
    def _moments(self) -> MomentSmoother | None:
        counts = indicator_counts(self.levels)
        n, numbers = len(self.y), int(np.sum(counts == 0))
        if (
            self.kernel != "gaussian"
            or not self.levels
            or n < MOMENT_ROWS
            or n * product_count(self.degree * numbers, 1) > MOST_PRODUCTS
            or self.degree * counts.sum() > MOST_INDICATORS
        ):
            return None
        y = (self.y - self._centre).reshape(n, -1)
        return MomentSmoother.of(
            self.x, self.levels, y, self.weights, self._labels, self.degree
        )

    @property
    def _labels(self) -> Ints:
        return np.arange(len(self.y)) if self.groups is None else self.groups

    def _estimates(
        self,
        h: Floats,
        points: Floats,
        without: Ints | None,
        wanted: Bools | None,
        limit: float,
        cuts: Sequence[float],
        runner: Runner,
    ) -> tuple[Floats, Floats]:
        """From sums at each of the kernel's ``cuts`` in turn, and last row by row."""
        estimate = np.empty((len(points), *self.y.shape[1:]))
        z, left = np.zeros(points.shape), np.arange(len(points))
        skipped = np.full(len(points), -1) if without is None else self._labels[without]
        for cut in cuts:
            if left.size and self._moments:
                found, z[left], trusted = self._moments.fits(
                    h,
                    points[left],
                    skipped[left],
                    wanted is not None,
                    limit,
                    cut,
                    runner,
                )
                estimate[left] = found.reshape(-1, *self.y.shape[1:]) + self._centre
                left = left[~trusted]
        if left.size:
            fits = self.evaluate(
                points[left],
                h,
                wanted=wanted,
                errors=False,
                own=None if without is None else without[left],
                leave_out=without is not None,
                limit=limit,
                runner=runner,
            )
            estimate[left], z[left] = fits.estimate, fits.z
        return estimate, z if wanted is None else np.where(wanted, z, 0.0)

    def _lattice(self, h: Floats, runner: Runner) -> Lattice | None:
        if self.kernel != "gaussian" or not self.levels:
            return None
        columns = self.expand(self.x).T[: None if self.degree else 0] - 0.5
        responses = np.atleast_2d((self.y - self._centre).T)
        weights = self.weights / self.weights.max()
        return Lattice.of(self.x, self.levels, h, columns, responses, weights, runner)

    def _left_out(
        self, h: Floats, wanted: Bools | None, runner: Runner, binned: bool
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Residuals, and the gradient of a weighted sum of the left-out estimates."""
        estimate, rows = np.empty(self.y.shape), np.arange(len(self.y))
        fit, cuts = None, [NO_CUT]
        if binned and self.groups is None and len(self.y) > EXACT_ROWS:
            if grid := self._lattice(h, runner):
                fit = grid.left_out(wanted is not None)
                estimate = fit.estimate.reshape(self.y.shape) + self._centre
                rows = rows[~fit.trusted]
            else:
                cuts = [CUT, NO_CUT]
        estimate[rows], z = self._estimates(
            h, self.x[rows], rows, wanted, VARIANCE_LIMIT, cuts, runner
        )
        return (
            self.y - estimate,
            lambda scores: scores[rows] @ z + (fit.gradient(scores) if fit else 0.0),
        )

    def _log_error(
        self, free: Bools, runner: Runner, binned: bool, log_bandwidths: Floats
    ) -> tuple[float, Floats]:
        """The log of the share of variance left unexplained, and its gradient."""
        bandwidths = self.bandwidths.copy()
        bandwidths[free] = np.exp(log_bandwidths)
        residuals, gradient = self._left_out(bandwidths, free, runner, binned)
        total = self.weights @ (self.y - np.average(self.y, weights=self.weights)) ** 2
        total = np.maximum(total, 1e-150)
        error = self.weights @ residuals**2 + 1e-14 * total
        scores = self.weights * residuals
        if self.groups is not None:
            losses, scores = grouped_losses(
                residuals, self.weights, self.groups, self.floor
            )
            error = losses.sum()
        slope = -2 * gradient(scores)[free] * bandwidths[free]
        return float(np.log(error / total)), slope / error

    def _widening(self, rows: int) -> float:
        curved = np.sum(self.bandwidths < 1)
        return float((np.count_nonzero(self.weights) / rows) ** (1 / (4 + curved)))
