"""The model classes: check the options, read the data, run the estimator."""

import dataclasses
from typing import Any

import numpy as np

from ..._base import options as check
from ..._base.model import Model, Seed, Weights, require_rows
from ..._formula import Design, WideDesign
from ..._formula.classes import check_class_count
from ..._formula.data.table import is_dask
from ..._runtime.arrays import Ints
from ..._runtime.parallel import Runner
from ..._runtime.wording import listing
from ...exceptions import DataError, FormulaError
from ..model import read_variables
from .columns import ScreenedColumns
from .fbis import Ranking, fit_fbis
from .ifbis import IFBISSettings
from .options import mekro_settings, screening_settings, selection_settings
from .partitioned import Spread, counted, read_partitions
from .ranking_results import FBISResults, Screened
from .results import IFBISResults, MEKROResults
from .selection import SelectionState, select, smoother_of, spread_columns

FEWEST_ROWS = 8
MOST_MEKRO_VARIABLES = 200


class FBIS(Model[FBISResults]):
    """Rank a great many columns by how much a smooth curve in each explains.

    Favoured bandwidth independence screening, of Feng, Wu and Stefanski. The usual
    way in is `screen`.

    Parameters
    ----------
    formula : str
        Single variables, usually ``"y ~ ."``. The response holds numbers, or up to 50
        classes as text or categories.
    data : DataFrame
    top : int, optional
        Keep this many columns.
    quantile : float, optional
        Keep the columns that reach this quantile of the importances after a random
        permutation of the rows.
    tau : float, optional
        Keep the columns whose information criterion, with this penalty, favours the
        bandwidth over an infinite one. Give at most one of `top`, `quantile` and
        `tau`. With none, the threshold is the level, estimated from the permutation,
        that pure noise seldom reaches in any column.
    bandwidth : float, optional
        The Gaussian kernel's standard deviation, with each column on [0, 1]. By
        default ``0.4 * (log(max(n, p)) / n) ** 0.2``.
    transform : {"rank", "minmax"}
        How a column is put on [0, 1]. Ranks are not upset by skew or outliers.
    weights : str or array, optional
        Row weights, or their column's name.
    weight_type : {"precision", "sampling", "frequency"}, optional
        "sampling" is for survey or other relative weights, whose scale does not matter.
        Under "frequency" a weight of k is k rows.
    groups : str or array, optional
        Rows with the same value share noise, as repeated measures of a subject do.
        The group is then the unit of the permutations.
    missing : {"drop", "impute", "raise"}
        With "drop" or "impute", each column is screened on the rows that it has, and
        nothing is filled in.
    rng : int, Generator or None
        Seeds the permutation.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from nonparsel import FBIS
    >>> rng = np.random.default_rng(0)
    >>> wide = pd.DataFrame(rng.random((200, 500))).add_prefix("x")
    >>> y = np.cos(6 * wide["x7"]) + rng.normal(0, 0.5, 200)
    >>> FBIS("y ~ .", wide.assign(y=y)).fit().selected
    ['x7']
    """

    _design: WideDesign
    # A model that was pickled by an earlier release has neither.
    _is_dask: bool = False
    _spread: Spread | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        top: int | None = None,
        quantile: float | None = None,
        tau: float | None = None,
        bandwidth: float | None = None,
        transform: str = "rank",
        weights: Weights = None,
        weight_type: str | None = None,
        groups: Any = None,
        missing: str = "drop",
        rng: Seed = 0,
    ) -> None:
        self._settings = screening_settings(top, quantile, tau, bandwidth, transform)
        self._seed = check.seed(rng)
        if check.one_of("missing", missing, ("drop", "impute", "raise")) == "impute":
            missing = "drop"  # A column's gap costs no other column a row.

        def reading(rows: Any) -> WideDesign:
            options = weights, weight_type, groups, missing
            return _read("FBIS", formula, rows, *options, classes=True)

        self._is_dask = is_dask(data)
        if self._is_dask:
            self._design, self._spread = read_partitions(
                formula, data, reading, weights, groups, missing == "raise"
            )
        else:
            self._design = reading(data)
        if self._design.formula.response.is_factor:
            check_class_count(self._design.formula.response.name, self._design.y)

    def _fit(self, runner: Runner) -> FBISResults:
        wide, settings, seed = self._design, self._settings, self._seed
        columns = ScreenedColumns(wide.block, _levels(wide), wide.formula.labels)
        if self._spread:
            ranking, design = self._spread.screen(
                columns, wide.y, settings, seed, runner
            )
        else:
            classes = len(wide.formula.response.levels) > 2
            ranking = fit_fbis(
                columns,
                wide.y,
                wide.weights,
                settings,
                seed,
                runner,
                wide.groups,
                classes,
            )
            design = dataclasses.replace(wide.narrow(()), formula=wide.formula)
            design = counted(wide, design) if self._is_dask else design
        return FBISResults(design, settings, _screened(columns, ranking, design.nobs))


