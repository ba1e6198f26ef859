from .reduction cimport Reduction


cdef struct Point:
    double* coefficients
    double* gradient  # X'(y - X b)
    double* ridges  # 1 / theta for each group, or 0 where the group is out
    double value


cdef class NormNewton:
    cdef Reduction problem
    cdef const double* thresholds
    cdef Point point, trial
    cdef Py_ssize_t count, size, stride
    cdef Py_ssize_t* active
    cdef Py_ssize_t* offsets
    cdef Py_ssize_t* places  # of the active columns
    cdef Py_ssize_t* bound
    cdef double* hessian
    cdef double* scratch
    cdef double* vectors
    cdef double* work
    cdef double* slopes
    cdef double* steps
    cdef double* squares

    cdef bint begin(self, const double* b, const double* thresholds) noexcept nogil
    cdef bint advance(self, double rounding) noexcept nogil
    cdef bint fit_ridge(self, Point* point) noexcept nogil
    cdef void find_hessian(self) noexcept nogil
    cdef bint find_steps(self, Py_ssize_t count, bint secular) noexcept nogil


cdef void find_gradient(Reduction problem, const double* b, double* out) noexcept nogil
cdef bint factorise(double* matrix, Py_ssize_t size, Py_ssize_t stride) noexcept nogil
cdef void solve_factorised(
    double* factor, Py_ssize_t size, Py_ssize_t stride, double* vectors,
    Py_ssize_t count, double* work,
) noexcept nogil
