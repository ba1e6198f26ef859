"""Generated formulas: each gives R's fitted values, or the user is told why not.

``in_r/record.py`` made the formulas, and recorded R's answers.
"""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import FormulaError, fit, load

IN_R = Path(__file__).with_name("in_r")
TABLE = pd.read_csv(IN_R / "table.csv")
CASES = list(map(json.loads, (IN_R / "fitted.jsonl").read_text().splitlines()))
# The differences of docs/migrating.rst: the formulas, and what each must be told.
REFUSED = {r"- 1": "always has an intercept", r"^y\^2": "Put arithmetic in I"}
WARNED = {
    r"x > 4(?!\.| &)": "R would compare all that stands on either side",
    r"\(1 \+ x\):": "R would leave out b",
    r"\.\^2": "dot's interactions leave out",
    r":|%in%": "R would leave out the first",
}
NOTED = {
    r"\. \+ log": "Left out of the dot",
    r"h \|\| id": "lme4 would let those correlate",
    r"- w": "drop no rows, unlike in R",
}


def is_told(formula, differences, text):
    text = " ".join(text.split())
    return any(
        re.search(p, formula) and said in text for p, said in differences.items()
    )


def test_there_are_hundreds():
    assert len(CASES) > 500


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0])
def test_a_formula_means_what_it_does_in_r(case, tmp_path):
    formula, fitter, columns, expected = case
    table, expected = TABLE[columns.split()], np.array(expected, dtype=float)
    family = fitter if fitter in ("binomial", "poisson") else None
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = fit(formula, table, keep=True, family=family)
    except FormulaError as error:
        assert is_told(formula, REFUSED, str(error))
        return
    found = result.fittedvalues.reindex(table.index)
    # Variances are found by a search, which R stops at another point.
    share = 5e-3 if fitter in ("lmer", "gam") else 1e-4
    tolerance = share * max(np.nanstd(expected), 0.1)
    if not np.allclose(found, expected, 0, tolerance, equal_nan=True):
        warned = is_told(formula, WARNED, " ".join(str(w.message) for w in caught))
        assert warned or is_told(formula, NOTED, str(result.summary()))
    result.save(tmp_path / "fit.nps")
    rows = found.dropna().index[::-9]
    again = load(tmp_path / "fit.nps").predict(table.loc[rows])
    assert_allclose(again, found[rows], atol=1e-8)
