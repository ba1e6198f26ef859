import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Every core has a worker already, and BLAS's idle threads would spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pytest

from nonparsel import fit, screen


def pytest_collection_finish():
    """The garbage collector need not walk the imports and the tests again."""
    gc.freeze()
    gc.set_threshold(50_000)


class Method:
    """One way to call every method, on a table whose last named column is ``u``."""

    def __init__(self, name):
        self.name, self._usual = name, {}

    def formula(self, terms="a b c", response="y"):
        terms = terms.split() if isinstance(terms, str) else terms
        if self.name == "cosso":
            terms = [t if t == "g" else f"s({t})" for t in terms]
        return f"{response} ~ {' + '.join(terms)}" + " | u" * (self.name == "lagr")

    def __call__(self, data, terms="a b c", response="y", **options):
        return self.run(self.formula(terms, response), data, **options)

    def run(self, formula, data, **options):
        if self.name == "fbis":
            return screen(formula, data, **options)
        return fit(formula, data, method=self.name, **options)

    def usual(self, terms="a b c"):
        """The fit to the table as it comes, which many tests compare with."""
        if terms not in self._usual:
            self._usual[terms] = self(plain_table(), terms)
        return self._usual[terms]

    def numbers(self, result):
        """What must not change: the fitted values, or a screen's importances."""
        if self.name == "fbis":
            return np.sort(result.importance.to_numpy())
        return result.fittedvalues.to_numpy()


FITTERS = ["cosso", "lagr", "rodeo", "mekro", "ifbis"]


@pytest.fixture(params=FITTERS, scope="module")
def fitter(request):
    return Method(request.param)


@pytest.fixture(params=[*FITTERS, "fbis"], scope="module")
def method(request):
    return Method(request.param)


def plain_table():
    """``y`` is curved in ``a`` and linear in ``b``; the rest do nothing."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.integers(0, 1024, (120, 4)) / 1024, columns=list("abcu"))
    data["g"] = rng.choice(["low", "mid", "high"], 120)
    mean = 3 * data["a"] ** 2 + 2 * data["b"]
    return data.assign(y=np.round(mean + rng.normal(0, 0.25, 120), 3))


@pytest.fixture
def table():
    return plain_table()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
