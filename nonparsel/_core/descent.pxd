from .newton cimport NormNewton
from .reduction cimport Reduction


cdef class GroupLasso:
    cdef Reduction problem
    cdef NormNewton newton
    cdef double* weights  # set by the caller; infinity keeps a group out
    cdef double* coefficients  # reduced; the start of a solve, then its answer
    cdef double* norms
    cdef double rss, gap

    cdef double active_gap, objective, rounding, work
    cdef double* thresholds
    cdef double* gradient
    cdef double* change
    cdef double* history

    cdef int solve(self, double penalty, double tol, long max_sweeps) except -1 nogil
    cdef double largest_penalty(self) noexcept nogil
    cdef Py_ssize_t sweep_blocks(self) noexcept nogil
    cdef void update_block(self, Py_ssize_t j) noexcept nogil
    cdef void measure(self) noexcept nogil
    cdef int polish(self, double tol) except -1 nogil
    cdef void extrapolate(self) noexcept nogil
    cdef int spend(self, double operations) except -1 nogil
