"""What the user asked of COSSO, and what it found: all that a result saves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._families import Family
from .._penalized.gram import Fit
from .._rows import Covariance
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.stored import stored
from .._smooths.tensor_products import Basis

# The estimators of Lin and Zhang. The others learn a prior.
BY_PENALTY = ("onestep", "exact")


@stored("COSSOSettings")
@dataclass(frozen=True)
class COSSOSettings:
    family: Family
    estimator: str
    criterion: str
    folds: int
    penalty: float | None
    keep: tuple[int, ...]
    seed: int
    cov_type: str = "robust"

    def by_default(self) -> COSSOSettings:
        """With nothing asked of the selection."""
        return replace(self, estimator="auto", penalty=None, keep=())


@stored("COSSOMixed")
@dataclass(frozen=True, eq=False)
class Mixed:
    """``effects`` has groups by effects for each random term, and ``edf`` is theirs.

    ``laplace_dispersion`` is as in `DependentRows`.
    """

    covariance: Covariance
    dispersion: float
    effects: tuple[Floats, ...]
    edf: float
    laplace_dispersion: float = 0.0


@stored("COSSODoubt")
class Doubt(NamedTuple):
    """Normal priors that carry the doubt about each term's presence, shape and size.

    They are from before any term was dropped. Each component has a variance.
    """

    basis: Basis
    theta: Floats


@stored("COSSOState")
@dataclass(frozen=True, eq=False)
class COSSOState:
    """A fitted COSSO.

    ``centres`` are the means of the basis's columns, and ``effects`` the standard
    deviations of the terms. ``path`` has those for each of ``penalties``. ``too_small``
    lists the terms that may need a larger basis.

    Under the learned prior, ``odds`` has each term's log odds of mattering, and
    ``doubt`` is what inference starts from. The
    ``confounders`` were kept for predicting a term in ``keep``, and the ``unproven``
    terms for moving the predictions. ``ceiling`` limits the linear predictor at new
    rows. Dependent rows have ``mixed``.

    ``pooled`` comes only from files of version 2, and marks the components that shared
    a variance.

    Two fields come only from files of version 1, whose default could be the
    mean of the one-step fit and a spline with the variances ``averaged_in``. ``errors``
    has the held-out deviances that chose it.
    """

    basis: Basis
    fit: Fit
    centres: Floats
    effects: Floats
    edf: Floats
    estimator: str
    penalty: float
    smoothing: float
    criterion: str
    penalties: Floats
    scores: Floats
    path: Floats
    order: Ints
    too_small: tuple[int, ...]
    odds: Floats | None = None
    confounders: tuple[int, ...] = ()
    unproven: tuple[int, ...] = ()
    pooled: Bools | None = None
    ceiling: float = np.inf
    errors: tuple[tuple[str, float], ...] = ()
    averaged_in: Floats | None = None
    mixed: Mixed | None = None
    #: Of a quantile's noise at each row, by which its loss was weighted and smoothed.
    spread: Floats | None = None
    doubt: Doubt | None = None
    #: The terms whose constraint the data clearly contradict.
    contradicted: tuple[int, ...] = ()
    #: Each kept surface's term, with its range.
    ranges: tuple[tuple[int, float], ...] = ()
    #: With ``odds``: by how much each term's evidence was discounted for its noise.
    noise_ratios: Floats | None = None

    @property
    def is_tabled(self) -> bool:
        """Whether it has the default's curves, and not those of the paper's kernel."""
        return self.odds is not None or self.pooled is not None

    @property
    def in_pools(self) -> Bools:
        none = np.zeros(len(self.fit.theta), dtype=bool)
        return none if self.pooled is None else self.pooled

    @property
    def terms(self) -> Ints:
        """Those that have some variance."""
        return np.unique(self.basis.owners[self.fit.theta > 0])

    def with_dispersion_times(self, ratio: float) -> COSSOState:
        """The same prior, whose variances are all relative to the dispersion."""
        fit, doubt, mixed = self.fit, self.doubt, self.mixed
        if mixed is not None:
            roots = tuple(root / ratio**0.5 for root in mixed.covariance.roots)
            mixed = replace(
                mixed,
                covariance=mixed.covariance._replace(roots=roots),
                dispersion=mixed.dispersion * ratio,
                laplace_dispersion=mixed.laplace_dispersion * ratio,
            )
        return replace(
            self,
            fit=fit._replace(theta=fit.theta / ratio),
            doubt=doubt and doubt._replace(theta=doubt.theta / ratio),
            mixed=mixed,
        )

    def term(self, j: int, x: Floats) -> Floats:
        """Term j at the rows of ``x``, less its mean over the fitted rows."""
        columns, beta = self.basis.columns_of(j), self.fit.beta
        return self.basis.term(j, x, beta) - self.centres[columns] @ beta[columns]
