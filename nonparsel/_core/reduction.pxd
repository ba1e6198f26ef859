cdef class Reduction:
    cdef list memory

    # The problem as given. The caller fills `moments`, [X y]'[X y], before `reduce`.
    cdef Py_ssize_t groups, columns, pitch
    cdef Py_ssize_t* starts
    cdef Py_ssize_t* penalised
    cdef double* moments

    # The reduced problem: group j is columns edges[j] to edges[j + 1].
    cdef Py_ssize_t size, stride, free_rank
    cdef Py_ssize_t* edges
    cdef double* gram
    cdef double* xwy
    cdef double* eigenvalues
    cdef double total

    cdef Py_ssize_t widest
    cdef Py_ssize_t* free
    cdef double** bases
    cdef double* diagonal
    cdef double* block
    cdef double* spectrum
    cdef double* square

    cdef int reduce(self) except -1 nogil
    cdef Py_ssize_t diagonalise(self, Py_ssize_t j, double* values) except -1 nogil
    cdef void rotate_gram(self) noexcept nogil
    cdef void rotate(self, const double* given, double* reduced) noexcept nogil
    cdef void restore(self, const double* reduced, double* given) noexcept nogil
