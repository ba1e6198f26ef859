"""A kernel window: its radius, its rows and their weights."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, asin, fabs, hypot, sqrt

from .dense cimport copy, reserve


cdef extern from "neighbourhood.h" nogil:
    void squared_distances(
        double* out, const double* points, const double* centre,
        Py_ssize_t count, Py_ssize_t axes,
    )
    void kernel_weights(
        double* out, const double* squares, Py_ssize_t count, double precision, int kernel
    )
    double kernel_sum(
        const double* squares, Py_ssize_t count, double precision, int kernel, double* fall
    )


KERNELS = ("epanechnikov", "bisquare", "gaussian")

# The Gaussian kernel falls below this, relative to K(0), 8.5 bandwidths out.
cdef double NEGLIGIBLE = 2.1e-16


@cython.final
cdef class Window:
    """A window that moves over fixed candidate rows.

    ``points`` has a row for each axis. If ``sphere`` is positive, they lie on a sphere
    of that radius about the origin, and distances are along its surface.
    """

    def __init__(self, const double[:, ::1] points, str kernel, double sphere):
        self.points = points
        self.axes, self.candidates = points.shape[0], points.shape[1]
        if self.candidates == 0 or (sphere > 0 and self.axes != 3):
            raise ValueError("A window needs rows, with three axes on a sphere.")
        self.kernel = KERNELS.index(kernel)
        self.sphere = sphere
        self.memory = []
        self.squares = <double*> reserve(self.memory, self.candidates)
        self.spare = <double*> reserve(self.memory, self.candidates)
        self.weights = <double*> reserve(self.memory, self.candidates)
        self.rows = <Py_ssize_t*> reserve(self.memory, self.candidates)

    cdef void move(self, const double* centre) noexcept nogil:
        cdef Py_ssize_t i
        cdef double half_chord
        self.centre = centre
        squared_distances(
            self.squares, &self.points[0, 0], centre, self.candidates, self.axes
        )
        if self.sphere > 0:
            for i in range(self.candidates):
                half_chord = min(sqrt(self.squares[i]) / (2 * self.sphere), 1.0)
                self.squares[i] = (2 * self.sphere * asin(half_chord)) ** 2

    cdef double neighbour_radius(self, Py_ssize_t k) noexcept nogil:
        """The distance to the k-th nearest row, by a quickselect with no branches."""
        cdef double* values = self.spare
        cdef double* above = self.weights
        cdef Py_ssize_t i, low, high, count = self.candidates
        cdef double a, b, value, pivot
        copy(values, self.squares, count)
        while True:
            a, b = values[count // 4], values[count // 2]
            pivot = max(min(a, b), min(max(a, b), values[3 * count // 4]))
            low = high = 0
            for i in range(count):
                value = values[i]
                values[low] = above[high] = value
                low += value < pivot
                high += value > pivot
            if k <= low:
                count = low
            elif k > count - high:
                k -= count - high
                values, above, count = above, values, high
            else:
                return sqrt(pivot)

    cdef double share_radius(self, double total, double guess) noexcept nogil:
        """The radius at which the weights sum to ``total``.

        The sum is convex and falling in 1 / radius^2, so Newton's method overshoots
        at most once.
        """
        cdef Py_ssize_t i, _, coincident = 0
        cdef double excess, fall, precision = 1 / (guess * guess) if guess > 0 else 0
        for i in range(self.candidates):
            coincident += self.squares[i] == 0
        if coincident >= total:
            return 0
        for _ in range(200):
            excess = kernel_sum(self.squares, self.candidates, precision, self.kernel, &fall)
            excess -= total
            precision = max(precision + excess / fall, 0.0) if fall > 0 else 0
            if fabs(excess) <= 1e-10 * total:
                break
        return 1 / sqrt(precision)

    cdef void open(self, double radius) noexcept nogil:
        """Weigh the rows. If none is inside the radius, the nearest weigh 1 each."""
        cdef Py_ssize_t i, count = 0
        cdef double least = INFINITY, total = 0, square = 0, heaviest = 0, weight
        if radius > 0:
            kernel_weights(
                self.spare, self.squares, self.candidates, 1 / (radius * radius), self.kernel
            )
            for i in range(self.candidates):
                self.rows[count] = i
                count += self.spare[i] > NEGLIGIBLE
        if count == 0:
            for i in range(self.candidates):
                least = min(least, self.squares[i])
            for i in range(self.candidates):
                self.spare[i] = 1
                self.rows[count] = i
                count += self.squares[i] <= least * (1 + 1e-9)
        for i in range(count):
            self.weights[i] = weight = self.spare[self.rows[i]]
            total += weight
            square += weight * weight
            if weight > heaviest:
                heaviest, self.nearest = weight, self.rows[i]
        self.count, self.weight = count, total
        self.effective_size = total * total / square

    cdef void displacements(self, double* out, double scale) noexcept nogil:
        """Each row's offset from the centre, times ``scale``, row after row.

        On a sphere the offsets are east and north in the azimuthal equidistant
        projection about the centre.
        """
        cdef const double* centre = self.centre
        cdef Py_ssize_t i, axis, row
        cdef double x, y, east, north, length, ring, cosine = 1, sine = 0
        if self.sphere == 0:
            for axis in range(self.axes):
                for i in range(self.count):
                    out[i * self.axes + axis] = scale * (
                        self.points[axis, self.rows[i]] - centre[axis]
                    )
            return
        ring = hypot(centre[0], centre[1])
        if ring > 0:
            cosine, sine = centre[0] / ring, centre[1] / ring
        for i in range(self.count):
            row = self.rows[i]
            x, y = self.points[0, row] - centre[0], self.points[1, row] - centre[1]
            east = cosine * y - sine * x
            north = (
                ring * (self.points[2, row] - centre[2]) - centre[2] * (cosine * x + sine * y)
            ) / self.sphere
            # Along a meridian or the equator, one offset is only rounding.
            east *= fabs(east) > 1e-14 * self.sphere
            north *= fabs(north) > 1e-14 * self.sphere
            length = east * east + north * north
            length = scale * sqrt(self.squares[row] / length) if length > 0 else 0
            out[2 * i], out[2 * i + 1] = length * east, length * north


def window_radii(Window window, const double[:, ::1] centres, str kind, double size):
    """The radius about each centre.

    It reaches the ``size``-th row if ``kind`` is "neighbors", and makes the kernel
    weights sum to ``size`` if it is "share".
    """
    cdef bint share = kind == "share"
    if centres.shape[1] != window.axes or not 0 < size <= window.candidates:
        raise ValueError("The window does not fit these centres and candidates.")
    cdef double[::1] radii = np.zeros(centres.shape[0])
    cdef double radius = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(centres.shape[0]):
            window.move(&centres[i, 0])
            if share:
                radius = window.share_radius(size, radius)
            else:
                radius = window.neighbour_radius(max(<Py_ssize_t> size, 1))
            radii[i] = radius
    return np.asarray(radii)


def window_rows(Window window, const double[::1] centre, double radius):
    """The candidates inside one window, their weights, and their offsets from it."""
    if centre.shape[0] != window.axes:
        raise ValueError("The centre needs the window's axes.")
    with nogil:
        window.move(&centre[0])
        window.open(radius)
    cdef double[:, ::1] offsets = np.empty((window.count, window.axes - (window.sphere > 0)))
    window.displacements(&offsets[0, 0], 1)
    return (
        np.array(<Py_ssize_t[:window.count]> window.rows),
        np.array(<double[:window.count]> window.weights),
        np.asarray(offsets),
    )
