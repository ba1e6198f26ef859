"""Pickle what a release hands out beside results, each with the numbers that it gives.

Run it once with the release installed, in ``tests``: ``python -m saving.make_pickles
FOLDER``. No unfitted COSSO model rests on the default's choices, which may improve.
"""

import copy
import json
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
import statsmodels.api as sm
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

import nonparsel
from nonparsel import COSSO, FBIS, IFBIS, LAGR, MEKRO, Rodeo
from nonparsel import sklearn as estimators

from .make_fixtures import table
from .make_inference import as_table, extended, new_data, plain

COLUMNS = ["a", "b", "c", "u"]


def training():
    return extended(table(60, 4))


def models():
    data, knot, codes = training(), 0.4, {"p": 1, "q": 2, "r": 4}  # noqa: F841
    squares = shapely.box(data.c, data.u, data.c + 0.1, data.u + 0.1)
    areas = geopandas.GeoDataFrame(data, geometry=squares, crs="EPSG:3857")
    labelled = data.set_axis(pd.date_range("2020", periods=60, tz="Europe/Paris"))
    gaps = data.assign(b=data.b.where(data.hour > 1))

    kept = partial(COSSO, data=data, keep=True)
    curves = "y ~ s(a) + s(b)*h + s(hour, periodic=(0, 24)) + s(when)"
    expressions = (
        "y ~ scale(a**2) + np.maximum(b - knot, 0) + g.map(codes) + when.dt.year"
        " + C(hour > 6) + poly(c, 2) + pd.cut(u, [-9, 0.5, 99])"
    )
    inverse = sm.families.InverseGaussian(sm.families.links.Log())
    return {
        "cosso": kept("y ~ a + b*g", data=gaps, weights="w"),
        "cosso-onestep": COSSO(curves, labelled, estimator="onestep"),
        "cosso-exact": COSSO("y ~ s(a) + s(c)", data, estimator="exact", penalty=1e-3),
        "cosso-expressions": kept(expressions),
        "cosso-cox": kept("Surv(early, dead) ~ a + h"),
        "cosso-cox-groups": kept("Surv(life, dead) ~ a", groups="site", weights="w"),
        "cosso-quantile": kept("y ~ a + b", family="quantile", q=0.72),
        "cosso-nb": kept("count ~ a + offset(log(w))", family="nb"),
        "cosso-t": kept("y ~ a + h", family="t"),
        "cosso-beta": kept("share ~ a + h", family="beta"),
        "cosso-tweedie": kept("cost ~ a + h", family="tweedie"),
        "cosso-gamma": kept("amount ~ a + h", family="gamma"),
        "cosso-quasipoisson": kept("count ~ a + h", family="quasipoisson"),
        "cosso-quasibinomial": kept("share ~ a + h", family="quasibinomial"),
        "cosso-statsmodels": kept("amount ~ a", family=inverse),
        "cosso-binomial": kept("sick ~ a + b", family="binomial"),
        "cosso-trials": kept("cbind(wins, losses) ~ a + g", family="binomial"),
        "cosso-random": kept("level ~ a + (1 + a | site)"),
        "cosso-serial": kept("level ~ a + b", groups="site", time="step"),
        "lagr": LAGR("y ~ a + h | u", data, weights="w", weight_type="sampling"),
        "lagr-poisson": LAGR("count ~ a | u", data, family="poisson", groups="site"),
        "lagr-geometry": LAGR("y ~ a | geometry", areas[:40]),
        "lagr-multiscale": LAGR("y ~ a | u", data, bandwidth="multiscale"),
        "rodeo": Rodeo("y ~ a + b + c + g", data),
        "mekro": MEKRO("y ~ a + b + c + g", data),
        "ifbis": IFBIS("y ~ a + b + c + g", data),
        "fbis": FBIS("y ~ a + b + c + g", data),
        "fbis-dot": FBIS("y ~ .", data[["y", *COLUMNS, "g"]]),
    }


def target(estimator):
    data = training()
    if isinstance(estimator, estimators.COSSOSurvival):
        return np.column_stack([data.life, 1 + data.dead])
    return data.sick if isinstance(estimator, estimators.COSSOClassifier) else data.y


