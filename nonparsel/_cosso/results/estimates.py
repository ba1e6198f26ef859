"""The reference model's coefficients in the data's units, and each term's test."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc, fdtrc, log_ndtr, ndtri_exp, stdtr

from ..._inference import PointDraws
from ..._inference.draws import SAMPLE_ROWS
from ..._inference.intervals import Band, calibrated_band
from ..._inference.one_sided import OneSidedRows
from ..._rows import subsample
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.stored import stored
from ..._runtime.wording import listing
from ..._smooths.tensor_products import Basis
from ..dependence.frailty import with_frailty
from ..inference.alone import BATCH_COLUMNS
from ..inference.reference import Reference
from ..inference.term_tests import log_pvalues
from ..problems import is_explainable
from ..responses import fit_response
from .coding import Coding

# The data cannot tell a coefficient from others if this share of its variance comes
# from the flat priors.
ALIASED = 0.01
# A fit this many standard errors from Firth's estimate has run off towards infinity.
RUNAWAY = 4.0


class Moments(PointDraws):
    """An estimate that is its own centre. Its ``draws`` give only its direction."""

    def __init__(self, estimate: Floats, error: Floats, draws: Floats) -> None:
        super().__init__(estimate, draws)
        self.error = error

    def moments(self) -> tuple[Floats, Floats]:
        return self.estimate, self.error


class CoefficientRows(NamedTuple):
    """``whitened`` has a row for each coefficient, whose squares sum to its variance
    at unit dispersion under the model. So has ``roots``, under the sandwich."""

    estimate: Floats
    error: Floats
    degrees: Floats
    is_known: Bools
    whitened: Floats
    roots: Floats


@stored("COSSOCoefficientLaw")
class CoefficientLaw(NamedTuple):
    """It ``holds`` for some coefficients. Only ``one_sided`` rows need ``draws``."""

    holds: Bools
    estimate: Floats
    error: Floats
    degrees: Floats
    is_tested: Bools
    draws: Floats
    one_sided: OneSidedRows | None

    def band(self, alpha: float) -> Band:
        spread = Moments(self.estimate, self.error, self.draws)
        band = calibrated_band(spread, alpha, self.one_sided, True, self.degrees)
        return band._replace(pvalue=np.where(self.is_tested, band.pvalue, np.nan))


def band_of(laws: tuple[CoefficientLaw, ...], alpha: float) -> Band:
    """Each coefficient's, from the last law that holds for it."""
    found = laws[0].band(alpha)
    for law in laws[1:]:
        found = Band(*np.where(law.holds, law.band(alpha), found))
    return found


