/* Links, variances and deviances, a window at a time, in loops that vectorise. */
#ifndef NONPARSEL_LINKS_H
#define NONPARSEL_LINKS_H

#include "dense.h"

enum { GAUSSIAN, BINOMIAL, POISSON, GAMMA };
enum { IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, SQRT };

#define EACH_ROW for (ptrdiff_t i = 0; i < count; i++)

static inline double clamp(double x, double low, double high)
{
    x = x < low ? low : x;
    return x > high ? high : x;
}

/* log(x) for a positive normal x, to about 1e-16, with no branch and no table. */
static inline double simd_log(double x)
{
    uint64_t bits, high;
    double mantissa, exponent;
    memcpy(&bits, &x, sizeof bits);
    bits += 0x3ff0000000000000 - 0x3fe6a09e667f3bcd; /* mantissa about 1, not above it */
    high = (bits >> 52) | 0x4330000000000000;
    bits = (bits & 0x000fffffffffffff) + 0x3fe6a09e667f3bcd;
    memcpy(&exponent, &high, sizeof exponent);
    memcpy(&mantissa, &bits, sizeof mantissa);
    const double s = (mantissa - 1.0) / (mantissa + 1.0), t = s * s;
    double p = 1.0 / 19.0;
    p = p * t + 1.0 / 17.0;
    p = p * t + 1.0 / 15.0;
    p = p * t + 1.0 / 13.0;
    p = p * t + 1.0 / 11.0;
    p = p * t + 1.0 / 9.0;
    p = p * t + 1.0 / 7.0;
    p = p * t + 1.0 / 5.0;
    p = p * t + 1.0 / 3.0;
    p = p * t + 1.0;
    return 2.0 * s * p + (exponent - 4503599627371519.0) * 0.6931471805599453;
}

/* log(1 + x), which keeps its digits for a tiny x. */
static inline double simd_log1p(double x)
{
    const double sum = 1.0 + x;
    return simd_log(sum) + (x - (sum - 1.0)) / sum;
}

/* y log(y / mean), which is 0 at y = 0. */
static inline double divergence(double y, double mean)
{
    return y * simd_log(y / mean + 1e-300);
}

/* The link, near enough for a starting value. */
static inline double rough_link(int link, double mean)
{
    switch (link) {
    case LOG: return log(mean);
    case LOGIT: return log(mean / (1.0 - mean));
    case PROBIT: return log(mean / (1.0 - mean)) / 1.8;
    case CLOGLOG: return log(-log1p(-mean));
    case INVERSE: return 1.0 / mean;
    case SQRT: return sqrt(mean);
    default: return mean;
    }
}

/* eta = rows zeta, where zeta is padded with zeros. Returns the largest change. */
DISPATCH static inline double linear_predictor(
    double *restrict eta, const double *restrict rows, const double *restrict zeta,
    ptrdiff_t count, ptrdiff_t pitch)
{
    double moved = 0.0;
    EACH_ROW {
        double s[LANES];
        EACH_LANE s[lane] = rows[i * pitch + lane] * zeta[lane];
        for (ptrdiff_t j = LANES; j < pitch; j += LANES)
            EACH_LANE s[lane] += rows[i * pitch + j + lane] * zeta[j + lane];
        const double sum = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
        const double change = fabs(sum - eta[i]);
        moved = change > moved ? change : moved;
        eta[i] = sum;
    }
    return moved;
}

/* The means, and their derivatives in eta. A probability stays 1e-13 from 0 and 1. */
DISPATCH static inline void inverse_link(
    double *restrict mean, double *restrict slope, const double *restrict eta,
    const double *restrict offset, ptrdiff_t count, int link)
{
    EACH_ROW mean[i] = eta[i] + offset[i];
    switch (link) {
    case LOG:
        EACH_ROW mean[i] = clamp(mean[i], -150.0, 150.0);
        EACH_ROW slope[i] = mean[i] = simd_exp(mean[i]);
        break;
    case LOGIT:
        EACH_ROW mean[i] = clamp(mean[i], -30.0, 30.0);
        EACH_ROW {
            const double odds_against = simd_exp(-mean[i]);
            mean[i] = 1.0 / (1.0 + odds_against);
            slope[i] = odds_against * mean[i] * mean[i];
        }
        break;
    case PROBIT:
        EACH_ROW {
            const double z = clamp(mean[i], -7.3, 7.3);
            mean[i] = 0.5 * erfc(-0.7071067811865476 * z);
            slope[i] = 0.3989422804014327 * exp(-0.5 * z * z);
        }
        break;
    case CLOGLOG:
        EACH_ROW {
            const double rate = exp(clamp(mean[i], -30.0, 3.4));
            mean[i] = -expm1(-rate);
            slope[i] = rate * exp(-rate);
        }
        break;
    case INVERSE:
        EACH_ROW mean[i] = 1.0 / mean[i], slope[i] = -mean[i] * mean[i];
        break;
    case SQRT:
        EACH_ROW slope[i] = 2.0 * mean[i], mean[i] *= mean[i];
        break;
    default:
        EACH_ROW slope[i] = 1.0;
    }
}

