/* Dense kernels for matrices so small that a BLAS call costs more than its work.
 *
 * Matrices are stored by rows. Every `stride`, `width` and `length` is a multiple of
 * LANES, so that no loop has a remainder.
 */
#ifndef NONPARSEL_DENSE_H
#define NONPARSEL_DENSE_H

#include "simd.h"

#define LANES 8
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

/* Converting the int would split a vector in two, and stall the load that joins them. */
static const double LANE_NUMBERS[LANES] = {0, 1, 2, 3, 4, 5, 6, 7};

static inline ptrdiff_t padded(ptrdiff_t size) { return (size + LANES - 1) & -LANES; }

/* out += scale * factors' rows, skipping the rows whose factor is zero. A strip of
 * `out` stays in registers over a run of rows. */
DISPATCH static inline void add_rows(
    double *out, double scale, const double *factors, const double *rows,
    ptrdiff_t count, ptrdiff_t stride, ptrdiff_t width)
{
    /* A window's few columns fit in two registers. A test for zeros would cost more in
     * wrong guesses than it saves. */
    if (width == 2 * LANES && count <= 2 * LANES) {
        double low[LANES], high[LANES];
        EACH_LANE low[lane] = out[lane], high[lane] = out[LANES + lane];
        for (ptrdiff_t i = 0; i < count; i++) {
            const double factor = scale * factors[i], *row = rows + i * stride;
            EACH_LANE low[lane] += factor * row[lane], high[lane] += factor * row[LANES + lane];
        }
        EACH_LANE out[lane] = low[lane], out[LANES + lane] = high[lane];
        return;
    }
    const ptrdiff_t run = 16;
    for (ptrdiff_t first = 0; first < count; first += run) {
        const ptrdiff_t last = first + run < count ? first + run : count;
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            double sums[LANES];
            EACH_LANE sums[lane] = out[j + lane];
            for (ptrdiff_t i = first; i < last; i++) {
                const double factor = scale * factors[i], *row = rows + i * stride + j;
                if (factor != 0.0) EACH_LANE sums[lane] += factor * row[lane];
            }
            EACH_LANE out[j + lane] = sums[lane];
        }
    }
}

/* `sweep` where a row has at most three strips, a constant. They go side by side, and
 * the pivot's row is updated with the rest and then replaced, so nothing branches. */
static inline void sweep_narrow(double *matrix, ptrdiff_t size, const int stride, ptrdiff_t k)
{
    double *pivot = matrix + k * stride;
    double factors[3 * LANES], scaled[3 * LANES], keep[3 * LANES];
    const double inverse = 1.0 / pivot[k];
    for (int j = 0; j < stride; j += LANES) {
        const double own = (double)(k - j);
        EACH_LANE {
            factors[j + lane] = pivot[j + lane];
            keep[j + lane] = LANE_NUMBERS[lane] == own ? 0.0 : 1.0;
            scaled[j + lane] = LANE_NUMBERS[lane] == own ? -inverse : inverse * pivot[j + lane];
        }
    }
    for (ptrdiff_t i = 0; i < size; i++) {
        double *row = matrix + i * stride;
        const double factor = factors[i];
        _Pragma("omp simd") for (int j = 0; j < stride; j++)
            row[j] = keep[j] * row[j] - factor * scaled[j];
    }
    _Pragma("omp simd") for (int j = 0; j < stride; j++) pivot[j] = scaled[j];
}

/* Goodnight's sweep of a symmetric matrix on column k. Once a set of columns is
 * swept, their block holds minus its inverse, their rows hold the coefficients of
 * the other columns on them, and the rest holds the residual cross-products. */
DISPATCH static inline void sweep(double *matrix, ptrdiff_t size, ptrdiff_t stride, ptrdiff_t k)
{
    switch (stride / LANES) {
    case 1: sweep_narrow(matrix, size, LANES, k); return;
    case 2: sweep_narrow(matrix, size, 2 * LANES, k); return;
    case 3: sweep_narrow(matrix, size, 3 * LANES, k); return;
    }
    double *pivot = matrix + k * stride;
    const double inverse = 1.0 / pivot[k];
    for (ptrdiff_t j = 0; j < stride; j += LANES) {
        double scaled[LANES], keep[LANES];
        const double own = (double)(k - j);
        EACH_LANE {
            keep[lane] = LANE_NUMBERS[lane] == own ? 0.0 : 1.0;
            scaled[lane] = LANE_NUMBERS[lane] == own ? -inverse : inverse * pivot[j + lane];
        }
        for (ptrdiff_t i = 0; i < size; i++) {
            if (i == k) continue;
            double *row = matrix + i * stride + j;
            const double factor = pivot[i];
            EACH_LANE row[lane] = keep[lane] * row[lane] - factor * scaled[lane];
        }
    }
    for (ptrdiff_t j = 0; j < stride; j += LANES) {
        const double own = (double)(k - j);
        EACH_LANE
            pivot[j + lane] = LANE_NUMBERS[lane] == own ? -inverse : inverse * pivot[j + lane];
    }
}

#endif
