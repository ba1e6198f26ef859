/* The vectorised loops of mekro.pyx. */
#ifndef NONPARSEL_MEKRO_H
#define NONPARSEL_MEKRO_H

#include "simd.h"

/* The Nadaraya-Watson fit at row i of the d-by-n array x. Returns the fit, and sets
 * the kernel's total `mass` and, unless it is NULL, `slope`: the fit's derivative in
 * each inverse bandwidth. `kernel` is scratch for n numbers.
 *
 * A squared distance is capped at 1. That leaves a variable in [0, 1] alone, and puts
 * any two level codes of a factor at distance 1. */
DISPATCH static double fit_row(const double *restrict x, ptrdiff_t d, ptrdiff_t n,
                               const double *restrict y, const double *restrict w,
                               const double *restrict inverse, ptrdiff_t i,
                               double *restrict kernel, double *restrict mass,
                               double *restrict slope)
{
    memset(kernel, 0, n * sizeof *kernel);
    for (ptrdiff_t k = 0; k < d; k++) {
        const double *column = x + k * n;
        double centre = column[i], rate = 0.5 * inverse[k] * inverse[k];
#pragma omp simd
        for (ptrdiff_t j = 0; j < n; j++) {
            double gap = (column[j] - centre) * (column[j] - centre);
            kernel[j] -= rate * (gap < 1.0 ? gap : 1.0);
        }
    }
    double total = 0.0, sum = 0.0;
#pragma omp simd reduction(+ : total, sum)
    for (ptrdiff_t j = 0; j < n; j++) {
        /* The floor keeps later products clear of slow subnormal numbers. */
        kernel[j] = w[j] * simd_exp(kernel[j] < -300.0 ? -300.0 : kernel[j]);
        total += kernel[j];
        sum += kernel[j] * y[j];
    }
    double fit = sum / total;
    *mass = total;
    if (slope == NULL)
        return fit;
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++)
        kernel[j] *= y[j] - fit;
    for (ptrdiff_t k = 0; k < d; k++) {
        const double *column = x + k * n;
        double centre = column[i], moment = 0.0;
#pragma omp simd reduction(+ : moment)
        for (ptrdiff_t j = 0; j < n; j++) {
            double gap = (column[j] - centre) * (column[j] - centre);
            moment += kernel[j] * (gap < 1.0 ? gap : 1.0);
        }
        slope[k] = -inverse[k] * moment / total;
    }
    return fit;
}

#endif
