"""Links, variances and deviances for one row, for loops that hold no GIL."""

from libc.math cimport INFINITY, M_PI, M_SQRT1_2, erfc, exp, expm1, log, log1p, sqrt

cdef enum:
    GAUSSIAN, BINOMIAL, POISSON, GAMMA

cdef enum:
    IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, SQRT


cdef inline double rough_link(int link, double mean) noexcept nogil:
    """The link, near enough for a starting value."""
    if link == LOG:
        return log(mean)
    if link == LOGIT or link == PROBIT:
        return log(mean / (1 - mean)) / (1.8 if link == PROBIT else 1)
    if link == CLOGLOG:
        return log(-log1p(-mean))
    if link == INVERSE:
        return 1 / mean
    return sqrt(mean) if link == SQRT else mean


cdef inline double inverse_link(int link, double eta, double* slope) noexcept nogil:
    """The mean, and its derivative in eta. A probability stays 1e-13 from 0 and 1."""
    cdef double mean = eta
    slope[0] = 1
    if link == LOG:
        slope[0] = mean = exp(min(max(eta, -150.0), 150.0))
    elif link == LOGIT:
        mean = 1 / (1 + exp(-min(max(eta, -30.0), 30.0)))
        slope[0] = mean * (1 - mean)
    elif link == PROBIT:
        eta = min(max(eta, -7.3), 7.3)
        mean = 0.5 * erfc(-eta * M_SQRT1_2)
        slope[0] = exp(-0.5 * eta * eta) / sqrt(2 * M_PI)
    elif link == CLOGLOG:
        eta = exp(min(max(eta, -30.0), 3.4))
        mean = -expm1(-eta)
        slope[0] = eta * exp(-eta)
    elif link == INVERSE:
        mean = 1 / eta
        slope[0] = -mean * mean
    elif link == SQRT:
        mean = eta * eta
        slope[0] = 2 * eta
    return mean


cdef inline double variance(int family, double mean) noexcept nogil:
    if family == BINOMIAL:
        return mean * (1 - mean)
    if family == POISSON:
        return mean
    return mean * mean if family == GAMMA else 1


cdef inline double unit_deviance(int family, double y, double mean) noexcept nogil:
    """Infinite where the mean is outside the family's range."""
    if family == GAUSSIAN:
        return (y - mean) * (y - mean)
    if not 0 < mean < (1 if family == BINOMIAL else INFINITY):
        return INFINITY
    if family == GAMMA:
        return 2 * (y / mean - 1 - log(y / mean))
    if family == POISSON:
        return 2 * (divergence(y, mean) - y + mean)
    return 2 * (divergence(y, mean) + divergence(1 - y, 1 - mean))


cdef inline double divergence(double y, double mean) noexcept nogil:
    return y * log(y / mean) if y > 0 else 0
