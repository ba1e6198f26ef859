"""The methods as scikit-learn estimators. Needs ``pip install nonparsel[sklearn]``.

``terms`` is the right side of a formula, in the names of a DataFrame's columns or in
``x0``, ``x1``, ... for an array. The other parameters are those of the model classes,
with ``random_state`` for ``rng``, and ``transform_by`` for ``transform``.
``weights`` names a column of ``X``, so that it follows the rows through any split.
``sample_weight`` is read in the same way, by ``weight_type``: a weight is not a repeat
of its row. ``unseen`` is that of ``predict``. Your own names in ``terms`` are those in
sight where ``fit`` is called, or else where the estimator was made.

After ``fit``, ``result_`` is the method's full result, with its summary and plots.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "nonparsel.sklearn needs scikit-learn 1.6 or later: install nonparsel[sklearn]."
    ) from error

from ._cosso import COSSO
from ._formula.carried import CarriedNames
from ._formula.table import Table
from ._kernel.rodeo import Rodeo
from ._kernel.screening import FBIS, IFBIS, MEKRO
from ._lagr import LAGR
from ._runtime.arrays import Bools, Floats
from ._runtime.caller import carrying
from ._runtime.wording import listing
from .exceptions import DataError

__all__ = [
    "COSSOClassifier",
    "COSSORegressor",
    "FBISSelector",
    "IFBISRegressor",
    "LAGRRegressor",
    "MEKRORegressor",
    "RodeoRegressor",
]


@dataclass(repr=False, eq=False, kw_only=True)
class _Estimator(BaseEstimator):
    weights: str | None = None
    weight_type: str | None = None
    random_state: Any = 0
    n_jobs: int | None = None

    _model: ClassVar[Any]
    _takes_gaps: ClassVar[bool] = False

    # For estimators that were pickled without any.
    _carried: ClassVar[CarriedNames] = CarriedNames()

    def __post_init__(self) -> None:
        self._carry()

    def __sklearn_clone__(self) -> Self:
        with carrying(self._carried):
            return super().__sklearn_clone__()

    def _carry(self, columns: Collection[str] = ()) -> None:
        with carrying(self._carried):
            names = CarriedNames.in_sight(getattr(self, "terms", ""))
        if names:
            self.__dict__["_carried"] = CarriedNames(
                {k: names[k] for k in names.keys() - columns}
            )

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """``X`` with text for names. Factors, dates and the like pass as they are."""
        table = (
            Table(X) if isinstance(X, pd.DataFrame) or hasattr(X, "schema") else None
        )
        if table is not None and not all(table.plain):
            validate_data(self, table.frame, reset=reset, skip_check_array=True)
            return table.frame.set_axis(self._names(), axis="columns")
        values = validate_data(
            self,
            X,
            reset=reset,
            ensure_all_finite="allow-nan" if self._takes_gaps else True,
            ensure_min_samples=2 if reset else 1,
        )
        if table is not None:  # One array would round long integers.
            return table.frame.set_axis(self._names(), axis="columns")
        return pd.DataFrame(values, columns=self._names(), copy=False)

    def _names(self) -> list[str]:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def _right_side(self, options: dict[str, Any]) -> str:
        return options.pop("terms", ".")

    def _target(self, y: Any, dtype: Any) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None."
            )
        y = check_array(y, ensure_2d=False, dtype=dtype, input_name="y")
        return column_or_1d(y, warn=True)

    def _fit(
        self, data: pd.DataFrame, y: np.ndarray, sample_weight: Any, **fixed: Any
    ) -> Self:
        check_consistent_length(data, y)
        response = "y"
        while response in data:
            response += "_"
        options = self.get_params(deep=False) | fixed
        n_jobs, rng = options.pop("n_jobs"), options.pop("random_state")
        options.pop("unseen", None)
        if sample_weight is not None:
            if self.weights is not None:
                raise ValueError("Give weights or sample_weight, but not both.")
            weights = np.asarray(sample_weight, dtype=float)
            options["weights"] = weights if weights.ndim else np.full(len(y), weights)
        if isinstance(rng, np.random.RandomState):
            rng = int(rng.randint(2**31))
        if "transform_by" in options:
            options["transform"] = options.pop("transform_by")
        formula = f"{response} ~ {self._right_side(options)}"
        missing = "drop" if self._takes_gaps else "raise"
        data = pd.concat(
            [data, pd.Series(y, data.index, name=response)], axis="columns"
        )
        self._carry(list(data))
        with carrying(self._carried):
            model = self._model(formula, data, missing=missing, rng=rng, **options)
        self.result_ = model.fit(n_jobs=n_jobs, progress=False)
        return self


@dataclass(repr=False, eq=False, kw_only=True)
class _Predictor(_Estimator):
    unseen: str = "raise"

    def _predict(self, X: Any, which: str = "mean") -> Floats:
        check_is_fitted(self)
        data = self._frame(X, reset=False)
        values = self.result_.predict(data, which, unseen=self.unseen).to_numpy(
            copy=True
        )
        gaps = data[np.isnan(values)].isna().any()
        if gaps.any():
            raise DataError(
                f"Input X contains NaN, in {listing(gaps.index[gaps])}. Fill the gaps "
                "first, as SimpleImputer does."
            )
        return values


class _Regressor(RegressorMixin, _Predictor):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model and select its terms."""
        data = self._frame(X, reset=True)
        return self._fit(data, self._target(y, "numeric"), sample_weight)

    def predict(self, X: Any) -> Floats:
        """The fitted mean at each row."""
        return self._predict(X)


