"""The search for a linear part against least squares on every move."""

import numpy as np
import pytest

from nonparsel._kernel.smoothing.smoother import Smoother
from nonparsel._kernel.stepwise.linear import least_squares


@pytest.mark.parametrize("start", [(), (1, 5)], ids=str)
def test_stepwise_takes_the_best_move_each_time(start):
    rng, n, levels = np.random.default_rng(0), 150, (0, 0, 4, 0, 3, 0, 0, 0)
    x = np.column_stack(
        [rng.integers(k, size=n) if k else rng.random(n) for k in levels]
    )
    x[:, 6], x[:, 7] = x[:, 0] + x[:, 3] + rng.normal(0, 0.2, n), 0.5
    y = 2 * x[:, 0] + 1.5 * x[:, 3] + (x[:, 2] == 1) + rng.normal(0, 0.3, n)
    problem = least_squares(Smoother(x, y, np.ones(n), levels, np.ones(8)))

    def score(chosen):
        columns = [
            x[:, [j]] == np.arange(1, levels[j]) if levels[j] else x[:, j]
            for j in chosen
        ]
        design = np.column_stack([np.ones(n), *columns])
        df, residuals = design.shape[1] - 1, y - design @ np.linalg.pinv(design) @ y
        error = residuals @ residuals / (1 - df / n) ** 2
        return n * np.log(error) + problem.penalties[list(chosen)].sum() - 2 * df

    best = start
    while True:
        moves = [
            tuple(k for k in best if k != j) + (j,) * (j not in best) for j in range(8)
        ]
        if score(move := min(moves, key=score)) >= score(best):
            break
        best = move
    assert sorted(best) == [0, 2, 3]
    assert problem.stepwise(start, range(8), range(8)) == best
