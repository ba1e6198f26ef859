"""Write results in the current format, each with the numbers that it must give back.

Run it once for a new format version, with the folder to create as its argument. The
files of a released version never change.
"""

import json
import pickle
import sys
from pathlib import Path

import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import shapely
import statsmodels.api as sm

from nonparsel import DataError, datasets, fit, load, screen

RESPONSES = {
    "poisson": "count",
    "quasipoisson": "count",
    "nb": "count",
    "quasibinomial": "share",
    "beta": "share",
    "gamma": "amount",
    "tweedie": "cost",
    "t": "y",
}
BOOTSTRAPS = {
    "calibrated": [
        "mixed",
        "random",
        "no-events",
        "lagr",
        "multiscale",
        "rodeo",
        "ifbis",
    ],
    "dirichlet": ["serial", "mekro"],
    "clustered": ["exact"],
}
WITHOUT_ROWS = ["binomial", "random", "no-events", "cox", "ordinal", "gaps", "poisson"]


def table(rows, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 4)), columns=list("abcu"))
    data["g"], data["h"] = (
        rng.choice(list("pqr"), rows),
        rng.choice(["on", "off"], rows),
    )
    data["hour"] = rng.integers(0, 24, rows)
    days = pd.to_timedelta(rng.integers(0, 700, rows), unit="D")
    data["when"] = pd.Timestamp("2020-01-01", tz="Europe/Paris") + days
    data["w"] = rng.integers(1, 4, rows)
    mean = 3 * data.a**2 + 2 * data.b * (data.g == "q") + (data.h == "on") * data.c
    mean += np.cos(data.hour * np.pi / 12) + days.days / 350
    data["y"] = mean + rng.normal(0, 0.3, rows)
    data["tied"] = data.y.round()
    data["count"] = rng.poisson(np.exp(mean / 2))
    data["sick"] = np.where(rng.logistic(size=rows) < 2 * mean - 5, "yes", "no")
    data["site"], data["step"] = np.divmod(np.arange(rows), 10)
    data["level"] = data.y + rng.normal(size=rows)[data.site] * (1 + data.a)
    data["amount"] = np.exp(data.y / 3)
    data["share"] = data.amount / (4 + data.amount)
    data["cost"] = data["count"] * rng.gamma(2, size=rows) * (rng.random(rows) < 0.7)
    data["rare"] = (data.sick == "yes") & (data.g != "p")
    return data


def new_rows():
    """Inside the fitted range, just past it, and far past it."""
    new = table(8, 1)
    for name in "abcu":
        new.loc[4:, name] = [-0.05, 1.07, -3.0, 40.0]
    new.loc[6:, "when"] += pd.Timedelta(days=900)
    new.loc[7, "hour"] = 50
    new["site"] = [0, 1, 2, 99] * 2
    boston = datasets.load_boston().loc[::70, ["rm", "lstat", "dis", "ptratio", "crim"]]
    new = new.join(boston.reset_index(drop=True))
    return geopandas.GeoDataFrame(
        new, geometry=shapely.points(new.c, new.u), crs="EPSG:3857"
    )


