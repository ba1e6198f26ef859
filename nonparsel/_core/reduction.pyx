"""Bring a group-penalised least-squares problem to the form that descent needs.

The unpenalised columns are projected out, and each other block is rotated to its
eigenvectors, which leaves its norm alone. Directions with no information are
dropped, so every diagonal block of the result is diagonal and positive.
"""

from libc.math cimport copysign, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from .dense cimport add_rows, clear, copy, dot, padded, reserve, sweep_independent

cdef enum:
    JACOBI_LIMIT = 8  # larger blocks go to LAPACK
    LAPACK_ROOM = 40  # its workspace, for each column


cdef class Reduction:
    """Room for problems with these block boundaries and penalised blocks."""

    def __init__(self, starts, penalised):
        cdef Py_ssize_t j, width, room = 0
        self.memory = memory = []
        self.groups = len(starts) - 1
        self.columns = starts[self.groups]
        self.pitch = padded(self.columns + 1)
        self.starts = <Py_ssize_t*> reserve(memory, self.groups + 1)
        self.edges = <Py_ssize_t*> reserve(memory, self.groups + 1)
        self.penalised = <Py_ssize_t*> reserve(memory, self.groups)
        self.bases = <double**> reserve(memory, self.groups + 1)
        for j in range(self.groups):
            self.starts[j + 1] = starts[j + 1]
            self.penalised[j] = bool(penalised[j])
            width = (self.starts[j + 1] - self.starts[j]) * self.penalised[j]
            self.widest = max(self.widest, width)
            room += width * width
        self.bases[0] = <double*> reserve(memory, room)
        for j in range(self.groups):
            width = (self.starts[j + 1] - self.starts[j]) * self.penalised[j]
            self.bases[j + 1] = self.bases[j] + width * width
        self.moments = <double*> reserve(memory, self.pitch * self.pitch)
        self.gram = <double*> reserve(memory, self.pitch * self.pitch)
        self.square = <double*> reserve(memory, self.pitch * self.pitch)
        self.xwy = <double*> reserve(memory, self.pitch)
        self.eigenvalues = <double*> reserve(memory, self.pitch)
        self.diagonal = <double*> reserve(memory, self.pitch)
        self.free = <Py_ssize_t*> reserve(memory, self.pitch)
        self.block = <double*> reserve(memory, self.widest * (self.widest + LAPACK_ROOM))
        self.spectrum = <double*> reserve(memory, self.widest)

    cdef int reduce(self) except -1 nogil:
        """Form the reduced problem from ``moments``, which is overwritten."""
        cdef Py_ssize_t j, k, count = 0
        cdef double* response = self.moments + self.columns * self.pitch
        for j in range(self.groups):
            for k in range(self.starts[j], self.starts[j + 1]):
                self.diagonal[k] = self.moments[k * self.pitch + k]
                if not self.penalised[j]:
                    self.free[count] = k
                    count += 1
        self.free_rank = sweep_independent(
            self.moments, self.columns + 1, self.pitch, self.diagonal, self.free, count
        )
        for j in range(self.groups):
            self.edges[j + 1] = self.edges[j]
            if self.penalised[j]:
                self.edges[j + 1] += self.diagonalise(j, self.eigenvalues + self.edges[j])
        self.size = self.edges[self.groups]
        self.stride = padded(self.size)
        self.total = max(response[self.columns], 0.0)
        self.rotate(response, self.xwy)
        self.rotate_gram()
        return 0

    cdef Py_ssize_t diagonalise(self, Py_ssize_t j, double* values) except -1 nogil:
        """Keep block j's informative eigenvectors, as rows, and count them."""
        cdef Py_ssize_t a, k, rank = 0, first = self.starts[j]
        cdef int width = self.starts[j + 1] - first, room = LAPACK_ROOM * width, info = 0
        cdef double* basis = self.bases[j]
        cdef double* matrix = basis if width > JACOBI_LIMIT else self.block
        cdef double rounding, largest = 0
        for a in range(width):
            copy(matrix + a * width, self.moments + (first + a) * self.pitch + first, width)
        if width > JACOBI_LIMIT:
            dsyev("V", "L", &width, basis, &width, self.spectrum, self.block, &room, &info)
            if info:
                with gil:
                    raise ArithmeticError("A block has no eigendecomposition.")
            largest = self.spectrum[width - 1]
        else:
            jacobi(matrix, width, basis, self.spectrum)
        for a in range(width):
            rounding = 1e-15 * largest
            for k in range(width):
                rounding += 1e-13 * basis[a * width + k] ** 2 * self.diagonal[first + k]
            if self.spectrum[a] > rounding:
                values[rank] = self.spectrum[a]
                if rank < a:
                    copy(basis + rank * width, basis + a * width, width)
                rank += 1
        return rank

    cdef void rotate_gram(self) noexcept nogil:
        cdef Py_ssize_t j, a, width
        cdef double* row
        for j in range(self.groups):
            width = self.starts[j + 1] - self.starts[j]
            for a in range(self.edges[j], self.edges[j + 1]):
                clear(self.square, self.pitch)
                add_rows(
                    self.square, 1, self.bases[j] + (a - self.edges[j]) * width,
                    self.moments + self.starts[j] * self.pitch,
                    width, self.pitch, self.pitch,
                )
                row = self.gram + a * self.stride
                self.rotate(self.square, row)
                clear(row + self.edges[j], self.edges[j + 1] - self.edges[j])
                row[a] = self.eigenvalues[a]

    cdef void rotate(self, const double* given, double* reduced) noexcept nogil:
        """Express a vector over the given columns in the reduced ones."""
        cdef Py_ssize_t j, a, width
        for j in range(self.groups):
            width = self.starts[j + 1] - self.starts[j]
            for a in range(self.edges[j + 1] - self.edges[j]):
                reduced[self.edges[j] + a] = dot(
                    self.bases[j] + a * width, given + self.starts[j], width
                )
        clear(reduced + self.size, self.stride - self.size)

    cdef void restore(self, const double* reduced, double* given) noexcept nogil:
        """Turn reduced coefficients into given ones, the unpenalised included."""
        cdef Py_ssize_t j, a, k, width
        cdef double* row
        clear(given, self.columns)
        for j in range(self.groups):
            width = self.starts[j + 1] - self.starts[j]
            for a in range(self.edges[j + 1] - self.edges[j]):
                for k in range(width):
                    given[self.starts[j] + k] += (
                        reduced[self.edges[j] + a] * self.bases[j][a * width + k]
                    )
        for a in range(self.free_rank):
            row = self.moments + self.free[a] * self.pitch
            self.square[a] = row[self.columns] - dot(row, given, self.columns)
        for a in range(self.free_rank):
            given[self.free[a]] = self.square[a]


