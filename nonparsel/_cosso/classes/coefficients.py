"""The coefficients of a fit with classes, in the data's own units."""

from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._families.classes import Classes
from ..._formula import Formula
from ..._runtime.arrays import Floats
from ..._runtime.wording import listing
from ..._smooths.by_class import taken_apart
from ..._smooths.tensor_products import Basis
from ..results.coding import Coding
from ..results.coefficients import Coefficients
from ..results.estimates import Estimates, coefficient_functions
from .reference import WEAK_PRIOR, ClassPosterior


class ClassCoding(Coding):
    """Cut points and then one set of coefficients; or each coefficient by class."""

    def __init__(self, formula: Formula, family: Classes) -> None:
        super().__init__(formula)
        self.family, self.plain, levels = (
            family,
            Coding(formula),
            formula.response.levels,
        )
        if family.is_ordered:
            cuts = [f"{a}|{b}" for a, b in pairwise(levels)]
            self.names = [*cuts, *self.names[1:]]
            self.owners = np.append([-1] * len(cuts), self.owners[1:]).astype(np.intp)
        else:
            self.names = [f"{k}: {name}" for name in self.names for k in levels[1:]]
            self.owners = self.owners.repeat(len(levels) - 1)

    def joined(self, values: Floats, intercepts: Floats) -> Floats:
        """From plain coefficients by functions, and the family's intercepts."""
        family = self.family
        first = intercepts + values[:, 0] @ family.loadings
        others = (values[:, 1:] @ family.log_odds).reshape(len(values), -1)
        return np.hstack(
            [first if family.is_ordered else first @ family.log_odds, others]
        )

    def of_functions(
        self, basis: Basis, centres: Floats, betas: Floats, alone: bool = False
    ) -> Floats:
        """The plain coefficients, for each of ``betas``: columns by functions."""
        zeros, each = np.zeros(len(betas)), betas.transpose(2, 0, 1)
        found = [self.plain.coefficients(basis, centres, zeros, b, alone) for b in each]
        return np.stack(found, axis=-1)

    def coefficients(
        self,
        basis: Basis,
        centres: Floats,
        intercepts: Floats,
        betas: Floats,
        alone: bool = False,
    ) -> Floats:
        """For a basis by class with no mixings."""
        betas = betas.reshape(len(betas), -1, len(self.family.loadings))
        values = self.of_functions(taken_apart(basis)[0], centres, betas, alone)
        return self.joined(values, intercepts[:, None])


class ClassCoefficients(Coefficients):
    @cached_property
    def coding(self) -> ClassCoding:
        return ClassCoding(self.design.formula, cast(Classes, self.settings.family))

    @cached_property
    def plain(self) -> Floats:
        """The fit's own, by functions. The first is what the intercepts take in."""
        state = self.state
        return self.coding.of_functions(
            state.basis, state.centres, state.fit.beta[None]
        )

    def params(self) -> pd.Series:
        coding = self.coding
        (values,) = coding.joined(self.plain, np.array(coding.family.intercepts))
        return pd.Series(values + 0.0, coding.names, name="params")


class ClassEstimates(Estimates):
    def notes(self, params: Floats) -> list[str]:
        posterior = cast(ClassPosterior, self.reference.effects)
        labels = self.reference.design.formula.labels
        terms = np.unique(posterior.basis.owners[posterior.separated])
        names = listing(labels[j] for j in terms)
        note = (
            f"A class never occurs at some values of {names}, so the data limit those "
            "coefficients on one side only. They are held finite "
            f"by a normal prior with a standard deviation of {WEAK_PRIOR} log odds."
        )
        return super().notes(params) + [note] * bool(len(terms))

    def _functions(self) -> Floats:
        posterior: Any = self.reference.effects
        coding, unit = cast(ClassCoding, self.coding), np.eye(len(posterior.mean))
        width = posterior.basis.layout.width
        plain = coefficient_functions(
            coding.plain,
            posterior.plain,
            posterior.centres,
            self.kept,
            self.reference.is_flat,
        )
        values = plain[:, :-1] @ posterior.columns.unmixed(unit[:, :width])
        return coding.joined(values, unit[:, width:]).T