class MEKRO(Model[MEKROResults]):
    """Kernel regression that drops a variable by making its bandwidth infinite.

    The inverse bandwidths of a Nadaraya-Watson fit share a budget, xi, which is
    chosen by an information criterion (White, Stefanski and Wu).

    Parameters
    ----------
    formula : str
        At most 200 single variables; interactions are found without being named.
    data : DataFrame
    penalty : float, optional
        Fixes xi, the most that the inverse bandwidths may sum to.
    criterion : {"bic", "aicc"}
        Chooses xi.
    refine : bool, optional
        Refit by local linear smoothing, and add or drop variables by leave-one-out
        error. On by default unless `penalty` is given. False is the paper's fit.
    transform : {"minmax", "rank"}
        How each variable is put on [0, 1] for the paper's fit, or for a given
        `penalty`. With `refine`, a skewed variable gets the scale that suits it.
    weights : str or array, optional
        Row weights, or their column's name.
    weight_type : {"precision", "sampling", "frequency"}, optional
        "sampling" is for survey or other relative weights, whose scale does not matter.
        Under "frequency" a weight of k is k rows.
    groups : str or array, optional
        Rows with the same value share noise, as repeated measures of a subject do.
        The group is then the unit of permutations, left-out errors and intervals.
    missing : {"drop", "impute", "raise"}
    rng : int, Generator or None
        Seeds the permutations with which `refine` screens the residuals.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from nonparsel import MEKRO
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.random((200, 5)), columns=list("abcde"))
    >>> data["y"] = np.sin(5 * data["a"] * data["d"]) + rng.normal(0, 0.2, 200)
    >>> MEKRO("y ~ .", data).fit().selected
    ['a', 'd']
    """

    _design: Design

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        penalty: float | None = None,
        criterion: str = "bic",
        refine: bool | None = None,
        transform: str = "minmax",
        weights: Weights = None,
        weight_type: str | None = None,
        groups: Any = None,
        missing: str = "drop",
        rng: Seed = 0,
    ) -> None:
        search = IFBISSettings(
            screening_settings(None, None, None, None, transform),
            mekro_settings(penalty, criterion),
        )
        self._settings = selection_settings(False, search, refine, rng)
        wide = _read("MEKRO", formula, data, weights, weight_type, groups, missing)
        _refuse_too_many(len(wide.formula.terms))
        self._design = wide.narrow()
        require_rows(self._design, FEWEST_ROWS, "MEKRO")

    def _fit(self, runner: Runner) -> MEKROResults:
        design, labels = self._design, self._design.formula.labels
        columns = ScreenedColumns.of(design.x, _levels(design), labels)
        selection = select(
            columns, design.y, design.weights, self._settings, runner, design.groups
        )
        used = list(selection.variables)
        smoother = smoother_of(
            selection,
            design.x[:, used],
            columns.levels[used],
            design.y,
            design.weights,
            design.groups,
        )
        state = SelectionState(
            tuple(labels),
            selection,
            selection.variables,
            smoother,
            tuple(columns.levels.tolist()),
        )
        return MEKROResults(design, self._settings, state)


