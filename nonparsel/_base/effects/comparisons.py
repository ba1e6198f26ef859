"""Contrasts and slopes: from the user's columns to a table, for any method."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._families import Family
from ..._formula import Design, Rows
from ..._formula.constraints import signs_of
from ..._formula.newdata.scenarios import Scenarios, model_columns, reads
from ..._inference import Draws
from ..._inference.comparisons import Added, Comparison, slope_steps
from ..._inference.intervals import Band
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.caller import warn
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.wording import listing, suggestion
from ...exceptions import DataError, DataWarning
from ..options import error_rate, flag, one_of
from .steep_ends import flattening, steep_end


class Comparing(ABC):
    """The part of a result that compares its predictions."""

    _design: Design

    @property
    @abstractmethod
    def _family(self) -> Family: ...

    @property
    @abstractmethod
    def _labels(self) -> pd.Index: ...

    @property
    @abstractmethod
    def _default_draws(self) -> Draws: ...

    @abstractmethod
    def _needed(self) -> list[int]: ...

    def _as_if_added(self, moved: Sequence[int]) -> Added | None:
        """What the draws need, to allow for any of these variables that was dropped.

        None if they hold the selection fixed, and so say nothing of these variables.
        """
        return Added()

    def _is_sure_curve(self, moved: Sequence[int]) -> bool:
        """Whether the predictions' own draws serve for slopes in these variables."""
        return False

    def _check_rows(self, x: Floats) -> None:
        """Warn of rows at which the fit should not be compared."""
        return

    def _smoothed(self) -> Sequence[int]:
        """The variables along which the fit is a curve."""
        return self._design.formula.modifiers or self._needed()

    def contrast(
        self,
        a: Mapping[Any, Any],
        b: Mapping[Any, Any],
        *,
        at: Any = None,
        by: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """The average change in the prediction when columns go from `b` to `a`.

        Parameters
        ----------
        a, b : dict
            One value for each column to set, in the data's own units. A column that
            only one of them sets keeps each row's own value in the other.
        at : DataFrame, optional
            The rows to average over, each counted once. By default the fitted rows,
            each counted as often as it stands for: by its binomial trials, by sampling
            weights, or by any weights under a family with no dispersion.
        by : str, optional
            A column, for a separate average at each of its levels.
        which : {"mean", "linear"}
            Compare means of the response, or linear predictors. Under a logit link
            these give a difference in risk, and a log odds ratio.
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give a ratio: that of the two average means, or under ``which="linear"``
            the exponential of the difference, such as an odds ratio.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``: one row, or one
            for each level of `by`.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature) + s(humidity)", datasets.load_ozone())
        >>> change = result.contrast({"temperature": 80}, {"temperature": 60})
        >>> bool(change["lower"].iloc[0] > 0)
        True
        """
        of_mean, alpha = _is_mean(which), error_rate(alpha)
        settings = [self._setting(a, "a"), self._setting(b, "b")]
        first, second = settings
        self._check_within_strata(
            name for name in first | second if first.get(name) != second.get(name)
        )
        names = list(settings[0] | settings[1])
        if not names:
            raise ValueError("a and b are both empty, so there is nothing to compare.")
        scenarios = Scenarios(self._design, at, self._needed())
        sides = [scenarios.with_columns(setting) for setting in settings]
        complete = sides[0].complete & sides[1].complete
        groups, labels = np.zeros(len(complete), dtype=np.intp), pd.RangeIndex(1)
        if by is not None:
            groups, labels = _groups(scenarios, by)
        used = _counted(complete & (groups >= 0))
        added = self._doubt(scenarios, names)
        comparison = _difference(sides, used, 1.0, of_mean, added)
        self._check_rows(comparison.x[:, 0])
        if set(scenarios.moved_by(names)) & set(scenarios.formula.modifiers):
            self._check_rows(comparison.x[:, 1])
        present, groups = np.unique(groups[used], return_inverse=True)
        is_ratio = flag("exponentiate", exponentiate)
        draws, weights = self._default_draws, self._counts(scenarios, used)
        is_of_logs = is_ratio and of_mean
        average = draws.log_ratio_band if is_of_logs else draws.mean_comparison_band
        _check_defined(band := average(comparison, groups, weights, alpha))
        band = _within_sign(band, self._sign_of(comparison))
        band = band.exponentiated() if is_ratio else band
        table = self._tabled(band, None if by is None else labels[present], of_mean)
        return _unless_held(table, added, names)

    def slopes(
        self,
        variable: Any,
        *,
        at: Any = None,
        which: str = "mean",
        average: bool = False,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The derivative of the prediction in one column, with the others held.

        Parameters
        ----------
        variable : str
            A column of the data. The slope is per unit of it, or per day for a date,
            and takes in every term and offset that uses it. If the column had only
            two values, it is the difference between their predictions, per unit.
        at : DataFrame, optional
            Where to take it; by default at the fitted rows.
        which : {"mean", "linear"}
            The slope of the response's mean, or of the linear predictor.
        average : bool
            Give the mean over the rows, weighted as in `contrast`.
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Give a band that holds the slope at all of the rows at once.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, on the index of
            `at`. The average has one row.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature)", datasets.load_ozone())
        >>> at = {"temperature": [45, 75]}
        >>> cool, hot = result.slopes("temperature", at=at)["estimate"]
        >>> hot > cool
        True
        """
        of_mean, alpha = _is_mean(which), error_rate(alpha)
        average, together = flag("average", average), flag("simultaneous", simultaneous)
        self._check_within_strata([str(variable)])
        name = self._column_name(variable, "variable")
        scenarios = Scenarios(self._design, at, self._needed())
        if pair := scenarios.two_values(name):
            sides, gap = pair
            rows, rates = sides[0], np.zeros((len(sides[0].x), sides[0].x.shape[1] + 1))
        else:
            rows, rates = scenarios.rates(name)
            _check_steps(scenarios, name, rows, rates)
        used = _counted(rows.complete) if average else rows.complete
        added, rates = self._doubt(scenarios, [name]), rates[used]
        if pair:
            comparison = _difference(sides, used, gap, of_mean, added)
        else:
            comparison = _derivative(self._design, rows, used, rates, of_mean, added)
        self._check_rows(comparison.x[:, 0])
        if average:
            band = self._mean_slope(
                comparison, rates, self._counts(scenarios, used), alpha
            )
            band = _within_sign(band, self._sign_of(comparison))
            table = self._tabled(band, pd.Index([variable]), of_mean)
            return _unless_held(table, added, [name])
        with single_threaded_blas():
            as_means = self._is_sure_curve(scenarios.moved_by([name]))
            comparison = comparison._replace(as_means=as_means)
            band = self._default_draws.comparison_band(comparison, alpha, together)
        _check_defined(band)
        band = _within_sign(band, self._sign_of(comparison))
        table = self._tabled(Band(*map(rows.spread, band)), rows.index, of_mean)
        return _unless_held(table, added, [name])

    def _tabled(
        self, band: Band, index: pd.Index | None, of_mean: bool
    ) -> pd.DataFrame:
        """With no index, it is one comparison."""
        return band.table(pd.RangeIndex(1) if index is None else index)

    def _sign_of(self, comparison: Comparison) -> int:
        """That which constraints give the comparison in every row, or else zero."""
        formula, family, x = self._design.formula, self._family, comparison.x
        moves = np.einsum("ipj,ip->ij", np.nan_to_num(x - x[:, :1]), comparison.weights)
        trends = np.array([signs_of(variable)[0] for variable in formula.variables])
        signs = np.unique(np.sign(moves * trends)[moves != 0])
        is_plain = not np.ptp(comparison.offset, axis=1).any()
        if (
            len(signs) != 1
            or not is_plain
            or (family.has_classes and comparison.of_mean)
        ):
            return 0
        rises = not comparison.of_mean or family.mean_slope(np.full(1, 0.5))[0] >= 0
        return int(signs[0]) * (1 if rises else -1)

    def _check_within_strata(self, moved: Iterable[str]) -> None:
        strata = {str(name) for v in self._design.formula.strata for name in v.columns}
        if own := strata.intersection(moved):
            raise ValueError(
                f"{listing(sorted(own))} sets the strata, whose baseline hazards have "
                "no one ratio. Compare their curves with survival_interval."
            )

    def _column_name(self, column: Any, option: str) -> str:
        """The name of a column that the model uses, or that screening left out."""
        formula = self._design.formula
        screened = self._labels.difference(formula.labels).tolist()
        known = [*model_columns(formula), *screened]
        if str(column) not in known:
            self._check_within_strata([str(column)])
            raise ValueError(
                f"{option} names {column!r}, which is not a column that the model uses."
                + (suggestion(str(column), known) or f" It uses {listing(known)}.")
            )
        return str(column)

    def _setting(self, values: Any, option: str) -> dict[str, Any]:
        if not isinstance(values, Mapping | pd.Series):
            raise TypeError(
                f"{option} must be a dict from columns to values, such as "
                f'{{"dose": 2}}, not {type(values).__name__}.'
            )
        for column, value in values.items():
            if np.ndim(value) or pd.isna(value):
                raise ValueError(
                    f"{option} must give {column!r} one value, not {value!r}."
                )
        return {self._column_name(k, option): value for k, value in values.items()}

    def _doubt(self, scenarios: Scenarios, names: Collection[str]) -> Added | None:
        moved = scenarios.moved_by(names)
        for j in moved:
            variable = scenarios.formula.variables[j]
            if not variable.code and np.ptp(self._design.x[:, j]) == 0:
                raise DataError(
                    f"{variable.name!r} is constant in the fitted rows, so the fit "
                    "says nothing of its effect."
                )
        in_offset = any(reads(v, names) for v in scenarios.formula.offsets)
        return self._as_if_added(moved) or (Added() if in_offset else None)

    def _counts(self, scenarios: Scenarios, used: Bools) -> Floats:
        """How often each row counts in an average."""
        if scenarios.table is None and _weights_are_counts(self._design, self._family):
            return self._design.weights[used]
        return np.ones(np.count_nonzero(used))

    def _mean_slope(
        self, slopes: Comparison, rates: Floats, weights: Floats, alpha: float
    ) -> Band:
        draws, doubt = self._default_draws, 0.0
        with single_threaded_blas():
            end = steep_end(self._design, draws, slopes, rates, self._smoothed())
            if end and self._design.has_rows and not self._family.is_robust:
                doubt = flattening(draws, slopes, rates, weights / weights.sum(), *end)
        groups = np.zeros(len(rates), dtype=np.intp)
        band = draws.mean_comparison_band(slopes, groups, weights, alpha, doubt)
        _check_defined(band)
        return band


def _within_sign(band: Band, sign: int) -> Band:
    if not sign:
        return band
    estimate, lower, upper = sign * np.maximum(sign * np.array(band[:3]), 0.0) + 0.0
    pvalue = np.where(estimate == 0, 1.0, band.pvalue)
    return Band(estimate, lower, upper, band.error, pvalue)


def _difference(
    sides: Sequence[Rows], used: Bools, gap: float, of_mean: bool, added: Added | None
) -> Comparison:
    """The first side less the second, over the ``gap`` between them."""
    return Comparison(
        np.stack([rows.x[used] for rows in sides], axis=1),
        np.stack([rows.offset[used] for rows in sides], axis=1),
        np.tile([1 / gap, -1 / gap], (int(used.sum()), 1)),
        False,
        of_mean,
        added or Added(),
    )


def _derivative(
    design: Design,
    rows: Rows,
    used: Bools,
    rates: Floats,
    of_mean: bool,
    added: Added | None,
) -> Comparison:
    x = np.column_stack([rows.x, rows.offset])[used]
    back, forth = slope_steps(x[:, :-1], rates[:, :-1], design.x)
    steps = np.column_stack([np.zeros(len(x)), -back, forth])
    points = x[:, None] + steps[..., None] * rates[:, None]
    weights = np.array([0, -1, 1]) / (back + forth)[:, None]
    return Comparison(
        points[..., :-1], points[..., -1], weights, True, of_mean, added or Added()
    )


def _weights_are_counts(design: Design, family: Family) -> bool:
    """Whether a weight says how many a row stands for, and not just how precise it is.

    With no dispersion to scale, a weight of 2 can only mean two rows.
    """
    trials = family.is_probability
    return design.weight_type == "sampling" or trials or not family.has_dispersion


def _is_mean(which: str) -> bool:
    return one_of("which", which, ("mean", "linear")) == "mean"


def _groups(scenarios: Scenarios, by: Any) -> tuple[Ints, pd.Index]:
    if np.ndim(by):
        raise TypeError(f"by must be the name of one column, not {by!r}.")
    codes, levels = pd.factorize(scenarios.observed(str(by)), sort=True)
    return codes, pd.Index(levels.tolist(), name=by)


def _counted(complete: Bools) -> Bools:
    """The rows of an average, with a word on any that are left out."""
    if not complete.any():
        raise DataError("at has no row with all of the values that the model needs.")
    if lost := np.count_nonzero(~complete):
        warn(
            f"{lost:,} of {len(complete):,} rows have missing values, and are left out "
            "of the average.",
            DataWarning,
        )
    return complete


def _check_steps(scenarios: Scenarios, name: str, rows: Rows, rates: Floats) -> None:
    """A slope cannot show the effect of a variable that moves only in jumps."""
    variables, x = scenarios.formula.variables, rows.x[rows.complete]
    jumping = [
        variables[j].name
        for j in scenarios.moved_by([name])
        if j in scenarios.needed
        and not rates[:, j].any()
        and (variables[j].is_factor or len(np.unique(x[:, j])) > 1)
    ]
    if jumping:
        warn(
            f"The slope in {name!r} leaves out {listing(jumping)}, which changes with "
            "it only in jumps. For its whole effect use contrast.",
            DataWarning,
        )


def _check_defined(band: Band) -> None:
    if count := np.count_nonzero(np.isnan(band.estimate)):
        warn(
            f"{count:,} of {len(band.estimate):,} estimates are NaN, since they need "
            "predictions where the model has none. See predict at the same rows.",
            DataWarning,
        )


def _unless_held(
    table: pd.DataFrame, added: Added | None, names: Sequence[str]
) -> pd.DataFrame:
    if added is None:
        warn(
            f"The fit dropped {listing(names)}, so the estimate is zero. This method's "
            "intervals hold the selection fixed, so they are NaN here. COSSO and LAGR "
            "give intervals for a dropped variable.",
            DataWarning,
        )
        table[["se", "lower", "upper", "pvalue"]] = np.nan
    return table
