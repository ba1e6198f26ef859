"""Gaussian local fits from kernel-weighted sums, where all points share bandwidths."""

import numpy as np

from .dense cimport clear, reserve


cdef extern from "moments.h" nogil:
    enum: TILE
    ctypedef double Lanes[TILE]
    ctypedef struct Rows:
        Py_ssize_t n, variables, numbers, sloped, terms, width, products, responses
        const double* x
        const double* rates
        const double* weights
        const double* labels
        const double* table
        const double* y
        const Py_ssize_t* cells
        const Py_ssize_t* places
        const Py_ssize_t* pairs
        double cut, ridge
    ctypedef struct Tile:
        Py_ssize_t* rows
        Py_ssize_t* runs
        double* gaps
        Lanes* point
        Lanes* skipped
        Lanes* system
        Lanes* kernel
        Lanes* sums
        Lanes* mass
        Lanes* largest
        Lanes* reach
        Lanes* steepness
        Lanes* z
        Lanes* estimate
    void tile_fit(const Rows*, Tile*, bint differentiate)


cdef Lanes* lanes(list owner, Py_ssize_t count) except NULL:
    return <Lanes*> reserve(owner, count * TILE)


def moment_fits(
    const double[:, ::1] x, const double[::1] rates, const Py_ssize_t[::1] levels,
    const double[::1] weights, const double[::1] labels, const Py_ssize_t[::1] cells,
    const Py_ssize_t[:, ::1] places, const Py_ssize_t[:, ::1] pairs,
    const double[:, ::1] table, const double[:, ::1] others, double cut, double ridge,
    const double[:, ::1] points, const double[::1] skipped, bint differentiate,
):
    """Fit at each point; the stub describes the arguments."""
    cdef Rows r
    r.variables, r.n, r.terms = x.shape[0], x.shape[1], places.shape[1] - 1
    r.products, r.responses = table.shape[1], others.shape[1]
    if not (
        r.variables == rates.shape[0] == levels.shape[0] == points.shape[1] > 0
        and r.n == weights.shape[0] == labels.shape[0] == cells.shape[0] > 0
        and r.n == places.shape[0] == table.shape[0] == others.shape[0]
        and r.terms in (1, 1 + r.variables)
        and r.terms + 1 == pairs.shape[0] == pairs.shape[1]
        and r.products % 4 == r.responses % 4 == 0
        and points.shape[0] == skipped.shape[0]
    ):
        raise ValueError("the arrays' shapes do not agree")
    r.numbers = r.variables - np.count_nonzero(levels)
    r.sloped, r.width = r.numbers * (r.terms > 1), places[0, r.terms]
    r.x, r.rates, r.weights, r.labels = &x[0, 0], &rates[0], &weights[0], &labels[0]
    r.cells, r.places, r.pairs = &cells[0], &places[0, 0], &pairs[0, 0]
    r.table, r.y = &table[0, 0], &others[0, 0] if r.responses else NULL
    r.cut, r.ridge = cut, ridge

    cdef list owner = []
    cdef Tile t
    t.rows = <Py_ssize_t*> reserve(owner, r.n + 1)
    t.runs = <Py_ssize_t*> reserve(owner, r.n + 1)
    t.gaps = <double*> reserve(owner, r.n)
    t.point, t.skipped = lanes(owner, r.variables), lanes(owner, 1)
    t.system = lanes(owner, (r.width + 2) * r.width)
    t.kernel, t.sums = lanes(owner, r.n), lanes(owner, r.products)
    # The outputs lie together, in the order in which they are returned.
    cdef Py_ssize_t count = points.shape[0], size = 5 + r.variables + r.responses
    t.mass = lanes(owner, size)
    t.largest, t.reach, t.steepness = t.mass + 1, t.mass + 2, t.mass + 3
    t.z, t.estimate = t.mass + 4, t.mass + 4 + r.variables
    found = np.empty((count, size))
    cdef double[:, ::1] out = found
    cdef Lanes* own = t.system + (r.width + 1) * r.width
    cdef Py_ssize_t tile, p, i, k, place
    with nogil:
        for tile in range((count + TILE - 1) // TILE):
            clear(own[0], r.width * TILE)
            for p in range(TILE):
                i = min(tile * TILE + p, count - 1)
                t.skipped[0][p], own[0][p], place = skipped[i], 1.0, 1
                for k in range(r.variables):
                    t.point[k][p] = points[i, k]
                for k in range(r.terms - 1):
                    if not levels[k]:
                        own[place][p] = points[i, k]
                    elif 0 <= points[i, k] < levels[k]:
                        own[place + <Py_ssize_t> points[i, k]][p] = 1.0
                    place += levels[k] or 1
            tile_fit(&r, &t, differentiate)
            for p in range(min(TILE, count - tile * TILE)):
                for k in range(size):
                    out[tile * TILE + p, k] = t.mass[k][p]
    return found
