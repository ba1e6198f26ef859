"""Other programs' predictions for a table whose response is named y."""

import numpy as np
import pandas as pd

from .tables import OF_CLASSES, response

MOST_ROUNDS, PATIENCE = 5000, 50
# EBM's default of 14 takes a minute on 300 rows.
BAGS = 3


def lightgbm(train: pd.DataFrame, test: pd.DataFrame, family: str) -> np.ndarray:
    """At rate 0.03, with 4 or 16 leaves and the rounds chosen by five-fold CV."""
    import lightgbm as lgb

    both = pd.concat([train, test]).drop(columns="y")
    text = both.select_dtypes(exclude="number").columns
    both = both.astype(dict.fromkeys(text, "category"))
    data = lgb.Dataset(both[: len(train)], response(train), free_raw_data=False)
    objective = {"gaussian": "l2", "binomial": "binary"}.get(family, family)
    shared = {
        "objective": objective,
        "learning_rate": 0.03,
        "num_threads": 1,
        "verbose": -1,
    }
    if family in OF_CLASSES:
        count = len(train["y"].cat.categories)
        shared |= {"objective": "multiclass", "num_class": count}
    trials = []
    for leaves in (4, 16):
        options = shared | {"num_leaves": leaves}
        stop = lgb.early_stopping(PATIENCE, verbose=False)
        found = lgb.cv(options, data, MOST_ROUNDS, stratified=False, callbacks=[stop])
        losses = next(iter(found.values()))
        trials.append((losses[-1], len(losses), options))
    _, rounds, options = min(trials, key=lambda trial: trial[0])
    return lgb.train(options, data, rounds).predict(both[len(train) :])


def catboost(train: pd.DataFrame, test: pd.DataFrame, family: str) -> np.ndarray:
    """With its defaults, which choose the learning rate from the table."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    kind = {"gaussian": CatBoostRegressor, "binomial": CatBoostClassifier}[family]
    text = list(train.select_dtypes(exclude="number"))
    quiet = {"verbose": False, "allow_writing_files": False}
    return _means(kind(cat_features=text, thread_count=1, **quiet), train, test)


def ebm(train: pd.DataFrame, test: pd.DataFrame, family: str) -> np.ndarray:
    """InterpretML's explainable boosting machine, with pairs and fewer bags."""
    from interpret import glassbox

    kind = {"gaussian": "Regressor", "binomial": "Classifier"}[family]
    return _means(
        getattr(glassbox, f"ExplainableBoosting{kind}")(n_jobs=1, outer_bags=BAGS),
        train,
        test,
    )


def _means(model, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    model.fit(train.drop(columns="y"), train["y"])
    if hasattr(model, "predict_proba"):
        return model.predict_proba(test.drop(columns="y"))[:, 1]
    return model.predict(test.drop(columns="y"))


def penalised_glm(train: pd.DataFrame, test: pd.DataFrame, family: str) -> np.ndarray:
    """The cross-validated lasso on dummies, or ridge for other families."""
    from sklearn.linear_model import LassoCV, LogisticRegression, PoissonRegressor
    from sklearn.model_selection import GridSearchCV, KFold

    both = pd.get_dummies(pd.concat([train, test]).drop(columns="y")).to_numpy(float)
    seen = both[: len(train)]
    both = (both - seen.mean(axis=0)) / np.maximum(seen.std(axis=0), 1e-12)
    x, new, folds = (
        both[: len(train)],
        both[len(train) :],
        KFold(5, shuffle=True, random_state=0),
    )
    if family == "gaussian":
        return LassoCV(cv=folds, max_iter=20_000).fit(x, train["y"]).predict(new)
    grid = np.geomspace(1e-3, 1e2, 11)
    if family == "binomial":
        model = LogisticRegression(max_iter=1000)
        search = GridSearchCV(model, {"C": grid}, scoring="neg_log_loss", cv=folds)
        return search.fit(x, train["y"]).predict_proba(new)[:, 1]
    model, loss = PoissonRegressor(max_iter=1000), "neg_mean_poisson_deviance"
    search = GridSearchCV(model, {"alpha": grid}, scoring=loss, cv=folds)
    return search.fit(x, train["y"]).predict(new)
