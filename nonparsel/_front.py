"""The front door: pick the model class."""

import inspect
from typing import Any

from ._base.options import one_of
from ._cosso import COSSO
from ._cosso.partitioned.model import refuse
from ._formula.data.table import is_dask
from ._formula.terms.bars import has_modifiers
from ._kernel.rodeo import Rodeo
from ._kernel.screening import FBIS, IFBIS, MEKRO, FBISResults
from ._lagr import LAGR
from ._runtime.parallel import CALLERS, Runner
from ._runtime.wording import listing, suggestion

METHODS: dict[str, Any] = {
    "cosso": COSSO,
    "lagr": LAGR,
    "rodeo": Rodeo,
    "mekro": MEKRO,
    "ifbis": IFBIS,
}
# Options that users of other packages try, and what there is to say of each.
LACKING = {
    "cluster": "Pass groups.",
    "random": "Write (1 | g) in the formula.",
    **dict.fromkeys(("correlation", "rho"), "Pass time, and it is estimated."),
    "tau": 'For a quantile pass family="quantile" and q.',
    "ties": "Tied times always follow Efron's rule.",
    "strata": "Write strata(g) in the formula.",
    "entry": "Write the response as Surv(start, stop, event).",
    "offset": "Write offset(x) in the formula.",
    "knots": "For the ends of a period write s(x, periodic=(start, end)).",
    "sample_weight": "Pass weights.",
}


def fit(
    formula: str,
    data: Any,
    *,
    method: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Fit a nonparametric regression and select its terms.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ s(x1) + s(x2)"`` or ``"y ~ x1 + x2 | lon + lat"``. A formula is
        Python code: never take one from someone that you do not trust.
    data : DataFrame
        Or a dict of columns, or a Polars or Arrow table. It is never changed. COSSO
        also takes a Dask table, which need not fit in memory.
    method : {"cosso", "lagr", "rodeo", "mekro", "ifbis"}, optional
        By default LAGR if the formula has a bar outside brackets, and otherwise COSSO.
    n_jobs : int, optional
        Threads to use. By default all cores are used where that pays.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds.
    **options
        Those of `COSSO`, `LAGR`, `Rodeo`, `MEKRO` or `IFBIS`.

    Returns
    -------
    The method's result.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> ozone = datasets.load_ozone()
    >>> result = fit("ozone ~ s(temperature) + s(humidity) + s(wind)", data=ozone)
    >>> result.selected
    ['s(temperature)', 's(humidity)']
    """
    if method is None:
        local = bool(options.keys() & {*_options_of(LAGR)} - {*_options_of(COSSO)})
        columns = data._meta if is_dask(data) else data
        method = "lagr" if has_modifiers(formula, columns, local) else "cosso"
    if method == "fbis":
        raise ValueError(
            'FBIS only ranks columns: call screen(), or use method="ifbis".'
        )
    if method in ("REML", "ML", "fREML", "GCV.Cp"):
        raise ValueError(
            f"method names the estimator here, so leave out mgcv's method={method!r}. "
            "Smoothness is tuned without it."
        )
    model = METHODS[one_of("method", method, METHODS)]
    refuse(is_dask(data) and model is not COSSO and f'method="{method}"')
    _check_options(model, options)
    with CALLERS.set(Runner(n_jobs, progress)):
        return model(formula, data, **options).fit(n_jobs=n_jobs, progress=progress)


def screen(
    formula: str,
    data: Any,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> FBISResults:
    """Rank the columns of a wide table by how much each explains when taken alone.

    Parameters
    ----------
    formula : str
        Single variables, usually ``"y ~ ."``.
    data, n_jobs, progress
        As for `fit`.
    **options
        Those of `FBIS`.

    Returns
    -------
    FBISResults

    Examples
    --------
    >>> from nonparsel import datasets, screen
    >>> screen("ozone ~ .", data=datasets.load_ozone(), top=1).selected
    ['temperature']
    """
    _check_options(FBIS, options)
    with CALLERS.set(Runner(n_jobs, progress)):
        return FBIS(formula, data, **options).fit(n_jobs=n_jobs, progress=progress)


def _options_of(model: type) -> list[str]:
    return list(inspect.signature(model).parameters)[2:]


def _check_options(model: type, options: dict[str, Any]) -> None:
    for option in options:
        known = _options_of(model)
        if option not in known:
            hint = _hint(option)
            raise TypeError(
                f"{model.__name__} has no option {option!r}."
                f"{hint or suggestion(option, known)} Its options are "
                f"{', '.join(known)}."
            )


def _hint(option: str) -> str:
    if option == "family":  # The rodeo has the option, but no other family.
        return ' It fits a Gaussian response. For a family use method="cosso", or LAGR.'
    owners = [m.__name__ for m in METHODS.values() if option in _options_of(m)]
    hint = f" It belongs to {listing(owners)}." if owners else ""
    return f"{hint} {LACKING[option]}" if option in LACKING else hint
