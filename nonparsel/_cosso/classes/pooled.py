"""A fit with classes to a table with gaps, pooled over draws of them."""

from typing import Any, cast

import numpy as np
import pandas as pd

from ..._families import Family, Response
from ..._formula import Design
from ..._formula.gaps import flag_term
from ..._runtime.arrays import Floats, Ints
from ..inference.alone import Tester
from ..inference.gap_likelihood import GapLikelihood
from ..inference.pooled import PooledPosterior, PooledReference
from ..inference.posterior import Source
from ..results.gaps import PooledEstimates
from ..state import COSSOState
from .coefficients import ClassCoding, ClassEstimates
from .reference import ClassPosterior, ClassReference, ClassTester


class ClassGapLikelihood(GapLikelihood):
    """Its coefficients and linear predictors have a last axis, for the classes."""

    def __init__(
        self,
        posterior: ClassPosterior,
        design: Design,
        family: Family,
        order: Ints,
        rng: np.random.Generator,
    ) -> None:
        columns, classes = posterior.columns, posterior.family
        scores, whitener = posterior.model.unit_scores(columns), posterior.whitener
        deviations = rng.normal(size=len(scores))
        if design.groups is None:
            deviations = deviations[np.argsort(order)]
        drawn = posterior.mean + whitener @ (deviations @ scores) @ whitener
        beta, intercepts = np.split(drawn, [posterior.basis.layout.width])
        if classes.is_ordered:  # Those beside a rare class can cross.
            intercepts = np.sort(intercepts)
        self.basis, self.terms = posterior.plain, design.formula.terms
        self.beta = columns.unmixed(beta[None])[0] @ classes.loadings
        self.eta = intercepts + columns.times(beta) @ classes.loadings
        response, weights = Response.of(design), posterior.model.data.weights
        is_sampled = design.weight_type == "sampling"

        def law(rows: Ints, eta: Floats) -> Floats:
            each = response.take(rows.repeat(eta.shape[1]))
            chances = classes.mean(eta.reshape(-1, eta.shape[2]))
            logs = -classes.deviances(each, chances).reshape(eta.shape[:2]) / 2
            return logs if is_sampled else logs * weights[rows, None]

        self.law = law


class PooledClassPosterior(PooledPosterior):
    mean: Any = None

    def _move_to(self, mean: Floats, filled: Source) -> None:
        plain = cast(ClassPosterior, self.last).plain
        self.mean, self.centres = mean, filled.centres(plain)


class PooledClassReference(PooledReference, ClassReference):
    _unpooled = ClassReference
    _pooling, _likelihood = PooledClassPosterior, cast(Any, ClassGapLikelihood)

    @property
    def unpooled(self) -> ClassReference:
        return cast(ClassReference, self.filled)

    def _started_at(self, posterior: Any) -> COSSOState:
        return self.source.state

    def _tester_of(self, posterior: Any, is_wide: bool) -> Tester:
        return ClassTester(posterior)


class PooledClassEstimates(PooledEstimates, ClassEstimates):
    _unpooled = ClassEstimates

    def being_missing(self) -> pd.DataFrame:
        """Unordered classes have a shift each, so they are given only the test."""
        if cast(ClassCoding, self.coding).family.is_ordered:
            return super().being_missing()
        formula, x = self.reference.design.formula, self.reference.design.x
        found = {
            formula.variables[v].name: (np.nan, self.filled.tests[j, 1])
            for v in formula.flags.values()
            if (j := flag_term(formula, x, v)) is not None
        }
        return pd.DataFrame.from_dict(found, "index", float, ["shift", "pvalue"])
