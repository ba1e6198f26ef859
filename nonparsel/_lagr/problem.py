"""From a design and the user's settings to what the estimator takes, and back."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.lagr import WindowFits
from .._families import Family, Response
from .._formula import Design, linear_terms
from .._rows import Structure, is_dependent
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import Runner
from .._runtime.stored import stored
from .geography import Areas
from .local.bandwidth import (
    BandwidthSearch,
    Trial,
    df_cost,
    score_fits,
    search_bandwidth,
)
from .local.dependence import ErrorCovariance
from .local.estimator import LocalModel, Sample, fit_locations, kept_groups
from .local.neighbours import Bandwidth, Neighbours
from .multiscale.estimator import MultiscaleState
from .space import Space, distinct

MULTISCALE = "multiscale"

stored("LAGRWindowFits")(WindowFits)


@stored("LAGRSettings")
@dataclass(frozen=True)
class LAGRSettings:
    """The checked options of `LAGR`; ``keep`` holds positions of terms.

    ``areas`` are the data's polygons, which only the maps use.
    """

    family: Family
    bandwidth: float | str | None
    bandwidth_type: str
    kernel: str
    degree: int
    select: bool
    gamma: float
    criterion: str
    metric: str
    standardize: bool
    keep: tuple[int, ...]
    seed: int
    areas: Areas | None = None


@stored("LAGRState")
@dataclass(frozen=True, eq=False)
class LAGRState:
    """A fit at each distinct location, in scaled units. Row i is at places[i].

    Dependent rows have a ``pilot``, a multiscale fit by generalised least squares. It
    estimates their covariance, and a term that it drops is left out of every window.
    """

    bandwidth: Bandwidth
    fits: WindowFits
    places: Ints
    leverage: Floats
    search: BandwidthSearch | None
    pilot: MultiscaleState | None = None


class LAGRProblem:
    """The estimator's arguments. They follow from the design, so none is stored.

    Covariates are centred, if there is an intercept and they are not ``uncentred``.
    They are divided by their spread if the settings standardise.
    """

    def __init__(
        self,
        design: Design,
        settings: LAGRSettings,
        uncentred: Bools | None = None,
        pilot: MultiscaleState | None = None,
    ) -> None:
        formula, family = design.formula, settings.family
        self.formula, self.settings, self.pilot = formula, settings, pilot
        self.structure = Structure.of(design) if is_dependent(design) else None
        self.modifiers = design.x[:, formula.modifiers]
        self.space = Space.of(self.modifiers, settings.metric)

        terms, first = linear_terms(formula, design.x), int(formula.intercept)
        self.names = ("Intercept",) * first + terms.names
        x = self.covariates(design.x)
        self.centre, self.spread = np.zeros(x.shape[1]), np.ones(x.shape[1])
        if formula.intercept:
            constant = np.ptp(x, axis=0) == 0
            self.centre[1:] = np.where(constant, x[0], x.mean(axis=0))[1:]
        if settings.standardize:
            spread = np.sqrt(np.mean((x - self.centre) ** 2, axis=0))
            self.spread = np.where(spread > 0, spread, 1.0)
        if uncentred is not None:
            self.centre[uncentred] = 0

        weights = design.weights
        if family.has_dispersion and settings.standardize:
            weights = weights / weights.mean()
        self.sample = Sample(self.scaled(x), design.y, weights, design.offset)
        penalised = [
            settings.select and j not in settings.keep
            for j in range(len(formula.terms))
        ]
        self.model = LocalModel(
            family,
            starts=(0,) * first + tuple((terms.starts + first).tolist()),
            penalised=(False,) * first + tuple(penalised),
            intercept=formula.intercept,
            degree=settings.degree,
            gamma=settings.gamma,
            criterion=settings.criterion,
            standardize=settings.standardize,
            overdispersed=family.dispersion_range(Response.of(design)) == (1, np.inf),
        )
        self.excluded = np.zeros(len(self.names), dtype=bool)
        if pilot is not None:
            present = kept_groups(self.model, pilot.surfaces.T).any(axis=0)
            dropped = ~present & np.array(self.model.penalised)
            self.excluded = np.repeat(dropped, np.diff(self.model.starts))
            self.sample.x[:, self.excluded] = 0

    @cached_property
    def errors(self) -> ErrorCovariance | None:
        if self.pilot is None or self.structure is None:
            return None
        sample, family = self.sample, self.settings.family
        level = family.start(sample.response, sample.weights, sample.offset)
        weights = (
            sample.weights * family.working(sample.response, level + sample.offset)[0]
        )
        assert self.pilot.covariance is not None
        return ErrorCovariance(
            self.structure.dependence, self.pilot.covariance, weights
        )

    @cached_property
    def points(self) -> Floats:
        return self.space.points(self.modifiers)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.points, self.space.sphere)

    @property
    def parameters(self) -> int:
        """The number of coefficients in a window."""
        return len(self.names) * (1 + self.model.degree * self.modifiers.shape[1])

    def covariates(self, x: Floats) -> Floats:
        """A column for each of ``names``, from the formula's variables."""
        ones = np.ones((len(x), int(self.formula.intercept)))
        return np.hstack([ones, linear_terms(self.formula, x).matrix])

    def scaled(self, covariates: Floats) -> Floats:
        return np.ascontiguousarray((covariates - self.centre) / self.spread)

    def in_user_units(self, coefficients: Floats) -> Floats:
        """Coefficients of the scaled covariates as those of the covariates."""
        unscaled = coefficients / self.spread
        unscaled[..., 0] -= unscaled @ self.centre
        return unscaled

    def search(self, runner: Runner) -> BandwidthSearch:
        settings = self.settings
        return search_bandwidth(
            self.sample,
            self.model,
            self.neighbours,
            settings.bandwidth_type,
            settings.kernel,
            settings.seed,
            runner,
            self.errors,
        )

    def fit(self, runner: Runner) -> LAGRState:
        """Find the bandwidth if none was given, and fit at every row's location."""
        search, value = None, self.settings.bandwidth
        assert not isinstance(value, str)
        if value is None:
            search = self.search(runner)
            value = search.best
        bandwidth = Bandwidth(self.settings.bandwidth_type, value, self.settings.kernel)
        centres, places = distinct(self.neighbours.points)
        fits, leverage = fit_locations(
            self.sample, self.model, self.neighbours, bandwidth, centres, runner
        )
        return LAGRState(bandwidth, fits, places, leverage, search, self.pilot)

    def score(self, state: LAGRState, model: LocalModel | None = None) -> Trial:
        sample, model, bandwidth = self.sample, model or self.model, state.bandwidth
        fits, places = state.fits, state.places
        cost = df_cost(
            self.errors, sample, model, self.neighbours, bandwidth, fits, places
        )
        return score_fits(
            sample, model, bandwidth.value, fits, places, state.leverage, cost
        )

    def least_radius(self, centres: Floats) -> Floats:
        """The fixed radius that each centre's window must exceed."""
        rows = self.parameters + 1
        return self.neighbours.least_radius(centres, rows, self.settings.kernel)

    def locate(self, modifiers: Floats) -> tuple[Floats, Ints]:
        """The distinct centres at which these rows are fitted, and each row's."""
        if self.settings.bandwidth_type != "distance":
            modifiers = self.space.confined(modifiers, self.modifiers)
        return distinct(self.space.points(modifiers))

    def coefficients_at(
        self, state: LAGRState, modifiers: Floats, runner: Runner
    ) -> tuple[Floats, bool]:
        """Scaled coefficients at any locations, and whether every fit converged.

        They are NaN where a fixed radius holds too few rows.
        """
        bandwidth, fixed = state.bandwidth, state.bandwidth.kind == "distance"
        centres, places = self.locate(modifiers)
        coefficients = np.full((len(centres), len(self.names)), np.nan)
        converged = np.ones(len(centres), dtype=bool)
        pending = np.arange(len(centres))
        if fixed:
            pending = pending[self.least_radius(centres) < bandwidth.value]

        # A term that is in at no fitted location stays out, so that prediction never
        # needs it: a window that would take it is fitted again without it.
        dropped = ~kept_groups(self.model, state.fits.coefficients[:, :, 0]).any(axis=0)
        out = np.repeat(dropped, np.diff(self.model.starts))
        out[0] &= not self.model.intercept
        without = dataclasses.replace(self.sample, x=self.sample.x * ~out)
        for sample in (self.sample, without):
            if len(pending):
                fits, _ = fit_locations(
                    sample,
                    self.model,
                    self.neighbours,
                    bandwidth,
                    centres[pending],
                    runner,
                )
                coefficients[pending] = fits.coefficients[:, :, 0]
                converged[pending] = fits.converged
                pending = pending[fits.coefficients[:, out, 0].any(axis=1)]
        return coefficients[places], bool(converged.all())
