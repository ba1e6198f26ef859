"""Results that answer from what was worked out while the rows were at hand."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, cast

import pandas as pd

from ..._base.validation.validating import FittedResponses
from ..._formula import Design
from ..._formula.outline import NoRows, Outline
from ..._inference import Draws
from ..._inference.intervals import Band
from ..._reporting import Summary
from ..._runtime.arrays import Floats
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.stored import stored
from ..._saving.savable import without_rows
from ..classes.results import ClassResults
from ..results.estimates import CoefficientLaw, band_of
from ..results.results import COSSOResults
from ..results.term_report import TermReport
from ..state import COSSOSettings, COSSOState
from .draws import ClassDrawsWithoutRows, KnownClassDraws, KnownDraws, KnownTerms

# What is read from the rows and has no argument, and so is kept as it was found.
STATISTICS = ("nobs", "deviance", "rsquared", "scale", "llf", "aic", "bic")
OF_SOME_FITS = (
    "variance_components",
    "concordance",
    "proportional_hazards",
    "proportional_odds",
)


@stored("COSSOKnownEstimates")
class KnownEstimates(NamedTuple):
    """As `Estimates`."""

    laws: tuple[CoefficientLaw, ...]
    tests: Floats

    def band(self, alpha: float) -> Band:
        return band_of(self.laws, alpha)


@stored("COSSOFindings")
class Findings(NamedTuple):
    """``values`` has those of attributes and methods, by name."""

    summary: Summary
    values: dict[str, Any]
    estimates: KnownEstimates
    terms: KnownTerms
    draws: KnownDraws | KnownClassDraws
    responses: FittedResponses | None


@without_rows.register(TermReport)
def leave_rows(result: COSSOResults | ClassResults) -> Any:
    if not result._design.has_rows:
        return result
    outline, family = Outline.of(result._design), result._family
    values = {name: getattr(result, name) for name in STATISTICS}
    draws: KnownDraws | KnownClassDraws
    kind: type[WithoutRows] = COSSOWithoutRows
    with single_threaded_blas():
        if isinstance(result, ClassResults):
            kind = ClassesWithoutRows
            draws = KnownClassDraws.of(result._default_draws, result._kept())
            if result._law.is_ordered and len(result._classes) > 2:
                values["proportional_odds"] = result.proportional_odds()
        else:
            draws = KnownDraws.of(
                result._default_draws, result._kept(), result._needed()
            )
            values["variance_components"] = result.variance_components
        if family.is_survival:
            cox = cast(COSSOResults, result)
            values["concordance"] = cox.concordance
            values["proportional_hazards"] = cox.proportional_hazards()
        findings = Findings(
            result.summary(),
            values,
            KnownEstimates(result._estimates.laws, result._tests),
            KnownTerms.of(result._reference),
            draws,
            None if family.is_survival else result._responses,
        )
    state = replace(result._state, spread=None)
    return kind(cast(Design, outline), result._settings, state, findings)


def _as_found(name: str, inherited: Any) -> Any:
    """The attribute or method, which gives its value if that was kept."""
    compute: Any = inherited.fget if isinstance(inherited, property) else inherited

    @wraps(compute)
    def found(self: WithoutRows) -> Any:
        if (value := self._findings.values.get(name)) is None:
            return compute(self)
        return value.copy() if isinstance(value, pd.Series | pd.DataFrame) else value

    return property(found) if isinstance(inherited, property) else found


def _naming(name: str, inherited: Any) -> Any:
    """The attribute or method, which says by its own name that it needs the rows."""
    is_property = isinstance(inherited, property)
    compute: Callable[..., Any] = inherited.fget if is_property else inherited

    @wraps(compute)
    def named(*arguments: Any, **options: Any) -> Any:
        try:
            return compute(*arguments, **options)
        except NoRows as error:
            if error.is_explained:
                raise
            kinds = [
                a for a in (*arguments[1:2], options.get("kind")) if type(a) is str
            ]
            call = f"({kinds[0]!r})" if name == "plot" and kinds else "()"
            raise NoRows(name + call * (not is_property), False) from None

    return property(named) if is_property else named


class WithoutRows(TermReport):
    """Its ``design`` is an `Outline`."""

    def __init__(
        self,
        design: Design,
        settings: COSSOSettings,
        state: COSSOState,
        findings: Findings,
    ) -> None:
        super().__init__(design, settings, state)
        self._findings = findings

    def __init_subclass__(cls) -> None:
        for name, own in inspect.getmembers_static(cls):
            if name in (*STATISTICS, *OF_SOME_FITS):
                own = _as_found(name, own)
            if name[0] != "_" and (inspect.isfunction(own) or type(own) is property):
                setattr(cls, name, _naming(name, own))
        cls.__doc__ = cls.__bases__[-1].__doc__

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"findings": self._findings}

    def summary(self) -> Summary:
        found = self._findings.summary
        return replace(found, tables={k: v.copy() for k, v in found.tables.items()})

    @property
    def _estimates(self) -> Any:
        return self._findings.estimates

    @property
    def _reference(self) -> Any:
        return self._findings.terms

    @property
    def _responses(self) -> Any:
        if self._findings.responses is None:
            raise NoRows
        return self._findings.responses


@stored("COSSOResultsWithoutRows")
class COSSOWithoutRows(WithoutRows, COSSOResults):
    @cached_property
    def _default_draws(self) -> Draws:
        known = cast(KnownDraws, self._findings.draws)
        return known.draws(self._design, self._settings, self._state)


@stored("COSSOClassResultsWithoutRows")
class ClassesWithoutRows(WithoutRows, ClassResults):
    @cached_property
    def _default_draws(self) -> Any:
        known = cast(KnownClassDraws, self._findings.draws)
        return ClassDrawsWithoutRows(known, self._design, self._law)
