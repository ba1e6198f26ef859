"""Every member of a result, under seeded crossings of a family with the options.

Each answer is finite or is refused by name. It is unchanged by saving, by the order of
the rows, and by the units of the predictors and of the response. A case is compared
only with itself, so no number here rests on what the default estimator chooses.
"""

import inspect
import re
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from nonparsel import COSSOResults, fit, load

pytestmark = pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning")

ROWS = 72
# How to draw each response about a linear predictor.
DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.5),
    "t": lambda rng, eta: eta + 0.4 * rng.standard_t(3, ROWS),
    "quantile": lambda rng, eta: rng.laplace(eta, 0.4),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    "tweedie": lambda rng, eta: rng.gamma(
        rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2
    ),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta + 1)),
    "quasipoisson": lambda rng, eta: rng.poisson(np.exp(eta)) * 2,
    "nb": lambda rng, eta: rng.negative_binomial(4, 4 / (4 + np.exp(eta + 1))),
    "binomial": lambda rng, eta: rng.binomial(1, expit(1.5 * eta)),
    "trials": lambda rng, eta: rng.binomial(6, expit(eta)),
    "quasibinomial": lambda rng, eta: rng.binomial(8, expit(eta)) / 8,
    "beta": lambda rng, eta: rng.beta(12 * expit(eta), 12 * expit(-eta)),
    "cox": lambda rng, eta: np.ceil(8 * rng.exponential(np.exp(-1.5 * eta))),
}
# The families whose response has units, by their link.
IDENTITY, LOG = ("gaussian", "t", "quantile"), ("gamma", "tweedie")
RESPONSES = {"cox": "Surv(y, event)", "trials": "cbind(y, 6 - y)"}
OPTIONS = {
    "weights": ["unweighted", "precision", "sampling"],
    "offset": [False, True],
    # Dependent rows are slow to fit, so independent ones get three shares.
    "dependence": [
        *["independent"] * 3,
        "groups",
        "time",
        "series",
        "intercepts",
        "slopes",
    ],
    "keep": ["none", "one", "all"],
    "pairs": [False, True],
}


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    weights: str
    offset: bool
    dependence: str
    keep: str
    pairs: bool
    curve: str = "s(x)"
    risk_sets: str = ""  # "strata", "entry" or both

    def __str__(self):
        flags = ["offset"] * self.offset + ["pairs"] * self.pairs
        flags += [self.curve] * (self.curve != "s(x)") + self.risk_sets.split()
        words = [self.family, self.weights, self.dependence, f"keep_{self.keep}"]
        return "-".join([str(self.seed), *words, *flags])


def cases(seed, families):
    """A case for each family. Each option's values are dealt out evenly."""
    rng = np.random.default_rng(seed)
    dealt = [
        [values[k % len(values)] for k in rng.permutation(len(families))]
        for values in OPTIONS.values()
    ]
    rows = zip(families, *dealt, strict=True)
    return [Case(100 * seed + k, *row) for k, row in enumerate(rows)]


SURFACE = "s(x) + s(lon, lat, bs='gp')"
SPHERE = "s(x) + s(lat, lon, bs='sos')"
RISING = "s(x, constraint='increasing')"
CASES = [
    *cases(28, [*DRAWS, "gaussian", "cox", "cox"]),
    Case(1, "cox", "unweighted", False, "intercepts", "none", False),
    Case(2, "cox", "precision", True, "independent", "one", False, "s(x)", "strata"),
    Case(3, "cox", "sampling", False, "groups", "none", True, "s(x)", "strata entry"),
    Case(2, "poisson", "precision", True, "groups", "one", True, "ns(x, 2)"),
    Case(3, "cox", "unweighted", False, "independent", "one", False, "bs(x, 4)"),
    Case(4, "t", "sampling", False, "independent", "none", False, "s(x, k=4, fx=True)"),
    Case(5, "gaussian", "precision", False, "intercepts", "one", False, SURFACE),
    Case(6, "binomial", "unweighted", True, "independent", "all", False, SPHERE),
    Case(7, "poisson", "precision", True, "groups", "none", False, RISING),
    Case(8, "cox", "sampling", False, "independent", "one", False, RISING, "strata"),
]
# With random slopes, the beta family would take a fifth of this file's time.
CASES = [
    replace(c, dependence="independent") if c.family == "beta" else c for c in CASES
]


