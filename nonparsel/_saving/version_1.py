"""From format version 1 to version 2.

Version 1 left some of its meaning in the code. That code and its constants are frozen
here, and must not follow the package's own.
"""

import re
from typing import Any

import numpy as np

from .._runtime.arrays import Ints
from .codec import Record

# Each family's record, and what it calls its shape.
FAMILIES = {
    "gaussian": ("Gaussian", None),
    "binomial": ("Binomial", None),
    "poisson": ("Poisson", None),
    "gamma": ("Gamma", None),
    "inverse Gaussian": ("InverseGaussian", None),
    "negative binomial": ("NegativeBinomial", "alpha"),
    "Tweedie": ("Tweedie", "var_power"),
}


def _family(family: Record) -> None:
    family.name, shape = FAMILIES[family.fields.pop("name")]
    value = family.fields.pop("shape")
    if shape is not None:
        family.fields |= {shape: value, "estimated": False}


def _variable(variable: Record) -> None:
    code = variable.fields["code"]
    lag = re.search(r"\.(shift|diff|pct_change|rolling|ewm)\(", code)
    depends = "neighbours" if lag else "untested" if code else "row"
    variable.fields |= {"depends": depends, "digest": ""}


def _formula(formula: Record) -> None:
    formula.fields |= {"trials": None, "inputs": (), "constants": {}}
    formula.fields |= {"random": (), "groups": None, "time": None}
    formula.fields["geometry"] = None


def _design(design: Record) -> None:
    design.fields |= {"gaps": (), "weight_type": None, "groups": None, "time": None}


def _margin(margin: Record) -> None:
    margin.fields["reach"] = 0.1


def _cosso_state(state: Record) -> None:
    fields = state.fields
    components, variables = fields["basis"].fields["components"], fields.pop("cramped")
    fields["too_small"] = tuple(
        j
        for j, (margin, *others) in enumerate(c.fields["margins"] for c in components)
        if not others
        and margin.fields["kind"] in ("smooth", "periodic")
        and margin.fields["variable"] in variables
    )
    fields["averaged_in"], fields["pooled"] = fields.pop("partner"), None
    fields["unproven"], fields["ceiling"], fields["mixed"] = (), np.inf, None
    fields["spread"] = None
    fields["needed"] = np.full(len(components), np.log(max(len(components), 20)))


def _basis(basis: Record) -> None:
    basis.fields["owners"] = np.arange(len(basis.fields["components"]))


def _rodeo_state(state: Record) -> None:
    ends = np.array([0.0, 1.0])
    scale = Record("KernelScale", {"name": "range", "knots": ends, "positions": ends})
    count = len(state.fields["data"].fields["levels"])
    for choice in ("prefit", "choice"):
        state.fields[choice].fields["scales"] = (scale,) * count


def _rodeo_rule(rule: Record) -> None:
    rule.fields["shared"] = 0.0


def _smoother(smoother: Record) -> None:
    smoother.fields["groups"] = None


def _selection(selection: Record) -> None:
    ranked = selection.fields.pop("ranked")
    selection.fields["scales"] = tuple("rank" if flag else "range" for flag in ranked)


def _lagr(result: Record) -> None:
    """A Gaussian criterion lacked the constant of its likelihood."""
    design, settings, state = (
        result.fields[name].fields for name in ("design", "settings", "state")
    )
    settings["areas"] = state["pilot"] = None
    if settings["family"].name != "Gaussian" or state["search"] is None:
        return
    weights = design["weights"]
    if settings["standardize"]:
        weights = weights / weights.mean()
    for trial in state["search"].fields["trials"]:
        trial.fields["criterion"] += float(np.log(2 * np.pi / weights).sum())


def _bootstrap(bootstrap: Record) -> None:
    fit, plan = bootstrap.fields["fit"], bootstrap.fields.pop("plan")
    bandwidth = plan.fields.pop("bandwidth")
    options: Record | None = None
    if fit.name == "LAGRResults":
        factors = {"widening": 1.25, "undersmoothing": 3.0, "most_leverage": 0.9}
        factors |= {
            "deletion": 1.0,
            "lending": 0.5,
            "flatness": 1.0,
            "fewest_events": 0,
        }
        factors["exact_leverage"] = 2.0
        options = Record("LAGRBootstrapOptions", {"bandwidth": bandwidth, **factors})
    elif fit.name != "COSSOResults":
        factors = {"narrowing": 0.85, "noise_widening": 2.0}
        options = Record("KernelBootstrapOptions", factors)
    plan.fields["options"] = options
    order = _row_order(**fit.fields["design"].fields)
    weights = {"plan": plan, "order": order, "units": None}
    bootstrap.fields["weights"] = Record("RowWeights", weights)
    bootstrap.fields["fit"] = Record("Subject", {"result": fit})


def _row_order(formula: Record, y: Any, x: Any, **design: Any) -> Ints:
    """The order in which the rows were dealt their random weights."""
    names = [variable.fields["name"] for variable in formula.fields["variables"]]
    by_name = sorted(range(len(names)), key=names.__getitem__)
    columns = [design["weights"], design["offset"], *(x[:, j] for j in by_name)]
    shares = np.random.default_rng(0).uniform(1, 2, len(columns))
    mixture = np.zeros(len(y))
    for share, column in zip(shares, columns, strict=True):
        if span := np.ptp(column):
            mixture += (column - column.min()) * (share / span)
    return np.lexsort([mixture, y])


UPGRADES = {
    "BootstrapResults": _bootstrap,
    "COSSOBasis": _basis,
    "COSSOMargin": _margin,
    "COSSOState": _cosso_state,
    "Design": _design,
    "Family": _family,
    "Formula": _formula,
    "LAGRBootstrapResults": _bootstrap,
    "RodeoRule": _rodeo_rule,
    "RodeoState": _rodeo_state,
    "Selection": _selection,
    "Smoother": _smoother,
    "LAGRResults": _lagr,
    "Variable": _variable,
}
