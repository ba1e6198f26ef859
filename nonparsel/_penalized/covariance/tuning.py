"""The parameters of the errors' covariance, by restricted maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.optimize import OptimizeResult, minimize

from ..._rows import Covariance, Serial, Structure
from ..._runtime.arrays import Bools, Floats
from .precision import Precision, Whitening, source_from

# Each is the inverse hyperbolic sine of an effect's standard deviation over the error
# of one group's estimate of it. Zero is a stationary point, so no search starts nearer
# than the first. Beyond the second, rounding swamps the noise within groups.
LEAST_START, LARGEST = 0.3, 12.0
# The largest correlation between neighbours. A random walk stops here.
MOST_DECAY = 0.999
# With less of either, a series is all white noise, or has none.
LEAST_SHARE = 0.02
# One search may multiply the coefficients' prior variances by up to e to this power.
MOST_RESCALING = 3.0
MOST_STEPS, DIFFERENCE = 60, 1e-5
# An objective that is itself iterated has errors, which a short difference magnifies.
WIDE_DIFFERENCE = 0.02


@dataclass(frozen=True, eq=False)
class Regression:
    """``y`` on an intercept and the columns ``xt``, scaled to prior variances of one.

    The ``fixed`` columns are in effect unpenalised. ``dispersion`` is its range, and
    ``most_decay`` limits the correlation of neighbours in time.
    """

    xt: Floats
    y: Floats
    fixed: Bools
    dispersion: tuple[float, float] = (0.0, np.inf)
    most_decay: float = MOST_DECAY

    def stacked(self) -> Floats:
        return np.vstack([np.ones(len(self.y)), self.xt, self.y - self.y.mean()])

    def prior(self, rescaling: float = 1.0) -> Floats:
        """The precisions of the intercept and the coefficients."""
        return np.append(0.0, np.where(self.fixed, 1.0, 1 / rescaling))

    def best_dispersion(self, deviance: float) -> float:
        low, high = self.dispersion
        return min(max(deviance / self._rows, low, 1e-300), high)

    def loss(self, deviance: float, logdet: float) -> float:
        """Minus the restricted log-likelihood at its best dispersion."""
        dispersion = self.best_dispersion(deviance)
        return (deviance / dispersion + self._rows * math.log(dispersion) + logdet) / 2

    @property
    def _rows(self) -> int:
        return max(len(self.y) - 1 - int(self.fixed.sum()), 1)


class Coordinates:
    """A covariance as numbers of like scale, whatever the units of its slopes."""

    def __init__(self, structure: Structure, weights: Floats, like: Covariance) -> None:
        self.serial, weights = like.serial, weights[structure.dependence.order]
        self.has_share = like.serial is not None and like.serial.share < 1
        # The decay is taken over the shortest step, in which the likelihood is smooth.
        steps = structure.dependence.steps
        self.step = 1.0 if steps is None else float(steps.min())
        self.scales = []
        for term in structure.terms:
            information = (term.values.T * weights) @ term.values / term.count
            room = np.diag(1e-13 * information.diagonal() + 1e-300)
            self.scales.append(cholesky(information + room))

    def bounds(self, most_decay: float) -> list[tuple[float, float]]:
        count = sum(len(scale) * (len(scale) + 1) // 2 for scale in self.scales)
        most = math.atanh(most_decay**self.step)
        serial = [(-most, most)] * (self.serial is not None)
        share = [(LEAST_SHARE, 1 - LEAST_SHARE)] * self.has_share
        return [(-LARGEST, LARGEST)] * count + serial + share

    def of(self, covariance: Covariance) -> Floats:
        numbers = []
        for scale, root in zip(self.scales, covariance.roots, strict=True):
            lower = np.arcsinh(np.linalg.qr((scale @ root).T).R.T)
            lower *= np.where(lower.diagonal() < 0, -1, 1)
            np.fill_diagonal(lower, np.maximum(lower.diagonal(), LEAST_START))
            numbers += lower[np.tril_indices(len(scale))].tolist()
        if serial := covariance.serial:
            numbers += [math.atanh(_power(serial.decay, self.step))] + [
                serial.share
            ] * self.has_share
        return np.array(numbers)

    def covariance(self, numbers: Floats) -> Covariance:
        roots, each = [], iter(numbers.tolist())
        for scale in self.scales:
            lower = np.zeros(scale.shape)
            for place in zip(*np.tril_indices(len(scale)), strict=True):
                lower[place] = math.sinh(next(each))
            roots.append(np.linalg.solve(scale, lower))
        serial = self.serial
        if serial is not None:
            decay = _power(math.tanh(next(each)), 1 / self.step)
            serial = serial._replace(decay=decay, share=next(each, 1.0))
        return Covariance(tuple(roots), serial)


def _power(decay: float, steps: float) -> float:
    return math.copysign(abs(decay) ** steps, decay)


def tuned_covariance(
    precision: Precision,
    regression: Regression,
    tolerance: float,
    rescale: bool = False,
) -> tuple[Covariance, float, float]:
    """The best near the precision's own, its own part of the gain, and the gain.

    With ``rescale``, the coefficients' prior variances move too, all by one factor.
    Left alone, they would hold the covariance back where the two compete.
    """
    structure, weights = precision.structure, precision.weights
    coordinates = Coordinates(structure, weights, precision.covariance)
    source = source_from(regression.stacked())
    rescale &= not regression.fixed.all()

    @lru_cache(maxsize=3)
    def whitened(serial: Serial | None) -> tuple[Whitening, tuple[Floats, Floats]]:
        whitening = precision.whitening
        if serial != precision.covariance.serial:
            whitening = Whitening(structure, weights, serial)
        return whitening, whitening.products(source)

    @lru_cache(maxsize=8)
    def summed(numbers: tuple[float, ...]) -> tuple[Floats, float]:
        covariance = coordinates.covariance(np.array(numbers))
        whitening, products = whitened(covariance.serial)
        trial = Precision(structure, weights, covariance, whitening)
        return trial.absorbed(*products), trial.logdet

    def objective(numbers: Floats) -> float:
        own, extra = np.split(numbers, [len(numbers) - rescale])
        return _loss(regression, *summed(tuple(own)), math.exp(extra.sum()))

    products = whitened(precision.covariance.serial)[1]
    before = _loss(regression, precision.absorbed(*products), precision.logdet)
    start = np.append(coordinates.of(precision.covariance), [0.0] * rescale)
    bounds = (
        coordinates.bounds(regression.most_decay)
        + [(-MOST_RESCALING, MOST_RESCALING)] * rescale
    )
    best, after = descend(objective, start, bounds, tolerance)
    if not after < before:
        return precision.covariance, 0.0, 0.0
    own, extra = np.split(best, [len(best) - rescale])
    rescaled = objective(np.append(start[:-1], extra)) if rescale else before
    return coordinates.covariance(own), min(before, rescaled) - after, before - after


def covariance_loss(precision: Precision, regression: Regression) -> float:
    """Minus the restricted log-likelihood, up to what no covariance changes."""
    products = precision.whitening.products(source_from(regression.stacked()))
    return _loss(regression, precision.absorbed(*products), precision.logdet)


def _loss(
    regression: Regression, sums: Floats, logdet: float, rescaling: float = 1.0
) -> float:
    prior = regression.prior(rescaling)
    try:
        lower = np.linalg.cholesky(sums + np.diag(np.append(prior, sums[-1, -1])))
    except LinAlgError:
        return np.inf
    logdet += 2 * np.log(lower.diagonal()[:-1]).sum() - np.log(prior[1:]).sum()
    return regression.loss(sums[-1, -1] - lower[-1, :-1] @ lower[-1, :-1], logdet)


def descend(
    objective: Callable[[Floats], float],
    start: Floats,
    bounds: list[tuple[float, float]],
    tolerance: float,
) -> tuple[Floats, float]:
    """Quasi-Newton steps, until two in a row gain less than ``tolerance``."""
    values = [objective(start)]
    if not len(start) or not np.isfinite(values[0]):
        return start, values[0]
    # A line search needs a finite value, even where a factorisation has failed.
    worst = values[0] + 1e6

    def stop(intermediate_result: OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if len(values) > 2 and values[-3] - values[-1] < tolerance:
            raise StopIteration

    found = minimize(
        lambda numbers: min(objective(numbers), worst),
        start,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop,
        options={
            "maxiter": MOST_STEPS,
            "eps": DIFFERENCE,
            "ftol": 0,
            "gtol": tolerance,
        },
    )
    return found.x, float(found.fun)


def newton(
    objective: Callable[[Floats], float],
    start: Floats,
    bounds: list[tuple[float, float]],
    tolerance: float,
) -> Floats:
    """Newton's steps, halved until they gain, until one gains under ``tolerance``.

    Each is downhill, and at most one long on each of the curvature's axes.
    """
    point, value, (low, high) = start, objective(start), np.transpose(bounds)
    for _ in range(MOST_STEPS):
        gradient, hessian = _differences(objective, point, value)
        if not np.isfinite(hessian).all():
            return descend(objective, point, bounds, tolerance)[0]
        curvatures, axes = np.linalg.eigh(hessian)
        slopes = gradient @ axes
        step = -axes @ (slopes / (np.maximum(abs(curvatures), abs(slopes)) + 1e-300))
        while not (after := objective(np.clip(point + step, low, high))) < value:
            if -gradient @ step < tolerance:
                return point
            step /= 2
        point, value, gain = np.clip(point + step, low, high), after, value - after
        if gain < tolerance:
            break
    return point


def _differences(
    objective: Callable[[Floats], float], point: Floats, value: float
) -> tuple[Floats, Floats]:
    """The gradient and the lower triangle of the Hessian."""
    moves = WIDE_DIFFERENCE * np.eye(len(point))
    up, down = (np.array([objective(point + m) for m in s]) for s in (moves, -moves))
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up - 2 * value + down)
        for a, b in zip(*np.tril_indices(len(point), -1), strict=True):
            both = objective(point + moves[a] + moves[b])
            hessian[a, b] = both - up[a] - up[b] + value
        return (up - down) / (2 * WIDE_DIFFERENCE), hessian / WIDE_DIFFERENCE**2