def scikit_learn():
    knot, X = 0.4, training()[COLUMNS]  # noqa: F841
    borrowing = "a + np.maximum(b - knot, 0)"
    made = {
        "regressor": estimators.COSSORegressor(estimator="onestep"),
        "borrowing": estimators.COSSORegressor(borrowing, keep=True),
        "classifier": estimators.COSSOClassifier("a + b", keep=True),
        "survival": estimators.COSSOSurvival("a + b", keep=True),
        "lagr": estimators.LAGRRegressor("a + b", modifiers="u"),
        "rodeo": estimators.RodeoRegressor(),
        "mekro": estimators.MEKRORegressor(),
        "ifbis": estimators.IFBISRegressor(),
        "selector": estimators.FBISSelector(top=2),
        "pipeline": make_pipeline(
            estimators.FBISSelector(top=2), estimators.COSSORegressor(".", keep=True)
        ),
    }
    found = {f"sklearn-{name}": one.fit(X, target(one)) for name, one in made.items()}
    return found | {"sklearn-unfitted": estimators.COSSORegressor(borrowing, keep=True)}


def others(made):
    result = made["cosso-random"].fit()
    errors = [
        getattr(nonparsel, name)("the message")
        for name in nonparsel.__all__
        if name.endswith(("Error", "Warning"))
    ]
    functions = [nonparsel.fit, nonparsel.screen, nonparsel.load]
    functions += [getattr(nonparsel.datasets, n) for n in nonparsel.datasets.__all__]
    exported = [getattr(nonparsel, name) for name in nonparsel.__all__]
    return {
        "summary": result.summary(),
        "summary-bootstrap": result.bootstrap(12).summary(),
        "summary-lagr": made["lagr"].fit().summary(),
        "bound-method": result.predict,
        "errors": errors,
        "names": functions + [item for item in exported if isinstance(item, type)],
    }


def answers(item):
    """What a model or an estimator gives, as tables."""
    new = new_data()[:4]
    if isinstance(item, BaseEstimator):
        found, X = {}, training()[COLUMNS]
        states = {"refitted": copy.deepcopy(item).fit(X, target(item))}
        if hasattr(item, "n_features_in_"):
            states["fitted"] = item
        for state, one in states.items():
            for name in ("predict", "predict_proba", "predict_survival", "transform"):
                if hasattr(one, name):
                    values = np.asarray(getattr(one, name)(new[COLUMNS]))
                    values = values == "yes" if values.dtype.kind in "OU" else values
                    found[f"{state} {name}"] = pd.DataFrame(values).iloc[:, ::5]
            if hasattr(one, "score"):
                found[f"{state} score"] = one.score(X, target(item))
    elif callable(item):
        found = {"predict": item(new)}
    elif isinstance(item, FBIS):
        found = {"importance": item.fit().importance}
    else:
        result = item.fit()
        found = {
            "nobs": result.nobs,
            "fitted": result.fittedvalues,
            "resid": result.resid,
            "predict": result.predict(new),
            "shape": result.shape,
        }
    return {name: as_table(answer) for name, answer in found.items()}


def record(item):
    if isinstance(item, list):
        return [getattr(one, "__name__", type(one).__name__) for one in item]
    if hasattr(item, "as_text"):
        tables = {
            title: plain(frame.select_dtypes("number").astype(float).rename(index=str))
            for title, frame in item.tables.items()
        }
        facts = [name for name, _ in item.facts]
        return {
            "title": item.title,
            "formula": item.formula,
            "facts": facts,
            "tables": tables,
        }
    return {name: plain(frame) for name, frame in answers(item).items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # Text that Arrow holds would need Arrow to be unpickled.
    pd.options.mode.string_storage = "python"
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    made = models()
    for name, item in (made | scikit_learn() | others(made)).items():
        content = pickle.dumps(item, protocol=5)
        (folder / f"{name}.pickle").write_bytes(content)
        text = json.dumps(record(pickle.loads(content)), separators=(",", ":"))
        (folder / f"{name}.json").write_text(text + "\n")
