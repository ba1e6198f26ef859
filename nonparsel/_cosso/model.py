"""The COSSO model class."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from .._base.model import (
    Model,
    Seed,
    Weights,
    level_advice,
    read,
    require_rows,
    with_response,
)
from .._base.options import count, number, one_of, seed
from .._base.partitions.first_look import first_look, quietly, read_look
from .._base.partitions.passes import Partitions
from .._families import Response, family_for
from .._families.classes import Classes
from .._formula import Design
from .._formula.classes import with_classes
from .._formula.constraints import constrained_terms
from .._formula.data.table import is_dask
from .._runtime.caller import warn
from .._runtime.memory import MOST_BYTES
from .._runtime.parallel import CALLERS, Runner
from .._smooths.tensor_products import margin_sizes, most_columns
from ..exceptions import DataError, DataWarning
from .bases import check_bases
from .classes.estimator import check_classes, fit_classes
from .classes.results import ClassResults
from .dependence.checks import check_random, laplace_doubt
from .dependence.effects import RandomEffects
from .partitioned.model import DaskTable, check_options, check_terms
from .responses import fit_response
from .results.results import COSSOResults
from .selection.learning import FIRST_BATCH
from .selection.shortlist import LEADING, widest_step
from .state import BY_PENALTY, COSSOSettings
from .without_rows import leave_rows

# One for each of the default folds.
FEWEST_ROWS = 5
# Square matrices that the rounds hold at once.
SEARCH_COPIES = 10


class COSSO(Model[COSSOResults]):
    """Smooth, linear and factor terms and their interactions, each kept or dropped.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ s(x1) + x2 + g + s(x1):s(x3)"``.
    data : DataFrame
        A Dask table is read a partition at a time, and its result holds no rows.
    family : str or statsmodels family, optional
        "gaussian" (the default), "t" and "quantile" have the identity link; "binomial",
        "quasibinomial" and "beta" the logit; and "poisson", "quasipoisson", "gamma",
        "negative-binomial" (or "nb") and "tweedie" the log. Any shape is estimated.
        "ordinal" and "multinomial" are for a response with several classes.
        The response ``Surv(time, event)`` gives Cox's model, and needs no family. So
        does ``Surv(start, stop, event)``, and either may have ``strata(g)``.
    q : float, optional
        The level of the quantile, under family="quantile". By default, the median.
    estimator : {"auto", "relaxed", "onestep", "exact"}
        "auto" and "relaxed" learn one prior from all the terms. "relaxed" keeps those
        with odds of 20 to 1. "auto" keeps those with 3 to 1, and weaker ones that move
        the predictions. "onestep" is the algorithm of Lin and Zhang (2006),
        and "exact" minimises their objective.
    criterion : {"cv", "gcv"}
        What tunes the penalties of "onestep" and "exact".
    folds : int
        Folds of their cross-validation.
    penalty : float, optional
        Fixes the number of terms selected. For "onestep" it fixes the paper's M, a
        limit of about that number. For "exact" it is tau squared, the penalty's weight.
    keep : list of str, or True
        Labels or columns of terms that are never dropped. True keeps all.
    weights : str or array, optional
        Precision weights, or their column; for a binomial share, the number of trials.
    weight_type : {"precision", "sampling", "frequency"}, optional
        "sampling" is for survey or other relative weights, whose scale does not matter.
        Under "frequency" a weight of k is k rows.
    groups : str or array, optional
        Rows of one group, such as a subject, are dependent. The group is then the unit
        of selection, tests and intervals. The fit is still of the mean over all groups;
        for each group's own level, add a random effect such as ``(1 | g)``.
    time : str or array, optional
        Dates or numbers along which the errors are correlated, within any `groups`.
    missing : {"drop", "impute", "raise"}
        What to do about rows with a missing value. "impute" keeps those that lack only
        predictors, and its intervals and tests allow for the gaps.
    rng : int, Generator or None
        Seeds the folds. "auto" and "relaxed" have none, and do not depend on it.
    cov_type : {"robust", "nonrobust"}
        Standard errors by the sandwich, which allows for uneven noise; or the model's
        own, as ``glm`` and ``coxph`` print.

    Examples
    --------
    >>> from nonparsel import COSSO, datasets
    >>> model = COSSO("diabetes ~ s(glucose) + s(mass) + triceps",
    ...               datasets.load_pima(), family="binomial", estimator="relaxed")
    >>> model.fit().selected
    ['s(glucose)', 's(mass)']
    """

    _design: Design
    # A model that was pickled by an earlier release has neither.
    _is_dask: bool = False
    _dask_table: DaskTable | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        q: float | None = None,
        estimator: str = "auto",
        criterion: str = "cv",
        folds: int = 5,
        penalty: float | None = None,
        keep: bool | Iterable[str] = (),
        weights: Weights = None,
        weight_type: str | None = None,
        groups: Any = None,
        time: Any = None,
        missing: str = "drop",
        rng: Seed = 0,
        cov_type: str = "robust",
    ) -> None:
        reading = partial(
            read,
            formula,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            smooth=True,
            groups=groups,
            time=time,
        )
        self._is_dask = is_dask(data)
        if self._is_dask:
            check_options(
                family_for(family, q, "Surv(" in str(formula)), estimator, time, missing
            )
            look = first_look(Partitions(data, CALLERS.get()), formula, weights, groups)
            wide = read_look(look, reading)
            check_terms(wide.formula)
            if not look.is_whole:
                units = sum(map(len, look.groups))
                self._dask_table = DaskTable(
                    data, weights, groups, missing == "raise", units
                )
        else:
            wide = reading(data)
        law = family_for(family, q, wide.formula.response.kind == "survival")
        if isinstance(law, Classes):
            wide = with_classes(wide, law.is_ordered)
        design = quietly(wide.narrow) if self._dask_table else wide.narrow()
        self._settings = COSSOSettings(
            law,
            one_of("estimator", estimator, ("auto", "onestep", "exact", "relaxed")),
            one_of("criterion", criterion, ("cv", "gcv")),
            count("folds", folds, at_least=2),
            None if penalty is None else number("penalty", penalty, at_least=0),
            design.formula.find_terms(keep, "keep"),
            seed(rng),
            one_of("cov_type", cov_type, ("robust", "nonrobust")),
        )
        self._design = with_response(design, law)
        if law.has_classes:
            check_classes(self._design, self._settings)
        if estimator in BY_PENALTY and constrained_terms(design.formula):
            raise ValueError('A constraint needs estimator="auto" or "relaxed".')
        require_rows(self._design, FEWEST_ROWS, "COSSO")
        if self._settings.folds > FEWEST_ROWS:
            require_rows(self._design, self._settings.folds, f"folds={folds}")
        check_bases(self._design, self._settings)
        check_random(self._design, self._settings.family)
        if Response.of(self._design).is_divided:
            _check_divided(self._design, self._settings)
        _check_memory(self._design, self._settings)

    def _fit(self, runner: Runner) -> Any:
        if self._dask_table:
            return leave_rows(
                self._dask_table.fit(self._design, self._settings, runner)
            )
        result = self._fit_in_memory(runner)
        return leave_rows(result) if self._is_dask else result

    def _fit_in_memory(self, runner: Runner) -> Any:
        if self._settings.family.has_classes:
            fitted = fit_classes(self._design, self._settings, runner)
            return ClassResults(self._design, *fitted)
        settings, state = fit_response(self._design, self._settings, runner)
        random = RandomEffects(self._design, state.mixed)
        if doubt := laplace_doubt(self._design, settings.family, random):
            warn(doubt, DataWarning)
        return COSSOResults(self._design, settings, state)


def _check_divided(design: Design, settings: COSSOSettings) -> None:
    """Refuse what takes no account of strata or of late entry."""
    formula = design.formula
    what = "strata()" if formula.strata else "Surv(start, stop, event)"
    if formula.random:
        raise ValueError(
            f"Random effects are not supported with {what}. For related rows pass "
            "groups=, or give each group a stratum."
        )
    if formula.had_gaps:
        raise ValueError(
            f'missing="impute" is not supported with {what}, since the gaps would be '
            'filled without regard to it. Use missing="drop", or fill them first.'
        )
    if formula.groups and settings.estimator in BY_PENALTY:
        raise ValueError(
            f"estimator={settings.estimator!r} does not take groups= with {what}. "
            "Use the default estimator."
        )


def _check_memory(design: Design, settings: COSSOSettings) -> None:
    rows, formula = len(design.y), design.formula
    if by_penalty := settings.estimator in BY_PENALTY:
        columns = most_columns(formula, margin_sizes(formula, rows))
        copies = settings.folds + 5 if columns > rows else 3 * settings.folds + 5
        needed = 8.0 * copies * columns * min(columns, rows)
    else:
        columns = widest_step(formula)
        needed = 8.0 * SEARCH_COPIES * columns**2
        if isinstance(family := settings.family, Classes):
            count = len(formula.response.levels) - 1
            first = min(len(formula.terms), FIRST_BATCH) * LEADING
            columns = max(columns, first) * (1 if family.is_ordered else count)
            needed = 8.0 * SEARCH_COPIES * (columns**2 + rows * count**2)
    if needed > MOST_BYTES:
        raise DataError(
            f"The model is too large for memory: {len(formula.terms):,} terms make "
            f"{columns:,} columns, which need about {needed / 1e9:,.0f} GB, and "
            f"the limit is {MOST_BYTES / 1e9:.0f} GB. Narrow the columns with screen() "
            "first, or use fewer interactions"
            + ", fewer folds" * by_penalty
            + ", fewer classes" * settings.family.has_classes
            + f" or a smaller k.{level_advice(formula)}"
        )
