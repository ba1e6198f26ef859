"""Choose the linear effects, which a local linear rodeo cannot see (section 6.1)."""

import numpy as np

from ..._core.descent import group_lasso_path
from ..stepwise.linear import LinearPart

# Over the least that drops all. Steps of 6% seldom let two variables in at once.
PENALTIES = np.geomspace(0.999, 1e-4, 150)


def lasso(whole: LinearPart) -> tuple[int, ...]:
    """The best-scoring support on the lasso's path, in order of entry.

    Columns are standardised, and a factor's levels enter together.
    """
    problem = whole.decorrelated()
    if not problem.xwy.any() or not problem.total:
        return ()
    first = problem.starts[:-1]
    size = np.sqrt(np.add.reduceat(np.diag(problem.gram).clip(0), first) / problem.df)
    scale = np.repeat(np.where(size > 0, size, 1), np.diff(problem.starts))
    xwy = problem.xwy / scale / np.sqrt(problem.total)
    weights = np.sqrt(problem.df)
    largest = np.max(np.sqrt(np.add.reduceat(xwy**2, first)) / weights)
    path = group_lasso_path(
        problem.gram / np.outer(scale, scale),
        xwy,
        1.0,
        problem.starts,
        weights,
        largest * PENALTIES,
    )
    norms = np.add.reduceat(path.coefficients**2, first, axis=1)
    entry = np.argmax(norms > 0, axis=0)
    order = np.lexsort((-norms[entry, np.arange(len(first))], entry))
    supports = dict.fromkeys(tuple(order[row[order] > 0].tolist()) for row in norms)
    return min([(), *supports], key=whole.score)
