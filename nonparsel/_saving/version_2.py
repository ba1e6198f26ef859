"""From format version 2 to version 3."""

import numpy as np

from .codec import Record


def _random_term(term: Record) -> None:
    term.fields["levels"] = ()


def _design(design: Record) -> None:
    """A censored time had a minus sign, as -0.0 does."""
    fields = design.fields
    fields |= {"event": None, "entry": None, "stratum": None}
    if fields["formula"].fields["response"].fields["kind"] == "survival":
        fields |= {"y": np.abs(fields["y"]), "event": ~np.signbit(fields["y"])}


def _formula(formula: Record) -> None:
    formula.fields |= {"imputation": None, "strata": ()}


def _variable(variable: Record) -> None:
    variable.fields["has_gap_level"] = False
    variable.fields["constraint"] = ()
    variable.fields["basis"] = None


def _term(term: Record) -> None:
    term.fields["surface"] = None


def _grid(grid: Record) -> None:
    grid.fields |= {"flag": None, "gap_nodes": 0}


def _component(component: Record) -> None:
    component.fields["mixing"] = None


def _cosso(result: Record) -> None:
    """A term that needed no evidence, and was not in ``keep``, was a confounder."""
    settings, state = (result.fields[name].fields for name in ("settings", "state"))
    needed, held = state.pop("needed"), []
    if needed is not None and settings["penalty"] is None:
        held = np.setdiff1d(
            np.flatnonzero(np.isneginf(needed)), settings["keep"]
        ).tolist()
    state |= {"odds": None, "doubt": None, "confounders": tuple(held)}
    state["contradicted"] = ()
    state["ranges"] = ()
    state["noise_ratios"] = None
    settings["cov_type"] = "robust"


def _plan(plan: Record) -> None:
    plan.fields["is_centred"] = False


def _mixed(mixed: Record) -> None:
    mixed.fields["laplace_dispersion"] = mixed.fields.pop("tilted")


UPGRADES = {
    "COSSOComponent": _component,
    "COSSOGrid": _grid,
    "COSSOResults": _cosso,
    "COSSOMixed": _mixed,
    "Design": _design,
    "Formula": _formula,
    "Plan": _plan,
    "RandomTerm": _random_term,
    "Term": _term,
    "Variable": _variable,
}
