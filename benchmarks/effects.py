"""How often 90% intervals for contrasts and slopes cover, and a check by a peer."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from nonparsel import fit

from .coverage import ALPHA, QUIET, within
from .harness import Options, Target, installed, main, show

DATA_SETS = 100
ROWS = 400
# The slope is checked at these quantiles of x, and contrasted between the outer two.
PLACES = np.linspace(0.1, 0.9, 9)


def curved(d: pd.DataFrame) -> pd.Series:
    return np.sin(5 * d["x"]) + d["z"] + 0.6 * d["treated"] * (0.5 + d["z"])


def additive(d: pd.DataFrame) -> pd.Series:
    return np.sin(5 * d["x"]) + d["z"] + 0.6 * d["treated"]


def skewed(d: pd.DataFrame) -> pd.Series:
    return np.log(d["x"]) + d["z"] + 0.6 * d["treated"]


def varying(d: pd.DataFrame) -> pd.Series:
    return d["x"] * (1 + np.sin(4 * d["z"])) + d["z"] + 0.6 * d["treated"]


def quadratic(d: pd.DataFrame) -> pd.Series:
    return d["x"] * (1 + d["treated"]) - 0.8 * d["treated"] + d["z"] ** 2


class Problem(NamedTuple):
    formula: str
    predictor: Callable[[pd.DataFrame], pd.Series]
    options: dict[str, Any]
    lognormal: bool = False

    def mean(self, d: pd.DataFrame) -> np.ndarray:
        inverse = {"binomial": lambda eta: expit(1.5 * eta - 1.5), "poisson": np.exp}
        link = inverse.get(self.options.get("family"), np.asarray)
        return link(self.predictor(d).to_numpy())

    def slope(self, d: pd.DataFrame) -> np.ndarray:
        up, down = (self.mean(d.assign(x=d["x"] + step)) for step in (1e-6, -1e-6))
        return (up - down) / 2e-6

    def x(self, shares: np.ndarray) -> np.ndarray:
        return np.exp(ndtri(shares)) if self.lognormal else shares

    def sample(self, seed: int) -> pd.DataFrame:
        """z is correlated with x, and makes treatment more likely."""
        rng = np.random.default_rng(seed)
        normal = rng.normal(size=(3, ROWS))
        z = ndtr(0.4 * normal[0] + np.sqrt(0.84) * normal[1])
        d = pd.DataFrame({"x": self.x(ndtr(normal[0])), "z": z, "w": ndtr(normal[2])})
        d["treated"] = rng.binomial(1, 0.3 + 0.4 * z)
        mean = self.mean(d)
        draw = {"binomial": lambda mu: rng.binomial(1, mu), "poisson": rng.poisson}
        noisy = draw.get(self.options.get("family"), lambda mu: rng.normal(mu, 0.5))
        return d.assign(y=noisy(mean))


SMOOTH = "y ~ s(x) + s(z) + s(w) + treated"
PLAIN = "y ~ x + z + w + treated"
PROBLEMS = {
    "COSSO": Problem(SMOOTH, additive, {}),
    "COSSO, interaction": Problem(f"{SMOOTH} + s(z):treated", curved, {}),
    "COSSO, lognormal x": Problem(SMOOTH, skewed, {}, lognormal=True),
    "COSSO, binomial": Problem(SMOOTH, additive, {"family": "binomial"}),
    "COSSO, Poisson": Problem(SMOOTH, additive, {"family": "poisson"}),
    "LAGR": Problem("y ~ x + w + treated | z", varying, {}),
    "Rodeo": Problem(PLAIN, additive, {"method": "rodeo"}),
    "MEKRO": Problem(PLAIN, additive, {"method": "mekro"}),
    "IFBIS": Problem(PLAIN, additive, {"method": "ifbis"}),
}


def _covered(problem: Problem, seed: int) -> dict[str, float]:
    data = problem.sample(seed)
    result = fit(problem.formula, data, **problem.options, **QUIET)
    at = pd.DataFrame({"x": problem.x(PLACES), "z": 0.5, "w": 0.5, "treated": 1})

    def contrast(name: str, a: float, b: float) -> tuple[pd.DataFrame, float]:
        high, low = (problem.mean(data.assign(**{name: v})) for v in (a, b))
        return result.contrast({name: a}, {name: b}, alpha=ALPHA), np.mean(high - low)

    found = {
        "treatment": contrast("treated", 1, 0),
        "contrast in x": contrast("x", at["x"].iloc[-1], at["x"].iloc[0]),
        "average slope": (
            result.slopes("x", average=True, alpha=ALPHA),
            problem.slope(data).mean(),
        ),
        "slopes": (result.slopes("x", at=at, alpha=ALPHA), problem.slope(at)),
    }
    # An interval that is missing, since its variable was dropped, counts as a miss.
    return {
        name: float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())
        for name, (table, truth) in found.items()
    }


def coverage(options: Options, names: Any = PROBLEMS) -> Iterator[Target]:
    shares = {}
    for name in names:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit dropped")
            # COSSO is quick enough for three times as many.
            runs = range(options.count(DATA_SETS * (3 if "COSSO" in name else 1)))
            found = pd.DataFrame([_covered(PROBLEMS[name], seed) for seed in runs])
        shares[name] = found.mean()
        yield from within(f"Contrasts and slopes, {name}", shares[name], 0.86, 0.96)
    show("Share of 90% intervals that cover", pd.DataFrame(shares).T)


def peer(options: Options) -> Iterator[Target]:
    """Lines and factors, against marginaleffects on statsmodels' fit of the same.

    The model is right, since their standard errors assume so and ours do not.
    """
    names = "marginaleffects: estimates' relative gap", "marginaleffects: errors' gap"
    if not installed("marginaleffects"):
        yield from (Target(name, None, "<=", 0) for name in names)
        return
    import marginaleffects
    import statsmodels.formula.api as smf

    rows = {}
    formula = "y ~ x * treated + z + I(z**2)"
    for family, model in (
        ("gaussian", smf.ols),
        ("binomial", smf.logit),
        ("poisson", smf.poisson),
    ):
        data = Problem(formula, quadratic, {"family": family}).sample(0)
        ours = fit(formula, data, family=family, keep=True, **QUIET)
        theirs = model(formula, data).fit(
            **({} if family == "gaussian" else {"disp": 0})
        )
        compare, slope = marginaleffects.avg_comparisons, marginaleffects.avg_slopes
        pairs = {
            "treated": (
                ours.contrast({"treated": 1}, {"treated": 0}),
                compare(theirs, variables={"treated": [0, 1]}),
            ),
            "z, 0.2 to 0.8": (
                ours.contrast({"z": 0.8}, {"z": 0.2}),
                compare(theirs, variables={"z": [0.2, 0.8]}),
            ),
            **{
                f"slope in {name}": (
                    ours.slopes(name, average=True),
                    slope(theirs, variables=name),
                )
                for name in "xz"
            },
        }
        for name, (a, b) in pairs.items():
            rows[family, name] = [*a.iloc[0, :2], b["estimate"][0], b["std_error"][0]]
    table = pd.DataFrame(rows, ["estimate", "se", "theirs", "their se"]).T
    show("Against marginaleffects", table)
    yield Target(
        names[0], (table["estimate"] / table["theirs"] - 1).abs().max(), "<=", 1e-3
    )
    yield Target(names[1], (table["se"] / table["their se"] - 1).abs().max(), "<=", 0.2)


def accuracy(options: Options) -> Iterator[Target]:
    yield from peer(options)
    yield from coverage(options)


SECTIONS = {"accuracy": accuracy, "peer": peer}

if __name__ == "__main__":
    main(__doc__, SECTIONS, default=["accuracy"])
