"""Draws of local coefficients that cover the truth.

A local linear fit is biased by the curvature that it leaves out, and selection adds to
that. So each window is fitted again as a local quadratic in every term. Left free, its
slopes and curvatures would make the intervals very wide. They are shrunk by a normal
prior, whose variances are estimated from all the windows together. A draw reweighs the
errors, and is shrunk not to zero but to a draw from the prior, which puts what the
shrinkage may have cost into the spread.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.neighbourhood import window_rows
from ..._inference import RowWeights, pooled
from ..._rows import clusters, subsample
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.stored import stored
from ..multiscale.separation import FEWEST_EVENTS
from ..problem import LAGRProblem, LAGRState
from .neighbours import Bandwidth

# A residual is enlarged at most tenfold for what the fit took from it.
MOST_LEVERAGE = 0.9
# A quadratic has less bias than a line, so it can afford this multiple of the radius.
WIDENING = 1.1
# A residual is divided by this power of one less its leverage, which restores its
# variance. A power of one would give the error of leaving the row out.
DELETION = 0.5
# A few independent windows say little, so each covariate's prior variances move this
# share of the way to the mean of all.
LENDING = 0.1
# Where a term is dropped its coefficient is flat, so its slopes and curvatures get this
# share of their prior variances. These four were chosen together by simulation.
FLATNESS = 0.1
# The variances are estimated from so many windows, in so many steps.
SAMPLE_WINDOWS, STEPS = 40, 20
MOST_SAMPLE_CELLS = 1 << 21  # in those windows' Gram matrices together
# Prior variances lie between these multiples of the response's.
TIGHT, VAGUE = 1e-10, 1e3
# An Epanechnikov window's radius over the root mean square of an offset in it.
RADIUS_IN_OFFSETS = 2.4


@stored("LAGRBootstrapOptions")
class LAGROptions(NamedTuple):
    """Whether the bandwidth is "fixed" or "marginal", and the calibration factors.

    The defaults from ``undersmoothing`` on are those of older files. New draws take
    `OPTIONS`.
    """

    bandwidth: str = "fixed"
    widening: float = WIDENING
    undersmoothing: float = 3.0
    most_leverage: float = MOST_LEVERAGE
    deletion: float = 1.0
    lending: float = 0.5
    flatness: float = 1.0
    fewest_events: int = 0
    exact_leverage: float = 2.0


OPTIONS = LAGROptions(
    undersmoothing=1.0,
    deletion=DELETION,
    lending=LENDING,
    flatness=FLATNESS,
    fewest_events=FEWEST_EVENTS,
    exact_leverage=MOST_LEVERAGE,
)


class WorkingFit(NamedTuple):
    """The least-squares approximation at the fit, for each row."""

    response: Floats
    weights: Floats
    residuals: Floats
    leverage: Floats


def working_fit(
    problem: LAGRProblem, state: LAGRState, options: LAGROptions
) -> WorkingFit:
    sample = problem.sample
    eta = np.einsum("ij,ij->i", sample.x, state.fits.coefficients[state.places, :, 0])
    weights, residuals = problem.model.family.working(
        sample.response, eta + sample.offset
    )
    leverage = np.minimum(state.leverage, options.most_leverage)
    return WorkingFit(eta + residuals, sample.weights * weights, residuals, leverage)


class _Window(NamedTuple):
    rows: Ints
    kernel: Floats
    offsets: Floats


class _Equations(NamedTuple):
    """One window's least squares, with ``weighted`` the kernel times the design."""

    gram: Floats
    weighted: Floats
    errors: Floats
    noise: float  # about the variance of the moments, over the Gram matrix


