"""The facts, tables and notes of a LAGR summary."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._reporting import Fact
from ..._runtime.arrays import Ints
from ..._runtime.wording import listing
from ..checks import swap_doubt
from ..local.bandwidth import Trial
from ..problem import LAGRProblem, LAGRState

CRITERION_NAMES = {"aicc": "AICc", "aic": "AIC", "bic": "BIC"}
# The local models that a summary names.
MOST_LISTED = 5
# Modifiers whose spreads differ by more than this are probably in unlike units.
UNLIKE = 10


def spreads(params: pd.DataFrame) -> pd.DataFrame:
    """How each coefficient varies over the rows, its zeros included."""
    return pd.DataFrame(
        {
            "zero_share": (params == 0).mean(),
            "mean": params.mean(),
            "sd": params.std(),
            "min": params.min(),
            "median": params.median(),
            "max": params.max(),
        }
    )


def verdicts(params: pd.DataFrame, bandwidths: pd.Series) -> pd.DataFrame:
    """Whether each coefficient is absent, constant or varying, and at what scale."""
    kinds = np.where(np.isfinite(bandwidths), "varying", "constant")
    kinds = np.where((params == 0).all(), "absent", kinds)
    return pd.DataFrame({"kind": kinds, "bandwidth": bandwidths})


def term_table(
    included: pd.DataFrame, coefficients: pd.DataFrame, columns: Sequence[range]
) -> pd.DataFrame:
    """Term j has the rows ``columns[j]`` of ``coefficients``; if one, its figures."""
    sole = [span[0] if len(span) == 1 else -1 for span in columns]
    table = coefficients.reset_index(drop=True).reindex(sole)
    table.index = included.columns
    if "kind" in table:
        kinds = coefficients["kind"].tolist()
        # By the alphabet, "varying" beats "constant", and that beats "absent".
        table["kind"] = [max(kinds[j] for j in span) for span in columns]
    table["zero_share"] = (~included).mean().astype(float)
    table.insert(0, "selected", included.any())
    return table


def local_models(included: pd.DataFrame, most: int) -> tuple[list[str], Ints]:
    """The sets of terms that occur, commonest first, and each row's position there.

    Those after the first ``most`` are counted together.
    """
    patterns, codes, counts = np.unique(
        included.to_numpy(), axis=0, return_inverse=True, return_counts=True
    )
    order = np.argsort(-counts, kind="stable")
    names = [" + ".join(included.columns[p]) or "(no term)" for p in patterns[order]]
    if len(names) > most + 1:
        names[most:] = [f"({len(names) - most:,} others)"]
    return names, np.minimum(np.argsort(order)[codes.ravel()], most)


def commonest(included: pd.DataFrame) -> pd.DataFrame:
    names, codes = local_models(included, MOST_LISTED)
    rows = np.bincount(codes)
    return pd.DataFrame({"rows": rows, "share": rows / len(codes)}, names)


def units(problem: LAGRProblem) -> str:
    """What the one bandwidth is measured in."""
    kinds = {"share": "share of rows", "neighbors": "neighbors"}
    return kinds.get(problem.settings.bandwidth_type) or distance_units(problem)


def distance_units(problem: LAGRProblem) -> str:
    settings, variables = problem.settings, problem.formula.variables
    modifiers = [variables[j] for j in problem.formula.modifiers]
    if settings.metric != "euclidean":
        return "km" if settings.metric == "haversine" else "standard deviations"
    if (geometry := problem.formula.geometry) and geometry.unit:
        return f"{geometry.unit}s".replace("foots", "feet")
    if all(variable.kind != "number" for variable in modifiers):
        return "days"
    return f"units of {listing(variable.name for variable in modifiers)}"


def looks_like_degrees(problem: LAGRProblem) -> bool:
    formula = problem.formula
    names = [formula.variables[j].name.lower() for j in formula.modifiers]
    return (
        len(names) == 2
        and names[0] in ("lon", "long", "lng", "longitude")
        and names[1] in ("lat", "latitude")
        and bool((np.abs(problem.modifiers) <= (360, 90)).all())
    )


def facts(problem: LAGRProblem, state: LAGRState, score: Trial) -> list[Fact]:
    settings, value = problem.settings, state.bandwidth.value
    criterion = CRITERION_NAMES[settings.criterion]
    size = f"{value:,.0f}" if settings.bandwidth_type == "neighbors" else f"{value:.4g}"
    return [
        ("Effective df", score.edf),
        (criterion, score.criterion),
        ("Locations", len(state.fits.radius)),
        ("Bandwidth", f"{size} ({units(problem)})"),
        ("Bandwidth from", f"search by {criterion}" if state.search else "user"),
        ("Kernel", settings.kernel),
        ("Metric", settings.metric),
        ("Local fit", "linear" if settings.degree else "constant"),
        ("Selection", f"local {criterion}" if settings.select else "none"),
    ]


def notes(
    problem: LAGRProblem, state: LAGRState, score: Trial, redundant: list[str]
) -> list[str]:
    """``redundant`` names what is constant or collinear in every window."""
    windows = " ".join([*redundant, _window_note(problem, state)]).strip()
    found = [_search_note(state, score), windows, metric_note(problem)]
    if state.pilot:
        found.append(
            "The criterion allows for the dependence between rows. A multiscale fit "
            "estimated it, and chose the terms that the windows may use."
        )
    if state.search and state.search.locations < len(state.fits.radius):
        found.append(
            f"Bandwidths were compared at {state.search.locations:,} random locations."
        )
    return found


def _search_note(state: LAGRState, score: Trial) -> str:
    search = state.search
    if search is None or not any(trial.admissible for trial in search.trials):
        return (
            ""
            if score.admissible
            else f"The fit spends {score.edf:.0f} degrees of freedom on "
            f"{len(state.places):,} rows, so it follows the noise. Use fewer terms, "
            "degree=0" + (" or more rows." if search else " or a wider bandwidth.")
        )
    return {
        "widest": "The best bandwidth is at the edge of the search, the widest: there "
        "is little sign of local structure, and one global model may do.",
        "narrowest": "The best bandwidth is at the edge of the search, the narrowest "
        "that the rows can support: the coefficients may vary on a finer scale.",
        "": "",
    }[search.edge]


def _window_note(problem: LAGRProblem, state: LAGRState) -> str:
    fits = state.fits
    kinds = (
        (
            fits.aliased & (not problem.excluded.any()),
            "a column is constant or collinear (a constant one gets 0)",
        ),
        (
            fits.flattened,
            "a covariate varies in too small a part to show how its coefficient "
            "changes, so that coefficient is locally constant",
        ),
        (
            fits.separated,
            "the likelihood has no maximum (all-zero counts, or separation), so half "
            "an event was added",
        ),
        (fits.thin, "the rows are barely more than the coefficients"),
    )
    return " ".join(
        f"In {flags.sum():,} of {len(flags):,} windows {cause}."
        for flags, cause in kinds
        if flags.any()
    )


def metric_note(problem: LAGRProblem) -> str:
    if problem.formula.geometry:
        return ""
    if problem.settings.metric == "haversine":
        variables = [problem.formula.variables[j] for j in problem.formula.modifiers]
        return swap_doubt([v.name for v in variables], problem.modifiers)
    if problem.settings.metric != "euclidean":
        return ""
    if looks_like_degrees(problem):
        return 'Distances are in degrees. For true distances pass metric="haversine".'
    sizes = problem.modifiers.std(axis=0)
    if not sizes.max() > UNLIKE * sizes.min() > 0:
        return ""
    widest = problem.formula.variables[problem.formula.modifiers[sizes.argmax()]]
    return (
        f"{widest.name} spreads so much more than another modifier that it sets the "
        'distances. If their units differ, pass metric="scaled".'
    )