@dataclass(frozen=True)
class Units:
    """What each column is multiplied by."""

    x: float = 1.0
    z: float = 1.0
    day: float = 1.0
    y: float = 1.0


def awkward_table(case):
    """Skew, ties, a rare level, a gap, groups of 1 to 14 rows, and uneven times."""
    rng = np.random.default_rng(case.seed)
    site = np.repeat(np.arange(12), [1, 2, 3, 4, 5, 5, 6, 7, 7, 8, 10, 14])
    data = pd.DataFrame(
        {
            "x": rng.lognormal(0, 1, ROWS).round(2),
            "z": rng.integers(-2, 3, ROWS) * 1.0,
            "g": rng.permutation(["p"] * 40 + ["q"] * 29 + ["rare"] * 3),
            "noise": rng.random(ROWS),
            "site": [f"site {k}" for k in site],
            "day": np.cumsum(rng.choice([1.0, 1.0, 1.0, 2.0, 5.0], ROWS)),
            "w": rng.integers(1, 4, ROWS),
            "o": rng.uniform(-0.4, 0.4, ROWS),
            "event": rng.random(ROWS) < 0.75,
        },
        index=3 * np.arange(ROWS) + 10,
    )
    eta = np.tanh(np.log(data.x)) + 0.3 * data.z + 0.5 * (data.g == "q") - 0.2
    eta += case.offset * data.o + case.pairs * 0.3 * data.z * (data.g == "q")
    if case.dependence in ("time", "series"):
        eta += 0.3 * np.convolve(rng.normal(size=ROWS + 2), [1, 0.7, 0.4], "valid")
    if case.dependence not in ("independent", "time"):
        eta += rng.normal(0, 0.5, 12)[site]
    if "lon" in case.curve:
        data["lon"], data["lat"] = rng.uniform(-60, 60, (2, ROWS))
        eta += np.sin(data.lon / 30) + data.lat / 60
    data["y"] = DRAWS[case.family](rng, eta.to_numpy())
    if case.risk_sets:
        data["ward"] = rng.choice(["east", "west"], ROWS)
        data["share"] = rng.choice([0, 0.25, 0.5], ROWS)
    data.loc[100, "noise"] = np.nan
    return data


def converted(data, case, units):
    """An offset under the identity link has the units of the response."""
    factors = vars(units) | {"o": units.y if case.family in IDENTITY else 1}
    return data.assign(**{k: data[k] * f for k, f in factors.items() if f != 1})


def fitted(case, data):
    terms = f"({case.curve} + z + g)**2" if case.pairs else f"{case.curve} + z + g"
    terms += " + s(noise)" + " + offset(o)" * case.offset
    random = {"intercepts": " + (1 | site)", "slopes": " + (1 + z | site)"}
    terms += random.get(case.dependence, "")
    options = {
        "family": {"trials": "binomial"}.get(case.family, case.family),
        "q": 0.7 if case.family == "quantile" else None,
        "keep": {"none": (), "one": ["z"], "all": True}[case.keep],
        "groups": "site" if case.dependence in ("groups", "series") else None,
        "time": "day" if case.dependence in ("time", "series") else None,
    }
    if case.weights != "unweighted":
        options |= {"weights": "w", "weight_type": case.weights}
    response = RESPONSES.get(case.family, "y")
    if "entry" in case.risk_sets:
        response = "Surv(share * y, y, event)"
    formula = f"{response} ~ {terms}" + " + strata(ward)" * ("strata" in case.risk_sets)
    return fit(formula, data, n_jobs=1, progress=False, **options)