class IFBIS(Model[IFBISResults]):
    """Kernel regression on a few of a great many columns.

    Screens the columns as `FBIS` does, selects among the best by `MEKRO`, screens the
    rest given that fit, and repeats (Feng, Wu and Stefanski).

    Parameters
    ----------
    formula : str
        Single variables, usually ``"y ~ ."``.
    data : DataFrame
    top, quantile, tau, bandwidth, transform
        As for `FBIS`; they apply to each round.
    penalty, criterion, refine
        As for `MEKRO`.
    max_variables : int, optional
        The most variables to keep; the search stops on reaching it. By default
        ``n / log(n)``.
    weights : str or array, optional
        Row weights, or their column's name.
    weight_type : {"precision", "sampling", "frequency"}, optional
        "sampling" is for survey or other relative weights, whose scale does not matter.
        Under "frequency" a weight of k is k rows.
    groups : str or array, optional
        Rows with the same value share noise, as repeated measures of a subject do.
        The group is then the unit of permutations, left-out errors and intervals.
    missing : {"drop", "impute", "raise"}
        With "drop", a row is lost only if it lacks a variable that is selected.
    rng : int, Generator or None
        Seeds the permutation.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from nonparsel import IFBIS
    >>> rng = np.random.default_rng(0)
    >>> wide = pd.DataFrame(rng.random((200, 500))).add_prefix("x")
    >>> y = 3 * wide["x7"] + 2 * np.sin(6 * wide["x7"]) * np.sin(6 * wide["x42"])
    >>> IFBIS("y ~ .", wide.assign(y=y + rng.normal(0, 0.5, 200))).fit().selected
    ['x7', 'x42']
    """

    _design: WideDesign

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        top: int | None = None,
        quantile: float | None = None,
        tau: float | None = None,
        bandwidth: float | None = None,
        transform: str = "rank",
        penalty: float | None = None,
        criterion: str = "bic",
        refine: bool | None = None,
        max_variables: int | None = None,
        weights: Weights = None,
        weight_type: str | None = None,
        groups: Any = None,
        missing: str = "drop",
        rng: Seed = 0,
    ) -> None:
        if max_variables is not None:
            max_variables = check.count("max_variables", max_variables)
        search = IFBISSettings(
            screening_settings(top, quantile, tau, bandwidth, transform),
            mekro_settings(penalty, criterion),
            max_variables,
        )
        self._settings = selection_settings(True, search, refine, rng)
        self._design = _read(
            "IFBIS", formula, data, weights, weight_type, groups, missing
        )
        if (
            top is not None
            and min(top, len(self._design.formula.terms)) > MOST_MEKRO_VARIABLES
        ):
            raise ValueError(
                f"top must be at most {MOST_MEKRO_VARIABLES} for IFBIS, not {top:,}, "
                "since each round hands that many columns to MEKRO."
            )

    def _fit(self, runner: Runner) -> IFBISResults:
        wide, settings = self._design, self._settings
        columns = ScreenedColumns(wide.block, _levels(wide), wide.formula.labels)
        selection = select(columns, wide.y, wide.weights, settings, runner, wide.groups)
        assert selection.ranking is not None
        screened = _screened(columns, selection.ranking, len(wide.y))
        spread = spread_columns(
            columns, selection, wide.y, wide.weights, wide.groups, runner
        )
        held = sorted([*selection.variables, *spread])
        design, used = wide.narrow(held), [held.index(j) for j in selection.variables]
        names = listing(design.formula.labels[k] for k in used)
        require_rows(design, FEWEST_ROWS, f"a fit on {names}")
        x, levels = design.x[:, used], _levels(design)[used]
        smoother = smoother_of(
            selection, x, levels, design.y, design.weights, design.groups
        )
        if settings.refine and len(design.y) < len(wide.y):
            smoother = smoother.polished(runner)
        tried = columns.take(selection.candidates).T
        complete = ~np.isnan(columns.take(selection.variables)).any(axis=0)
        state = SelectionState(
            screened.labels,
            selection,
            tuple(used),
            smoother,
            tuple(columns.levels[list(selection.candidates)].tolist()),
            tried[complete | wide.imputes],
            len(wide.y),
            bool(np.isnan(tried).any()),
        )
        return IFBISResults(design, settings, state)


def _read(
    method: str,
    formula: str,
    data: Any,
    weights: Weights,
    weight_type: str | None,
    groups: Any,
    missing: str,
    classes: bool = False,
) -> WideDesign:
    design = read_variables(
        method,
        formula,
        data,
        weights=weights,
        weight_type=weight_type,
        missing=missing,
        groups=groups,
        classes=classes,
    )
    require_rows(design, FEWEST_ROWS, method)
    return design


def _levels(design: Design | WideDesign) -> Ints:
    return np.array([len(v.levels) for v in design.formula.variables], dtype=np.intp)


def _screened(columns: ScreenedColumns, ranking: Ranking, rows: int) -> Screened:
    labels = tuple(columns.names)
    if len(empty := np.flatnonzero(ranking.importance.rows == 0)):
        raise DataError(
            f"Missing in every row: {listing(repr(labels[j]) for j in empty)}. Drop "
            'such columns, as data.dropna(axis="columns", how="all") does.'
        )
    return Screened(labels, ranking, rows)


def _refuse_too_many(count: int) -> None:
    if count > MOST_MEKRO_VARIABLES:
        raise FormulaError(
            f"MEKRO takes at most {MOST_MEKRO_VARIABLES} variables, and the formula "
            f'has {count:,}. Use method="ifbis", which screens them first.'
        )
