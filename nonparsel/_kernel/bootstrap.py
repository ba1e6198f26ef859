"""The kernel methods under random row weights.

At the bandwidths that predict best, a kernel fit's bias is as large as its noise. So
the calibrated scheme draws from a local linear fit to which the smooth of its own
residuals is added (Tukey's twicing), which removes the bias's leading term. It is
linearised in the weights: every draw is one more column of the same smoothing passes.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._inference import PointDraws, Refits, Resampler, RowWeights, pooled
from .._runtime.arrays import Floats, Ints
from .._runtime.stored import stored
from .smoothing.group_noise import SharedNoise
from .smoothing.smoother import Smoother

# Twicing leaves some bias at sharp peaks, so the bandwidths are narrowed a little too.
NARROWING = 0.85
# The noise level is a local mean of squared residuals, at this multiple of them.
NOISE_WIDENING = 2.0


@stored("KernelBootstrapOptions")
class KernelOptions(NamedTuple):
    """The calibration factors, which saved draws need to be made again."""

    narrowing: float = NARROWING
    noise_widening: float = NOISE_WIDENING


class PartlyLinear(NamedTuple):
    """The variables of ``data`` that are in the kernel, and those that are linear."""

    data: Smoother
    curved: Sequence[int]
    bandwidths: Floats
    linear: Sequence[int]

    def lines(self, points: Floats) -> Floats:
        is_linear = np.isin(range(len(self.data.levels)), self.linear)
        return self.data.expand(points)[:, is_linear.repeat(np.diff(self.data.starts))]


class Twicing:
    """Speckman's (1988) partly linear fit, of each draw's working response."""

    def __init__(self, model: PartlyLinear, weights: RowWeights) -> None:
        self.model, data = model, model.data
        narrowing, noise_widening = weights.plan.options
        smoother = data.restricted(np.array(model.curved, np.intp), model.bandwidths)
        smoother = replace(smoother, degree=1, kernel="gaussian").polished()
        smoother = replace(smoother, bandwidths=narrowing * smoother.bandwidths)
        lines = model.lines(data.x)
        left = smoother.loo_residuals(responses=np.column_stack([data.y, lines]))
        roots = np.sqrt(data.weights)
        projection = np.linalg.pinv(roots[:, None] * left[:, 1:], 1e-7) * roots
        slopes = projection @ left[:, 0]
        residuals = left[:, 0] - left[:, 1:] @ slopes
        squares = replace(smoother, y=data.weights * residuals**2, degree=0)
        level = squares.evaluate(smoother.x, noise_widening * smoother.bandwidths)
        variances = np.maximum(level.estimate, 0) / data.weights
        if data.groups is None:
            noise = pooled(residuals, variances)[:, None] * weights.deviations()
        else:
            # Half is each group's own residuals, and half what a typical group has.
            shared = SharedNoise(
                data.groups, data.weights, data.shared_ratio(residuals)
            )
            typical = np.sqrt(variances)[:, None] * _correlated(shared, weights)
            noise = (residuals[:, None] * weights.deviations() + typical) / np.sqrt(2)
        self.slopes = slopes[:, None] + projection @ noise
        y = data.y[:, None] + noise - lines @ self.slopes
        self.smoother = replace(
            smoother, y=2 * y - replace(smoother, y=y).predict(smoother.x)
        )

    def draws(self, points: Floats) -> Floats:
        """Draws by points."""
        points = self.model.data.inside(points)
        curve = self.smoother.predict(points[:, list(self.model.curved)])
        return (curve + self.model.lines(points) @ self.slopes).T


def _correlated(noise: SharedNoise, weights: RowWeights) -> Floats:
    """Rows by draws of standard normals, correlated within groups as the noise is."""
    assert weights.units is not None
    rng, draws = weights.generator(0), weights.plan.draws
    own = np.empty((len(weights.order), draws))
    own[weights.order] = rng.standard_normal(own.shape)
    ratios = noise.ratio * noise.weights[:, None]
    common = weights.normals(weights.count).T[weights.units]
    return (own + np.sqrt(ratios) * common) / np.sqrt(1 + ratios)


class KernelResampler(Resampler):
    """``unit`` takes rows of the design to the scale of ``model.data``."""

    labels = ("mean",)
    signed = False

    def __init__(
        self, model: PartlyLinear, unit: Callable[[Floats], Floats], weights: RowWeights
    ) -> None:
        self.model, self.unit, self.weights = model, unit, weights
        self.calibrated = weights.plan.scheme == "calibrated"

    @abstractmethod
    def estimate(self, points: Floats) -> Floats:
        """The fit itself."""

    @abstractmethod
    def reweighted(self, weights: Floats, parameters: Floats, points: Floats) -> Floats:
        """The fit under these weights, with its variables and bandwidths."""

    def description(self) -> str:
        centre = "Intervals are centred on a local linear fit corrected for bias. "
        return centre * self.calibrated + (
            "They hold the variables and the bandwidths fixed, so they leave out the "
            "effect of any variable that was wrongly dropped."
        )

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        return PointDraws(*(values[..., None] for values in self.linear(refits, x)))

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        points = self.unit(x)
        if self.calibrated:
            draws = self._calibration.draws(points)[refits.draws]
        else:
            pairs = zip(refits.draws, refits.parameters, strict=True)
            draws = np.array(
                [self.reweighted(self.row_weights(k), p, points) for k, p in pairs]
            )
        return PointDraws(self.estimate(points), draws)

    def row_weights(self, draw: int) -> Floats:
        return self.model.data.weights * self.weights[draw]

    @cached_property
    def _calibration(self) -> Twicing:
        return Twicing(self.model, self.weights)