MEMBERS = [name for name in dir(COSSOResults) if not name.startswith("_")]
# These write the fit out, and have tests of their own.
WRITERS = {"save", "to_json", "to_sql"}
LIMITS = ["estimate", "se", "lower", "upper"]
# They depend on the response's units in a way that each family has of its own.
IN_OWN_UNITS = {"deviance", "llf", "aic", "bic", "scale", "tuning", "summary"}


def questions(result, case, units):
    """A call of every member, whose answer is turned back into the original units."""
    new = converted(awkward_table(case).iloc[[0, 20, 50, 71]], case, units)
    new = new.assign(g=["p", "q", "rare", "p"], x=new.x * [1, 1, 1, 5])
    stretch = units.y if case.family in IDENTITY else 1.0
    shift = np.log(units.y) if case.family in LOG else 0.0
    mean = 1.0 if case.family == "cox" else units.y

    # The variance of Tweedie's law is its dispersion times a power of the mean.
    spread = units.y ** (2 - result.shape.get("power", 2))

    def per_unit(labels):
        """The unit of the variable that each label is a slope in, if it is one."""
        is_slope = [bool(re.search(r"(^|:|^sd\()z\b", str(k))) for k in labels]
        return np.where(is_slope, units.z, 1.0)

    def coefficients(table):
        pvalues = table.filter(["pvalue"]).drop(index="Intercept", errors="ignore")
        table = table.drop(columns=pvalues.columns)
        table = table.mul(per_unit(table.index) / stretch, axis=0)
        table.loc[table.index == "Intercept", table.columns != "se"] -= shift
        return table.join(pvalues.reindex(table.index, fill_value=0))

    def scaled(table, factor):
        return table.assign(**{name: table[name] * factor for name in LIMITS})

    def terms():
        table = result.predict(new, "terms") / stretch
        table.loc[:, table.columns == "Intercept"] -= shift
        return table

    def components():
        found = result.variance_components
        is_sd = found.index.astype(str).str.startswith("sd")
        return found * np.where(is_sd, per_unit(found.index) / stretch, 1.0)

    def curves(table):
        return table.filter(LIMITS).set_axis(table["term"]) / stretch

    def table():
        """A term that could not be dropped has no place in the order."""
        found = result.table.fillna({"order": 0})
        # A term that had to be kept has neither a place on the path nor a probability.
        is_forced = found["selected"] & (found["order"] == 0)
        found.loc[is_forced & found["probability"].isna(), "probability"] = 1.0
        return found.assign(effect=found["effect"] / stretch)

    def bootstrap():
        scheme = ["calibrated", "dirichlet", "clustered"][case.seed % 3]
        return result.bootstrap(10, scheme=scheme).predict_interval(new) / mean

    def survival():
        chances = result.predict_survival(new, units.y * np.array([0, 2, 6.5]))
        return chances.set_axis(["start", "early", "late"], axis=1)

    def survival_interval():
        table = result.survival_interval(new, units.y * np.array([0, 2, 6.5]))
        return table.assign(time=table["time"] / units.y)

    def summary():
        report = result.summary()
        text = str(report)
        assert all(label in text for label in result.selected)
        return pd.Series({title: len(table) for title, table in report.tables.items()})

    def plot():
        kind = [None, "diagnostics", "response", "path"][case.seed % 4]
        axes = result.plot(kind).axes
        assert any(ax.has_data() or ax.texts for ax in axes)
        return pd.DataFrame([ax.viewLim.bounds for ax in axes])

    def validate():
        later = converted(awkward_table(replace(case, seed=case.seed + 1)), case, units)
        weights = None if case.weights == "unweighted" else "w"
        report = result.validate(later, weights=weights)
        assert "Validation" in str(report)
        found = report.statistics
        own = found.index.isin(["rmse", "observed", "predicted", "check_loss", "width"])
        found /= np.where(own, mean, np.where(found.index == "time", units.y, 1))
        if not result.selected:  # A constant prediction has no slope.
            found = found.drop("calibration_slope", errors="ignore")
        # The deviances have units of their own, and their ratio has none.
        deviance, null = found.pop("deviance"), found.pop("null_deviance")
        return {**found, "ratio": deviance / null}

    def plain(name):
        member = getattr(result, name)
        return member() if inspect.ismethod(member) else member

    calls = {
        name: lambda name=name: plain(name) for name in MEMBERS if name not in WRITERS
    }
    return calls | {
        "predict": lambda: result.predict(new) / mean,
        "predict linear": lambda: (result.predict(new, "linear") - shift) / stretch,
        "predict terms": terms,
        "predict_interval": lambda: result.predict_interval(new) / mean,
        "predict_interval prediction": lambda: (
            result.predict_interval(new, 0.2, "prediction") / mean
        ),
        "predict_survival": survival,
        "survival_interval": survival_interval,
        "fittedvalues": lambda: result.fittedvalues.sort_index() / mean,
        "resid": lambda: result.resid.sort_index() / mean,
        "params": lambda: coefficients(result.params.to_frame()),
        "coefficient_table": lambda: coefficients(result.coefficient_table()),
        "conf_int": lambda: curves(result.conf_int(at=new, simultaneous=True)),
        "effects": lambda: curves(result.effects(points=6)),
        "contrast": lambda: scaled(result.contrast({"g": "q"}, {"g": "p"}), 1 / mean),
        "slopes": lambda: scaled(result.slopes("x", at=new), units.x / mean),
        "slopes average": lambda: scaled(
            result.slopes("z", average=True), units.z / mean
        ),
        "random_effects": lambda: coefficients_of_groups(result, per_unit) / stretch,
        "variance_components": components,
        "shape": lambda: {
            name: value / {"scale": stretch, "dispersion": spread}.get(name, 1)
            for name, value in result.shape.items()
        },
        "path": lambda: result.path / stretch,
        "table": table,
        "bootstrap": bootstrap,
        "summary": summary,
        "plot": plot,
        "validate": validate,
    }


