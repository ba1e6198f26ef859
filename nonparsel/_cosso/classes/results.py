"""The result of a COSSO fit to an ordinal or a multinomial response."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..._base.diagnostics.redundancy import redundancy_notes
from ..._base.effects.comparisons import Comparing
from ..._base.effects.curves import Limits, check_points, effect_rows, long_table
from ..._base.effects.plotting import banded, draw_kind
from ..._base.options import count, error_rate, flag, one_of
from ..._base.partitions.lazy import lazily
from ..._base.results.facts import fit_facts
from ..._base.results.statistics import FitStatistics
from ..._base.results.unseen import over_levels
from ..._base.validation.validating import Validating
from ..._families.classes import Classes
from ..._formula import Rows, read_rows
from ..._formula.classes import class_labels
from ..._formula.data.table import is_dask
from ..._inference.comparisons import Comparison
from ..._inference.intervals import Band
from ..._reporting import Fact
from ..._runtime.arrays import Floats
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.stored import stored
from ..._runtime.wording import listing
from ..export.exporting import Exporting
from ..export.model import plain_model
from ..results.notes import fit_notes
from ..results.summary import selection_facts
from ..results.survival import NOTABLE
from ..results.term_report import TermReport
from .coefficients import ClassCoefficients, ClassEstimates
from .draws import ClassDraws
from .estimator import predictors
from .figures import ClassFigures
from .pooled import PooledClassEstimates, PooledClassReference
from .proportional_odds import proportional_tests
from .reference import ClassPosterior, ClassReference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A class with fewer rows is remarked on: its share is uncertain by over a third.
FEW_ROWS = 10


@stored("COSSOClassResults")
class ClassResults(TermReport, Exporting, Comparing, FitStatistics, Validating):
    """A fitted `COSSO` with ``family="ordinal"`` or ``"multinomial"``.

    Its tables of terms are those of `COSSOResults`. `contrast` and `slopes` have a row
    for each class, or under ``which="linear"`` for each log odds.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> ozone = datasets.load_ozone()
    >>> names = ["low", "mid", "high"]
    >>> ozone["level"] = pd.cut(ozone["ozone"], [0, 5, 15, 40], labels=names)
    >>> result = fit("level ~ s(temperature) + s(wind)", ozone, family="ordinal")
    >>> result.predict({"temperature": [40, 85]}, which="class").tolist()
    ['low', 'high']
    """

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each row's fitted probabilities."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """For each class, 1 if the row is in it or else 0, less its probability."""
        seen = self._design.y[:, None] == np.arange(len(self._classes))
        return seen - self.fittedvalues

    def predict(
        self, newdata: Any = None, which: str = "mean", *, unseen: str = "raise"
    ) -> Any:
        """Predict at new rows, or at the rows of the fit.

        Parameters
        ----------
        newdata, unseen
            As for `COSSOResults.predict`.
        which : {"mean", "class", "linear", "terms"}
            A column of probabilities for each class; the likeliest class; the log odds;
            or their parts. An ordinal fit has one log odds, the sum of its terms. A
            multinomial fit has one for each class against the first.
        """
        if is_dask(newdata):
            return lazily(self, "predict", newdata, which, unseen=unseen)
        which = one_of("which", which, ("mean", "class", "linear", "terms"))
        rows = self._rows(
            newdata, one_of("unseen", unseen, ("raise", "average", "nan"))
        )
        family = self._law
        if which == "terms":
            return self._predict_terms(rows)
        fitted = self._functions_at(rows)
        if which == "linear":
            linear = rows.spread((fitted + self._level) @ family.log_odds)
            table = pd.DataFrame(linear, rows.index, self._outcomes(False))
            return table.iloc[:, 0] if family.is_ordered else table
        chances = family.mean(predictors(family, fitted))
        if which == "mean":
            return pd.DataFrame(rows.spread(chances), rows.index, self._classes)
        codes = np.nan_to_num(rows.spread(chances.argmax(axis=1) * 1.0), nan=-1).astype(
            int
        )
        classes = self._classes.rename(None)
        likeliest = pd.Categorical.from_codes(codes, classes, family.is_ordered)
        return pd.Series(likeliest, rows.index, name=self._classes.name)

    def predict_interval(
        self,
        newdata: Any = None,
        alpha: float = 0.05,
        kind: str = "confidence",
        *,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """A chance's ``estimate``, ``lower`` and ``upper``, by row and class."""
        if is_dask(newdata):
            return lazily(self, "predict_interval", newdata, alpha, kind, unseen=unseen)
        if one_of("kind", kind, ("confidence", "prediction")) == "prediction":
            self._family.check_predictive()
        rows = self._rows(newdata, one_of("unseen", unseen, ("raise", "nan")), True)
        x, eta = rows.x[rows.complete], predictors(self._law, self._functions_at(rows))
        band = self._default_draws.mean_band(x, eta, error_rate(alpha))
        table = self._tabled(Band(*map(rows.spread, band)), rows.index, True)
        return table[["estimate", "lower", "upper"]]

    def conf_int(
        self,
        alpha: float = 0.05,
        at: Any = None,
        *,
        simultaneous: bool = False,
        terms: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """As `COSSOResults.conf_int`, in each log odds. By default, the kept terms."""
        formula, alpha = self._design.formula, error_rate(alpha)
        chosen = self._kept() if terms is None else formula.find_terms(terms, "terms")
        tables = []
        for j in chosen:
            variables = formula.terms[j].variables
            rows = (
                self._design.rows() if at is None else read_rows(formula, at, variables)
            )
            band = self._default_draws.sum_band(
                rows.x[rows.complete],
                np.array([j]),
                alpha,
                flag("simultaneous", simultaneous),
            )
            table = self._tabled(Band(*map(rows.spread, band)), rows.index, False)
            tables.append(table.assign(term=formula.labels[j]))
        columns = ["term", "estimate", "lower", "upper"]
        return pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns)

    def effects(
        self,
        terms: Sequence[str] | None = None,
        *,
        points: int = 100,
        alpha: float = 0.05,
        simultaneous: bool = False,
        combine: bool = False,
    ) -> pd.DataFrame:
        """As `COSSOResults.effects`. A multinomial fit adds a column for the class."""
        check_points(points := count("points", points, at_least=2))
        together = flag("simultaneous", simultaneous)
        limits = Limits(cast(Any, self._default_draws), error_rate(alpha), together)
        found = self._figures.effects(terms, points, limits, flag("combine", combine))
        named = {} if self._law.is_ordered else {self._classes.name: None}
        return long_table(
            [
                effect_rows(self._design, own).assign(**dict.fromkeys(named, label))
                for each in found
                for own, label in zip(each, self._outcomes(False), strict=True)
            ]
        )

    def proportional_odds(self) -> pd.DataFrame:
        """Test whether each kept term of an ordinal fit acts alike at all cut points.

        Returns
        -------
        DataFrame
            By term, and then for ``"All terms"``: a chi-square score ``statistic``,
            its ``df`` and its ``pvalue``. A curve is tested as a whole.
        """
        if not self._law.is_ordered or len(self._classes) < 3:
            raise ValueError(
                'proportional_odds needs family="ordinal" and three or more classes.'
            )
        index = pd.Index([*self._labels[self._state.terms], "All terms"], name="term")
        with single_threaded_blas():
            tests = proportional_tests(cast(ClassPosterior, self._reference.means))
        table = pd.DataFrame(tests, index, ["statistic", "df", "pvalue"])
        return table.astype({"df": int})

    def bootstrap(self, *args: Any, **options: Any) -> Any:
        """Not for classes, whose intervals come from the methods above."""
        raise ValueError(
            f'family="{self._family.name}" has no bootstrap. For intervals use '
            "predict_interval, conf_int, contrast or coefficient_table."
        )

    def plot(
        self, kind: str | None = None, *, bands: bool = False, **options: Any
    ) -> Figure:
        """Draw a figure, with the options of `COSSOResults.plot`.

        The kinds are ``"response"``, the default, which stacks the probabilities along
        each column; ``"components"``, which alone takes ``bands``; ``"coefficients"``;
        and ``"path"``.
        """
        plots = self._plots()
        if flag("bands", bands):
            draws = cast(Any, self._default_draws)
            plots = {"components": banded(self._figures.components, draws)}
        return draw_kind(plots, kind, options)

    @property
    def _law(self) -> Classes:
        return cast(Classes, self._family)

    @cached_property
    def _classes(self) -> pd.Index:
        return class_labels(self._design.formula)

    @cached_property
    def _coefficients(self) -> ClassCoefficients:
        return ClassCoefficients(self._design, self._settings, self._state)

    @cached_property
    def _figures(self) -> ClassFigures:
        return ClassFigures(self._design, self._settings, self._state)

    @cached_property
    def _reference(self) -> ClassReference:
        kind = PooledClassReference if self._design.formula.had_gaps else ClassReference
        return kind(self._design, self._settings, self._state, self._runner)

    @cached_property
    def _estimates(self) -> ClassEstimates:
        reference, coding = self._reference, self._coefficients.coding
        if isinstance(reference, PooledClassReference):
            return PooledClassEstimates(reference, coding, self._kept())
        return ClassEstimates(reference, coding, self._kept())

    @cached_property
    def _default_draws(self) -> ClassDraws:  # type: ignore[override]
        return ClassDraws(self._reference)

    @property
    def _total_edf(self) -> float:
        return float(self._state.edf.sum() + len(self._law.intercepts))

    @property
    def _level(self) -> Floats:
        """What the terms' functions lack of the log odds that `params` give."""
        if self._law.is_ordered:
            return -self._coefficients.plain[0, 0]
        return np.array(self._law.intercepts)

    def _null_mean(self) -> Floats:
        design = self._design
        counts = np.bincount(design.y.astype(np.intp), design.weights)
        return np.tile(counts / counts.sum(), (self.nobs, 1))

    def _plain_model(self) -> dict[str, Any]:
        return plain_model(self._design, self._family, self._state, self._needed())

    def _rows(self, data: Any, unseen: str, others: bool = False) -> Rows:
        design, needed = self._design, self._needed()
        if data is None:
            return design.rows()
        return read_rows(design.formula, data, needed, others=others, unseen=unseen)

    def _functions_at(self, rows: Rows) -> Floats:
        """The sums of the terms' functions, at the complete rows."""
        times = partial(self._state.basis.times, coefficients=self._state.fit.beta)
        with single_threaded_blas():
            return over_levels(times, rows, self._design)

    def _predict_terms(self, rows: Rows) -> pd.DataFrame:
        state, labels = self._state, ["Intercept", *self._labels]

        def parts(x: Floats) -> Floats:
            level = self._level + state.centres @ state.fit.beta
            terms = (state.term(j, x) for j in range(len(labels) - 1))
            each = np.stack([np.tile(level, (len(x), 1)), *terms], axis=2)
            return self._law.log_odds.T @ each

        values = rows.spread(over_levels(parts, rows, self._design))
        columns = pd.MultiIndex.from_product([self._outcomes(False), labels])
        table = pd.DataFrame(values.reshape(-1, len(columns)), rows.index, columns)
        return table.droplevel(0, axis=1) if self._law.is_ordered else table

    def _outcomes(self, of_mean: bool) -> pd.Index:
        """The classes, or those that name the log odds."""
        if of_mean or not self._law.is_ordered:
            return self._classes[0 if of_mean else 1 :]
        return pd.Index([self._classes.name])

    def _tabled(
        self, band: Band, index: pd.Index | None, of_mean: bool
    ) -> pd.DataFrame:
        if self._law.is_ordered and not of_mean:
            return super()._tabled(band, index, of_mean)
        outcomes = self._outcomes(of_mean)
        if index is None:
            return band.table(outcomes)
        shape, rows = (len(index), len(outcomes)), index.repeat(len(outcomes))
        levels = [rows.get_level_values(k) for k in range(index.nlevels)]
        levels.append(outcomes[np.tile(np.arange(len(outcomes)), len(index))])
        band = Band(*(np.broadcast_to(part, shape) for part in band))
        return band.table(pd.MultiIndex.from_arrays(levels))

    def _mean_slope(
        self, slopes: Comparison, rates: Floats, weights: Floats, alpha: float
    ) -> Band:
        groups = np.zeros(len(rates), dtype=np.intp)
        return self._default_draws.mean_comparison_band(slopes, groups, weights, alpha)

    def _fit_facts(self) -> list[Fact]:
        return fit_facts(self, self._design, self._family)

    def _facts(self) -> list[Fact]:
        facts = selection_facts(self._coefficients, self._total_edf)
        return [("Classes", len(self._classes)), *facts]

    def _notes(self) -> list[str]:
        design, levels = self._design, self._design.formula.response.levels
        weights = None if design.weight_type == "sampling" else design.weights
        name, counts = self._classes.name, np.bincount(design.y.astype(int), weights)
        notes = [f"Odds are of each class of {name} against {levels[0]!r}."]
        if self._law.is_ordered:
            notes = [
                f"The classes rise from {levels[0]!r} to {levels[-1]!r}, and an odds "
                "ratio over 1 favours the higher. A cut point a|b is the baseline odds "
                "of a or lower."
            ]
        if len(few := np.flatnonzero(counts < FEW_ROWS)):
            rare = listing(f"{levels[k]!r} ({counts[k]:.3g})" for k in few)
            notes.append(
                f"Few rows of {name} are {rare}, so little is known of those classes. "
                "Consider merging each with another."
            )
        doubts = fit_notes(design, self._settings, self._state, self._mu)
        return [*notes, *redundancy_notes(design), *doubts]

    def _assumption_note(self) -> str:
        if not self._law.is_ordered or len(self._classes) < 3:
            return ""
        pvalues = self.proportional_odds()["pvalue"][:-1]
        pvalues = pvalues[self._state.terms < self._design.formula.written]
        changing = pvalues.index[pvalues * len(pvalues) < NOTABLE]
        return (
            f"Odds do not look proportional for {listing(changing)}, so the effect "
            "shown is an average over the cut points. See proportional_odds(), and try "
            'family="multinomial".'
        ) * bool(len(changing))

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {
            "response": self._plot_response,
            "components": partial(self._figures.components, None),
            "coefficients": self._plot_coefficients,
            "path": partial(self._figures.of(0).path, self.path, self.tuning),
        }

    def _plot_response(
        self,
        terms: Sequence[str] | None = None,
        at: Mapping[Any, Any] | None = None,
        points: int = 200,
    ) -> Figure:
        given = {} if at is None else self._setting(at, "at")
        return self._figures.probabilities(terms, given, points)
