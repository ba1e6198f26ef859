"""The manual's key has every label that a summary prints, and no other."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from nonparsel import fit, screen

KEY = Path(__file__).parents[1] / "docs" / "summaries.rst"
SHARED = "Every method"

pytestmark = [
    pytest.mark.skipif(not KEY.exists(), reason="The tests were copied without docs/."),
    pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning"),
]


def simulated(rows=160):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((rows, 3)), columns=["a", "b", "u"])
    mean, order = 2 * data["a"] ** 2, np.arange(rows)
    return data.assign(
        y=mean + rng.normal(0, 0.2, rows),
        count=rng.poisson(np.exp(mean)),
        event=rng.random(rows) < 0.2 + 0.3 * data["a"],
        amount=rng.gamma(4, np.exp(mean)),
        share=rng.beta(2 + mean, 2),
        drift=mean + np.sin(order / 6) + rng.normal(0, 0.5, rows),
        g=(order % 40).astype(str).astype(object) + "g",
        t=order,
    )


def results_by_section():
    """By section of the key, enough fits to print every line."""
    data = simulated()
    few = data.head(60)
    risk = sm.families.Binomial(sm.families.links.Log())
    cosso = [
        fit("y ~ s(a) + b", data),
        fit("y ~ a + g", data, keep=True),
        fit("y ~ a + (1 | g)", data),
        fit('y ~ s(lon, lat, bs="gp")', few.rename(columns={"a": "lon", "b": "lat"})),
        fit("y ~ a", few.assign(a=few["a"].mask(few["b"] > 0.8)), missing="impute"),
        fit("drift ~ a", data, time="t"),
        fit("Surv(amount, event) ~ a", data, keep=True),
        *(fit("y ~ a", few, estimator=name) for name in ("onestep", "exact")),
        *(fit("y ~ a", few, family=name) for name in ("t", "quantile")),
        *(fit("count ~ a", few, family=f) for f in ("poisson", "nb", "tweedie")),
        *(fit("event ~ a", data, family=f) for f in ("binomial", risk)),
        fit("amount ~ a", few, family="gamma"),
        fit("share ~ a", few, family="beta"),
        fit("I(count % 3) ~ a", data, family="multinomial"),
    ]
    lagr = [
        *(fit("y ~ a | u", few, criterion=name) for name in ("aicc", "aic", "bic")),
        fit("drift ~ a | u", few, bandwidth="multiscale", time="t"),
    ]
    rodeo = [
        fit("y ~ a + b", few, method="rodeo", sigma=sigma, refine=False)
        for sigma in (None, 0.2, "pairs", "pairs-median")
    ]
    selecting = [
        fit("y ~ a + b", few, method="mekro", penalty=5, groups="g"),
        fit("y ~ a + b", few, method="ifbis"),
        fit("y ~ a + b", few, method="ifbis", criterion="aicc", refine=False),
    ]
    bootstraps = [
        *(result.bootstrap(4) for result in (cosso[0], cosso[2], lagr[3], rodeo[0])),
        selecting[1].bootstrap(4),
        lagr[0].bootstrap(4, bandwidth="marginal"),
    ]
    return {
        "COSSO": cosso,
        "LAGR": lagr,
        "The rodeo": rodeo,
        "FBIS": [screen("y ~ a + b", few)],
        "MEKRO and IFBIS": selecting,
        "The bootstrap": bootstraps,
    }


def printed(result):
    """The names of the facts, and the headings of the tables as a reader sees them."""
    summary = result.summary()
    headings = re.findall(r"<th [^>]*>(.*?)</th>", summary.as_html())
    return {"Formula", *(name for name, _ in summary.facts), *headings}


@pytest.fixture(scope="module")
def key():
    """By section, the literals in the first column of its tables."""
    _, *parts = re.split(r"^(.+)\n-+\n", KEY.read_text("utf-8"), flags=re.MULTILINE)
    found = {}
    for title, text in zip(parts[::2], parts[1::2], strict=True):
        cells = re.findall(r"^   \* - (.*(?:\n {7}.*)*)", text, flags=re.MULTILINE)
        found[title] = set(re.findall(r"``(.+?)``", " ".join(cells)))
    return found


def test_the_key_and_the_summaries_have_the_same_labels(key):
    labels = {
        section: set().union(*map(printed, results))
        for section, results in results_by_section().items()
    }
    lacking = {s: sorted(found - key[s] - key[SHARED]) for s, found in labels.items()}
    assert not any(lacking.values()), f"Add to {KEY.name}: {lacking}"

    labels[SHARED] = set().union(*labels.values())
    stale = {s: sorted(explained - labels[s]) for s, explained in key.items()}
    assert not any(stale.values()), f"No summary prints: {stale}"
