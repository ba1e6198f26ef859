/* Loops over rows for bases with four non-zero functions at any point. */
#include "simd.h"

enum { BATCH = 256 };

/* Cubic B-splines at u, continued as straight lines outside the knots' range. */
DISPATCH static void cubic_splines(const double *u, ptrdiff_t rows,
                                   const double *restrict t, int knots,
                                   int *restrict first, double *restrict values)
{
    const double low = t[3], high = t[knots - 4];
    for (; rows > 0; rows -= BATCH, u += BATCH, first += BATCH, values += 4 * BATCH) {
        const int count = rows < BATCH ? (int)rows : BATCH;
        /* Bisect a batch in step, so that no row waits for its own last load. */
        for (int r = 0; r < count; r++)
            first[r] = 0;
        for (int left = knots - 7; left > 1; left -= left / 2)
            for (int r = 0; r < count; r++)
                first[r] += (t[first[r] + 3 + left / 2] <= u[r]) * (left / 2);
        for (int r = 0; r < count; r++) {
            double x = u[r] > low ? (u[r] < high ? u[r] : high) : low;
            const double *k = t + first[r] + 3;
            /* The recurrence of Cox and de Boor, unrolled. */
            double a = (x - k[0]) / (k[1] - k[0]);
            double p = (1 - a) / (k[1] - k[-1]), q = a / (k[2] - k[0]);
            double c0 = (k[1] - x) * p / (k[1] - k[-2]);
            double c1 = ((x - k[-1]) * p + (k[2] - x) * q) / (k[2] - k[-1]);
            double c2 = (x - k[0]) * q / (k[3] - k[0]);
            double beyond = 3 * (u[r] - x), *v = values + 4 * r;
            v[0] = (k[1] - x - beyond) * c0;
            v[1] = (x - k[-2] + beyond) * c0 + (k[2] - x - beyond) * c1;
            v[2] = (x - k[-1] + beyond) * c1 + (k[3] - x - beyond) * c2;
            v[3] = (x - k[0] + beyond) * c2;
        }
    }
}

DISPATCH static void combine_rows(const int *first, const double *values, ptrdiff_t rows,
                                  const double *restrict coefficients, ptrdiff_t width,
                                  double *restrict out)
{
    for (ptrdiff_t r = 0; r < rows; r++) {
        const double *c = coefficients + first[r] * width, *v = values + 4 * r;
        for (ptrdiff_t m = 0; m < width; m++)
            out[r * width + m] = v[0] * c[m] + v[1] * c[width + m]
                                 + v[2] * c[2 * width + m] + v[3] * c[3 * width + m];
    }
}

/* Add each row's weighted 4-by-4 outer product to a block of the Gram matrix.
 *
 * The sums gather in scratch, by a's first function, then b's function, then a's four.
 * A row then touches 16 consecutive, aligned numbers. scratch comes and goes zeroed. */
DISPATCH static void add_products(const int *first_a, const double *values_a, int size_a,
                                  const int *first_b, const double *values_b, int size_b,
                                  const double *weights, ptrdiff_t rows,
                                  double *restrict scratch, double *restrict gram,
                                  ptrdiff_t stride)
{
    for (ptrdiff_t r = 0; r < rows; r++) {
        double *cell = scratch + 4 * ((ptrdiff_t)first_a[r] * size_b + first_b[r]);
        double a[4];
        _Pragma("omp simd") for (int k = 0; k < 4; k++)
            a[k] = weights[r] * values_a[4 * r + k];
        for (int m = 0; m < 4; m++) {
            double b = values_b[4 * r + m];
            _Pragma("omp simd") for (int k = 0; k < 4; k++)
                cell[4 * m + k] += a[k] * b;
        }
    }
    for (ptrdiff_t i = 0; i < size_a - 3; i++)
        for (int k = 0; k < 4; k++)
            for (ptrdiff_t j = 0; j < size_b; j++)
                gram[(i + k) * stride + j] += scratch[4 * (i * size_b + j) + k];
    memset(scratch, 0, sizeof(double) * 4 * size_a * size_b);
}
