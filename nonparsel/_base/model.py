"""What every model class does before and after its estimator runs."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._families import Family, Response
from .._formula import Design, Formula, WideDesign, read_design
from .._runtime.arrays import Floats
from .._runtime.caller import caller_scope, warn
from .._runtime.parallel import Runner, reused_threads, single_threaded_blas
from .._runtime.wording import listing
from ..exceptions import ConvergenceWarning, DataError, DataWarning, FormulaError
from .options import one_of
from .results.report import Report

Weights = Any  # A column's name, an array, or None.
Seed = int | np.random.Generator | None

# Weights this far from a mean of one double or halve the evidence for every term.
ODD_SCALE = 2.0
# Whole weights are taken for frequencies up to this mean, and beyond it for a survey's.
LARGEST_MEAN_COUNT = 10.0
WEIGHT_TYPES = ("precision", "sampling", "frequency", None)


class Model[Result: Report](ABC):
    """A formula, data and options, checked and ready to fit."""

    _design: Design | WideDesign

    def fit(self, *, n_jobs: int | None = None, progress: bool | None = None) -> Result:
        """Fit the model, which stays as it is, and return the result.

        Parameters
        ----------
        n_jobs : int, optional
            Threads to use. By default all cores are used where that pays. The
            answer does not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.
        """
        runner = Runner(n_jobs, progress)
        with single_threaded_blas(), reused_threads():
            result = self._fit(runner)
        result._runner = runner
        if not getattr(result, "converged", True):
            warn(
                f"{type(self).__name__} reached an iteration limit before it "
                "converged, so the estimates may be inexact.",
                ConvergenceWarning,
            )
        return result

    @abstractmethod
    def _fit(self, runner: Runner) -> Result: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._design.formula.text!r})"


def read(
    formula: str,
    data: Any,
    *,
    weights: Weights,
    weight_type: str | None,
    missing: str,
    smooth: bool,
    varying: bool = False,
    groups: Any = None,
    time: Any = None,
) -> WideDesign:
    """Read a model's formula and data; ``narrow()`` then gives its checked arrays.

    ``smooth`` says whether ``s(x)`` differs from ``x``, and ``varying`` whether the
    method takes effect modifiers.
    """
    missing = one_of("missing", missing, ("drop", "impute", "raise"))
    design = read_design(
        formula,
        data,
        caller_scope(),
        weights=weights,
        weight_type=one_of("weight_type", weight_type, WEIGHT_TYPES),
        missing=missing,
        smooth=smooth,
        varying=varying,
        groups=groups,
        time=time,
    )
    if design.formula.random and not smooth:
        raise FormulaError(
            f"Only COSSO fits random effects such as {design.formula.random[0].label}. "
            "To make the group the unit of this method, remove it and pass groups=."
        )
    if varying and not design.formula.modifiers:
        raise FormulaError(
            "Name what the coefficients vary with after a bar, as in "
            '"y ~ x1 + x2 | lon + lat".'
        )
    if not varying and design.formula.modifiers:
        raise FormulaError(
            'Only method="lagr" takes effect modifiers. Use it, or remove the bar.'
        )
    if not varying and not design.formula.intercept:
        raise FormulaError("This method always has an intercept: remove the - 1 or 0.")
    if design.doubts:
        warn(" ".join(design.doubts), DataWarning)
    return design


def with_response[AnyDesign: (Design, WideDesign)](
    design: AnyDesign, family: Family
) -> AnyDesign:
    """The design with its response checked, and coded, for this family."""
    response, y = design.formula.response, design.y
    if (response.kind == "survival") != family.is_survival:
        raise FormulaError(
            "The Cox family needs a response such as Surv(time, event)."
            if family.is_survival
            else f"{response.name} holds survival times, which only COSSO's Cox model "
            'fits. Use method="cosso", with no bar, and leave out family.'
        )
    if response.kind == "date":
        raise DataError(
            f"The response {response.name!r} holds dates; it must be numbers."
        )
    if len(response.levels) > 2 and not family.has_classes:
        raise DataError(
            f"The response {response.name!r} has {len(response.levels):,} levels "
            f"({listing(response.levels)}). It must be numbers, or have two levels. "
            'For more, COSSO has family="ordinal" and "multinomial".'
        )
    if response.levels == ("True",):
        y = y + 1
    if design.formula.trials is not None and not family.is_probability:
        raise FormulaError(
            f"{response.name} counts successes and failures, so it needs "
            'family="binomial", with COSSO or LAGR. There is one response a fit.'
        )
    family.check_response(Response(y, design.event), response.name)
    design = dataclasses.replace(design, y=y)
    if not (doubt := _doubt_of_weights(design, family)):
        return design
    warn(doubt, DataWarning)
    return dataclasses.replace(design, notes=(*design.notes, doubt))


def _doubt_of_weights(design: Design | WideDesign, family: Family) -> str:
    """A word on weights that may not mean what they are taken for."""
    y, weights = design.y, design.weights
    if design.weight_type is not None or design.formula.trials is not None:
        return ""
    if not family.has_dispersion and _has_odd_scale(y, weights):
        return (
            f"Under the {family.name} family a weight of 2 counts as two rows, so "
            f"on average each row counts as {weights.mean():,.3g}. For survey or other "
            'relative weights pass weight_type="sampling"; if they are counts, pass '
            'weight_type="frequency".'
        )
    # Shares have their trials, and rates their exposures.
    is_rate = not family.has_dispersion and not family.is_survival and not _is_whole(y)
    is_counted = family.is_probability or family.has_classes
    if is_counted or is_rate or weights.max() == 1 or not _is_whole(weights):
        return ""
    return (
        "The weights are whole numbers, and are taken as precisions. If a weight of k "
        'stands for k rows, pass weight_type="frequency". Otherwise pass "precision" '
        'or "sampling".'
    )


def _has_odd_scale(y: Floats, weights: Floats) -> bool:
    mean = weights.mean()
    if not _is_whole(y):  # Shares with their trials, or rates with their exposures.
        return bool(mean < 1 / ODD_SCALE) and not _is_whole(y * weights)
    largest = LARGEST_MEAN_COUNT if _is_whole(weights) else ODD_SCALE
    return not 1 / ODD_SCALE <= mean <= largest


def _is_whole(values: Floats) -> bool:
    return bool(np.allclose(values, values.round(), rtol=1e-6, atol=0))


def level_advice(formula: Formula) -> str:
    """For too wide a model, if one factor has more levels than it has variables."""
    widest = max(formula.variables, key=lambda variable: len(variable.levels))
    if len(widest.levels) <= len(formula.variables) + 1:
        return ""
    name = widest.columns[0] if len(widest.columns) == 1 else widest.name
    return (
        f" {widest.name} has {len(widest.levels):,} levels. If they are groups, write "
        f"(1 | {name}) in its place, which COSSO fits, or pass it as groups=."
    )


def require_rows(design: Design | WideDesign, needed: int, purpose: str) -> None:
    rows = len(design.y)
    if rows < needed:
        lost = design.n_missing + design.n_zero_weight
        cause = f" ({lost:,} more have missing values or zero weight)" if lost else ""
        raise DataError(
            f"Too few rows of {design.formula.response.name!r} to fit: {purpose} needs "
            f"at least {needed:,} rows, and the data has {rows:,}{cause}."
        )