def coefficients_of_groups(result, per_unit):
    return result.random_effects.sort_index() * per_unit(result.random_effects.columns)


def as_table(answer):
    """An answer as numbers, with any text among their labels."""
    if isinstance(answer, str | list):
        answer = dict.fromkeys(np.atleast_1d(answer), 1)
    if not isinstance(answer, pd.DataFrame):
        answer = pd.Series(answer, dtype=float).to_frame("value")
    text = answer.select_dtypes(exclude=["number", "bool"]).columns
    return (answer.set_index(list(text), append=True) if len(text) else answer).astype(
        float
    )


def attempt(call):
    try:
        return call()
    except Exception as error:
        return error


CHANGES = {
    "saving": Units(),
    "order and predictors": Units(x=1000.0, z=0.03, day=24.0),
    "response": Units(y=1000.0),
}


@cache
def original(case):
    return attempt(lambda: fitted(case, awkward_table(case)))


def changed(case, change):
    if change is None:
        return original(case)
    if change == "saving":
        with tempfile.TemporaryDirectory() as folder:
            original(case).save(Path(folder) / "fit.nps")
            return load(Path(folder) / "fit.nps")
    data = converted(awkward_table(case), case, CHANGES[change])
    if change == "order and predictors":
        data = data.sample(frac=1, random_state=case.seed)
    return attempt(lambda: fitted(case, data))


@cache
def answers(case, change=None):
    """By question: a table, or the error that was raised."""
    result = changed(case, change)
    if isinstance(result, Exception):
        return {"fit": result}
    calls = questions(result, case, CHANGES.get(change, Units()))
    if change:  # A figure is slow to draw, and its numbers are those of other members.
        del calls["plot"]
    return {k: attempt(lambda c=call: as_table(c())) for k, call in calls.items()}


def refusal(case, question):
    """The words that must be in a refusal, if the question has no answer."""
    is_cox = case.family == "cox"
    if question == "fit" and is_cox and case.dependence in ("time", "series"):
        return "time="
    if question == "validate" and case.risk_sets:
        return "strata()"
    if question == "survival_interval":
        is_mixed = case.dependence in ("intercepts", "slopes")
        return ("random effects" if is_mixed else None) if is_cox else "Cox"
    if question in ("predict_survival", "concordance", "proportional_hazards"):
        return None if is_cox else "Cox"
    if question == "predict_interval prediction":
        return {"quantile": "quantile", "cox": "predict_survival"}.get(case.family)
    return None


