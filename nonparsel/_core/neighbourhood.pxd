cdef extern from "neighbourhood.h" nogil:
    void cross_products(
        double* out, const double* rows, const double* weights,
        Py_ssize_t count, Py_ssize_t pitch,
    )


cdef class Window:
    cdef list memory
    cdef const double[:, ::1] points
    cdef Py_ssize_t candidates, axes
    cdef int kernel
    cdef double sphere
    cdef const double* centre
    cdef double* squares
    cdef double* spare

    # After `open`: the candidates with positive weight, and their kernel weights.
    cdef Py_ssize_t count, nearest
    cdef Py_ssize_t* rows
    cdef double* weights
    cdef double weight, effective_size

    cdef void move(self, const double* centre) noexcept nogil
    cdef double neighbour_radius(self, Py_ssize_t k) noexcept nogil
    cdef double share_radius(self, double total, double guess) noexcept nogil
    cdef void open(self, double radius) noexcept nogil
    cdef void displacements(self, double* out, double scale) noexcept nogil
