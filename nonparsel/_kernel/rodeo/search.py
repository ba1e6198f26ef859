"""The local, global and greedy rodeos of Lafferty and Wasserman (2008).

Each starts with every bandwidth wide, and narrows those in which the estimate's
derivative Z stands out from its standard error s.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import SERIAL, Runner, blocks
from ..._runtime.stored import stored
from ..smoothing.grid import EXACT_ROWS
from ..smoothing.group_noise import SharedNoise
from ..smoothing.local import LocalFits
from ..smoothing.smoother import Smoother

# Only a beta very near one takes so many steps to reach the narrowest bandwidth.
MAX_STEPS = 2000
POINTS_A_TASK = 100
# So many rows give the variance of the residuals to about 7%.
MISFIT_ROWS = 400
# What groups share takes more, since it shows only where several are from one group.
GROUPED_MISFIT_ROWS = 1500
# The most entries of G (points by variables by rows) that are held at once.
KERNEL_ENTRIES = 1 << 23
# The share of its last threshold that a statistic must reach to be tested again.
WELL_UNDER = 0.9
# Steps for which one measure of the error serves. An old one only delays a narrowing.
MISFIT_STEPS = 3


@stored("RodeoRule")
@dataclass(frozen=True)
class Rule:
    """Start at ``h0``; multiply by ``beta`` while ``|Z| > cutoff * sigma * s``.

    Signal that is not yet fitted acts as noise, and makes irrelevant variables pass
    the test. With ``cautious``, the global rodeo allows for it: sigma is at least
    the present fit's error, and every variable is tested again at each step.
    ``shared`` is the variance that a group's rows share, over a row's own.
    """

    h0: float | Floats  # the local rodeo can take one for each variable
    beta: float
    cutoff: float
    sigma: float
    cautious: bool = False
    shared: float = 0.0


class LocalPaths(NamedTuple):
    """Where the local rodeo ended at each point."""

    steps: Ints  # how often each bandwidth was narrowed, points by variables
    strength: Floats  # |Z| / lambda at the start, points by variables
    soft: Floats  # the soft-thresholded estimate (6.4)


@stored("RodeoTrace")
@dataclass(frozen=True, eq=False)
class Trace:
    """One path of bandwidths, a row for each step, starting from h0."""

    bandwidths: Floats
    stop: int  # the step whose bandwidths are the answer
    order: Ints  # the variables that were narrowed, first to enter first
    strength: Floats  # each variable's statistic over its threshold at the start
    converged: bool


def local_rodeo(
    data: Smoother, points: Floats, rule: Rule, until: Floats | None = None
) -> LocalPaths:
    """Figures 2 and 7, at all the points side by side.

    With ``until``, the path leads to those bandwidths whatever the tests say.
    """
    steps = np.zeros(points.shape, dtype=np.intp)
    active = np.ones(points.shape, dtype=bool)
    strength, soft = np.zeros(points.shape), np.zeros(len(points))
    for step in range(MAX_STEPS):
        live = np.flatnonzero(active.any(axis=1))
        if not live.size:
            break
        h = rule.h0 * rule.beta ** steps[live]
        fits = data.evaluate(
            points[live], h, wanted=active[live], limit=np.inf, shared=rule.shared
        )
        threshold = rule.cutoff * rule.sigma * fits.s
        if step == 0:
            strength, soft = _ratio(np.abs(fits.z), threshold), fits.estimate
        narrow = np.abs(fits.z) > threshold if until is None else h > until * 1.000001
        narrow &= active[live] & ~fits.empty[:, None] & (h > narrowest(data))
        excess = np.sign(fits.z) * np.maximum(np.abs(fits.z) - threshold, 0)
        soft[live] -= np.sum(excess * narrow * (1 - rule.beta) * h, axis=1)
        steps[live] += narrow
        active[live] = narrow
    return LocalPaths(steps, strength, soft)


def global_rodeo(
    data: Smoother,
    points: Floats,
    rule: Rule,
    runner: Runner = SERIAL,
    approximate: bool = False,
) -> Trace:
    """Section 6.3: one set of bandwidths, by the mean of Z squared over the points.

    Thresholds cost far more than Z does, and rise as bandwidths narrow. So with
    ``approximate`` a variable that is well under its last one is not tested again, and
    a cautious rule measures the fit's error only every few steps, and before it stops.
    """
    h = np.full(len(data.levels), rule.h0)
    active = np.ones(len(h), dtype=bool)
    path, bars = [h], np.zeros(len(h))
    ratios: list[Floats] = []
    approximate &= data.groups is None and len(data.y) > EXACT_ROWS
    test, due = rule, 0
    while len(path) <= MAX_STEPS:
        now, fresh = replace(data, bandwidths=h), not rule.cautious or due == 0
        if rule.cautious:
            active = np.ones(len(h), dtype=bool)
            if fresh:
                test = _cautious(now, rule, runner)
                due = MISFIT_STEPS if approximate else 1
        if approximate and ratios and data.kernel == "gaussian":
            _, z = now.estimates(points, wanted=active, limit=np.inf, runner=runner)
            active &= np.sum(z**2, axis=0) >= WELL_UNDER * test.sigma**2 * bars
        squares = np.zeros(len(h))
        if active.any():
            squares[active], bars[active] = _global_test(
                now, points, active, test, not ratios, runner
            )
        ratios.append(_ratio(squares, test.sigma**2 * bars))
        active = (ratios[-1] > 1) & (h > narrowest(data))
        if active.any():
            h, due = np.where(active, rule.beta * h, h), due - 1
            path.append(h)
        elif fresh:
            break
        else:
            due = 0
    return _trace(np.array(path), ratios[0] if ratios else h, not active.any())


def greedy_rodeo(
    data: Smoother, points: Floats, rule: Rule, runner: Runner = SERIAL
) -> Trace:
    """Section 6.4: narrow the one bandwidth with the largest mean ``|Z| / lambda``.

    The answer is the step at which no mean is above 1 any more. The path goes on
    from there, to put the other variables in order too.
    """
    h = np.full(len(data.levels), rule.h0)
    path, stop, last = [h], None, MAX_STEPS
    order: list[int] = []
    strength = np.zeros(len(h))
    while len(path) <= last and (stop is None or len(order) < len(h)):
        fits = data.evaluate(
            points,
            h,
            wanted=h > narrowest(data),
            limit=np.inf,
            shared=rule.shared,
            runner=runner,
        )
        ratio = _ratio(np.abs(fits.z), rule.cutoff * rule.sigma * fits.s)
        ratio = np.mean(ratio * ~fits.empty[:, None], axis=0)
        if len(path) == 1:
            strength = ratio
        if stop is None and not np.any(ratio > 1):
            stop = len(path) - 1
            last = min(last, stop + int(3 * len(h) / (1 - rule.beta)))
        if not np.any(ratio > 0):
            break
        best = int(np.argmax(ratio))
        h = h * np.where(np.arange(len(h)) == best, rule.beta, 1.0)
        path.append(h)
        if best not in order:
            order.append(best)
    return Trace(
        np.array(path),
        len(path) - 1 if stop is None else stop,
        np.array(order, dtype=np.intp),
        strength,
        stop is not None,
    )


def local_paths(
    data: Smoother,
    points: Floats,
    rule: Rule,
    runner: Runner = SERIAL,
    until: Floats | None = None,
) -> LocalPaths:
    """The local rodeo, with the points spread over threads."""
    size = max(4, min(POINTS_A_TASK, (1 << 22) // max(data.x.size, 1)))
    chunks = [points[block] for block in blocks(len(points), size)] or [points]
    task = partial(local_rodeo, data, rule=rule, until=until)
    parts = zip(*runner.map(task, chunks, "Local rodeo"), strict=True)
    return LocalPaths(*map(np.concatenate, parts))


def median_rodeo(
    data: Smoother, points: Floats, rule: Rule, runner: Runner = SERIAL
) -> Trace:
    """The local rodeo's median path over the points."""
    paths = local_paths(data, points, rule, runner)
    steps = np.floor(np.median(paths.steps, axis=0))
    taken = np.minimum(np.arange(steps.max(initial=0) + 1)[:, None], steps)
    return _trace(
        rule.h0 * rule.beta**taken,
        np.median(paths.strength, axis=0),
        int(paths.steps.max(initial=0)) < MAX_STEPS,
    )