@dataclass(repr=False, eq=False)
class _COSSO(_Predictor):
    terms: str = "s(.)"
    estimator: str = "auto"
    criterion: str = "cv"
    folds: int = 5
    penalty: float | None = None
    keep: Any = ()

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
    ['s(temperature)', 's(humidity)', 's(wind)']
    >>> cross_val_score(COSSORegressor("s(.)**2"), X, y, cv=3).shape
    (3,)
    """

    family: Any = "gaussian"


@dataclass(repr=False, eq=False)
class COSSOClassifier(ClassifierMixin, _COSSO):
    """`nonparsel.COSSO` with a binomial response, as a classifier of two classes."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the log odds of the second of ``classes_``."""
        data, y = self._frame(X, reset=True), self._target(y, None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(
                "Only binary classification is supported. The target has "
                f"{len(self.classes_)} class(es); for more than two, wrap this in "
                "OneVsRestClassifier."
            )
        return self._fit(data, codes, sample_weight, family="binomial")

    def decision_function(self, X: Any) -> Floats:
        """The log odds of the second class."""
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> Floats:
        """Rows by classes."""
        second = self._predict(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class of each row."""
        odds = self.decision_function(X)
        if np.isnan(odds).any():
            raise DataError(f"Row {np.isnan(odds).argmax()} of X has no prediction.")
        return self.classes_[(odds > 0).astype(np.intp)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


@dataclass(repr=False, eq=False)
class LAGRRegressor(_Regressor):
    """`nonparsel.LAGR` as a regressor.

    ``modifiers`` gives the names or positions of the columns that the coefficients
    vary with: by default the first column.
    """

    terms: str = "."
    modifiers: Any = 0
    family: Any = "gaussian"
    bandwidth: float | None = None
    bandwidth_type: str = "share"
    kernel: str = "epanechnikov"
    degree: int = 1
    select: bool = True
    gamma: float = 2
    criterion: str = "aicc"
    metric: str = "euclidean"
    standardize: bool = True
    keep: Any = ()

    _model = LAGR

    def _right_side(self, options: dict[str, Any]) -> str:
        given, names = options.pop("modifiers"), self._names()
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
    _takes_gaps = True

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Rank the columns. The target is a number, or has two classes."""
        data, y = self._frame(X, reset=True), self._target(y, None)
        if y.dtype.kind not in "biuf":
            classes, codes = np.unique(y, return_inverse=True)
            y = codes if len(classes) == 2 else self._target(y, float)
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
        tags.target_tags.required = tags.input_tags.allow_nan = True
        return tags
