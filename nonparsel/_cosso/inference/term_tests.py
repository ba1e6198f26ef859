"""A test of each curve and of each term outside the reference model, by its score.

Its square is compared with a weighted chi-square from the sandwich covariance.
"""

import numpy as np

from ..._inference.testing import log_combined, log_weighted_chi_square_tails
from ..._runtime.arrays import Floats
from .alone import Alone

# No one weighting of a curve's functions suits every shape, so tests are combined: of
# the plain line, and of the cosines with their variances raised to these powers.
POWERS = (0.7, 0.0)


def log_pvalues(terms: list[Alone]) -> Floats:
    """NaN where the data cannot test a term."""
    tests: dict[int, list[tuple[int, float, Floats]]] = {}
    for place, term in enumerate(terms):
        line = term.basis.components[0].size
        for weights in filter(term.is_left, _weightings(term)):
            used = slice(line) if weights[0] else slice(line, None)
            roots = np.sqrt(weights[used])
            scaled = term.covariance[used, used] * (roots * roots[:, None])
            if scaled.trace() > 0:
                value = float(weights @ term.scores**2)
                tests.setdefault(len(roots), []).append((place, value, scaled))
    logs: list[list[float]] = [[] for _ in terms]
    for alike in tests.values():
        places, values, covariances = map(np.array, zip(*alike, strict=True))
        spectra = np.maximum(np.linalg.eigvalsh(covariances), 0.0)
        tails = log_weighted_chi_square_tails(values, spectra)
        for place, log in zip(places.tolist(), tails.tolist(), strict=True):
            logs[place].append(log)
    return np.array([log_combined(np.array(own)) if own else np.nan for own in logs])


def _weightings(term: Alone) -> list[Floats]:
    """For each test, the weights of the columns' squared scores."""
    line, *curves = term.basis.components
    found = np.zeros((1 + len(POWERS) * len(curves), len(term.scores)))
    found[0, : line.size] = 1.0
    for curve in curves:
        variances = np.maximum(curve.variances, 1e-12)
        found[1:, line.size :] = variances ** (np.array(POWERS)[:, None] - 1)
    return list(found)
