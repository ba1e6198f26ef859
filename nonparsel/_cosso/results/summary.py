"""The blocks of COSSO's summary, and the words that explain them."""

import numpy as np
import pandas as pd

from ..._families import Family
from ..._formula import Formula
from ..._reporting import Fact
from ..._reporting.summary import MOST_ROWS
from ..._runtime.arrays import Ints
from ..state import BY_PENALTY
from .part import Part

# Up to so many dropped terms are listed. Of more, only those with a p-value this small.
MOST_DROPPED, NOTABLE = 10, 0.01
SCALES = {
    "range": "range, its own units with any long gaps shortened",
    "quantiles": "quantiles, with its skew evened out",
    "ranks": "ranks, which allow steps",
    "fixed": "fixed, the basis that the formula gives",
    "distance": "distance, alike in every direction, with a correlation of about 0.5 "
    "at the surface's range",
}
PENALTIES = {"onestep": "Limit on model size (M)", "exact": "Weight of the penalty"}
LINK_SCALES = {"logit": "in log odds"}


def summary_blocks(
    terms: pd.DataFrame, coefficients: pd.DataFrame, owners: Ints
) -> dict[str, pd.DataFrame]:
    """From the table of terms, and that of the coefficients to show with their terms.

    ``terms`` has a column ``pvalue`` where the tests were run.
    """
    tested, kept = ["pvalue"] * ("pvalue" in terms), terms["selected"].to_numpy()
    counts = np.bincount(owners[owners >= 0], minlength=len(terms))
    is_learned = terms["probability"].notna().any()
    sure = ["probability"] * bool(is_learned) + tested
    # Where the levels would flood the block, the factors with the most get a row each.
    wide, rows = np.zeros(len(terms), dtype=bool), len(owners)
    for j in np.argsort(-counts, kind="stable").tolist():
        if rows <= MOST_ROWS or counts[j] <= 1:
            break
        wide[j], rows = True, rows - int(counts[j])
    coefficients = _with_terms(coefficients, owners, terms, counts, sure)
    owners = coefficients.pop("owner").to_numpy()
    shown = np.flatnonzero(~np.append(wide, False)[owners])
    if len(shown) > MOST_ROWS:
        sizes = np.append(terms["effect"].to_numpy(), np.inf)[owners[shown]]
        shown = shown[np.argsort(-sizes, kind="stable")]
    dropped = terms.loc[~kept, sure]
    if len(dropped) > MOST_DROPPED and tested:
        dropped = dropped[dropped["pvalue"] < NOTABLE].sort_values("pvalue")
    sized = ["edf", "effect", *sure]
    blocks = {
        "Coefficients": coefficients.iloc[shown],
        "Factors": terms.assign(coefficients=counts).loc[
            wide, ["coefficients", *sized]
        ],
        "Curves": terms.loc[kept & (counts == 0), ["shape", "scale", *sized]],
        "Dropped": dropped.iloc[: MOST_DROPPED * len(tested)],
    }
    for name in ("Factors", "Curves"):
        blocks[name] = blocks[name].sort_values(
            "effect", ascending=False, kind="stable"
        )
    return {name: block for name, block in blocks.items() if len(block)}


def _with_terms(
    coefficients: pd.DataFrame,
    owners: Ints,
    terms: pd.DataFrame,
    counts: Ints,
    sure: list[str],
) -> pd.DataFrame:
    """A term of several coefficients has a row of its own, above them."""
    table = coefficients.assign(owner=owners)
    if "probability" in sure:
        single = np.append(terms["probability"].where(counts == 1), np.nan)
        place = len(coefficients.columns.difference(["pvalue"]))
        table.insert(place, "probability", single[owners])
    several = np.flatnonzero(counts > 1)
    if not sure or not len(several):
        return table
    whole = terms.iloc[several][sure].assign(owner=several)
    both = pd.concat([whole, table])[table.columns.union(sure, sort=False)]
    return both.sort_values("owner", kind="stable")


def between(groups: str) -> str:
    return f"sd(between {groups})"


def legend(
    blocks: dict[str, pd.DataFrame], formula: Formula, family: Family
) -> list[str]:
    """What the columns that are printed mean."""
    notes, columns = [], {name for block in blocks.values() for name in block}
    if "effect" in columns:
        units = LINK_SCALES.get(
            family.link, f"in units of {family.linear_name(formula.response.name)}"
        )
        notes.append(
            f"effect is how much a term varies: its standard deviation, {units}. edf "
            "is the degrees of freedom that it uses, about 1 for a line."
        )
    if "Curves" in blocks:
        used = [v for k, v in SCALES.items() if k in set(blocks["Curves"]["scale"])]
        notes += [f"scale is what the curve is smooth in: {'; '.join(used)}."] * bool(
            used
        )
    variation = blocks["Variation"].index if "Variation" in blocks else []
    if any(" | " in name for name in variation):
        notes.append(
            "sd(a | g) is the standard deviation of a from one group of g to another."
        )
    if formula.groups and between(formula.groups.name) in variation:
        notes.append(
            f"{between(formula.groups.name)} is the part of the errors that a group's "
            "rows share. It is no random effect: predictions are for all groups."
        )
    if "Factors" in blocks:
        notes.append("coefficient_table() has the levels of the factors.")
    if family.ratio_name and family.has_intercept and not family.is_survival:
        notes.append("The intercept is the baseline that the ratios multiply.")
    if "probability" in columns:
        notes.append(
            "probability is the chance that a term matters, under the learned prior."
        )
    if "pvalue" in columns:
        notes.append("A p-value tests its own row, given all terms, kept or dropped.")
    return notes


def selection_facts(part: Part, total_edf: float) -> list[Fact]:
    state, settings = part.state, part.settings
    tuned = {
        "cv": f"{settings.folds}-fold CV",
        "gcv": "GCV",
        "reml": "REML",
        "posterior": "learned prior",
    }
    estimator = state.estimator if state.averaged_in is None else "blend"
    if settings.estimator != estimator:
        estimator += " (auto)"
    by = tuned[state.criterion] if settings.penalty is None else "the user"
    facts: list[Fact] = [
        ("Total edf", total_edf),
        ("Terms kept", f"{len(part.kept):,} of {len(state.edf):,}"),
        ("Estimator", estimator),
        ("Tuned by", by),
    ]
    if state.estimator in BY_PENALTY:
        facts.append((PENALTIES[state.estimator], float(state.penalty)))
    for j, length in state.ranges:
        term = part.design.formula.terms[j]
        units = ", km" if term.surface and term.surface.on_sphere else ""
        facts.append((f"Range of {term.label}{units}", length))
    return facts + [(f"CV error, {name}", error) for name, error in state.errors]
