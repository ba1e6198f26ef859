"""The result of a COSSO fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._base.diagnostics.redundancy import redundancy_notes
from ..._base.effects.curves import Limits, effect_rows
from ..._base.effects.plotting import banded
from ..._base.results.results import Results
from ..._formula import Design, Rows
from ..._formula.constraints import constrained_terms
from ..._inference import Draws, Plan, RowWeights
from ..._reporting import Fact
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner, single_threaded_blas
from ..._runtime.stored import stored
from ..ceiling import CEILING, excess
from ..dependence.checks import dependence_notes, laplace_doubt
from ..export.exporting import Exporting
from ..export.model import plain_model
from ..inference.bootstrap import COSSOResampler
from ..inference.dependent_bootstrap import MixedResampler
from ..inference.functions import MOST_DRAWS
from ..inference.pooled import PooledReference
from ..inference.reference import Reference
from ..robust import as_least_squares
from ..state import COSSOSettings, COSSOState
from .coefficients import Coefficients
from .estimates import Estimates
from .gaps import PooledEstimates
from .notes import fit_notes
from .plots import Figures
from .predictor import LinearPredictor
from .random_effects import GroupsAndTime
from .summary import selection_facts
from .survival import NotSurvival, Survival
from .term_report import TermReport

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("COSSOResults")
class COSSOResults(TermReport, Exporting, Results[COSSOSettings, COSSOState]):
    """A fitted `COSSO`.

    ``table`` has, for each term: ``selected``; ``effect``, the term's standard
    deviation over the rows, on the scale of the linear predictor; ``edf``;
    ``order``, its place of entry on the path; ``shape``, which is "straight", "curved",
    "surface" or "levels"; and the ``scale`` on which a curve is smooth, which is
    "range", "quantiles" or "ranks", or else "fixed" or "distance". ``probability`` is
    the posterior probability that the term matters. It is NaN for a term that had to be
    kept, and under the paper's estimators.

    ``plot`` draws ``"components"`` (``terms=[...]`` picks them), ``"path"``,
    ``"diagnostics"`` or ``"coefficients"``, a forest plot of `coefficient_table`. With
    random effects it also draws ``"random"``: each group's effects, in order. A Cox
    model has ``"survival"``, for thirds by risk or for the rows of ``at``, and
    ``"hazards"``, which shows each term's effect over time.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> result = fit("ozone ~ s(temperature) + s(wind)", data=datasets.load_ozone())
    >>> result.table["selected"].to_dict()
    {'s(temperature)': True, 's(wind)': False}
    >>> result.predict({"temperature": [50, 90]}).round().tolist()
    [6.0, 26.0]
    """

    @property
    def random_effects(self) -> pd.DataFrame:
        """How far each group is predicted to lie from the population.

        It has a row for each group and a column for each effect, on the scale of the
        linear predictor. With several groupings, the index starts with their names.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> sleep = datasets.load_sleep()
        >>> result = fit("reaction ~ days + (1 + days | subject)", sleep)
        >>> result.random_effects.loc[308].round().to_dict()
        {'Intercept': 2.0, 'days': 9.0}
        """
        return self._dependence.random_effects()

    @property
    def variance_components(self) -> pd.Series:
        """The standard deviations of the random effects, and their correlations.

        The standard deviation of the residuals follows, in a family that has one. With
        ``groups``, that of the groups' levels is there too.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("reaction ~ days + (1 | subject)", datasets.load_sleep())
        >>> result.variance_components.round().to_dict()
        {'sd(Intercept | subject)': 37.0, 'sd(Residual)': 31.0}
        """
        return self._dependence.variance_components(self.scale)

    @property
    def autocorrelation(self) -> float:
        """The correlation of errors one typical step of ``time`` apart; else NaN."""
        serial = self._state.mixed and self._state.mixed.covariance.serial
        return serial.autocorrelation if serial else np.nan

    def predict_survival(self, newdata: Any = None, times: Any = None) -> pd.DataFrame:
        """The chance that each row survives past each time, under a Cox model.

        Parameters
        ----------
        newdata : DataFrame, optional
            As for `predict`, with any strata. By default, the rows of the fit.
        times : number or list of numbers, optional
            In the units of the response; durations count as days. By default, the
            times of the events. Past the longest follow-up the chance is held, with a
            warning.

        Returns
        -------
        DataFrame
            Rows by times.

        Examples
        --------
        >>> from nonparsel import fit
        >>> rng = np.random.default_rng(0)
        >>> dose = rng.random(500)
        >>> life = rng.exponential(np.exp(dose))
        >>> data = {"dose": dose, "time": life.clip(max=3), "died": life < 3}
        >>> result = fit("Surv(time, died) ~ dose", data)
        >>> result.predict_survival({"dose": [0, 1]}, times=[1, 2]).round(1)
        time  1.0  2.0
        0     0.4  0.1
        1     0.7  0.4
        """
        return self._cox("predict_survival").curves(self.predict, newdata, times)

    def survival_interval(
        self, newdata: Any, times: Any, alpha: float = 0.05
    ) -> pd.DataFrame:
        """`predict_survival`, with pointwise confidence limits.

        They are made on the log-log scale, and allow for the baseline hazard and for
        the terms, dropped ones included. They are NaN before a stratum's first event.

        Parameters
        ----------
        newdata : DataFrame or None
            As for `predict`, with any strata. None stands for the rows of the fit.
        times : number or list of numbers
            As for `predict_survival`.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``lower`` and ``upper``, by row and then by time.
            The index repeats each row's label.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> pbc = datasets.load_pbc()
        >>> result = fit('Surv(days, outcome == "died") ~ age + strata(sex)', pbc)
        >>> patient = {"age": [50], "sex": ["f"]}
        >>> result.survival_interval(patient, [1825, 3650]).round(2)
             time  estimate  lower  upper
        0  1825.0      0.74   0.68   0.78
        0  3650.0      0.47   0.38   0.55
        """
        cox = self._cox("survival_interval")
        return cox.interval(self.predict, self._reference, newdata, times, alpha)

    @property
    def concordance(self) -> float:
        """Of two fitted rows, how often a Cox model ranks the earlier failure riskier.

        This is Harrell's C. It is 0.5 for a guess and 1 for a perfect order. An event
        is compared with the rows then at risk, in its own stratum.
        """
        return self._cox("concordance").concordance()

    def proportional_hazards(self) -> pd.DataFrame:
        """Test whether each kept term of a Cox model has the same effect at all times.

        A small p-value says that it does not, so that its hazard ratio is an average
        over follow-up. ``plot("hazards")`` shows how it changes.

        Returns
        -------
        DataFrame
            By term, and then for ``"All terms"``: a chi-square ``statistic``, its
            ``df`` and its ``pvalue``. For lines and factors they are those of R's
            ``cox.zph``. A curve is tested as a whole, on one degree of freedom.

        Examples
        --------
        >>> from nonparsel import fit
        >>> rng = np.random.default_rng(0)
        >>> surgery = rng.random(400) < 0.5
        >>> time = rng.weibull(np.where(surgery, 0.5, 2.0))  # Risky only at first.
        >>> result = fit("Surv(time) ~ surgery", {"time": time, "surgery": surgery},
        ...              keep=True)
        >>> bool(result.proportional_hazards().loc["surgery", "pvalue"] < 0.001)
        True
        """
        return self._cox("proportional_hazards").proportional_hazards()

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._design, self._settings, self._state)

    @cached_property
    def _dependence(self) -> GroupsAndTime:
        return GroupsAndTime(self._design, self._settings, self._state)

    @cached_property
    def _predictor(self) -> LinearPredictor:
        random = self._dependence.random
        return LinearPredictor(self._design, self._settings, self._state, random)

    @cached_property
    def _survival(self) -> Survival | None:
        if not self._family.is_survival:
            return None
        return Survival(self._design, self._settings, self._state, self._predictor)

    def _cox(self, asked: str) -> Survival:
        if self._survival is None:
            raise NotSurvival(
                f"{asked} needs a Cox model, with a response such as Surv(time, event)."
            )
        return self._survival

    @cached_property
    def _reference(self) -> Reference:
        kind = PooledReference if self._design.formula.had_gaps else Reference
        return kind(self._design, self._settings, self._state, self._runner)

    @cached_property
    def _estimates(self) -> Estimates:
        reference, coding = self._reference, self._coefficients.coding
        if isinstance(reference, PooledReference):
            return PooledEstimates(reference, coding, self._kept())
        return Estimates(reference, coding, self._kept())

    @property
    def _total_edf(self) -> float:
        state, intercept = self._state, not self._family.is_survival
        return float(intercept + state.edf.sum()) + (
            state.mixed.edf if state.mixed else 0
        )

    def _linear(self, x: Floats) -> Floats:
        return self._predictor.at(x)

    def _fitted_linear(self) -> Floats:
        return self._predictor.fitted

    def _terms(self, x: Floats) -> dict[str, Floats]:
        fit, labels = self._state.fit, self._design.formula.labels
        level = np.full(len(x), fit.intercept + self._state.centres @ fit.beta)
        terms = {label: self._state.term(j, x) for j, label in enumerate(labels)}
        over = excess(self._design, self._state, x, sum(terms.values(), level))
        return {
            "Intercept": level,
            **terms,
            **self._dependence.random.parts(x),
            # A file of version 2 gives the columns that it gave.
            **({CEILING: -over} if self._state.doubt else {}),
        }

    def _predict_terms(self, rows: Rows) -> pd.DataFrame:
        parts = super()._predict_terms(rows)
        is_unused = CEILING in parts and not parts[CEILING].any()
        return parts.drop(columns=[CEILING] * is_unused)

    def _plain_model(self) -> dict[str, Any]:
        fit = self._design, self._family, self._state
        return plain_model(*fit, self._needed(), self._dependence.random)

    def _more_blocks(self) -> dict[str, pd.DataFrame]:
        return self._dependence.tables(self.scale)

    def _assumption_note(self) -> str:
        return self._survival.note() if self._survival else ""

    def _facts(self) -> list[Fact]:
        own = selection_facts(self._coefficients, self._total_edf)
        return self._dependence.facts() + own

    def _notes(self) -> list[str]:
        mu = self.fittedvalues.to_numpy()
        doubts = fit_notes(self._design, self._settings, self._state, mu)
        return [
            *redundancy_notes(self._design),
            *doubts,
            *dependence_notes(self._design, self._dependence.random),
            *filter(
                None,
                [laplace_doubt(self._design, self._family, self._dependence.random)],
            ),
        ]

    def _needed_for(self, terms: Ints) -> list[int]:
        return self._design.formula.variables_in(terms.tolist())

    def _resampler(self, weights: RowWeights, runner: Runner) -> COSSOResampler:
        kind = COSSOResampler if self._state.mixed is None else MixedResampler
        return kind(*self._proxy, self._state, weights, self._reference)

    def _draws_needed(self) -> int:
        if constrained_terms(self._design.formula):  # Quantiles are never exact.
            return MOST_DRAWS
        with single_threaded_blas():
            return min(max(self._reference.widest() + 1, Plan.draws), MOST_DRAWS)

    def _edf_in(self, variable: int) -> float:
        terms = self._design.formula.terms
        return float(self._state.edf @ [variable in term.variables for term in terms])

    def _needed(self) -> list[int]:
        return list(
            dict.fromkeys([*super()._needed(), *self._dependence.random.variables])
        )

    @property
    def _proxy(self) -> tuple[Design, COSSOSettings]:
        """The problem on which intervals are made."""
        return as_least_squares(self._design, self._settings, self._state)

    def _is_sure_curve(self, moved: Sequence[int]) -> bool:
        terms = self._design.formula.terms
        own = [j for j in self._kept() if set(moved) & set(terms[j].variables)]
        if constrained_terms(self._design.formula):
            return False
        return bool(own) and bool(self._reference.is_sure[own].all())

    def _smoothed(self) -> list[int]:
        formula = self._design.formula
        terms = [t for t in formula.terms if not t.surface]
        pairs = (
            pair for t in terms for pair in zip(t.variables, t.smooth, strict=True)
        )
        return list(
            {
                v: None
                for v, smooth in pairs
                if smooth and not formula.variables[v].basis
            }
        )

    def _effect_tables(
        self, terms: Sequence[str] | None, points: int, limits: Limits, combine: bool
    ) -> list[pd.DataFrame]:
        effects = self._figures.effects(terms, points, limits, combine)
        return [effect_rows(self._design, effect) for effect in effects]

    @property
    def _figures(self) -> Figures:
        fit = self._design, self._family, self._state
        return Figures(*fit, self._kept(), self._predictor)

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        plots: dict[str, Callable[..., Figure]] = {
            "components": partial(self._figures.components, None),
            "path": partial(self._figures.path, self.path, self.tuning),
            "diagnostics": self._plot_diagnostics,
            "coefficients": self._plot_coefficients,
        }
        if self._dependence.random.cells:
            plots["random"] = self._dependence.plot
        return plots | (self._survival.plots(self.predict) if self._survival else {})

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        plots = {"components": banded(self._figures.components, draws)}
        if draws is vars(self).get("_default_draws"):
            plots["coefficients"] = self._plot_coefficients
            if cox := self._survival:
                plots["survival"] = partial(cox.bands, self.predict, self._reference)
        return plots