cdef void jacobi(
    double* matrix, Py_ssize_t size, double* vectors, double* values
) noexcept nogil:
    """Eigenvectors, as rows, of a small symmetric matrix, which is overwritten."""
    cdef Py_ssize_t p, q, k, _
    cdef double off, half, tangent, cosine, sine
    cdef bint turned
    clear(vectors, size * size)
    for p in range(size):
        vectors[p * size + p] = 1
        values[p] = matrix[p * size + p]
    for _ in range(50):
        turned = False
        for p in range(size):
            for q in range(p + 1, size):
                off = matrix[p * size + q]
                if off * off <= 1e-31 * fabs(values[p] * values[q]):
                    continue
                turned = True
                half = 0.5 * (values[q] - values[p])
                tangent = off / (half + copysign(sqrt(half * half + off * off), half))
                cosine = 1 / sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                values[p] -= tangent * off
                values[q] += tangent * off
                matrix[p * size + q] = matrix[q * size + p] = 0
                for k in range(size):
                    turn(vectors + p * size + k, vectors + q * size + k, cosine, sine)
                    if k != p and k != q:
                        turn(matrix + p * size + k, matrix + q * size + k, cosine, sine)
                        matrix[k * size + p] = matrix[p * size + k]
                        matrix[k * size + q] = matrix[q * size + k]
        if not turned:
            return


cdef inline void turn(double* a, double* b, double cosine, double sine) noexcept nogil:
    a[0], b[0] = cosine * a[0] - sine * b[0], sine * a[0] + cosine * b[0]