def narrowest(data: Smoother) -> float:
    """Below the mean gap between rows, narrowing further can only fit noise."""
    return 0.5 / np.count_nonzero(data.weights)


def _cautious(data: Smoother, rule: Rule, runner: Runner) -> Rule:
    """The rule with the left-out residuals as its noise, if they are larger."""
    rows = data.spread_rows(MISFIT_ROWS if data.groups is None else GROUPED_MISFIT_ROWS)
    fitted, _ = data.estimates(data.x[rows], rows, runner=runner)
    residuals, weights, shared = data.y[rows] - fitted, data.weights[rows], 0.0
    if data.groups is not None:
        shared = SharedNoise.of(residuals, weights, data.groups[rows], data.floor).ratio
    sigma = float(np.sqrt(np.mean(weights * residuals**2)))
    return replace(rule, sigma=sigma, shared=shared) if sigma > rule.sigma else rule


def _global_test(
    data: Smoother,
    points: Floats,
    active: Bools,
    rule: Rule,
    exact: bool,
    runner: Runner,
) -> Floats:
    """T_j of (6.7) and lambda_j of (6.9) at sigma = 1, for the active variables.

    Unless ``exact``, a lower bound stands for lambda_j where the verdict is the same.
    """
    variables = np.flatnonzero(active)
    size = max(1, KERNEL_ENTRIES // (len(points) * len(data.y)))
    task = partial(_test_variables, data, points, rule, exact, runner)
    return np.hstack([task(variables[block]) for block in blocks(len(variables), size)])


def _test_variables(
    data: Smoother,
    points: Floats,
    rule: Rule,
    exact: bool,
    runner: Runner,
    variables: Ints,
) -> Floats:
    wanted = np.isin(np.arange(len(data.levels)), variables)
    fits = data.evaluate(
        points,
        wanted=wanted,
        kernels=True,
        limit=np.inf,
        shared=rule.shared,
        runner=runner,
    )
    fits.z[fits.empty] = fits.s[fits.empty] = 0
    squares, variances = np.sum(fits.z[:, variables] ** 2, 0), fits.s[:, variables] ** 2
    mean, factor = variances.sum(axis=0), np.sqrt(2) * rule.cutoff
    # The norm of P lies between that of its diagonal and its trace.
    spread = np.linalg.norm(variances, axis=0)
    low, high = rule.sigma**2 * (mean + factor * np.array([spread, mean]))
    close = np.flatnonzero(exact | ((squares > low) & (squares <= high)))
    norms = runner.share(partial(_covariance_norm, fits), close.tolist())
    spread[close] = list(norms)
    return np.array([squares, mean + factor * spread])


def _covariance_norm(fits: LocalFits, k: int) -> float:
    """The root of tr(P P): the norm of G'G or of GG', whichever is smaller."""
    g = np.concatenate([block[:, k] for block in fits.kernels])
    g[fits.empty] = 0
    return float(np.linalg.norm(g @ g.T if len(g) <= g.shape[1] else g.T @ g))


def _trace(path: Floats, strength: Floats, converged: bool) -> Trace:
    """Of variables that enter at one step, the strongest at the start comes first."""
    entry = np.argmax(path < path[0], axis=0)
    order = np.lexsort((-strength, entry))
    order = order[entry[order] > 0]
    return Trace(path, len(path) - 1, order, strength, bool(converged))


def _ratio(statistic: Floats, threshold: Floats) -> Floats:
    """The quotient, and 0 where a bandwidth has no say in the fit."""
    out = np.zeros(statistic.shape)
    return np.divide(statistic, threshold, out=out, where=threshold > 1e-290)
