"""One term's part in a round of the learned prior: its evidence, and its normal site.

Matrices are stored by rows. The joint model has the unit-variance directions of every
site, whose ``root`` has a row for each of its own.
"""

import numpy as np

from libc.math cimport log, sqrt
from scipy.linalg.cython_blas cimport dgemm, dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpstrf

from .eigen cimport eigen

# A shape's direction that spends less than this share of the least that a site keeps
# adds nothing to it.
cdef double NEGLIGIBLE = 0.02
# No direction is shrunk by less than this share, which rounding would swamp.
cdef double LEAST_SHRINKAGE = 1e-13


cdef inline void product(
    bint turn_a, bint turn_b, int rows, int columns, int inner, double alpha,
    const double* a, int a_stride, const double* b, int b_stride,
    double beta, double* out, int out_stride,
) noexcept nogil:
    """out = alpha A B + beta out, with either of A and B transposed first."""
    cdef char first = b"T" if turn_b else b"N", second = b"T" if turn_a else b"N"
    if rows and columns:
        a_stride, b_stride = max(a_stride, 1), max(b_stride, 1)
        dgemm(&first, &second, &columns, &rows, &inner, &alpha, <double*> b, &b_stride,
              <double*> a, &a_stride, &beta, out, &out_stride)


cdef class Site:
    """``scales`` has each shape's prior standard deviations of the term's columns.

    With no shapes, its ``root`` is held. ``moved`` is the squared length of the term's
    move between the last two rounds, in standard errors and degrees of freedom, and
    ``turned`` is its product with the move before.
    """

    cdef readonly int width, rank
    cdef readonly double edf, moved, turned
    cdef double _spent
    cdef double[:, ::1] _past
    cdef double[::1] _scores
    cdef double[:, ::1] scales, _root, information, vectors
    cdef double[::1] values
    cdef Py_ssize_t[::1] ends
    cdef readonly bint is_informed

    def __init__(self, double[:, ::1] scales, root):
        self.scales, self.width = scales, scales.shape[1]
        self.root = root
        self._past = np.zeros((2, self.width + 1))
        self.ends = np.count_nonzero(scales, axis=1).cumsum().astype(np.intp)

    @property
    def root(self):
        return np.asarray(self._root)[: self.rank]

    @root.setter
    def root(self, root):
        self.rank = len(root)
        self._root = np.zeros((max(self.rank, 1), self.width))
        np.asarray(self._root)[: self.rank] = root

    def turn(self, const double[:, ::1] matrix, Py_ssize_t start, bint by_columns,
             double[:, ::1] out, Py_ssize_t offset):
        """Put root times the term's rows of a matrix, or its columns, into ``out``."""
        if not self.rank:
            return
        cdef const double* own = &matrix[0, start] if by_columns else &matrix[start, 0]
        with nogil:
            product(False, by_columns, self.rank, out.shape[1], self.width, 1,
                    &self._root[0, 0], self.width, own, matrix.shape[1], 0,
                    &out[offset, 0], out.shape[1])

    def inform(self, const double[:, ::1] gram, const double[:, ::1] cross,
               const double[:, ::1] factor, Py_ssize_t start, Py_ssize_t offset,
               double size, double tolerance):
        """Find the information that the other sites leave, and say if it has changed.

        ``factor`` is the inverse Cholesky factor of the joint curvature, and ``cross``
        has the directions' cross-products with all columns.
        A change within ``tolerance``, beside a prior of this ``size``, is ignored.
        """
        cdef int d = self.width, r = self.rank, m = factor.shape[0], info = 0
        cdef Py_ssize_t i, k
        cdef double one = 1, change = 0, prior
        cdef double[:, ::1] left = np.empty((d, d))
        cdef double[:, ::1] room = np.empty((r + 1, d + r))
        cdef double[:, ::1] explained = np.empty((m + 1, d))
        cdef int wide = d + r
        with nogil:
            for i in range(d):
                for k in range(d):
                    left[i, k] = gram[start + i, start + k]
            if m:
                for i in range(m):
                    for k in range(d):
                        explained[i, k] = cross[i, start + k]
                dtrmm(b"R", b"U", b"N", b"N", &d, &m, &one, <double*> &factor[0, 0], &m,
                      &explained[0, 0], &d)
                product(True, False, d, d, m, -1, &explained[0, 0], d, &explained[0, 0],
                        d, 1, &left[0, 0], d)
            self._spent = r
            if r:  # Put back what the site's own directions took.
                product(True, False, r, d, m - offset, 1, &factor[offset, offset], m,
                        &explained[offset, 0], d, 0, &room[0, 0], wide)
                product(True, False, r, r, m - offset, 1, &factor[offset, offset], m,
                        &factor[offset, offset], m, 0, &room[0, d], wide)
                for i in range(r):
                    self._spent -= room[i, d + i]
                dpotrf(b"U", &r, &room[0, d], &wide, &info)
                if not info:
                    dtrsm(b"R", b"U", b"N", b"N", &d, &r, &one, &room[0, d], &wide,
                          &room[0, 0], &wide)
                    product(True, False, d, d, r, 1, &room[0, 0], wide, &room[0, 0],
                            wide, 1, &left[0, 0], d)
            if self.is_informed:
                for i in range(d):
                    prior = 0
                    for k in range(self.scales.shape[0]):
                        prior = max(prior, size * self.scales[k, i] ** 2)
                    room[r, i] = prior / (1 + prior * max(self.information[i, i], 0))
                for i in range(d):
                    for k in range(d):
                        change += (
                            (left[i, k] - self.information[i, k]) ** 2
                            * room[r, i] * room[r, k]
                        )
        if self.is_informed and (info or change < tolerance**2):
            return False
        self.information, self.is_informed = left, True
        self._decompose()
        return True

    cdef void _decompose(self) except *:
        """Each shape's directions, which its prior and the information keep apart."""
        cdef Py_ssize_t shape, i, k, count, first = 0
        cdef Py_ssize_t total = self.ends[self.ends.shape[0] - 1]
        cdef Py_ssize_t[::1] used = np.empty(self.width, dtype=np.intp)
        cdef double[:, ::1] matrix
        cdef double[::1] scale
        self.vectors, self.values = np.zeros((total, self.width)), np.zeros(total)
        self._scores = np.zeros(total)
        for shape in range(self.scales.shape[0]):
            scale, count = self.scales[shape], 0
            for i in range(self.width):
                if scale[i]:
                    used[count] = i
                    count += 1
            if not count:
                continue
            matrix = np.empty((count, count))
            for i in range(count):
                for k in range(count):
                    matrix[i, k] = (
                        scale[used[i]] * self.information[used[i], used[k]] * scale[used[k]]
                    )
            eigen(matrix, self.values[first : first + count])
            for i in range(count):
                # Rounding alone makes the smallest, and the scores along them.
                if self.values[first + i] <= max(1e-14 * self.values[first + count - 1], 0):
                    self.values[first + i] = 0
                    continue
                for k in range(count):
                    self.vectors[first + i, used[k]] = matrix[i, k] * scale[used[k]]
            first += count

    def weigh(self, const double[::1] gradient, const double[::1] directions,
              Py_ssize_t start, Py_ssize_t offset, const double[::1] sizes, double noise,
              double[:, ::1] out, double gain=1):
        """Put each shape's log Bayes factor at each size into ``out``.

        ``gradient`` and the ``directions``' coefficients are those of the joint fit.
        The part of the scores that the first column's leaves is multiplied by ``gain``.
        """
        cdef int d = self.width
        cdef Py_ssize_t shape, i, t, first = 0, count = sizes.shape[0]
        cdef double[:, ::1] room = np.zeros((3, max(d, count)))
        cdef double square, spread, slope = 0
        with nogil:
            if self.rank:
                product(False, False, 1, d, self.rank, 1, &directions[offset], self.rank,
                        &self._root[0, 0], d, 0, &room[0, 0], d)
            self._follow(&room[0, 0], &room[1, 0], &room[2, 0], noise)
            for i in range(d):
                room[1, i] = gradient[start + i]
            product(False, False, 1, d, d, 1, &room[0, 0], d, &self.information[0, 0], d,
                    1, &room[1, 0], d)
            if self.information[0, 0] > 0:
                slope = room[1, 0] / self.information[0, 0]
            for shape in range(self.scales.shape[0]):
                for t in range(count):
                    out[shape, t], room[2, t] = 0, 1
                for i in range(first, self.ends[shape]):
                    square = 0
                    for t in range(d):
                        square += self.vectors[i, t] * room[1, t]
                    self._scores[i] = square
                    if gain != 1:
                        square *= gain
                        for t in range(d):
                            square += (
                                (1 - gain) * slope * self.vectors[i, t] * self.information[0, t]
                            )
                    square = square * square / noise
                    for t in range(count):
                        spread = 1 + sizes[t] * self.values[i]
                        out[shape, t] += square * sizes[t] / spread / 2
                        room[2, t] *= spread
                    # One logarithm serves eight directions, which cannot overflow.
                    if i % 8 == 7 or i == self.ends[shape] - 1:
                        for t in range(count):
                            out[shape, t] -= log(room[2, t]) / 2
                            room[2, t] = 1
                first = self.ends[shape]

    cdef void _follow(self, const double* beta, double* move, double* pull,
                      double noise) noexcept nogil:
        """``_past`` has the last coefficients and then their move, each with its edf."""
        cdef int d = self.width
        cdef Py_ssize_t i
        cdef double gain = self._spent - self._past[0, d]
        for i in range(d):
            move[i] = beta[i] - self._past[0, i]
        product(False, False, 1, d, d, 1 / noise, move, d, &self.information[0, 0], d, 0,
                pull, d)
        self.moved, self.turned = gain * gain, gain * self._past[1, d]
        self._past[0, d], self._past[1, d] = self._spent, gain
        for i in range(d):
            self.moved += pull[i] * move[i]
            self.turned += pull[i] * self._past[1, i]
            self._past[0, i], self._past[1, i] = beta[i], move[i]

    cdef bint _posterior(self, double[:, ::1] out, double share) except -1:
        """Rows whose squares sum to this share of the site's posterior covariance."""
        cdef int d = self.width, r = self.rank, info = 0
        cdef Py_ssize_t i
        cdef double scale = sqrt(share)
        cdef double[:, ::1] curvature = np.empty((r, r))
        with nogil:
            product(False, False, r, d, d, 1, &self._root[0, 0], d,
                    &self.information[0, 0], d, 0, &out[0, 0], d)
            product(False, True, r, r, d, 1, &out[0, 0], d, &self._root[0, 0], d, 0,
                    &curvature[0, 0], r)
            for i in range(r):
                curvature[i, i] += 1
            dpotrf(b"U", &r, &curvature[0, 0], &r, &info)
            out[:r] = self._root[:r]
            if not info:
                dtrsm(b"R", b"U", b"N", b"N", &d, &r, &scale, &curvature[0, 0], &r,
                      &out[0, 0], &d)
        return not info

    def match(self, const double[:, ::1] chances, const double[::1] sizes, double least,
              double step=1):
        """Make the prior the normal one that shrinks as the mixture does on average.

        With H the mean of the mixture's posterior covariances and S the information,
        that is (I - HS)^-1 H. The site's own H moves this ``step`` of the way there.
        Directions that spend under ``least`` are left out.
        """
        self._root, self.rank, self.edf = self._matched(
            chances, sizes, least, step, np.empty((0, self.width)), LEAST_SHRINKAGE
        )

    def widened(self, chances, sizes, double least, double dispersion, double largest):
        """The root of such a prior, with the variance between the means added to H.

        Those are the posterior means under each shape and size, and zero. No direction
        has more than the ``largest`` ratio of signal to noise.
        """
        values, vectors = np.asarray(self.values), np.asarray(self.vectors)
        means, weights = [np.zeros((1, self.width))], [[max(1 - chances.sum(), 0.0)]]
        ends = np.append(0, self.ends)
        for shape in range(len(chances)):
            own = slice(ends[shape], ends[shape + 1])
            used = chances[shape] > NEGLIGIBLE * least
            gains = sizes[used, None] / (1 + sizes[used, None] * values[own])
            means.append(gains * np.asarray(self._scores)[own] @ vectors[own])
            weights.append(chances[shape, used])
        means, weights = np.vstack(means), np.concatenate(weights)
        means -= weights @ means / weights.sum()
        means *= np.sqrt(weights / dispersion)[:, None]
        shrinkage = max(1 / (1 + largest), LEAST_SHRINKAGE)
        root, rank, _ = self._matched(chances, sizes, least, 1, means, shrinkage)
        return np.asarray(root)[:rank]

    cdef tuple _matched(self, const double[:, ::1] chances, const double[::1] sizes,
                        double least, double step, double[:, ::1] extra,
                        double shrinkage):
        """The root, its rank and its edf, with the squares of ``extra`` added to H."""
        if not self.is_informed:
            raise RuntimeError("A site is matched before it has its information.")
        cdef int d = self.width, count = 0, shapes = 0, rank = 0, info = 0, before
        cdef Py_ssize_t shape, i, k, t, first = 0
        cdef double mean, kept, tolerance = -1, total = 0
        cdef double[:, ::1] parts = np.empty(
            (max(self.values.shape[0], d) + self.rank + extra.shape[0], d)
        )
        cdef double[:, ::1] spent, turned, square
        cdef double[::1] edf = np.empty(parts.shape[0])
        cdef int[::1] pivots
        if step < 1 and self.rank:
            if self._posterior(parts, 1 - step):
                count, shapes = self.rank, 2
            else:
                step = 1
        if extra.shape[0]:
            parts[count : count + extra.shape[0]] = extra
            count, shapes = count + extra.shape[0], 2
        with nogil:
            for shape in range(self.scales.shape[0]):
                before = count
                for i in range(first, self.ends[shape]):
                    mean = 0
                    for t in range(sizes.shape[0]):
                        mean += chances[shape, t] * sizes[t] / (1 + sizes[t] * self.values[i])
                    mean *= step
                    if mean * self.values[i] > NEGLIGIBLE * least:
                        edf[count] = mean * self.values[i]
                        for k in range(d):
                            parts[count, k] = sqrt(mean) * self.vectors[i, k]
                        count += 1
                shapes += count > before
                first = self.ends[shape]
        if shapes > 1:  # Their directions overlap, so find those of their sum.
            if count > d:
                square, pivots = np.empty((d + 2, d)), np.empty(d, dtype=np.intc)
                product(True, False, d, d, count, 1, &parts[0, 0], d, &parts[0, 0], d, 0,
                        &square[0, 0], d)
                dpstrf(b"L", &d, &square[0, 0], &d, &pivots[0], &count, &tolerance,
                       &square[d, 0], &info)
                for i in range(count):
                    for k in range(d):
                        parts[i, pivots[k] - 1] = square[i, k] if k >= i else 0
            turned, spent = np.empty((count, d)), np.empty((count, count))
            product(False, False, count, d, d, 1, &parts[0, 0], d,
                    &self.information[0, 0], d, 0, &turned[0, 0], d)
            product(False, True, count, count, d, 1, &turned[0, 0], d, &parts[0, 0], d, 0,
                    &spent[0, 0], count)
            eigen(spent, edf[:count])
            product(False, False, count, d, count, 1, &spent[0, 0], count, &parts[0, 0], d,
                    0, &turned[0, 0], d)
            parts = turned
        for i in range(count):
            if edf[i] > least:
                total += min(edf[i], 1)
                kept = sqrt(max(1 - edf[i], shrinkage))
                for k in range(d):
                    parts[rank, k] = parts[i, k] / kept
                rank += 1
        return parts, rank, total
