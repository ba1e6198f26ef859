"""What every model class does before and after its estimator runs."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from .._families import Family
from .._formula import Design, WideDesign, read_design
from .._runtime.caller import caller_scope, warn
from .._runtime.parallel import Runner, single_threaded_blas
from .._runtime.wording import listing
from ..exceptions import ConvergenceWarning, DataError, DataWarning, FormulaError
from .options import one_of
from .results import Report

Result = TypeVar("Result", bound=Report)
AnyDesign = TypeVar("AnyDesign", Design, WideDesign)

Weights = Any  # A column's name, an array, or None.
Seed = int | np.random.Generator | None


class Model(ABC, Generic[Result]):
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
        with single_threaded_blas():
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
    missing: str,
    smooth: bool,
    varying: bool = False,
) -> WideDesign:
    """Read a model's formula and data; ``narrow()`` then gives its checked arrays.

    ``smooth`` says whether ``s(x)`` differs from ``x``, and ``varying`` whether the
    method takes effect modifiers.
    """
    missing = one_of("missing", missing, ("drop", "raise"))
    design = read_design(
        formula, data, caller_scope(), weights=weights, missing=missing, smooth=smooth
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
    if design.warning:
        warn(design.warning, DataWarning)
    return design


def with_response(design: AnyDesign, family: Family) -> AnyDesign:
    """The design with its response checked, and coded, for this family."""
    response, y = design.formula.response, design.y
    if response.kind == "date":
        raise DataError(
            f"The response {response.name!r} holds dates; it must be numbers."
        )
    if len(response.levels) > 2:
        raise DataError(
            f"The response {response.name!r} has {len(response.levels):,} levels "
            f"({listing(response.levels)}). It must be numbers, or have two levels."
        )
    if response.levels == ("True",):
        y = y + 1
    family.check_response(y, response.name)
    return dataclasses.replace(design, y=y)


def require_rows(design: Design | WideDesign, needed: int, purpose: str) -> None:
    rows = len(design.y)
    if rows < needed:
        lost = design.n_missing + design.n_zero_weight
        cause = f" ({lost:,} more have missing values or zero weight)" if lost else ""
        raise DataError(
            f"Too few rows of {design.formula.response.name!r} to fit: {purpose} needs "
            f"at least {needed:,} rows, and the data has {rows:,}{cause}."
        )
