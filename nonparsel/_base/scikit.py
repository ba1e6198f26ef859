"""What the scikit-learn estimators share. Only ``nonparsel.sklearn`` imports it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from .._formula.data.table import Table, is_table
from .._formula.evaluate.caller_names import CarriedNames
from .._runtime.arrays import Floats
from .._runtime.caller import carrying
from .._runtime.wording import listing
from ..exceptions import DataError
from .options import one_of


@dataclass(repr=False, eq=False, kw_only=True)
class _Estimator(BaseEstimator):
    weights: str | None = None
    weight_type: str | None = None
    groups: str | None = None
    random_state: Any = 0
    n_jobs: int | None = None

    _model: ClassVar[Any]

    # For estimators that were pickled without any.
    _carried: ClassVar[CarriedNames] = CarriedNames()

    @property
    def _missing(self) -> str:
        return str(getattr(self, "missing", "raise"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._missing != "raise"
        return tags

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
        table = Table(X) if is_table(X) else None
        if table is not None and not all(table.plain):
            validate_data(self, table.frame, reset=reset, skip_check_array=True)
            return table.frame.set_axis(self._names(), axis="columns")
        values = validate_data(
            self,
            X if table is None else table.frame,
            reset=reset,
            ensure_all_finite="allow-nan" if self._missing != "raise" else True,
            ensure_min_samples=2 if reset else 1,
        )
        if table is not None:  # One array would round long integers.
            return table.frame.set_axis(self._names(), axis="columns")
        return pd.DataFrame(values, columns=self._names(), copy=False)

    def _names(self) -> list[str]:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def _left_side(self, names: list[str]) -> str:
        return names[0]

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
        self, data: pd.DataFrame, y: Any, sample_weight: Any, **fixed: Any
    ) -> Self:
        check_consistent_length(data, y)
        y = y if isinstance(y, pd.DataFrame) else pd.DataFrame({"y": y})
        while y.columns.isin(data.columns).any():
            y = y.add_suffix("_")
        options = self.get_params(deep=False) | fixed
        n_jobs, rng = options.pop("n_jobs"), options.pop("random_state")
        options.pop("unseen", None)
        for name in ("groups", "time", "metric"):  # None leaves them to the model.
            if options.get(name, "") is None:
                del options[name]
        if sample_weight is not None:
            if self.weights is not None:
                raise ValueError("Give weights or sample_weight, but not both.")
            weights = np.asarray(sample_weight, dtype=float)
            options["weights"] = weights if weights.ndim else np.full(len(y), weights)
        if isinstance(rng, np.random.RandomState):
            rng = int(rng.randint(2**31))
        if "transform_by" in options:
            options["transform"] = options.pop("transform_by")
        formula = f"{self._left_side(list(y))} ~ {self._right_side(options)}"
        options["missing"] = self._missing
        data = pd.concat([data, y.set_axis(data.index)], axis="columns")
        self._carry(list(data))
        with carrying(self._carried):
            model = self._model(formula, data, rng=rng, **options)
        self.result_ = model.fit(n_jobs=n_jobs, progress=False)
        return self


@dataclass(repr=False, eq=False, kw_only=True)
class _Predictor(_Estimator):
    unseen: str = "raise"
    missing: str = "raise"

    def _fit(
        self, data: pd.DataFrame, y: Any, sample_weight: Any, **fixed: Any
    ) -> Self:
        one_of("missing", self.missing, ("raise", "impute"))
        return super()._fit(data, y, sample_weight, **fixed)

    def _predict(self, X: Any, which: str = "mean") -> Floats:
        check_is_fitted(self)
        data = self._frame(X, reset=False)
        values = self.result_.predict(data, which, unseen=self.unseen).to_numpy(
            copy=True
        )
        gaps = data[np.isnan(values).reshape(len(data), -1).any(axis=1)].isna().any()
        if gaps.any():
            raise DataError(
                f"Input X contains NaN, in {listing(gaps.index[gaps])}. Fill the gaps "
                'first, or pass missing="impute".'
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
