/* The passes over a window's rows. */
#ifndef NONPARSEL_NEIGHBOURHOOD_H
#define NONPARSEL_NEIGHBOURHOOD_H

#include "dense.h"

enum { EPANECHNIKOV, BISQUARE, GAUSSIAN_KERNEL };

/* `points` has a row for each axis. */
DISPATCH static inline void squared_distances(
    double *restrict out, const double *restrict points, const double *centre,
    ptrdiff_t count, ptrdiff_t axes)
{
    memset(out, 0, count * sizeof *out);
    for (ptrdiff_t axis = 0; axis < axes; axis++) {
        const double origin = centre[axis], *row = points + axis * count;
        for (ptrdiff_t i = 0; i < count; i++) out[i] += (row[i] - origin) * (row[i] - origin);
    }
}

/* K(d / h), with K(0) = 1, from d^2 and precision = 1 / h^2. */
DISPATCH static inline void kernel_weights(
    double *restrict out, const double *restrict squares, ptrdiff_t count,
    double precision, int kernel)
{
    if (kernel == GAUSSIAN_KERNEL) {
        for (ptrdiff_t i = 0; i < count; i++) out[i] = simd_exp(-0.5 * precision * squares[i]);
        return;
    }
    for (ptrdiff_t i = 0; i < count; i++) {
        double inside = 1.0 - precision * squares[i];
        inside = inside > 1e-10 ? inside : 0.0; /* a row on the edge, up to rounding */
        out[i] = kernel == BISQUARE ? inside * inside : inside;
    }
}

/* The sum of those weights, and minus its derivative in the precision. */
DISPATCH static inline double kernel_sum(
    const double *squares, ptrdiff_t count, double precision, int kernel, double *fall)
{
    double sum = 0.0, slope = 0.0;
    if (kernel == GAUSSIAN_KERNEL) {
#pragma omp simd reduction(+ : sum, slope)
        for (ptrdiff_t i = 0; i < count; i++) {
            const double weight = simd_exp(-0.5 * precision * squares[i]);
            sum += weight;
            slope += 0.5 * weight * squares[i];
        }
    } else if (kernel == BISQUARE) {
#pragma omp simd reduction(+ : sum, slope)
        for (ptrdiff_t i = 0; i < count; i++) {
            double inside = 1.0 - precision * squares[i];
            inside = inside > 0.0 ? inside : 0.0;
            sum += inside * inside;
            slope += 2.0 * inside * squares[i];
        }
    } else {
#pragma omp simd reduction(+ : sum, slope)
        for (ptrdiff_t i = 0; i < count; i++) {
            const double square = squares[i], inside = 1.0 - precision * square;
            sum += inside > 0.0 ? inside : 0.0;
            slope += inside > 0.0 ? square : 0.0;
        }
    }
    *fall = slope;
    return sum;
}

#define EACH_TILE_ROW(step) step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7)
#define LOAD_SUMS(a) double sums##a[LANES]; \
    EACH_LANE sums##a[lane] = tile[a * pitch + lane];
#define ADD_PRODUCTS(a) EACH_LANE sums##a[lane] += row[top + a] * weighted[lane];
#define STORE_SUMS(a) EACH_LANE tile[a * pitch + lane] = sums##a[lane];

/* out = rows' diag(weights) rows, a square of side `pitch`. Each tile of the upper
 * triangle is summed in registers, over a run of rows short enough to stay cached. */
DISPATCH static inline void cross_products(
    double *restrict out, const double *restrict rows, const double *restrict weights,
    ptrdiff_t count, ptrdiff_t pitch)
{
    const ptrdiff_t run = 128;
    memset(out, 0, pitch * pitch * sizeof *out);
    for (ptrdiff_t first = 0; first < count; first += run) {
        const ptrdiff_t last = first + run < count ? first + run : count;
        for (ptrdiff_t top = 0; top < pitch; top += LANES)
            for (ptrdiff_t left = top; left < pitch; left += LANES) {
                double *tile = out + top * pitch + left;
                EACH_TILE_ROW(LOAD_SUMS)
                for (ptrdiff_t i = first; i < last; i++) {
                    const double *row = rows + i * pitch;
                    double weighted[LANES];
                    EACH_LANE weighted[lane] = weights[i] * row[left + lane];
                    EACH_TILE_ROW(ADD_PRODUCTS)
                }
                EACH_TILE_ROW(STORE_SUMS)
            }
    }
    for (ptrdiff_t a = 0; a < pitch; a++)
        for (ptrdiff_t b = 0; b < a; b++) out[a * pitch + b] = out[b * pitch + a];
}

#endif
