"""From what the user wrote as ``family=`` to a `Family`."""

import dataclasses
import re
from numbers import Real
from typing import Any

from .._runtime.wording import listing, suggestion
from . import exponential
from .beta import Beta
from .classes import Multinomial, Ordinal
from .glm import LINKS
from .protocol import Family
from .robust import Quantile, StudentT
from .survival.cox import Cox
from .tweedie import Tweedie

BY_NAME: dict[str, Family] = {
    "gaussian": exponential.Gaussian(),
    "binomial": exponential.Binomial(),
    "poisson": exponential.Poisson(),
    "gamma": exponential.Gamma(),
    "negative-binomial": exponential.NegativeBinomial(estimated=True),
    "tweedie": Tweedie(estimated=True),
    "t": StudentT(),
    "beta": Beta(),
    "quasipoisson": exponential.QuasiPoisson(),
    "quasibinomial": exponential.QuasiBinomial(),
    "quantile": Quantile(),
    "cox": Cox(),
    "ordinal": Ordinal(),
    "multinomial": Multinomial(),
}
NAMES = listing(BY_NAME, len(BY_NAME))
# Other spellings, R's among them, without their hyphens, dots and empty brackets.
ALIASES = {
    **dict.fromkeys(("nb", "negbin"), "negative-binomial"),
    **dict.fromkeys(("scat", "studentt"), "t"),
    "tw": "tweedie",
    "betar": "beta",
    "coxph": "cox",
    **dict.fromkeys(("ocat", "polr"), "ordinal"),
    "multinom": "multinomial",
}
# Those that a statsmodels family of the same class name stands for.
FROM_STATSMODELS: tuple[type[Family], ...] = (
    exponential.Gaussian,
    exponential.Binomial,
    exponential.Poisson,
    exponential.Gamma,
    exponential.InverseGaussian,
    exponential.NegativeBinomial,
    Tweedie,
)
# Families that users of R ask for, and what there is to say of each.
LACKING = {
    "inversegaussian": "pass statsmodels' InverseGaussian()",
    **dict.fromkeys(
        ("weibull", "exponential", "lognormal", "loglogistic", "aft"),
        "the only model for survival times is Cox's, Surv(time, event) ~ ...",
    ),
    **dict.fromkeys(
        ("zip", "zinb", "hurdle"),
        'there are no zero-inflated models, but "nb" and "tweedie" allow many zeros',
    ),
    **dict.fromkeys(
        ("gaulss", "gammals", "twlss", "gevlss", "gumbls", "shash", "ziplss"),
        "only the mean has terms. Intervals and tests allow for uneven noise, and "
        'family="quantile" shows how the spread varies',
    ),
    "mvn": "there is one response a fit",
}


def family_for(family: Any, q: Any, is_survival: bool) -> Family:
    """From the options ``family`` and ``q``, and the kind of the response."""
    if family is None:
        family = "cox" if is_survival else "gaussian"
    found = as_family(family)
    if q is None:
        return found
    if not isinstance(found, Quantile):
        raise ValueError('q is the level of a quantile, so it needs family="quantile".')
    if isinstance(q, bool) or not isinstance(q, Real):
        raise TypeError(f"q must be one number, not {q!r}. Fit each quantile apart.")
    if not 0 < float(q) < 1:
        raise ValueError(f"q must be strictly between 0 and 1, such as 0.9, not {q!r}.")
    return dataclasses.replace(found, q=float(q))


def as_family(family: Any) -> Family:
    """The family that the user gave by name or as a statsmodels object."""
    if isinstance(family, str):
        if lacking := LACKING.get(re.sub(r"[-_. ]|\(.*", "", family.lower())):
            raise ValueError(f"family={family!r} is not supported: {lacking}.")
        names = ALIASES | {_plain(name): name for name in BY_NAME}
        if _plain(family) not in names:
            raise ValueError(
                f"family must be one of {NAMES}, or a statsmodels family, "
                f"not {family!r}.{suggestion(family, BY_NAME)}"
            )
        return BY_NAME[names[_plain(family)]]
    classes = {ours.__name__: ours for ours in FROM_STATSMODELS}
    ours = classes.get((family if isinstance(family, type) else type(family)).__name__)
    if ours is None:
        raise TypeError(
            f"family must be one of {NAMES}, or one of statsmodels' "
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
