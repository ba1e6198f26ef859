"""The methods as scikit-learn estimators. Needs ``pip install nonparsel[sklearn]``.

``terms`` is the right side of a formula, in the names of a DataFrame's columns or in
``x0``, ``x1``, ... for an array. The other parameters are those of the model classes,
with ``random_state`` for ``rng``, and ``transform_by`` for ``transform``.
``weights``, ``groups`` and ``time`` name columns of ``X``, so that they follow the rows
through any split.
``sample_weight`` is read in the same way, by ``weight_type``: a weight is not a repeat
of its row. ``unseen`` is that of ``predict``. Under ``missing="impute"``, ``X`` may
hold NaN. Your own names in ``terms`` are those in sight
where ``fit`` is called, or else where the estimator was made.

After ``fit``, ``result_`` is the method's full result, with its summary and plots.
"""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import ClassifierMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
    )
except ImportError as error:
    raise ImportError(
        "nonparsel.sklearn needs scikit-learn 1.6 or later: install nonparsel[sklearn]."
    ) from error

from ._base.scikit import _Estimator, _Predictor, _Regressor
from ._cosso import COSSO
from ._families import Response
from ._families.survival.risk import concordance
from ._formula import read_design
from ._formula.data.inputs import level_name
from ._formula.newdata.strata import strata_of
from ._formula.parse.syntax import parse_syntax
from ._kernel.rodeo import Rodeo
from ._kernel.screening import FBIS, IFBIS, MEKRO
from ._lagr import LAGR
from ._runtime.arrays import Bools, Floats
from ._runtime.caller import warn
from .exceptions import DataError, DataWarning

__all__ = [
    "COSSOClassifier",
    "COSSORegressor",
    "COSSOSurvival",
    "FBISSelector",
    "IFBISRegressor",
    "LAGRRegressor",
    "MEKRORegressor",
    "RodeoRegressor",
]


@dataclass(repr=False, eq=False)
class _COSSO(_Predictor):
    terms: str = "s(.)"
    estimator: str = "auto"
    criterion: str = "cv"
    folds: int = 5
    penalty: float | None = None
    keep: Any = ()
    time: str | None = field(default=None, kw_only=True)

    _model = COSSO


@dataclass(repr=False, eq=False)
class COSSORegressor(_Regressor, _COSSO):
    """`nonparsel.COSSO` as a regressor.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from nonparsel import datasets
    >>> ozone = datasets.load_ozone()
    >>> X, y = ozone[["temperature", "humidity", "wind"]], ozone["ozone"]
    >>> COSSORegressor().fit(X, y).result_.selected
    ['s(temperature)', 's(humidity)']
    >>> cross_val_score(COSSORegressor("s(.)**2"), X, y, cv=3).shape
    (3,)
    """

    family: Any = "gaussian"
    q: float | None = None


