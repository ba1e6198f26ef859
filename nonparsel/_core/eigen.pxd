cdef void eigen(double[:, ::1] matrix, double[::1] values) except *
