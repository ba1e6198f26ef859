"""``validate``, for any result that predicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..._families import Family, Response
from ..._families.classes import Classes
from ..._formula import Design, read_rows
from ..._formula.data.weights import as_precisions, counted_rows, row_counts
from ..._formula.lost_rows import NOTABLE_LOSS
from ..._formula.newdata.outcomes import Outcomes, read_outcomes
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.caller import warn
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.stored import stored
from ...exceptions import DataError, DataWarning
from ..options import error_rate, number
from ..results.domain import within_domain
from ..results.statistics import null_linear
from .classes import of_classes
from .means import of_means
from .measures import Assessment, mean
from .report import Validation
from .survival import Baseline, of_survival

UNWEIGHTED = (
    "The fit had weights, but the new rows count equally. To weight them, pass "
    "validate(..., weights=)."
)


class Scored(NamedTuple):
    """The rows that can be scored: their positions, and what they had.

    ``weights`` are the user's, and ``precisions`` those times the trials.
    """

    rows: Ints
    response: Response
    weights: Floats
    precisions: Floats
    lost: int
    note: str


@stored("FittedResponses")
class FittedResponses(NamedTuple):
    """All that a validation needs of the fitted rows, outside Cox's model.

    ``constant`` is the linear predictor with no terms, or the classes' shares. ``ends``
    are the least and the greatest response.
    """

    constant: Floats
    ends: Floats
    is_binary: bool
    is_weighted: bool

    @classmethod
    def of(cls, design: Design, family: Family) -> FittedResponses:
        y, weights = design.y, design.weights
        if family.has_classes:
            count = len(design.formula.response.levels)
            constant = np.bincount(y.astype(np.intp), weights, count) / weights.sum()
        else:
            constant = np.array([null_linear(design, family)])
        # A fit may be of the chance of one outcome, if only by least squares.
        may_be = family.is_probability or family.is_least_squares
        is_plain = bool((weights == 1).all())
        if design.formula.trials is not None:  # Trials are among the weights.
            is_plain = bool(np.allclose(weights, weights.round()))
        return cls(
            constant,
            np.array([y.min(), y.max()]),
            may_be and bool(np.isin(y, (0, 1)).all()),
            not is_plain or design.weight_type is not None,
        )


class Validating(ABC):
    """The part of a result that checks it on new rows."""

    _design: Design
    predict: Callable[..., Any]
    predict_interval: Callable[..., pd.DataFrame]

    @property
    @abstractmethod
    def _family(self) -> Family: ...

    @cached_property
    def _responses(self) -> FittedResponses:
        return FittedResponses.of(self._design, self._family)

    def validate(
        self,
        newdata: Any,
        *,
        weights: Any = None,
        unseen: str = "raise",
        alpha: float | None = 0.05,
        time: float | None = None,
    ) -> Validation:
        """Measure how well the fit predicts rows that it has not seen.

        Parameters
        ----------
        newdata : DataFrame
            As for `predict`, with the response too. A row that lacks a response or a
            prediction is counted, and left out.
        weights : str or array, optional
            The new rows' weights, or their column's name, of the fit's ``weight_type``.
        unseen : {"raise", "average", "nan"}
            As for `predict`. A level of the response that the fit did not see is
            always an error.
        alpha : float or None
            One less the level of the prediction intervals whose coverage is checked.
            None skips them, and so the bootstrap that they need.
        time : float, optional
            For a Cox model, the time by which risks are compared; durations count as
            days. By default it is the median time of the new rows.

        Returns
        -------
        Validation
            It prints, and has ``statistics``, ``calibration`` and ``plot()``.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> ozone = datasets.load_ozone()
        >>> result = fit("ozone ~ s(temperature) + s(humidity)", ozone[::2])
        >>> found = result.validate(ozone[1::2], alpha=0.1).statistics
        >>> found[["rsquared", "coverage"]].round(1).tolist()
        [0.7, 0.9]
        """
        design, family = self._design, self._family
        alpha = None if alpha is None else error_rate(alpha)
        if time is not None:
            if not family.is_survival:
                raise ValueError("time is for the risks of a Cox model. Leave it out.")
            time = number("time", time, at_least=0)
        if family.is_survival and Response.of(design).is_divided:
            raise ValueError(
                "validate() does not support a Cox model with strata() or with "
                'Surv(start, stop, event). See concordance and plot("diagnostics").'
            )
        outcomes = read_outcomes(design, newdata, weights)
        with single_threaded_blas():
            if family.has_classes:
                scored, found = self._score_classes(newdata, outcomes, unseen)
            else:
                scored, found = self._score_linear(newdata, outcomes, unseen, time)
        covered, on_intervals = self._coverage(newdata, scored, alpha, unseen)
        counts = {"rows": len(scored.rows), "unscored": scored.lost}
        doubts = [scored.note * (scored.lost > NOTABLE_LOSS * sum(counts.values()))]
        doubts.append(UNWEIGHTED * (weights is None and self._responses.is_weighted))
        if any(doubts):
            warn(" ".join(filter(None, doubts)), DataWarning)
        notes = [scored.note, doubts[1], *_notes(design, found), *found.notes]
        found = found._replace(
            statistics=counts | found.statistics | covered,
            notes=tuple(filter(None, [*notes, on_intervals])),
        )
        return Validation(design.formula.text, family, found)

    def _score_classes(
        self, newdata: Any, outcomes: Outcomes, unseen: str
    ) -> tuple[Scored, Assessment]:
        design, chances = self._design, self.predict(newdata, unseen=unseen)
        levels, values = design.formula.response.levels, chances.to_numpy(float)
        scored = _scored(design, outcomes, ~np.isnan(values).any(axis=1), chances.index)
        found = of_classes(
            levels,
            scored.response.values.astype(np.intp),
            values[scored.rows],
            self._responses.constant,
            scored.precisions,
            cast(Classes, self._family).is_ordered,
        )
        return scored, found

    def _score_linear(
        self, newdata: Any, outcomes: Outcomes, unseen: str, time: float | None
    ) -> tuple[Scored, Assessment]:
        design, family, name = self._design, self._family, self._design.formula.response
        if not (family.is_robust or family.is_survival):  # Those have no range.
            # With the fitted rows, only a value outside the range can be at fault.
            y = outcomes.y[~np.isnan(outcomes.y) & (outcomes.weights > 0)]
            family.check_response(
                Response(np.append(y, self._responses.ends)), name.name
            )
        predicted = self.predict(newdata, "linear", unseen=unseen)
        eta = predicted.to_numpy()
        known = within_domain(family, eta) & ~np.isnan(eta)
        scored = _scored(design, outcomes, known, predicted.index)
        offset = read_rows(design.formula, newdata, (), unseen=unseen).offset
        offset, weights = offset[scored.rows], scored.precisions
        new = scored.response, eta[scored.rows] - offset, offset
        if family.is_survival:
            hazards = self.predict().to_numpy()
            baseline = Baseline.of(Response.of(design), hazards, design.weights)
            return scored, of_survival(family, *new, weights, baseline, time)
        (constant,), _, is_binary, _ = self._responses
        return scored, of_means(family, name.name, *new, constant, weights, is_binary)

    def _coverage(
        self, newdata: Any, scored: Scored, alpha: float | None, unseen: str
    ) -> tuple[dict[str, float], str]:
        """The share of responses in their prediction intervals, and a note on it."""
        if alpha is None or self._responses.is_binary or not self._family.is_predictive:
            return {}, ""
        unseen = "raise" if unseen == "raise" else "nan"
        limits = self.predict_interval(newdata, alpha, "prediction", unseen=unseen)
        lower, upper = limits[["lower", "upper"]].to_numpy()[scored.rows].T
        y, known = scored.response.values, ~np.isnan(lower + upper)
        note = f"Coverage is that of {100 * (1 - alpha):g}% prediction intervals"
        if not known.any():
            return {}, "No row has a prediction interval, so coverage is left out."
        if not known.all():
            note += f", for the {known.sum():,} rows that have one"
        if ((y == lower) | (y == upper)).any():
            note += ". They include their limits, so for counts they cover more"
        weights = scored.weights[known]
        found = {
            "coverage": mean(((lower <= y) & (y <= upper))[known], weights),
            "width": mean((upper - lower)[known], weights),
        }
        return found, f"{note}."


def _scored(
    design: Design, outcomes: Outcomes, predicted: Bools, index: pd.Index
) -> Scored:
    y, event, trials, weights = outcomes
    causes = {
        "no response": np.isnan(y + trials),
        "no weight or trials": ~(weights * trials > 0),
        "no prediction (as for a gap in a predictor)": ~predicted,
    }
    sizes = row_counts(weights, design.weight_type)
    kept, counts = np.ones(len(y), dtype=bool), {}
    for cause, lacking in causes.items():
        counts[cause] = round(sizes[kept & lacking].sum())
        kept &= ~lacking
    lost = sum(counts.values())
    why = ", ".join(f"{n:,} with {cause}" for cause, n in counts.items() if n)
    if not kept.any():
        raise DataError(f"No new row can be scored: {why or 'all weights are zero'}.")
    rows = np.flatnonzero(kept)
    if design.weight_type == "frequency":
        rows, weights = counted_rows(weights, kept, "weights", index), np.ones(len(y))
    note = f"Not scored, of {lost + len(rows):,} rows: {why}." * bool(lost)
    weights = as_precisions(weights[rows], design.weight_type)
    response = Response(y, event).take(rows)
    return Scored(rows, response, weights, weights * trials[rows], lost, note)


def _notes(design: Design, found: Assessment) -> list[str]:
    formula, response = design.formula, design.formula.response
    notes = ["The constant was fitted to the same rows as the model."]
    if found.classes is None:
        notes[0] += " The bins go by prediction, with 95% limits for what was observed."
        if len(response.levels) == 2:
            zero, one = response.levels
            notes.append(f"{response.name} is coded 1 for {one!r} and 0 for {zero!r}.")
    if "calibration_slope" in found.statistics:
        notes.append(
            "A calibration slope under 1 means that the predictions vary too much, and "
            "one over 1 that they vary too little."
        )
    if formula.random:
        notes.append(
            "A row of a fitted group is predicted with that group's effects, and any "
            "other as of a typical group. Only the second kind tests new groups."
        )
    if formula.random or formula.groups or formula.time:
        notes.append("The bins' limits take the new rows to be independent.")
    return notes
