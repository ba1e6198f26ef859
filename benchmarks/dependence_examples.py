"""Simulated tables whose rows are grouped or serial, with a known truth.

In each, ``x0`` matters and ``x1`` to ``x9`` do not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

COLUMNS = [f"x{j}" for j in range(10)]
CURVES = " + ".join(f"s({name})" for name in COLUMNS)


@dataclass(frozen=True)
class Example:
    """``table`` has the true linear predictor as ``truth``."""

    table: Callable[[np.random.Generator], pd.DataFrame]
    random: str = ""
    options: dict = field(default_factory=dict)


def autoregression(rng, rho, shape):
    """Along the last axis, with variance one."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def finished(rng, x, truth, noise, family, **more):
    if family == "binomial":
        y = rng.binomial(1, expit(truth + noise))
    elif family == "poisson":
        y = rng.poisson(np.exp(truth + noise))
    else:
        y = truth + noise
    return pd.DataFrame(x, columns=COLUMNS).assign(y=y, truth=truth, **more)


def grouped(
    rng, count=40, size=10, shared=1.0, slope=1.0, sd=1.0, slopes=0.0, family=None
):
    """The share ``shared`` of each column's variance lies between groups."""
    sizes = np.full(count, size) if size else 1 + rng.geometric(0.1, count)
    g = np.arange(count).repeat(sizes)
    x = np.sqrt(shared) * rng.normal(size=(count, 10))[g]
    x += np.sqrt(1 - shared) * rng.normal(size=x.shape)
    noise = sd * rng.normal(size=count)[g]
    noise += slopes * (x[:, :4] * rng.normal(size=(count, 4))[g]).sum(axis=1)
    noise += rng.normal(size=len(g)) * (family is None)
    return finished(rng, x, slope * x[:, 0], noise, family, g=g)


def crossed(rng):
    g, h = np.divmod(rng.choice(40 * 25, 600, replace=False), 25)
    x = np.hstack([rng.normal(size=(40, 5))[g], rng.normal(size=(25, 5))[h]])
    noise = rng.normal(size=40)[g] + rng.normal(size=25)[h] + rng.normal(size=600)
    return finished(rng, x, x[:, 0], noise, None, g=g, h=h)


def serial(
    rng, rows=300, rho=0.8, count=1, white=0.0, kept=1.0, trend=0.0, family=None
):
    """With a ``trend``, x0 is the time itself. A share of the rows is ``kept``."""
    x = autoregression(rng, max(rho, 0.8), (10, count, rows)).reshape(10, -1).T
    t, g = np.tile(np.arange(rows), count), np.arange(count).repeat(rows)
    noise = autoregression(rng, rho, (count, rows)).ravel()
    noise += white * rng.normal(size=len(t)) + (count > 1) * rng.normal(size=count)[g]
    truth = 0.6 * x[:, 0]
    if trend:
        x[:, 0] = t / rows
        truth = trend * np.sin(2 * np.pi * x[:, 0])
    if family:
        truth, noise = truth + 1, noise / 2
    table = finished(rng, x, truth, noise, family, t=t, g=g)
    return table.sample(frac=kept, random_state=rng)


BY_GROUP, IN_TIME = {"groups": "g"}, {"time": "t"}
EXAMPLES = {
    "40 groups": Example(grouped, options=BY_GROUP),
    "40 groups, (1 | g)": Example(grouped, "(1 | g)"),
    "12 groups": Example(partial(grouped, count=12, slope=2.5), options=BY_GROUP),
    "unequal groups": Example(partial(grouped, size=0, shared=0.7), options=BY_GROUP),
    "slopes differ by group": Example(
        partial(grouped, size=20, shared=0.0, slopes=0.7), options=BY_GROUP
    ),
    "crossed": Example(crossed, "(1 | g) + (1 | h)"),
    "binary, (1 | g)": Example(
        partial(grouped, count=80, family="binomial"), "(1 | g)", {"family": "binomial"}
    ),
    "counts in groups": Example(
        partial(grouped, count=60, sd=0.6, slope=0.6, family="poisson"),
        options=BY_GROUP | {"family": "poisson"},
    ),
    "AR(1) 0.8": Example(serial, options=IN_TIME),
    "AR(1) 0.8, trend": Example(partial(serial, trend=2.0), options=IN_TIME),
    "AR(1) 0.5, trend, gaps": Example(
        partial(serial, rows=400, rho=0.5, trend=1.2, kept=0.6), options=IN_TIME
    ),
    "AR(1) 0.9 and white noise": Example(
        partial(serial, rows=1000, rho=0.9, white=1.0), options=IN_TIME
    ),
    "panel": Example(partial(serial, rows=15, count=30), options=BY_GROUP | IN_TIME),
    "counts in time": Example(
        partial(serial, rows=400, family="poisson"),
        options=IN_TIME | {"family": "poisson"},
    ),
}
