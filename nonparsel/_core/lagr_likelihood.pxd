from .descent cimport GroupLasso
from .reduction cimport Reduction
from .neighbourhood cimport Window


cdef class LocalLikelihood:
    cdef Window window
    cdef Reduction problem
    cdef GroupLasso solver
    cdef const double[:, ::1] x
    cdef const double[::1] y, prior, offset
    cdef int family, link
    cdef double alpha
    cdef bint linear, intercept, standardize, guarded
    cdef Py_ssize_t terms, columns, pitch

    # The window's rows.
    cdef double unit, level
    cdef double* origin
    cdef double* design
    cdef double* response
    cdef double* weights
    cdef double* working
    cdef double* offsets
    cdef double* eta
    cdef double* spare

    # The last fit.
    cdef double deviance, pearson
    cdef bint converged, separated
    cdef Py_ssize_t rank, flattened
    cdef Py_ssize_t* order
    cdef double* moments
    cdef double* swept
    cdef double* diagonal
    cdef double* square
    cdef double* proposal

    cdef void gather(self, double radius) noexcept nogil
    cdef int maximise(self, double* zeta) except -1 nogil
    cdef int penalise(self, double* zeta, double penalty, double tol) except -1 nogil
    cdef int reduce(self) except -1 nogil
    cdef double residual_size(self) noexcept nogil
    cdef void leverages(self, const double* zeta, double* out) noexcept nogil
    cdef void report(self, const double* zeta, double* out) noexcept nogil

    cdef Py_ssize_t drop_unsupported_slopes(self) noexcept nogil
    cdef void invert(self, const double* zeta) noexcept nogil
    cdef void least_squares(self, double* zeta) noexcept nogil
    cdef void start(self, double* zeta) noexcept nogil
    cdef void add_half_event(self) noexcept nogil
    cdef double evaluate(self, const double* zeta) noexcept nogil
    cdef int score(self, double* zeta, double penalty, double tol) except -1 nogil
    cdef double charge(self, const double* zeta, double penalty) noexcept nogil
