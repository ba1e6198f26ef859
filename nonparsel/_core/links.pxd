cdef extern from "links.h" nogil:
    enum: GAUSSIAN, BINOMIAL, POISSON, GAMMA
    enum: IDENTITY, LOG

    double rough_link(int link, double mean)
    double linear_predictor(
        double* eta, const double* rows, const double* zeta,
        Py_ssize_t count, Py_ssize_t pitch,
    )
    void inverse_link(
        double* mean, double* slope, const double* eta, const double* offset,
        Py_ssize_t count, int link,
    )
    double working_values(
        double* means, double* slopes, const double* response, const double* weights,
        const double* eta, const double* offset, Py_ssize_t count,
        int family, int link, double alpha, double* pearson,
    )