#define SUM_OVER_ROWS(valid, variance, half_deviance) \
    _Pragma("omp simd reduction(+ : deviance, squares, invalid)") \
    EACH_ROW { \
        const double y = response[i], mu = means[i], residual = (y - mu) / slopes[i]; \
        invalid += (valid) ? 0.0 : 1.0; \
        deviance += 2.0 * weights[i] * (half_deviance); \
        slopes[i] = weights[i] * slopes[i] * slopes[i] / (variance); \
        squares += slopes[i] * residual * residual; \
        means[i] = residual; \
    }

/* Turn the means into working residuals and the slopes into working weights. Returns
 * the deviance, which is infinite if a mean is outside the family's range. Counts have
 * the variance mu + alpha mu^2: a positive alpha makes them negative binomial. */
DISPATCH static inline double working_values(
    double *restrict means, double *restrict slopes, const double *restrict response,
    const double *restrict weights, const double *eta, const double *offset,
    ptrdiff_t count, int family, int link, double alpha, double *pearson)
{
    double deviance = 0.0, squares = 0.0, invalid = 0.0;
    if (link == SQRT) /* a negative root is a false maximum */
        EACH_ROW invalid += slopes[i] < 0.0 && response[i] > 0.0;
    if (family == BINOMIAL && link == LOGIT) { /* 1 - mu would lose its digits near 1 */
        SUM_OVER_ROWS(
            mu == mu, slopes[i], divergence(y, mu) + divergence(1.0 - y, slopes[i] / mu))
    } else if (family == BINOMIAL) {
        SUM_OVER_ROWS(
            mu * (1.0 - mu) > 0.0, mu * (1.0 - mu),
            divergence(y, mu) + divergence(1.0 - y, 1.0 - mu))
    } else if (family == POISSON && alpha > 0.0) {
        SUM_OVER_ROWS(
            mu > 0.0, mu * (1.0 + alpha * mu),
            divergence(y, mu)
                - (y + 1.0 / alpha) * (simd_log1p(alpha * y) - simd_log1p(alpha * mu)))
    } else if (family == POISSON) {
        SUM_OVER_ROWS(mu > 0.0, mu, divergence(y, mu) - y + mu)
    } else if (family == GAMMA) {
        SUM_OVER_ROWS(mu > 0.0, mu * mu, y / mu - 1.0 - simd_log(y / mu))
    } else {
        SUM_OVER_ROWS(mu == mu, 1.0, 0.5 * (y - mu) * (y - mu))
    }
    /* Past its clamp a probability's deviance goes on along the tangent. Were it flat, it
     * would contradict its own gradient, and no step could be accepted. */
    const double low = link == PROBIT ? -7.3 : -30.0, high = link == CLOGLOG ? 3.4 : -low;
    if (link == LOGIT || link == PROBIT || link == CLOGLOG) EACH_ROW {
        const double z = eta[i] + offset[i];
        const double rise = slopes[i] * means[i] * (clamp(z, low, high) - z);
        deviance += 2.0 * clamp(rise, 0.0, INFINITY);
    }
    /* Here the expected information converges slowly, and the observed is positive. */
    if (alpha > 0.0 && link == LOG) EACH_ROW {
        const double mu = simd_exp(clamp(eta[i] + offset[i], -150.0, 150.0));
        const double ratio = clamp((1.0 + alpha * response[i]) / (1.0 + alpha * mu), 0.01, INFINITY);
        slopes[i] *= ratio;
        means[i] /= ratio;
    }
    const int root = family == POISSON && link == SQRT && alpha == 0.0;
    if (root || (family == GAMMA && link == LOG)) EACH_ROW {
        const double observed = root ? 1.0 + means[i] / (eta[i] + offset[i]) : 1.0 + means[i];
        const double ratio = clamp(observed, 0.01, INFINITY);
        slopes[i] *= ratio;
        means[i] /= ratio;
    }
    *pearson = squares;
    return invalid == 0.0 && squares < INFINITY ? deviance : INFINITY;
}

#endif
