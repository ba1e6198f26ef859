"""The options that FBIS, MEKRO and IFBIS share, checked."""

from typing import Any

from ..._base import options as check
from ..._base.model import Seed
from .expansion import SMALLEST_BANDWIDTH
from .fbis import FBISSettings
from .ifbis import IFBISSettings
from .mekro import MEKROSettings
from .selection import SelectionSettings


def screening_settings(
    top: Any, quantile: Any, tau: Any, bandwidth: Any, transform: Any
) -> FBISSettings:
    rules = {"top": top, "quantile": quantile, "tau": tau}
    if len(given := [name for name, value in rules.items() if value is not None]) > 1:
        raise ValueError(
            f"{' and '.join(given)} are different rules for which columns to keep. "
            "Give only one."
        )
    if top is not None:
        top = check.count("top", top)
    if quantile is not None:
        quantile = check.number("quantile", quantile, at_least=0, at_most=1)
    if tau is not None:
        tau = check.number("tau", tau, above=0)
    if bandwidth is not None:
        bandwidth = check.number(
            "bandwidth", bandwidth, at_least=SMALLEST_BANDWIDTH, at_most=100
        )
    transform = check.one_of("transform", transform, ("rank", "minmax"))
    return FBISSettings(top, quantile, tau, bandwidth, transform)


def mekro_settings(penalty: Any, criterion: Any) -> MEKROSettings:
    if penalty is not None:
        penalty = check.number("penalty", penalty, above=0, at_most=1e6)
    return MEKROSettings(penalty, check.one_of("criterion", criterion, ("bic", "aicc")))


def selection_settings(
    iterate: bool, search: IFBISSettings, refine: Any, rng: Seed
) -> SelectionSettings:
    if refine is None:
        refine = search.mekro.penalty is None
    return SelectionSettings(
        iterate, search, check.flag("refine", refine), check.seed(rng)
    )