class Estimates:
    """A term that is not ``kept`` counts as centred, and so moves no other row."""

    def __init__(self, reference: Reference, coding: Coding, kept: list[int]) -> None:
        self.reference, self.coding, self.kept = reference, coding, kept

    def band(self, alpha: float) -> Band:
        return band_of(self.laws, alpha)

    @cached_property
    def laws(self) -> tuple[CoefficientLaw, ...]:
        rows, one_sided = self._rows, self._one_sided
        draws = np.empty((0, len(rows.estimate)))
        if one_sided is not None:
            draws = _mirrored(rows.roots.T)
        is_tested = rows.is_known & is_explainable(self.reference.effects.source.design)
        every = np.ones(len(is_tested), dtype=bool)
        return (CoefficientLaw(every, *rows[:3], is_tested, draws, one_sided),)

    def notes(self, params: Floats) -> list[str]:
        """On the coefficients and the p-values, given the fit's own."""
        reference, notes = self.reference, []
        if reference.is_cramped:
            notes.append(
                "With so many columns, dropped terms are adjusted for only as far as "
                "they are likely. A term that is tied to one can then look too sure."
            )
        if not (firth := reference.effects.firth):
            return notes
        beyond = np.abs(params - self._rows.estimate) > RUNAWAY * self._rows.error
        curves = self._runaway_curves(firth.separated)
        if names := listing([*curves, *compress(self.coding.names, beyond)]):
            notes.append(
                f"Some rows have only one outcome, so the data limit {names} on one "
                "side only. The coefficients are Firth's estimates: report the limit "
                "that is nearer to no effect."
            )
        return notes

    def gaps(self) -> tuple[pd.DataFrame | None, list[str]]:
        """Where there were gaps, a table of whether they matter, and its notes."""
        return None, []

    @cached_property
    def tests(self) -> Floats:
        """Each term's statistic and p-value, or NaN where the data cannot test it."""
        reference, owners = self.reference, self.coding.owners
        count = len(reference.design.formula.terms)
        if not count or not is_explainable(reference.design):
            return np.full((count, 2), np.nan)
        logs, sizes = np.full(count, np.nan), np.bincount(owners + 1, None, count + 1)
        is_single, is_joint = sizes[1:] == 1, (sizes[1:] > 1) & reference.is_flat
        rest = np.flatnonzero(~(is_single | is_joint)).tolist()
        logs[rest] = log_pvalues(self._for_scores.alone(rest)) if rest else ()
        if rest and np.isfinite(self._left):  # As Student's t does for a normal score.
            scores = ndtri_exp(logs - np.log(2))
            logs = _logs(2 * stdtr(self._left, scores), scores)
        pvalues = np.exp(logs)
        if is_single.any():
            places = owners.searchsorted(np.flatnonzero(is_single))
            pvalues[is_single] = self.band(0.05).pvalue[places]
            with np.errstate(divide="ignore", invalid="ignore"):
                scores = self._rows.estimate[places] / self._rows.error[places]
            logs[is_single] = _logs(pvalues[is_single], scores)
        for j in np.flatnonzero(is_joint).tolist():
            pvalues[j], score = self._jointly(np.flatnonzero(owners == j))
            logs[j] = _logs(pvalues[j], score)
        return np.column_stack([ndtri_exp(logs - np.log(2)) ** 2, pvalues])

    @property
    def _left(self) -> float:
        """The degrees of freedom of the noise, if it is estimated from single rows."""
        posterior = self.reference.effects
        source = posterior.source
        is_estimated = source.settings.family.has_dispersion and not source.state.mixed
        return max(posterior.left, 1.0) if is_estimated else np.inf

    @property
    def _for_scores(self) -> Reference:
        """Cox's curves in groups are tested beside a frailty, as they were selected."""
        reference = self.reference
        if (design := with_frailty(reference.design)) is reference.design:
            return reference
        fitted = fit_response(design, reference.source.settings, reference.runner)
        return type(reference)(design, *fitted, reference.runner)

    def _runaway_curves(self, separated: Bools) -> list[str]:
        """The kept curves that are far from Firth's estimate at some such rows."""
        posterior, order = self.reference.effects, self.reference.order
        basis, source, found = posterior.basis, self.reference.source, []
        x = source.design.x[subsample(order[separated[order]], SAMPLE_ROWS, "strides")]
        for j in sorted(set(self.kept) - set(self.coding.terms)):
            own = basis.columns_of(j)
            columns = basis.take(np.flatnonzero(basis.owners == j)).matrix(x)
            columns = columns - posterior.centres[own]
            gaps = source.state.term(j, x) - columns @ posterior.mean[own]
            errors = np.linalg.norm(columns @ posterior.sandwich.root[:, own].T, axis=1)
            if (np.abs(gaps) > RUNAWAY * errors).any():
                found.append(source.design.formula.labels[j])
        return found

    def _jointly(self, places: Ints) -> tuple[float, float]:
        """Wald's test, with the correction of Rao and Scott (1984) for the sandwich.

        With many small levels, inverting the sandwich itself would reject too often.
        """
        rows, posterior = self._rows, self.reference.effects
        places = places[rows.is_known[places]]
        if not len(places):
            return np.nan, np.nan
        triangle = np.linalg.qr(rows.whitened[places].T).R.T
        scores = np.linalg.solve(triangle, rows.estimate[places])
        roots = np.linalg.solve(triangle, rows.roots[places])
        spread = roots @ roots.T
        if not spread.trace() > 0:
            return 0.0 if scores.any() else np.nan, np.inf
        degrees = spread.trace() ** 2 / np.sum(spread**2)
        ratio = scores @ scores / spread.trace()
        left = posterior.left if np.isfinite(rows.degrees[places]).any() else np.inf
        if left == np.inf:
            return chdtrc(degrees, ratio * degrees), np.sqrt(ratio * degrees)
        return fdtrc(degrees, max(left, 1.0), ratio), np.sqrt(ratio * degrees)

    @cached_property
    def _one_sided(self) -> OneSidedRows | None:
        posterior = self.reference.effects
        if posterior.firth is None:
            return None
        steps = _mirrored(posterior.sandwich.root)
        return posterior.one_sided(steps, self.reference.order)

    @cached_property
    def _rows(self) -> CoefficientRows:
        posterior = self.reference.effects
        sandwich, functions = posterior.sandwich, self._functions()
        whitened, roots = functions @ sandwich.whitener.T, functions @ sandwich.root.T
        estimate, variances = functions @ posterior.mean, (roots**2).sum(axis=1)
        modelled = (whitened**2).sum(axis=1)
        unshrunk = (whitened @ sandwich.whitener) ** 2 @ posterior.flat_precisions
        is_known = unshrunk < ALIASED * modelled
        degrees = posterior.degrees(functions)
        for basis, mean, root, is_left in self._outside():
            zeros = np.zeros(1 + len(root))
            own = self.coding.coefficients(
                basis, mean, zeros, np.vstack([mean, root]), alone=True
            )
            estimate += own[0]
            variances += (own[1:] ** 2).sum(axis=0)
            places = np.isin(self.coding.owners, basis.owners)
            degrees[places] = self._left
            is_known[places] = is_left[
                basis.owners.searchsorted(self.coding.owners[places])
            ]
        return CoefficientRows(
            estimate, np.sqrt(variances), degrees, is_known, whitened, roots
        )

    def _functions(self) -> Floats:
        """Each coefficient as a function of the posterior's."""
        posterior, is_flat = self.reference.effects, self.reference.is_flat
        return coefficient_functions(
            self.coding, posterior.basis, posterior.centres, self.kept, is_flat
        )

    def _outside(self) -> Iterator[tuple[Basis, Floats, Floats, Bools]]:
        """Some lines and factors with no flat prior: their means, and a joint root."""
        reference = self.reference
        terms = [j for j in self.coding.terms if not reference.is_flat[j]]
        each = reference.alone(terms)
        parts = np.cumsum([len(own.scores) for own in each]) // BATCH_COLUMNS
        for part in np.unique(parts):
            batch = [each[k] for k in np.flatnonzero(parts == part)]
            means, roots = zip(
                *(own.posterior(reference.effects.dispersion) for own in batch),
                strict=True,
            )
            components = tuple(own.basis.components[0] for own in batch)
            basis = Basis(components, np.array([own.term for own in batch]))
            is_left = np.array([own.is_left(np.ones(len(own.scores))) for own in batch])
            yield basis, np.concatenate(means), block_diag(*roots), is_left