@dataclass(repr=False, eq=False)
class COSSOSurvival(_COSSO):
    """`nonparsel.COSSO` with Cox's model, scored by its concordance.

    ``y`` has two columns, the time and then the event. It may also be scikit-survival's
    record array, whose boolean field is the event, or times with none censored.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 4))
    >>> life = rng.exponential(np.exp(-3 * X[:, 0]))
    >>> y = np.column_stack([life.clip(max=1), life < 1])
    >>> float(cross_val_score(COSSOSurvival(), X, y, cv=3).mean().round(1))
    0.7
    """

    # For estimators that were pickled without them.
    _event_codes = frozenset[int]()
    _target_names = tuple[Any, ...]()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the log hazard and select its terms."""
        data, outcomes = self._frame(X, reset=True), self._outcomes(y)
        self._event_codes, self._target_names = _codes(outcomes), _names_of(y)
        return self._fit(data, outcomes, sample_weight, family="cox")

    def predict(self, X: Any) -> Floats:
        """The log of each row's relative hazard. The higher, the sooner its event."""
        return self._predict(X, "linear")

    def predict_survival(self, X: Any, times: Any = None) -> Floats:
        """The chance of surviving past each time: rows by times."""
        self._predict(X)  # It refuses gaps.
        table = self.result_.predict_survival(self._frame(X, reset=False), times)
        return table.to_numpy(copy=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance: 0.5 for a guess, and 1 for a perfect order.

        ``y`` is read as it was in the fit. With no events the score is NaN. If the
        formula has ``strata()``, rows are compared within them.
        """
        risks, outcomes = self.predict(X), self._outcomes_like_fit(y)
        check_consistent_length(risks, outcomes)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        design = read_design("Surv(time, event) ~ 1", outcomes, {}, weights=weights)
        response = Response.of(design)
        strata = strata_of(self.result_._design, self._frame(X, reset=False))[0]
        if strata is not None:
            response = Response(design.y, design.event, stratum=strata[design.index])
        return concordance(response, risks[design.index], design.weights)

    def _outcomes_like_fit(self, y: Any) -> pd.DataFrame:
        if self._target_names and _names_of(y) == self._target_names[::-1]:
            y = pd.DataFrame(y).iloc[:, ::-1]
        outcomes = self._outcomes(y)
        fitted, codes = self._event_codes, _codes(outcomes)
        if 2 in fitted and codes == {1}:
            return outcomes.assign(event=outcomes["event"].astype(float) - 1)
        if 1 in fitted & codes and (2 in fitted) != (2 in codes):
            meanings = ["an event", "censoring"]
            warn(
                f"In the fit, 1 stood for {meanings[2 in fitted]}, but in this y it is "
                f"read as {meanings[2 in codes]}. Give the events as True and False.",
                DataWarning,
            )
        return outcomes

    def _outcomes(self, y: Any) -> pd.DataFrame:
        if isinstance(y, np.ndarray) and y.dtype.names:
            y = pd.DataFrame(y)
        if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
            y = y.iloc[:, ::-1] if y.dtypes.iloc[0].kind == "b" else y
        elif y is not None and np.asarray(y).shape[1:] == (2,):
            y = pd.DataFrame(check_array(y, input_name="y"))
        else:
            y = pd.DataFrame({"time": self._target(y, float), "event": True})
        return y.set_axis(["time", "event"], axis="columns").reset_index(drop=True)

    def _left_side(self, names: list[str]) -> str:
        return f"Surv({', '.join(names)})"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        return tags


def _codes(outcomes: pd.DataFrame) -> frozenset[int]:
    """The numbers that code the events. True and False need no convention."""
    seen = set(map(level_name, outcomes["event"].dropna().unique()))
    return frozenset(code for code in (0, 1, 2) if str(code) in seen)


def _names_of(y: Any) -> tuple[Any, ...]:
    if isinstance(y, np.ndarray):
        return y.dtype.names or ()
    return tuple(y.columns) if isinstance(y, pd.DataFrame) else ()


@dataclass(repr=False, eq=False)
class COSSOClassifier(ClassifierMixin, _COSSO):
    """`nonparsel.COSSO` as a classifier: binomial, or multinomial for more classes."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the log odds of the later ``classes_`` against the first."""
        data, y = self._frame(X, reset=True), self._target(y, None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("The target has only 1 class, so there is nothing to fit.")
        family = "binomial" if len(self.classes_) == 2 else "multinomial"
        return self._fit(data, codes, sample_weight, family=family)

    def decision_function(self, X: Any) -> Floats:
        """The log odds of the second of two classes; of more, each log probability."""
        check_is_fitted(self)
        if len(self.classes_) > 2:
            with np.errstate(divide="ignore"):
                return np.log(self.predict_proba(X))
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> Floats:
        """Rows by classes."""
        chances = self._predict(X)
        if chances.ndim == 1:
            return np.column_stack([1 - chances, chances])
        # A class whose rows all had no weight was not fitted.
        fitted = list(map(int, self.result_._design.formula.response.levels))
        return chances @ np.eye(len(self.classes_))[fitted]

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row."""
        chances = self.predict_proba(X)
        if (lacking := np.isnan(chances[:, 0])).any():
            raise DataError(f"Row {lacking.argmax()} of X has no prediction.")
        return self.classes_[chances.argmax(axis=1)]


@dataclass(repr=False, eq=False)
class LAGRRegressor(_Regressor):
    """`nonparsel.LAGR` as a regressor.

    ``modifiers`` gives the names or positions of the columns that the coefficients
    vary with: by default the first column. They may instead follow a bar in ``terms``.
    """

    terms: str = "."
    modifiers: Any = 0
    family: Any = "gaussian"
    bandwidth: float | str | None = None
    bandwidth_type: str = "share"
    kernel: str = "epanechnikov"
    degree: int = 1
    select: bool = True
    gamma: float = 2
    criterion: str = "aicc"
    metric: str | None = None
    standardize: bool = True
    keep: Any = ()
    time: str | None = field(default=None, kw_only=True)

    _model = LAGR

    def _right_side(self, options: dict[str, Any]) -> str:
        given, names = options.pop("modifiers"), self._names()
        if parse_syntax(f"y ~ {options['terms']}", varying=True).modifiers is not None:
            if not isinstance(given, Integral) or given != LAGRRegressor.modifiers:
                raise ValueError("Give modifiers or a bar in terms, but not both.")
            return options.pop("terms")
        given = [given] if np.ndim(given) == 0 else list(given)
        for item in given:
            if isinstance(item, Integral) and not -len(names) <= int(item) < len(names):
                raise ValueError(
                    f"modifiers has position {item}, but X has {len(names)} columns."
                )
        found = [names[int(m)] if isinstance(m, Integral) else str(m) for m in given]
        return f"{options.pop('terms')} | {' + '.join(f'Q({m!r})' for m in found)}"


@dataclass(repr=False, eq=False)
class RodeoRegressor(_Regressor):
    """`nonparsel.Rodeo` as a regressor."""

    terms: str = "."
    variant: str = "global"
    threshold: str = "hard"
    degree: int = 1
    kernel: str = "gaussian"
    sigma: float | str | None = None
    h0: float = 1.0
    beta: float = 0.8
    cutoff: float | None = None
    points: int | None = None
    linear: str | None = "lasso"
    refine: bool = True

    _model = Rodeo


@dataclass(repr=False, eq=False)
class MEKRORegressor(_Regressor):
    """`nonparsel.MEKRO` as a regressor."""

    terms: str = "."
    penalty: float | None = None
    criterion: str = "bic"
    refine: bool | None = None
    transform_by: str = "minmax"

    _model = MEKRO


@dataclass(repr=False, eq=False)
class _Screening(_Estimator):
    top: int | None = None
    quantile: float | None = None
    tau: float | None = None
    bandwidth: float | None = None
    transform_by: str = "rank"


@dataclass(repr=False, eq=False)
class IFBISRegressor(_Regressor, _Screening):
    """`nonparsel.IFBIS` as a regressor, on all columns."""

    penalty: float | None = None
    criterion: str = "bic"
    refine: bool | None = None
    max_variables: int | None = None

    _model = IFBIS


@dataclass(repr=False, eq=False)
class FBISSelector(SelectorMixin, _Screening):
    """`nonparsel.FBIS` as a feature selector. ``scores_`` has each column's importance.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((200, 500))
    >>> y = np.cos(6 * X[:, 7]) + rng.normal(0, 0.5, 200)
    >>> pipeline = make_pipeline(FBISSelector(), COSSORegressor()).fit(X, y)
    >>> pipeline[0].get_support(indices=True).tolist()
    [7]
    """

    _model = FBIS
    _missing = "drop"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Rank the columns. The target holds numbers, or classes as text."""
        data, y = self._frame(X, reset=True), self._target(y, None)
        if y.dtype.kind not in "biuf":
            classes, codes = np.unique(y, return_inverse=True)
            is_text = np.isnan(pd.to_numeric(classes, errors="coerce")).any()
            y = codes if len(classes) == 2 else y if is_text else self._target(y, float)
        self._fit(data, y, sample_weight)
        result = self.result_
        columns = [v.columns[0] for v in result._design.formula.variables]
        scores = result.table["importance"].reindex(result._labels).to_numpy()
        self.scores_ = pd.Series(scores, columns).reindex(self._names()).to_numpy()
        return self

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return np.isin(self._names(), self.result_.selected_variables)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
