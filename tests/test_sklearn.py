import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from nonparsel import fit, screen
from nonparsel import sklearn as estimators
from nonparsel.sklearn import COSSOClassifier, COSSORegressor, FBISSelector


@parametrize_with_checks(
    [getattr(estimators, name)() for name in estimators.__all__],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "A weight is not a repeat."
    },
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_regressor_is_the_formula_fit(fitter, table):
    name = "Rodeo" if fitter.name == "rodeo" else fitter.name.upper()
    options = {"modifiers": "u"} if fitter.name == "lagr" else {}
    table["w"] = 1 + table["c"]
    estimator = getattr(estimators, f"{name}Regressor")(weights="w", **options)
    X = table.drop(columns="y")
    expected = fitter(table, ".", weights="w").fittedvalues
    assert_allclose(estimator.fit(X, table["y"]).predict(X), expected, atol=1e-8)


def test_a_feature_named_y(table):
    X = table[["a", "b"]].rename(columns={"a": "y"})
    assert COSSORegressor().fit(X, table["y"]).result_.selected == ["s(y)", "s(b)"]


def test_the_classifier_keeps_the_labels(table):
    X, y = table[["a", "b"]], np.where(table["y"] > 2, "high", "low")
    classifier = COSSOClassifier().fit(X, y)
    expected = fit("y ~ s(.)", X.assign(y=y == "low"), family="binomial").fittedvalues
    assert_allclose(classifier.predict_proba(X)[:, 1], expected)
    assert classifier.score(X, y) > 0.85


def test_the_selector_scores_columns_in_their_own_order(table):
    X = table[["u", "g", "b", "a"]]
    selector = FBISSelector(top=2).set_output(transform="pandas").fit(X, table["y"])
    assert_allclose(selector.scores_, screen("y ~ . - c", table).importance[list(X)])
    assert list(selector.transform(X)) == ["b", "a"]


def test_pipeline_grid_search_and_cross_validation():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((150, 200)))
    y = np.sin(6 * X[3]) + 2 * X[9] + rng.normal(0, 0.2, 150)
    pipeline = make_pipeline(FBISSelector(), COSSORegressor())
    search = GridSearchCV(pipeline, {"fbisselector__top": [1, 4]}, cv=3).fit(X, y)
    assert search.best_params_ == {"fbisselector__top": 4}
    assert cross_validate(search.best_estimator_, X, y, cv=3)["test_score"].min() > 0.85


@pytest.mark.parametrize("estimator", [COSSOClassifier, COSSORegressor])
def test_a_gap_beside_text_is_refused(table, estimator):
    X = table[["a", "g"]]
    model = estimator("a + g", keep=True).fit(X, (table.y > 2) * 1)
    with pytest.raises(ValueError, match="NaN, in a"):
        model.predict(X.assign(a=X.a.mask(X.index == 3)))
    model.set_params(unseen="average")
    assert len(model.predict(X.assign(g="novel"))) == 120


def test_a_duration_beside_numbers(table):
    X = table[["a", "b"]]
    timed = X.assign(a=pd.to_timedelta(X.a, "D"))
    found, expected = (
        COSSORegressor(".").fit(d, table.y).predict(d) for d in (timed, X)
    )
    assert_allclose(found, expected, atol=1e-6)


def test_the_users_names_are_found(table):
    def f(v):
        return np.sqrt(v)

    cfg, X = SimpleNamespace(k=2.0), table[["a", "b"]]
    pipeline = make_pipeline(COSSORegressor("f(a) + I(b / cfg.k)", keep=True))
    plain = np.column_stack([np.sqrt(X.a), X.b / cfg.k])
    expected = LinearRegression().fit(plain, table.y).predict(plain)
    assert_allclose(pipeline.fit(X, table.y).predict(X), expected, atol=1e-6)
    # As in a worker: another thread, and a copy that was pickled.
    sent = pickle.loads(pickle.dumps(clone(pipeline)))
    with ThreadPoolExecutor(1) as pool:
        fitted = pool.submit(sent.fit, X, table.y).result()
    assert_allclose(fitted.predict(X), expected, atol=1e-6)


def test_sample_weight(table):
    X, w = table[["a", "b"]], 1 + 9 * table.c
    found = COSSORegressor(".", keep=True).fit(X, table.y, sample_weight=w).predict(X)
    assert_allclose(found, LinearRegression().fit(X, table.y, w).predict(X), atol=1e-6)


def test_several_classes_are_the_multinomial_fit():
    rng = np.random.default_rng(0)
    X = rng.random((300, 30))
    codes = np.digitize(rng.normal(X[:, 4], 0.1), [0.3, 0.6])
    y = np.array(["low", "mid", "high"])[codes]
    assert FBISSelector(top=1).fit(X, y).get_support(indices=True).tolist() == [4]
    classifier = COSSOClassifier("s(x4) + x0").fit(X, y)
    data = {"y": y, "x4": X[:, 4], "x0": X[:, 0]}
    wanted = fit("y ~ s(x4) + x0", data, family="multinomial")
    assert_allclose(classifier.predict_proba(X), wanted.predict(), atol=1e-8)
    assert classifier.predict(X).tolist() == wanted.predict(which="class").tolist()