def coefficient_functions(
    coding: Coding, basis: Basis, centres: Floats, kept: list[int], is_flat: Bools
) -> Floats:
    """Each of them from the coefficients of this basis, and then the intercept."""
    unit = np.eye(len(centres) + 1)
    owners = basis.layout.spread(basis.owners)
    passes = np.isin(owners, kept)
    betas, others = unit[:, :-1] * passes, unit[:, :-1] * ~passes
    held = others * np.isin(owners, coding.terms)
    curved = others - held
    found = coding.coefficients(
        basis, centres, unit[:, -1] + held @ centres, betas + curved
    )
    found += coding.coefficients(basis, centres, unit[:, -1], held, alone=True)
    # A term that is added alone replaces its own shrunk coefficients.
    outside = np.flatnonzero(~is_flat[owners])
    found[outside] *= owners[outside, None] != coding.owners
    return found.T


def _mirrored(root: Floats) -> Floats:
    """Draws with a mean of zero, and exactly the covariance of this root."""
    return np.vstack([root, -root]) * np.sqrt(len(root) - 0.5)


def _logs(pvalues: Floats | float, scores: Floats | float) -> Floats:
    """The logs of p-values. Those that underflow are taken from their normal scores."""
    with np.errstate(divide="ignore"):
        far = np.log(2) + log_ndtr(-np.abs(scores))
        return np.where(np.equal(pvalues, 0), far, np.log(pvalues))