class LocalQuadratic:
    """Rows are multiplied by their root working weights, so their errors are alike.

    Columns run over the powers of the offsets, and within each over the covariates.
    """

    def __init__(
        self, problem: LAGRProblem, state: LAGRState, weights: RowWeights
    ) -> None:
        self.neighbours, self.deviations = problem.neighbours, weights.deviations()
        self.options: LAGROptions = weights.plan.options
        fit, x = working_fit(problem, state, self.options), problem.sample.x
        roots = np.sqrt(fit.weights)
        self.sizes = np.sqrt(np.mean(x**2, axis=0))
        self.sizes[self.sizes == 0] = 1
        self.levels = state.fits.coefficients[state.places, :, 0].mean(axis=0)
        self.x = x / self.sizes * roots[:, None]
        self.y = (fit.response - x @ self.levels) * roots
        self.errors = (
            fit.residuals / (1 - fit.leverage) ** self.options.deletion * roots
        )
        # A row that is fitted exactly, as a level's only one is, shows no error at all.
        alone = state.leverage > self.options.exact_leverage
        self.errors[alone] = np.sqrt(np.mean(self.errors**2))
        self.spread = float(self.y @ self.y / fit.weights.sum()) + 1e-100
        self.least_noise = 1e-12 * self.spread * fit.weights.mean()

        axes = problem.modifiers.shape[1]
        self.pairs = np.triu_indices(axes)
        self.degrees = np.repeat([0, 1, 2], [1, axes, len(self.pairs[0])])
        affordable = MOST_SAMPLE_CELLS // (len(self.degrees) * x.shape[1]) ** 2
        count = int(np.clip(affordable, 3, SAMPLE_WINDOWS))
        rows = subsample(weights.order, count, "strides")
        found = self._windows(self.neighbours.points[rows], state.bandwidth)
        sample = [window for _, window in found]
        squares = [np.average(w.offsets**2, 0, w.kernel) for w in sample]
        self.unit = RADIUS_IN_OFFSETS * np.sqrt(np.mean(squares, axis=0))
        self.unit[self.unit == 0] = 1
        self.variances = self._prior_variances(sample)
        streams = map(weights.generator, range(weights.plan.draws))
        normals = [rng.standard_normal(self.variances.shape) for rng in streams]
        # Column order must not matter, so covariates take their numbers by name.
        by_name = np.argsort(np.argsort(problem.names))
        prior = np.array(normals)[..., by_name] * np.sqrt(self.variances)
        self.prior = prior.reshape(len(normals), -1).T

    def draws(
        self, centres: Floats, dropped: Bools, bandwidth: Bandwidth, draws: Ints
    ) -> Floats:
        """Scaled coefficients: draws by centres by covariates, as ``dropped`` is."""
        count, prior = len(self.sizes), self.prior[:, draws]
        values = np.empty((len(draws), len(centres), count))
        for place, window in self._windows(centres, bandwidth):
            gram, weighted, errors, noise = self._equations(window)
            flat = np.outer(self.degrees > 0, dropped[place]).ravel()
            shares = np.where(flat, self.options.flatness, 1.0)
            ridge = noise / (shares * self.variances.ravel())
            inverse = np.linalg.solve(
                gram + np.diag(ridge), np.eye(len(ridge), count)
            ).T
            influence = inverse @ weighted
            changes = ((influence * errors) @ self.deviations[window.rows])[:, draws]
            changes += (inverse * ridge * np.sqrt(shares)) @ prior
            values[:, place] = influence @ self.y[window.rows] + changes.T
        return values / self.sizes + self.levels

    def _windows(
        self, centres: Floats, bandwidth: Bandwidth
    ) -> Iterator[tuple[int, _Window]]:
        for group in clusters(centres):
            cluster = self.neighbours.cluster(
                centres[group], bandwidth, self.options.widening
            )
            window = self.neighbours.window(cluster)
            for place, centre, radius in zip(group, *cluster[:2], strict=True):
                inside, kernel, offsets = window_rows(window, centre, radius)
                yield place, _Window(cluster.rows[inside], kernel, offsets)

    def _equations(self, window: _Window) -> _Equations:
        rows, kernel, offsets = window.rows, window.kernel, window.offsets / self.unit
        products = offsets[:, self.pairs[0]] * offsets[:, self.pairs[1]]
        powers = np.column_stack([np.ones(len(rows)), offsets, products])
        design = (powers[:, :, None] * self.x[rows, None, :]).reshape(len(rows), -1)
        weighted, errors = design.T * kernel, self.errors[rows]
        variance = kernel @ errors**2 / kernel.sum()
        noise = (variance + self.least_noise) * (kernel @ kernel) / kernel.sum()
        return _Equations(weighted @ design, weighted, pooled(errors, variance), noise)

    def _prior_variances(self, sample: list[_Window]) -> Floats:
        """Powers by covariates: those that make the estimates as large as expected."""
        grams, moments, meats = [], [], []
        for window in sample:
            gram, weighted, errors, noise = self._equations(window)
            grams.append(gram / noise)
            moments.append(weighted @ self.y[window.rows] / noise)
            meats.append((weighted * errors**2) @ weighted.T / noise**2)
        variances = np.full((len(self.degrees), len(self.sizes)), self.spread)
        alike = self.degrees[:, None] == self.degrees
        for _ in range(STEPS):
            flat = variances.ravel()
            inverses = np.linalg.inv(np.array(grams) + np.diag(1 / flat))
            found = np.einsum("wij,wj->wi", inverses, moments) ** 2
            expected = np.sum(inverses @ meats * inverses, axis=2)
            expected += (inverses @ grams) ** 2 @ flat
            found, expected = (
                alike @ part.sum(axis=0).reshape(variances.shape)
                for part in (found, expected)
            )
            variances *= found / (expected + 1e-300)
            variances = np.clip(variances, TIGHT * self.spread, VAGUE * self.spread)
        variances += self.options.lending * (
            variances.mean(axis=1)[:, None] - variances
        )
        variances *= self.options.undersmoothing
        # A surface that slopes must also bend, and the coefficient itself is left free.
        variances[self.degrees == 2] = np.maximum(variances[-1], variances[1])
        variances[0] = VAGUE * self.spread
        return variances
