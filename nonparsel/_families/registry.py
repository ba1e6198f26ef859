"""From what the user wrote as ``family=`` to a `Family`."""

from __future__ import annotations

import dataclasses
import re
from typing import Any

from .._runtime.wording import listing, suggestion
from . import exponential
from .glm import LINKS
from .protocol import Family

BY_NAME: dict[str, Family] = {
    "gaussian": exponential.Gaussian(),
    "binomial": exponential.Binomial(),
    "poisson": exponential.Poisson(),
    "gamma": exponential.Gamma(),
    "negative-binomial": exponential.NegativeBinomial(estimated=True),
}
# Other spellings, R's among them, without their hyphens, dots and brackets.
ALIASES = {"nb": "negative-binomial", "negbin": "negative-binomial"}
# Those that a statsmodels family of the same class name stands for.
FROM_STATSMODELS: tuple[type[Family], ...] = (
    exponential.Gaussian,
    exponential.Binomial,
    exponential.Poisson,
    exponential.Gamma,
    exponential.InverseGaussian,
    exponential.NegativeBinomial,
    exponential.Tweedie,
)
# Families that users of R ask for, and what there is to say of each.
LACKING = {
    **dict.fromkeys(
        ("tw", "tweedie"),
        "its power cannot be estimated. For a known one, pass statsmodels' "
        "Tweedie(var_power=...)",
    ),
    "quasipoisson": 'use "poisson", which allows for overdispersion',
    "quasibinomial": 'use "binomial", which allows for overdispersion in shares',
    "inversegaussian": "pass statsmodels' InverseGaussian()",
    **dict.fromkeys(("beta", "betar"), "there is no beta regression"),
    **dict.fromkeys(("t", "scat"), "there is no heavy-tailed regression"),
    "quantile": "there is no quantile regression",
    **dict.fromkeys(("cox", "coxph"), "there are no survival models"),
    **dict.fromkeys(
        ("multinom", "multinomial", "ocat"), "a response has at most two levels"
    ),
}


def as_family(family: Any) -> Family:
    """The family that the user gave by name or as a statsmodels object."""
    if isinstance(family, str):
        if lacking := LACKING.get(re.sub(r"[-_. ]|\(.*", "", family.lower())):
            raise ValueError(f"family={family!r} is not supported: {lacking}.")
        names = ALIASES | {_plain(name): name for name in BY_NAME}
        if _plain(family) not in names:
            raise ValueError(
                f"family must be one of {listing(BY_NAME)}, or a statsmodels "
                f"family, not {family!r}.{suggestion(family, BY_NAME)}"
            )
        return BY_NAME[names[_plain(family)]]
    classes = {ours.__name__: ours for ours in FROM_STATSMODELS}
    ours = classes.get((family if isinstance(family, type) else type(family)).__name__)
    if ours is None:
        raise TypeError(
            f"family must be one of {listing(BY_NAME)}, or one of statsmodels' "
            f"{listing(classes)}, not {family!r}."
        )
    family = family() if isinstance(family, type) else family
    shape = [field.name for field in dataclasses.fields(ours)][1:2]
    return ours(_link_of(family), *(float(getattr(family, name)) for name in shape))


def _plain(name: str) -> str:
    return re.sub(r"[-_. ]|\(\)$", "", name.lower())


def _link_of(family: Any) -> str:
    given = type(family.link).__name__
    for ours, theirs in LINKS.items():
        if theirs.lower() == given.replace("_", "").lower():
            return ours
    raise ValueError(
        f"The link {given} is not supported. Use one of {', '.join(LINKS.values())}."
    )
