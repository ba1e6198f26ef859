"""The LAGR model class."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._base.model import Model, Seed, Weights, read, with_response
from .._base.options import flag, number, one_of, seed
from .._core.lagr import CRITERIA
from .._core.neighbourhood import KERNELS
from .._families import as_family
from .._formula import Design
from .._formula.data.geometry import with_geometry_as_columns
from .._runtime.parallel import Runner
from .checks import (
    check_bandwidth,
    check_design,
    check_events,
    check_family,
    check_multiscale,
    check_windows,
)
from .geography import find_areas, implied_metric
from .local.family_shape import fit_with_shape
from .local.neighbours import BANDWIDTH_TYPES
from .multiscale.surfaces import fit_surfaces
from .problem import MULTISCALE, LAGRProblem, LAGRSettings
from .results.results import LAGRResults
from .space import METRICS


class LAGR(Model[LAGRResults]):
    """Coefficients that vary over space or time, and are zero where they don't matter.

    At each location a kernel-weighted regression is fitted with an adaptive group
    lasso, whose penalty is tuned there: local adaptive grouped regularization [1]_.

    Parameters
    ----------
    formula : str
        Terms, a bar, then the effect modifiers: ``"y ~ x1 + x2 | lon + lat"``. With
        a GeoDataFrame, ``| geometry`` means its centroids.
    data : DataFrame
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "negative-binomial" or "gamma".
    bandwidth : float or "multiscale", optional
        By default one is searched for. "multiscale" gives each coefficient a scale of
        its own, or finds it constant. It fits surfaces and not windows, so it takes no
        `bandwidth_type`, `kernel`, `degree`, `gamma`, `criterion` or `standardize`.
    bandwidth_type : {"share", "neighbors", "distance"}
        Each window's radius makes its kernel weights sum to this share of the rows,
        or reaches this many rows, or is this distance.
    kernel : {"epanechnikov", "bisquare", "gaussian"}
    degree : {1, 0}
        Whether coefficients are linear or constant within a window.
    select : bool
        False fits every term everywhere. With ``degree=0`` that is geographically
        weighted regression.
    gamma : float
        The power, from 0 to 10, by which the penalty favours strong terms.
    criterion : {"aicc", "aic", "bic"}
        Tunes the penalty and the bandwidth. "bic" gives the most zeros.
    metric : {"euclidean", "scaled", "haversine"}, optional
        "scaled" divides each modifier by its standard deviation. "haversine" takes
        longitude and then latitude in degrees, and measures in km. The default is
        "euclidean", or for ``| geometry`` what its reference system implies.
    standardize : bool
        False gives the penalty of [1]_, which depends on the units of the
        covariates and of the map.
    keep : list of str, or True
        Labels or columns of terms that are never penalised. True is all.
    weights : str or array, optional
        Precision weights; for a binomial share, the number of trials.
    weight_type : {"precision", "sampling", "frequency"}, optional
        "sampling" is for survey or other relative weights, whose scale does not matter.
        Under "frequency" a weight of k is k rows.
    groups : str or array, optional
        Rows of one group are dependent. Selection, the bandwidths and the bootstrap
        then take the group as the unit.
    time : str or array, optional
        Errors are serially correlated in this order, within any `groups`.
    missing : {"drop", "impute", "raise"}
        "impute" fills gaps in predictors, and intervals take those values as known.
    rng : int, Generator or None
        Picks the 2,000 locations that score the bandwidth, when there are more.

    References
    ----------
    .. [1] Brooks, W. R. (2015). Local Variable Selection in Varying-Coefficients
       Regression Models. Dissertation, University of Wisconsin-Madison.

    Examples
    --------
    >>> from nonparsel import LAGR, datasets
    >>> boston = datasets.load_boston()
    >>> result = LAGR("medv ~ rm + lstat | lon + lat", boston, bandwidth=0.26).fit()
    >>> result.selected
    ['rm', 'lstat']
    >>> result.params.shape
    (506, 3)
    """

    _design: Design

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        bandwidth: float | str | None = None,
        bandwidth_type: str = "share",
        kernel: str = "epanechnikov",
        degree: int = 1,
        select: bool = True,
        gamma: float = 2,
        criterion: str = "aicc",
        metric: str | None = None,
        standardize: bool = True,
        keep: bool | str | Sequence[str] = (),
        weights: Weights = None,
        weight_type: str | None = None,
        groups: Any = None,
        time: Any = None,
        missing: str = "drop",
        rng: Seed = 0,
    ) -> None:
        kind = one_of("bandwidth_type", bandwidth_type, BANDWIDTH_TYPES)
        bandwidth = check_bandwidth(bandwidth, kind)
        family = check_family(as_family(family), bandwidth == MULTISCALE)
        one_of("metric", metric, (*METRICS, None))
        text, data, geometry = with_geometry_as_columns(
            formula, data, in_degrees=metric == "haversine"
        )
        wide = read(
            text,
            data,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            smooth=False,
            varying=True,
            groups=groups,
            time=time,
        )
        if geometry:
            spec = replace(
                wide.formula, text=" ".join(formula.split()), geometry=geometry
            )
            wide = replace(wide, formula=spec)
        settings = LAGRSettings(
            family=family,
            bandwidth=bandwidth,
            bandwidth_type=kind,
            kernel=one_of("kernel", kernel, KERNELS),
            degree=one_of("degree", degree, (1, 0)),
            select=flag("select", select),
            gamma=number("gamma", gamma, at_least=0, at_most=10),
            criterion=one_of("criterion", criterion, CRITERIA),
            metric=metric or implied_metric(wide.formula),
            standardize=flag("standardize", standardize),
            keep=wide.formula.find_terms(keep, "keep"),
            seed=seed(rng),
        )
        self._design = with_response(wide.narrow(), family)
        check_design(self._design, settings)
        areas = find_areas(data, wide, self._design)
        self._settings = replace(settings, areas=areas)
        self._problem = LAGRProblem(self._design, settings)
        if bandwidth == MULTISCALE:
            check_multiscale(settings)
        else:
            check_windows(self._design, self._problem)
        check_events(self._problem)

    def _fit(self, runner: Runner) -> LAGRResults:
        design, settings = self._design, self._settings
        if settings.bandwidth == MULTISCALE:
            return LAGRResults(design, settings, fit_surfaces(self._problem))
        pilot = fit_surfaces(self._problem) if self._problem.structure else None
        return LAGRResults(design, *fit_with_shape(design, settings, pilot, runner))
