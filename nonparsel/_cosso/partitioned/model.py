"""From a Dask table to a result: what is refused, and the order of the passes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._base.partitions.first_look import columns_of
from ..._base.partitions.passes import Partitions
from ..._base.partitions.reading import Reader
from ..._base.results.statistics import null_linear
from ..._families import Family, Response
from ..._formula import Design, Formula
from ..._formula.constraints import constrained_terms
from ..._penalized.bounds import dispersion_range
from ..._rows.sampling import ends_of
from ..._runtime.arrays import Floats
from ..._runtime.parallel import SERIAL
from ..._smooths.tensor_products import KNOT_ROWS
from ...exceptions import DataError
from ..dependence.problems import LEAST_WITHIN
from ..estimator import fit_cosso
from ..responses import fit_response
from ..results.results import COSSOResults
from ..state import BY_PENALTY, COSSOSettings, COSSOState
from .estimator import fit_partitions, grids_of, plain_model
from .reference import Last, Noises, PartitionedSource
from .results import PartitionedResults
from .survey import Sample, SampleBlocks, Survey, Surveyor, null_sums, stacked
from .working import Linear, PartitionedRows, PartitionLikelihood


def refuse(what: object) -> None:
    if what:
        raise ValueError(
            f"{what} needs all of the rows together, so it cannot be fitted to a Dask "
            "table. Pass data.compute(), or a sample of it."
        )


def check_options(family: Family, estimator: str, time: Any, missing: str) -> None:
    """Before anything is read."""
    refuse(time is not None and "time=")
    refuse(family.is_survival and "Cox's model")
    refuse(estimator in BY_PENALTY and f"estimator={estimator!r}")
    refuse(missing == "impute" and 'missing="impute"')
    is_other = family.is_robust or family.has_classes or family.estimates_shape
    refuse(is_other and f'family="{family.name}"')
    refuse(family.is_bounded and f"The {family.link} link")


def check_terms(formula: Formula) -> None:
    refuse(formula.random and formula.random[0].label)
    constrained = constrained_terms(formula)
    for j, term in enumerate(formula.terms):
        refuse((term.surface or formula.fixed_in(term)) and term.label)
        refuse(j in constrained and f"The constraint on {term.label}")


@dataclass(frozen=True, eq=False)
class DaskTable:
    """A Dask ``table``, the options that read it, and its number of ``groups``."""

    table: Any
    weights: Any
    groups: Any
    is_strict: bool
    group_count: int

    def fit(self, look: Design, settings: COSSOSettings, runner: Any) -> COSSOResults:
        """``look`` is the design of the first look."""
        formula, family = look.formula, settings.family
        names = columns_of(formula, self.weights, self.groups)
        table = Partitions(self.table, runner).with_columns(names)
        reader = Reader(
            look.take(np.arange(0)), self.weights, self.groups, self.is_strict
        )
        ends, means = ends_of(look), look.x.mean(0)
        surveyor = Surveyor(reader, family, ends, means, null_linear(look, family))
        survey = table.merged(surveyor, Survey.plus, "Scales")
        family.check_response(Response(survey.witnesses.y), formula.response.name)
        if look.weight_type == "sampling":
            reader = replace(reader, scale=float(np.divide(*survey.totals.weights)))
        sample = self._sample(survey, means, reader.scale)
        if sample.nobs <= KNOT_ROWS:  # So many were lost that the rest are at hand.
            whole = _numbered(sample.take(np.arange(sample.drawn)))
            return COSSOResults(whole, *fit_response(whole, settings, runner))
        null = surveyor.null + float(np.clip(np.divide(*survey.totals.null[1:]), -2, 2))
        return _fitted(table, reader, sample, survey, settings, null)

    def _sample(self, survey: Survey, means: Floats, scale: float) -> Sample:
        totals, rows = survey.totals, stacked(survey.sample.rows, survey.witnesses)
        formula = rows.formula
        if formula.groups:  # Only the number of its levels is of use.
            levels = cast(Any, range(self.group_count))
            formula = replace(formula, groups=formula.groups._replace(levels=levels))
        rows = replace(rows, formula=formula, weights=rows.weights * scale)
        counted = survey.lost.counted(rows, int(totals.rows), totals.weight * scale)
        shift, squares = totals.moments / totals.rows
        spread = np.sqrt(np.maximum(squares - shift**2, 0)) * (
            np.ptp(rows.x, axis=0) > 0
        )
        factors = {
            j: len(v.levels) for j, v in enumerate(formula.variables) if v.is_factor
        }
        tables = np.split(
            totals.levels * [1, scale, scale], np.cumsum([*factors.values()])
        )
        if empty := [
            j for j, own in zip(factors, tables, strict=False) if not own[:, 0].all()
        ]:
            raise DataError(
                f"The levels of {formula.variables[empty[0]].name} changed between "
                "two passes. The table must give the same rows each time."
            )
        fields: dict[str, Any] = vars(counted) | {"x": np.asfortranarray(rows.x)}
        return Sample(
            **fields,
            drawn=len(survey.sample.keys),
            levels=dict(zip(factors, tables, strict=False)),
            spreads=means + shift + np.outer([-1, 1], spread),
        )


def _fitted(
    table: Partitions,
    reader: Reader,
    sample: Sample,
    survey: Survey,
    settings: COSSOSettings,
    null: float,
) -> PartitionedResults:
    family, candidates = settings.family, SampleBlocks(sample)
    unit = sample.weight / sample.nobs if family.has_dispersion else 1.0
    near, mixed, between = Linear(null, candidates.basis([]), np.empty(0)), None, []
    if sample.groups is not None or not family.is_least_squares:
        rows = (
            sample.take(np.arange(sample.drawn))
            if sample.groups is None
            else _in_groups(survey, reader.scale)
        )
        pilot = _pilot(rows, settings)
        level = pilot.fit.intercept + null - null_linear(rows, family)
        near, mixed = Linear(level, pilot.basis, pilot.fit.beta), pilot.mixed
        between = [] if rows.groups is None else _between(rows)
    shared = None if mixed is None else float(np.sum(np.square(mixed.covariance.roots)))
    likelihood = PartitionLikelihood(reader, family, unit, null, shared)
    model = PartitionedRows(table, sample, likelihood, grids_of(candidates), near)
    plain, deviance = plain_model(model), null_sums(sample, family, null)[0] / unit
    low, high = dispersion_range(family, Response.of(sample), deviance)
    if mixed is not None and not family.has_dispersion:
        low *= LEAST_WITHIN
    state, model, dispersion = fit_partitions(
        model, plain, candidates, settings, (low, high)
    )
    state = replace(state, mixed=mixed and replace(mixed, dispersion=dispersion))
    fitted = Linear(state.fit.intercept, state.basis, state.fit.beta)
    noises = Noises(fitted, dispersion, _rarity(sample, family))
    grids = model.grids if settings.cov_type == "robust" else []
    scale = _scale(model, fitted, dispersion)
    source = PartitionedSource(
        sample,
        settings,
        state,
        sample.weights,
        model=model,
        plain=plain,
        noises=noises,
        last=model.total(partial(Last.of, noises, grids, null, scale), "Errors"),
        between=float(state.edf[between].sum()),
    )
    return PartitionedResults(source, candidates, null, scale)


def _pilot(rows: Design, settings: COSSOSettings) -> COSSOState:
    """The main effects in a sample, as a start."""
    mains = tuple(term for term in rows.formula.terms if term.order == 1)
    rows = replace(rows, formula=replace(rows.formula, terms=mains))
    return fit_cosso(
        _uncounted(rows), replace(settings.by_default(), estimator="relaxed"), SERIAL
    )


def _uncounted(rows: Design) -> Design:
    arrays = rows.y, rows.x, rows.weights, rows.offset, rows.index
    return Design(
        rows.formula, *arrays, weight_type=rows.weight_type, groups=rows.groups
    )


def _in_groups(survey: Survey, scale: float) -> Design:
    rows = survey.in_groups.rows
    return _numbered(replace(rows, weights=rows.weights * scale))


def _numbered(rows: Design) -> Design:
    """With its groups as codes, in place of their hashes."""
    if rows.groups is None or rows.formula.groups is None:
        return rows
    codes, labels = pd.factorize(rows.groups)
    groups = rows.formula.groups._replace(levels=tuple(map(str, range(len(labels)))))
    return replace(rows, formula=replace(rows.formula, groups=groups), groups=codes)


def _between(rows: Design) -> list[int]:
    """The terms that are constant within every sampled group."""
    firsts = np.unique(cast(Any, rows.groups), return_index=True)[1]
    varies = (rows.x != rows.x[firsts[rows.groups]]).any(axis=0)
    terms = enumerate(rows.formula.terms)
    return [j for j, term in terms if not varies[[*term.variables]].any()]


def _rarity(sample: Sample, family: Family) -> dict[int, Floats]:
    """As `Noises` takes it. A level with no events counts as having half of one."""
    found = {}
    for j, (rows, weight, total) in ((j, own.T) for j, own in sample.levels.items()):
        events = np.minimum(total, weight - total) if family.is_probability else total
        doubts = np.where(events > 0, 1 / np.maximum(events, 1), 2.0)
        found[j] = np.column_stack([1 / rows, doubts * (not family.has_dispersion)])
    return found


def _scale(model: PartitionedRows, fitted: Linear, dispersion: float) -> float:
    """That of the log-likelihood, which must be known before the last pass."""
    family, sample = model.data.family, model.sample
    if not family.has_dispersion:
        return 1.0
    if model.likelihood.shared is not None:  # The fit's is only that within groups.
        mu = family.mean(fitted.at(model.sampled.rows) + sample.offset)
        squares = sample.weights * (sample.y - mu) ** 2 / family.variance(mu)
        return float(squares[: sample.drawn].mean())
    return dispersion * model.likelihood.unit
