"""How near each hot loop comes to the rate of a large matrix product.

Only the multiply-adds that the method needs are counted, with 14 for an exponential.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from nonparsel import fit, screen
from nonparsel._core.mekro import objective
from nonparsel._core.ridge import solve_ridge
from nonparsel._core.splines import add_gram
from nonparsel._kernel.smoothing.smoother import Smoother

from .harness import seconds, show

EXP = 14
Loop = tuple[Callable[[], object], float]


def spline_gram(rng: np.random.Generator) -> Loop:
    terms, rows, size = 11, 8192, 42
    first = rng.integers(0, size - 3, (terms, rows), dtype=np.intc)
    starts, gram = size * np.arange(terms + 1), np.zeros((terms * size,) * 2)
    call = partial(
        add_gram, first, rng.random((terms, rows, 4)), np.ones(rows), starts, gram
    )
    return call, rows * 16 * terms * (terms + 1) / 2


def ridge(rng: np.random.Generator) -> Loop:
    x = rng.normal(size=(500, 350))
    return partial(solve_ridge, x.T @ x, x[0], np.ones(350), True), 350**3 / 3


def local_regression(rng: np.random.Generator) -> Loop:
    data = pd.DataFrame(rng.random((4000, 8)), columns=list("yabcdeuv"))
    options = {"bandwidth": 1000, "bandwidth_type": "neighbors", "select": False}
    call = partial(fit, "y ~ . | u + v", data, n_jobs=1, **options)
    return call, 4000 * 1000 * 19 * 20 / 2


def kernel_moments(rng: np.random.Generator) -> Loop:
    n, d = 750, 20
    smoother = Smoother(
        rng.random((n, d)), rng.random(n), np.ones(n), (0,) * d, np.ones(d)
    )
    return smoother.fitted, n * n * ((d + 1) * (d + 2) / 2 + 3 * d + EXP)


def mekro_gradient(rng: np.random.Generator) -> Loop:
    n, d = 1000, 10
    data = rng.random((d, n)), rng.random(n), np.ones(n), np.ones(d)
    return partial(objective, *data, True, slice(0, n)), n * n * (4 * d + EXP)


LOOPS = {
    "COSSO, Gram matrix of splines": spline_gram,
    "COSSO, ridge solve and inverse": ridge,
    "LAGR, whole unpenalised fit": local_regression,
    "Rodeo, local linear fits": kernel_moments,
    "MEKRO, objective and gradient": mekro_gradient,
}


def show_loops() -> None:
    rng = np.random.default_rng(0)
    square = rng.random((1500, 1500))
    peak = 1500**3 / seconds(partial(np.matmul, square, square.copy()))
    rates = {"Matrix product": peak}
    for name, loop in LOOPS.items():
        call, count = loop(rng)
        rates[name] = count / seconds(call, 9)
    table = pd.Series(rates)
    show(
        "Hot loops",
        pd.DataFrame({"billions a second": table / 1e9, "share": table / peak}),
    )
    wide = pd.DataFrame(rng.random((400, 10_001))).add_prefix("x")
    columns = np.ascontiguousarray(wide.to_numpy().T)
    ratio = seconds(partial(screen, "x0 ~ .", wide, n_jobs=1)) / seconds(
        partial(np.argsort, columns)
    )
    print(f"\nA whole screen takes {ratio:.2g} times NumPy's argsort of its columns.")


if __name__ == "__main__":
    show_loops()
