/* The vectorised loops of gaussian.pyx. */
#ifndef NONPARSEL_GAUSSIAN_H
#define NONPARSEL_GAUSSIAN_H

#include "simd.h"

/* Rows taken at a time, so that the scratch stays in the nearest cache. */
#define GAUSSIAN_CHUNK 256

/* out = weights * exp(-squared distance from the point), but 0 where labels == label
 * or that square is above `cut`, at most 700. `columns` is d by n. Returns the largest. */
DISPATCH static double gaussian_row(ptrdiff_t d, ptrdiff_t n, const double *columns,
                                    const double *weights, const double *labels,
                                    const double *point, double label, double cut,
                                    double *restrict out)
{
    double t[GAUSSIAN_CHUNK], top = 0.0;
    for (ptrdiff_t start = 0; start < n; start += GAUSSIAN_CHUNK) {
        ptrdiff_t m = n - start < GAUSSIAN_CHUNK ? n - start : GAUSSIAN_CHUNK;
        for (ptrdiff_t i = 0; i < m; i++)
            t[i] = labels[start + i] == label ? -750.0 : 0.0;
        for (ptrdiff_t k = 0; k < d; k += 2) {
            ptrdiff_t next = k + 1 < d ? k + 1 : k;
            const double *a = columns + k * n + start, *b = columns + next * n + start;
            double at_a = point[k], at_b = point[next], has_b = next > k;
            for (ptrdiff_t i = 0; i < m; i++) {
                double u = a[i] - at_a, v = b[i] - at_b;
                t[i] -= u * u + has_b * v * v;
            }
        }
        /* The halves are independent chains, which the processor overlaps. */
        ptrdiff_t half = m / 2;
#pragma omp simd
        for (ptrdiff_t i = 0; i < half; i++) {
            double u = t[i], v = t[i + half];
            t[i] = simd_exp(u < -cut ? -750.0 : u);
            t[i + half] = simd_exp(v < -cut ? -750.0 : v);
        }
        if (m % 2)
            t[m - 1] = t[m - 1] < -cut ? 0.0 : simd_exp(t[m - 1]);
#pragma omp simd reduction(max : top)
        for (ptrdiff_t i = 0; i < m; i++) {
            double w = out[start + i] = t[i] * weights[start + i];
            top = w > top ? w : top;
        }
    }
    return top;
}

/* out *= plane[0] + the sum of plane[1 + k] * columns[k]. */
DISPATCH static void times_plane(ptrdiff_t d, ptrdiff_t n, const double *columns,
                                 const double *plane, double *restrict out)
{
    double t[GAUSSIAN_CHUNK];
    for (ptrdiff_t start = 0; start < n; start += GAUSSIAN_CHUNK) {
        ptrdiff_t m = n - start < GAUSSIAN_CHUNK ? n - start : GAUSSIAN_CHUNK;
        for (ptrdiff_t i = 0; i < m; i++)
            t[i] = plane[0];
        for (ptrdiff_t k = 0; k < d; k += 2) {
            ptrdiff_t next = k + 1 < d ? k + 1 : k;
            const double *a = columns + k * n + start, *b = columns + next * n + start;
            double of_a = plane[1 + k], of_b = next > k ? plane[1 + next] : 0.0;
            for (ptrdiff_t i = 0; i < m; i++)
                t[i] += of_a * a[i] + of_b * b[i];
        }
        for (ptrdiff_t i = 0; i < m; i++)
            out[start + i] *= t[i];
    }
}

/* Add shares[k] * values to the `count` sums of each node; those start at places[k]. */
DISPATCH static void spread_row(ptrdiff_t nodes, const ptrdiff_t *places,
                                const double *shares, ptrdiff_t count,
                                const double *restrict values, double *restrict sums)
{
    for (ptrdiff_t k = 0; k < nodes; k++) {
        double share = shares[k], *node = sums + places[k];
#pragma omp simd
        for (ptrdiff_t i = 0; i < count; i++)
            node[i] += share * values[i];
    }
}

/* The reverse: values = the total of shares[k] times each node's sums. */
DISPATCH static void read_row(ptrdiff_t nodes, const ptrdiff_t *places,
                              const double *shares, ptrdiff_t count,
                              double *restrict values, const double *restrict sums)
{
    memset(values, 0, count * sizeof *values);
    for (ptrdiff_t k = 0; k < nodes; k += 3) {
        ptrdiff_t second = k + 1 < nodes ? k + 1 : k, third = k + 2 < nodes ? k + 2 : k;
        const double *a = sums + places[k], *b = sums + places[second];
        const double *c = sums + places[third];
        double of_a = shares[k], of_b = second > k ? shares[second] : 0.0;
        double of_c = third > k ? shares[third] : 0.0;
#pragma omp simd
        for (ptrdiff_t i = 0; i < count; i++)
            values[i] += of_a * a[i] + of_b * b[i] + of_c * c[i];
    }
}

#endif