def may_be_nan(case, question):
    """As the manual says."""
    if question in ("llf", "aic", "bic"):
        no_law = case.family in ("quantile", "quasipoisson", "quasibinomial")
        return no_law or case.weights == "sampling"
    if question == "autocorrelation":
        return case.dependence not in ("time", "series")
    return question == "scale" and case.family == "quantile"


def unsound(case):
    for question, answer in answers(case).items():
        words = refusal(case, question)
        if isinstance(answer, Exception):
            if not (words and isinstance(answer, ValueError) and words in str(answer)):
                yield question, repr(answer)
        elif words:
            yield question, "was not refused"
        elif not np.isfinite(answer).all(axis=None) and not (
            may_be_nan(case, question) and answer.isna().all(axis=None)
        ):
            yield question, f"is not finite:\n{answer}"


def moved(case, change):
    before, after = answers(case), answers(case, change)
    if "fit" in before.keys() ^ after.keys():
        yield "fit", repr(before.get("fit", after.get("fit")))
        return
    # New units for the response move the solvers' starts and stops.
    tolerance = {"saving": 1e-10, "response": 1e-3}.get(change, 1e-5)
    for question, found in after.items():
        wanted = before[question]
        if change == "response" and question in IN_OWN_UNITS:
            continue
        if isinstance(wanted, Exception) or isinstance(found, Exception):
            if type(found) is not type(wanted):
                yield question, f"{wanted!r} became {found!r}"
        elif not all(map(pd.Index.equals, found.axes, wanted.axes, strict=False)):
            yield question, f"{wanted.axes} became {found.axes}"
        elif not np.allclose(found, wanted, tolerance, tolerance, equal_nan=True):
            yield (
                question,
                f"moved by {(found - wanted).abs().max(axis=None):.2g}",
            )


def known_fault(case, change):
    """The cause, if the case is known to move under the change."""
    is_serial_nb = (case.family, case.dependence) == ("nb", "series")
    if is_serial_nb and change == "order and predictors":
        return "The shape of a negative binomial series moves with the order of rows."
    return None


def changes():
    for case in CASES:
        for change in CHANGES:
            has_units = case.family in (*IDENTITY, *LOG, "cox")
            if refusal(case, "fit") or (change == "response" and not has_units):
                continue
            cause = known_fault(case, change)
            # The negative binomial's shape moves by about the tolerance.
            expected = pytest.mark.xfail(
                strict=case.family != "nb", raises=AssertionError, reason=cause
            )
            yield pytest.param(case, change, marks=[expected] if cause else [])


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_answer_is_finite_or_refused_by_name(case):
    assert dict(unsound(case)) == {}


@pytest.mark.parametrize(("case", "change"), list(changes()), ids=str)
def test_no_answer_moves(case, change):
    assert "fit" not in answers(case)
    assert dict(moved(case, change)) == {}


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="With many terms for few binary rows, the variances of random slopes are "
    "found only roughly, though the fit is said to have converged.",
)
def test_binomial_random_slopes_do_not_depend_on_the_order_of_rows():
    case = Case(308, "binomial", "unweighted", True, "slopes", "all", True)
    data = awkward_table(case)
    formula = "y ~ x*g + z + (1 + z | site)"
    found = [
        fit(formula, table, family="binomial", keep=True).variance_components
        for table in (data, data[::-1])
    ]
    assert np.ptp(found, axis=0).max() < 1e-5


def test_the_cases_reach_every_family_option_and_member():
    fits = [case for case in CASES if not refusal(case, "fit")]
    for name, values in (OPTIONS | {"family": DRAWS}).items():
        assert {getattr(case, name) for case in fits} == set(values)
    answered = {
        question
        for case in fits
        for question, answer in answers(case).items()
        if not isinstance(answer, Exception)
    }
    members = {name for name in dir(original(fits[0])) if name[0] != "_"}
    assert answered >= members - WRITERS
