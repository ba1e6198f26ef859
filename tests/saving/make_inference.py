"""Record all that a release gives for its saved results: intervals and tests too.

Run it once with the release installed, in ``tests``: ``python -m saving.make_inference
FOLDER``. It adds the kinds of result that ``make_fixtures`` lacks, and writes a JSON
file for each of those and for each result in the folder ``extended`` beside it.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nonparsel import fit, load

from .make_fixtures import new_rows, table

SMALL = [f"x{k}" for k in range(1, 9)]
LIMITS = ["se", "lower", "upper"]
ATTRIBUTES = [
    *("params", "nobs", "deviance", "rsquared", "scale", "shape", "llf", "aic", "bic"),
    *("resid", "edf", "random_effects", "variance_components", "autocorrelation"),
    *("concordance", "sigma", "importance", "threshold"),
]
BOOTSTRAPS = {
    "calibrated": [
        *("cox-weights", "cox-groups", "cox-frailty", "cox-zeros", "quantile-groups"),
        *("t-groups", "trials", "sampling", "binomial-random", "pooled", "ceiling"),
        *("pairs-groups", "lagr-groups"),
    ],
    "dirichlet": ["cox-zeros", "quantile-weights", "nb-offset"],
    "clustered": ["cox-groups"],
}


def extended(data):
    """The columns that ``table`` lacks, as functions of those that it has."""
    late = data.amount * np.exp(2 * (data.u - 0.5))
    return data.assign(
        life=late.round(1),
        grouped_life=np.exp(data.level / 3 + data.u).round(1) + 0.1,
        # At a time of zero, no sign could tell a censored row from an event.
        early=late.round(1).where(data.u > 0.12, 0.0),
        dead=data.w > 1,
        tick=10 * data.site + data.step,
        wins=data["count"].clip(upper=6),
        losses=data.w,
        high=data.level > 3,
        twin=data.a + 0.3 * (data.b - 0.5),
        **{name: (997 * k**2 * data.u) % 1 for k, name in enumerate(SMALL, 1)},
    )


def new_data():
    """The last row of the ordinary ones joins values that never occur together."""
    new = extended(new_rows())
    new.loc[3, ["a", "twin"]] = [0.05, 0.95]
    return new


def results():
    data, rng = extended(table(100, 2)), np.random.default_rng(3)
    data["diffuse"] = data[SMALL].sum(axis=1) + rng.normal(size=100)
    data["crossed"] = data.level + 12 * (data.a - 0.5) * (data.b - 0.5)
    data["burst"] = rng.poisson(np.exp(1 + 10 * (data.twin - data.a) + data.a**2))
    cox, grouped = "~ s(a) + h + c", {"groups": "site"}
    sampling = {"weights": "w", "weight_type": "sampling"}
    calls = {
        "cox-weights": ("Surv(life, dead) ~ a + h + c", {"weights": "w"}),
        "cox-sampling": (
            f"Surv(life, dead) {cox} + offset(b)",
            sampling | {"keep": True},
        ),
        "cox-groups": (f"Surv(grouped_life, dead) {cox}", grouped | {"keep": "a"}),
        "cox-frailty": (f"Surv(grouped_life, dead) {cox} + (1 | site)", {}),
        "cox-zeros": (f"Surv(early, dead) {cox}", {"keep": ["a", "h"]}),
        "quantile-groups": ("level ~ s(a) + h", grouped | {"family": "quantile"}),
        "quantile-weights": (
            "y ~ s(a) + h + offset(c)",
            {"family": "quantile", "q": 0.25, "weights": "w"},
        ),
        "t-groups": ("level ~ s(a) + h", grouped | {"family": "t"}),
        "trials": (
            "cbind(wins, losses) ~ s(a) + g",
            {"family": "binomial", "keep": True},
        ),
        "offset": ("y ~ s(a) + g + offset(2 * b)", {}),
        "nb-offset": ("count ~ s(a) + h + offset(log(w))", {"family": "nb"}),
        "sampling": ("y ~ s(a) + b + g", sampling),
        "binomial-random": ("high ~ s(a) + b + (1 | site)", {"family": "binomial"}),
        "nb-random": ("count ~ s(a) + (1 | site) + (1 | hour)", {"family": "nb"}),
        "poisson-time": ("count ~ s(a) + h", {"family": "poisson", "time": "tick"}),
        "pooled": (f"diffuse ~ s(a) + {' + '.join(SMALL)}", {}),
        "pairs-groups": ("crossed ~ (s(a) + s(b) + h)**2", grouped),
        "surface": ("crossed ~ s(a, b) + s(c, by=h)", {"keep": True}),
        "ceiling": ("burst ~ s(a) + s(twin)", {"family": "poisson", "keep": True}),
        "lagr-poisson": ("count ~ a + offset(c) | u", {"family": "poisson"} | sampling),
        "rodeo-groups": ("level ~ a + b + c", grouped | {"method": "rodeo"}),
        "mekro-weights": ("y ~ a + b + c", {"method": "mekro", "weights": "w"}),
    }
    fits = {name: fit(text, data, **options) for name, (text, options) in calls.items()}
    fits["lagr-groups"] = fit("level ~ a | u", data[data.step < 4], **grouped)
    return fits | {
        f"{name}-{scheme}": fits[name].bootstrap(12, scheme=scheme)
        for scheme, names in BOOTSTRAPS.items()
        for name in names
    }


def questions(result):
    """Every call whose answer is recorded, by name."""
    new = new_data()
    near = new[:4]
    calls = {name: partial(getattr, result, name) for name in ATTRIBUTES}
    calls |= {
        "predict": lambda: result.predict(new),
        "linear": lambda: result.predict(new, "linear"),
        "terms": lambda: result.predict(new, "terms"),
        "fitted": lambda: result.fittedvalues,
        "selected": lambda: result.table["selected"],
        "inclusion": lambda: result.inclusion,
        "coefficients": lambda: result.coefficients(near),
        "survival": lambda: result.predict_survival(new, [0, 0.5, 2, 3.1]),
        "own survival": lambda: result.predict_survival().iloc[:2],
        "confidence": lambda: result.predict_interval(new),
        "own confidence": lambda: result.predict_interval(),
        "prediction": lambda: result.predict_interval(new, 0.2, "prediction"),
        "conf_int": lambda: result.conf_int(0.1, near),
        "band": lambda: result.conf_int(0.1, near, simultaneous=True),
        "effects": lambda: result.effects(points=4),
        "coefficient_table": lambda: result.coefficient_table(),
        "term_tests": lambda: result.term_tests(),
        "proportional_hazards": lambda: result.proportional_hazards(),
    }
    for name in ("a", "x1", "rm"):
        low, high = new[name][:2]
        calls |= {
            f"contrast {name}": lambda name=name, low=low, high=high: result.contrast(
                {name: high}, {name: low}, at=near
            ),
            f"slopes {name}": lambda name=name: result.slopes(name, at=near),
            f"mean slope {name}": lambda name=name: result.slopes(name, average=True),
        }
    calls["contrast g"] = lambda: result.contrast(
        {"g": "q"}, {"g": "p"}, which="linear"
    )
    return calls


def as_table(answer):
    """Any answer as a table of numbers with text for labels; some rows, if long."""
    if not isinstance(answer, pd.DataFrame):
        answer = pd.Series(answer, dtype=float).to_frame("value")
    if "estimate" in answer:
        answer = answer[
            [name for name in ("estimate", *LIMITS, "shrunk") if name in answer]
        ]
    answer = answer.rename(columns=str).set_axis(list(map(str, answer.index)))
    return answer.iloc[:: 1 + len(answer) // 25].astype(float)


def plain(frame):
    return {
        "rows": list(frame.index),
        "columns": {
            name: [float(f"{x:.11g}") for x in column] for name, column in frame.items()
        },
    }


def record(result):
    """The answers in two classes: ``saved`` with the result, and ``remade`` from it."""
    found, is_bootstrap = {"saved": {}, "remade": {}}, hasattr(result, "inclusion")
    for name, call in questions(result).items():
        try:
            frame = as_table(call())
        except AttributeError, ValueError:  # Not a question for this kind of result.
            continue
        is_test = name in ("term_tests", "proportional_hazards")
        remade = [c for c in frame if is_test or (c in LIMITS and not is_bootstrap)]
        parts = {"saved": frame.drop(columns=remade), "remade": frame[remade]}
        for kind, part in parts.items():
            if part.size:
                found[kind][name] = plain(part)
    return found


def sources(folder):
    """Each saved result, by the name of its record in the folder."""
    older = {
        f"extended-{file.stem}": file
        for file in sorted(folder.parent.glob("extended/*.nps"))
    }
    return older | {file.stem: file for file in sorted(folder.glob("*.nps"))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    for name, result in results().items():
        result.save(folder / f"{name}.nps")
    for name, file in sources(folder).items():
        text = json.dumps(record(load(file)), separators=(",", ":"))
        (folder / f"{name}.json").write_text(text + "\n")
