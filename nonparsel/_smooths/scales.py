"""The scales on which a curve may be smooth. Each maps a variable's nodes to [0, 1].

``range``
    The variable itself, with any long gap in its tails shortened.
``quantiles``
    A smooth estimate of its distribution function. It spreads a skewed variable evenly,
    and has none of the sampling noise that ranks would put into a curve.
``ranks``
    Its mid-ranks, which set tied values well apart from their neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._rows import subsample
from .._runtime.arrays import Bools, Floats, Ints

# Nodes at observed values: about two to each of the finest cosine's half waves.
VALUE_NODES = 160
# Between nodes, no scale moves by more than this, so curves look smooth in gaps too.
LONGEST_STEP = 1 / 48
# In the outer 5% of the values, a gap counts for at most a quarter of the span of
# the rest. A stray row then cannot squeeze the others into a corner.
TAIL, LONGEST_GAP = 0.05, 0.25
# With few values all gaps are long, so this many times the median is allowed too.
USUAL_GAPS = 3
# The distribution function is smoothed from so many quantiles, by a normal kernel of
# this many standard deviations: Silverman's rule at about a hundred rows.
QUANTILES, SMOOTHING = 50, 0.4
# Widths of the straight middle of an inverse sinh, from a logarithm to a line.
WIDTHS = 10.0 ** np.arange(-4, 1.1, 0.5)
# Values closer than this share of the range differ only by rounding.
CLOSEST = 1e-13


class Scales(NamedTuple):
    nodes: Floats
    range: Floats
    quantiles: Floats
    ranks: Floats


def scales_of(ordered: Floats, fewest_nodes: int = 0) -> Scales:
    """For sorted values that run from 0 to 1."""
    starts = np.flatnonzero(np.diff(ordered, prepend=-1.0) > CLOSEST)
    values = np.append(ordered[starts[:-1]], 1.0)
    ordered = values.repeat(np.diff(starts, append=len(ordered)))
    ranks = (starts + np.append(starts[1:], len(ordered))) / (2 * len(ordered))
    closed = _gaps_closed(values)
    quantiles = subsample(ordered, QUANTILES)
    if quantiles[0] == quantiles[-1]:
        quantiles = np.concatenate([values[:1], quantiles, values[-1:]])
    centre, width = _symmetrising(quantiles, np.interp(quantiles, values, ranks))

    def symmetric(u: Floats) -> Floats:
        return np.arcsinh((u - centre) / width)

    points = symmetric(quantiles)
    bandwidth = SMOOTHING * _trimmed(points).std()

    def smoothed(u: Floats) -> Floats:
        return ndtr((symmetric(u)[:, None] - points) / bandwidth).mean(axis=1)

    count = max(VALUE_NODES, fewest_nodes)
    tied = _much_tied(values, starts, len(ordered))
    nodes = np.union1d(subsample(values, count, "ends"), tied)
    levels = smoothed(nodes)
    steps = np.diff([np.interp(nodes, values, closed), levels]).max(axis=0)
    added = _divisions(nodes, steps)
    nodes, places = np.unique(np.append(nodes, added), return_index=True)
    levels = np.append(levels, smoothed(added))[places]
    on_range, on_ranks = (np.interp(nodes, values, v) for v in (closed, ranks))
    return Scales(nodes, on_range, _unit(levels), _unit(on_ranks))


def _gaps_closed(values: Floats) -> Floats:
    tail = max(int(TAIL * len(values)), 1) if len(values) > 4 else 0
    gaps, longest = np.diff(values), LONGEST_GAP * (values[-1 - tail] - values[tail])
    longest = max(longest, USUAL_GAPS * float(np.median(gaps)))
    for outer in (gaps[:tail], gaps[len(gaps) - tail :]):
        np.minimum(outer, longest, out=outer)
    return _unit(np.append(0.0, gaps.cumsum()))


def _symmetrising(quantiles: Floats, levels: Floats) -> tuple[float, float]:
    """The centre and width of the inverse sinh under which they look most normal.

    This is Johnson's family. It holds the identity, the logarithm from either
    end, and maps that draw in both tails.
    """
    inner = _trimmed(quantiles)
    scores = ndtri(levels if len(inner) == len(levels) else levels[1:-1])
    centres = np.array([0.0, inner[0], inner[len(inner) // 2], inner[-1], 1.0])
    widths = (inner[-1] - inner[0]) * WIDTHS
    mapped = np.arcsinh((inner - centres[:, None, None]) / widths[:, None])
    mapped -= mapped.mean(axis=2, keepdims=True)
    likeness = mapped @ scores / np.linalg.norm(mapped, axis=2)
    i, j = np.argwhere(likeness >= likeness.max() * (1 - 1e-6))[0]
    return centres[i], widths[j]


def _trimmed(ordered: Floats) -> Floats:
    """Without the most extreme at each end, if the rest still vary."""
    inner = ordered[1:-1]
    return inner if len(inner) > 2 and inner[0] < inner[-1] else ordered


def is_much_tied(count: Ints | int, rows: int) -> Bools:
    """Whether so many rows are a step's worth."""
    return np.asarray(count > max(LONGEST_STEP * rows, 1))


def _much_tied(values: Floats, starts: Ints, rows: int) -> Floats:
    """Those values, with their neighbours."""
    tied = np.flatnonzero(is_much_tied(np.diff(starts, append=rows), rows))
    return values[np.clip(tied[:, None] + np.arange(-1, 2), 0, len(values) - 1)]


def _divisions(nodes: Floats, steps: Floats) -> Floats:
    """More nodes, put evenly into each step that is too long."""
    pieces = np.maximum(np.ceil(steps / LONGEST_STEP - 1e-3), 1)
    places = np.append(0, pieces.cumsum(dtype=np.intp))
    return np.interp(np.delete(np.arange(places[-1] + 1), places), places, nodes)


def _unit(values: Floats) -> Floats:
    return (values - values[0]) / (values[-1] - values[0])