def results():
    data, plain = table(120, 0), "tied ~ a + b + c + hour + g"
    curves = "s(a) + s(b)*g + h*c + s(hour, periodic=(0, 24)) + s(when)"
    boston = "medv ~ (s(rm) + s(lstat) + s(crim))**2"
    counts = sm.families.NegativeBinomial(alpha=0.2)
    inverse = sm.families.InverseGaussian(sm.families.links.Log())
    squares = shapely.box(data.c, data.u, data.c + 0.1, data.u + 0.1)
    areas = geopandas.GeoDataFrame(data, geometry=squares, crs="EPSG:3857")
    gappy = data.assign(a=data.a[data.u > 0.2], h=data.h[data.b > 0.2])
    fits = {
        "boston": fit(boston, datasets.load_boston(), estimator="relaxed"),
        "mixed": fit(f"y ~ {curves}", data, weights="w"),
        "exact": fit(f"tied ~ {curves}", data, estimator="exact"),
        "onestep": fit(f"y ~ {curves} + g:h", data, estimator="onestep", keep=["h"]),
        "binomial": fit("sick ~ s(a) + s(when) + g", data, family="binomial"),
        "negative-binomial": fit("count ~ s(a) + offset(c)", data, family=counts),
        "expressions": fit("y ~ scale(a**2) + when.dt.year + C(hour > 6)", data),
        "lagr": fit("tied ~ I(a**2) + b + g | u", data),
        "lagr-binomial": fit("sick ~ a | when", data, family="binomial"),
        "random": fit("level ~ s(a) + (1 + a | site)", data),
        "serial": fit("level ~ s(a) + b", data, groups="site", time="step"),
        "no-events": fit("rare ~ g", data, family="binomial", keep=True),
        "cox": fit("Surv(amount, w > 1) ~ s(a) + h", data),
        "quantile": fit("y ~ s(a) + h", data, family="quantile", q=0.8),
        "inverse-gaussian": fit("amount ~ a", data, family=inverse),
        "multiscale": fit("y ~ a + h | u", data, bandwidth="multiscale"),
        "areas": fit("y ~ a | geometry", areas[:40]),
        "rodeo": fit(plain, data, method="rodeo"),
        "rodeo-local": fit(plain, data, method="rodeo", variant="local"),
        "mekro": fit(plain, data, method="mekro"),
        "ifbis": fit(plain, data, method="ifbis"),
        "ordinal": fit("I(tied.clip(2, 5)) ~ s(a) + h", data, family="ordinal"),
        "multinomial": fit("g ~ b + y", data, family="multinomial", keep="y"),
        "bases": fit("y ~ ns(a, 3) + s(c, u, bs='gp')", data, keep=True),
        "constrained": fit("y ~ s(a, constraint='increasing') + h", data),
        "strata": fit("Surv(c / 9, amount, w > 1) ~ s(a) + strata(h)", data),
        "gaps": fit("y ~ s(a) + g + h", gappy, missing="impute"),
    }
    fits |= {
        family: fit(f"{response} ~ s(a)", data, family=family)
        for family, response in RESPONSES.items()
    }
    bootstraps = {
        f"{name}-{scheme}": fits[name].bootstrap(12, scheme=scheme)
        for scheme, names in BOOTSTRAPS.items()
        for name in names
    }
    bootstraps["lagr-marginal"] = fits["lagr"].bootstrap(12, bandwidth="marginal")
    parts = dd.from_pandas(table(21_000, 2), npartitions=2)
    large = {
        "dask": fit("count ~ s(a) + h", parts, family="poisson"),
        "dask-fbis": screen(plain, parts),
    }
    return fits | bootstraps | large | {"fbis": screen(plain, data)}


def numbers(result):
    """What a result has saved. A fit's intervals are made anew, so they may improve."""
    new = new_rows()
    if hasattr(result, "inclusion"):
        limits = ["estimate", "lower", "upper"]
        found = {
            "inclusion": result.inclusion,
            "conf_int": result.conf_int(0.1, new)[limits],
            "band": result.conf_int(0.1, new, simultaneous=True)[limits],
            "mean": result.predict_interval(new),
        }
    elif hasattr(result, "predict"):
        found = {
            "selected": result.table["selected"],
            "predicted": result.predict(new),
            "terms": result.predict(new, "terms"),
        }
        try:
            found["fitted"] = result.fittedvalues
        except DataError:  # It has no rows, so its intervals are saved.
            found["mean"] = result.predict_interval(new)
            found["coefficients"] = result.coefficient_table()
        for name in ("edf", "path", "tuning", "penalty", "bandwidth", "bandwidths"):
            if not isinstance(getattr(result, name, ""), str):
                found[name] = getattr(result, name)
    else:
        found = {"selected": result.table["selected"], "importance": result.importance}
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    made = results()
    for name in WITHOUT_ROWS:
        made[name].save(path := folder / f"{name}-without-rows.nps", data=False)
        made[path.stem] = load(path)
    for name, result in made.items():
        result.save(folder / f"{name}.nps")
        (folder / f"{name}.json").write_text(json.dumps(numbers(result)) + "\n")
    for name in ("expressions", "lagr-marginal"):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(made[name], protocol=5))
