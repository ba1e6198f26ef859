"""Small dense linear algebra, inlined into the modules that use it."""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset


cdef extern from "dense.h" nogil:
    Py_ssize_t padded(Py_ssize_t size)
    void add_rows(
        double* out, double scale, const double* factors, const double* rows,
        Py_ssize_t count, Py_ssize_t stride, Py_ssize_t width,
    )
    void sweep(double* matrix, Py_ssize_t size, Py_ssize_t stride, Py_ssize_t k)


cdef inline void* reserve(list owner, Py_ssize_t count) except NULL:
    """Zeroed room for doubles or indices, which lives as long as ``owner``."""
    cdef bytearray room = bytearray(8 * count + 64)
    owner.append(room)
    return <void*> ((<size_t> <char*> room + 63) & ~(<size_t> 63))


cdef inline void copy(double* to, const double* source, Py_ssize_t size) noexcept nogil:
    memcpy(to, source, size * sizeof(double))


cdef inline void clear(double* values, Py_ssize_t size) noexcept nogil:
    memset(values, 0, size * sizeof(double))


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline Py_ssize_t sweep_independent(
    double* matrix, Py_ssize_t size, Py_ssize_t stride, const double* diagonal,
    Py_ssize_t* pending, Py_ssize_t count,
) noexcept nogil:
    """Sweep the pending columns, the least explained first, and skip the aliased.

    ``diagonal`` is that of the matrix before any sweep. Returns the rank, and moves
    the swept columns to the front of ``pending``.
    """
    cdef Py_ssize_t rank, i, k, best
    cdef double share, largest
    for rank in range(count):
        best, largest = -1, 1e-11
        for i in range(rank, count):
            k = pending[i]
            if matrix[k * stride + k] > largest * diagonal[k] > 0:
                share = matrix[k * stride + k] / diagonal[k]
                # The margin keeps rounding from deciding between equal columns.
                best, largest = i, share * (1 + 1e-6)
        if best < 0:
            return rank
        pending[rank], pending[best] = pending[best], pending[rank]
        sweep(matrix, size, stride, pending[rank])
    return count


cdef inline double group_norm(
    const double* values, const Py_ssize_t* starts, Py_ssize_t j
) noexcept nogil:
    return sqrt(dot(values + starts[j], values + starts[j], starts[j + 1] - starts[j]))
