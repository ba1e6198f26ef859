"""The constants of multiscale LAGR's exact zeros, each done without in turn.

Every data set has new random surfaces, with and without regions of zeros.
"""

from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from nonparsel._lagr.multiscale import estimator, zeros

from .harness import Options, Target, main, show
from .lagr_examples import COVARIATES, FORMULA
from .multiscale import multiscale
from .multiscale_examples import bump, simulate

WITHOUT = {
    "NEAR_ZERO": 0.0,
    "LEAST_REGION": 0.0,
    "ONE_SIGN": 0.0,
    "STEPS": 1,
    "STEP_LENGTH": 1.0,
    "FIRM_THRESHOLD": np.inf,
    "MOST_OF_PEAK": np.inf,
}


def random_surfaces(rng: np.random.Generator, u: np.ndarray, v: np.ndarray) -> list:
    """Three slopes vary, one is constant, and one is zero."""
    slopes = []
    for kind in rng.choice(7, 3, replace=False):
        waves = rng.normal(0, rng.uniform(2, 6), (2, 30))
        g = np.cos(np.c_[u, v] @ waves + rng.uniform(0, 7, 30)).sum(axis=1)
        g, share = (g - g.mean()) / g.std(), rng.uniform(0.2, 0.7)
        edge, half = np.quantile([g, abs(g)], share, axis=1)
        shapes = [
            np.maximum(g - edge, 0),
            1.5 * (g - np.clip(g, -half, half)),
            1.3 * (g > edge),
            3 * bump(u, v, rng.uniform(0.2, 0.8, 2), rng.uniform(0.2, 0.45)),
            *(0.7 * (g - np.quantile(g, q)) for q in (0, share / 4, share)),
        ]
        slopes.append(shapes[kind] * rng.choice([-3, -1, -0.6, 0.6, 1, 3]))
    return [u + v, *slopes, 1, 0]


def measures(seed: int) -> Iterator[dict]:
    family = "poisson" if seed % 4 == 3 else "gaussian"
    surfaces = partial(random_surfaces, np.random.default_rng([18, seed]))
    data, truth = simulate(surfaces, 1000 + seed, 400, family=family)
    with mock.patch.object(estimator, "with_zones", wraps=zeros.with_zones) as call:
        multiscale(FORMULA, data, family=family)
    regression, *plain = call.call_args.args
    true, spreads = truth[COVARIATES[:3]].to_numpy(), data[COVARIATES[:3]].std(ddof=0)
    for name, value in {"": None, **WITHOUT}.items():
        with mock.patch.dict(vars(zeros), {name: value} if name else {}):
            latent, zones = zeros.with_zones(regression, *plain)
        found = zeros.beyond(regression.sites.values(latent), zones)[:, 1:4]
        yield {
            "without": name or "(all kept)",
            "log MISE": np.log(
                ((found / spreads.to_numpy() - true) ** 2).mean(0)
            ).mean(),
            "zeros found": np.mean(found[true == 0] == 0) if 0 in true else np.nan,
            "false zeros": np.mean(found[true != 0] == 0),
        }


def constants(options: Options) -> Iterator[Target]:
    seeds = range(options.count(40))
    table = pd.DataFrame(row for seed in seeds for row in measures(seed))
    show(f"Exact zeros, {len(seeds)} data sets", table.groupby("without").mean())
    yield from ()


if __name__ == "__main__":
    main(__doc__, {"constants": constants})
