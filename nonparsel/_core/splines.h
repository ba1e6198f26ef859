/* Loops over rows for bases with four non-zero functions at any point. */
#include "simd.h"

/* Cubic B-splines at u, continued as straight lines outside the knots' range. */
DISPATCH static void cubic_splines(const double *u, ptrdiff_t rows, const double *t,
                                   int knots, int *first, double *values)
{
    const double low = t[3], high = t[knots - 4];
    for (ptrdiff_t r = 0; r < rows; r++) {
        double x = u[r] > low ? (u[r] < high ? u[r] : high) : low;
        int i = 3;
        for (int left = knots - 7; left > 1; left -= left / 2)
            i += t[i + left / 2] <= x ? left / 2 : 0;
        /* The recurrence of Cox and de Boor, unrolled. */
        double a = (x - t[i]) / (t[i + 1] - t[i]);
        double p = (1 - a) / (t[i + 1] - t[i - 1]), q = a / (t[i + 2] - t[i]);
        double c0 = (t[i + 1] - x) * p / (t[i + 1] - t[i - 2]);
        double c1 = ((x - t[i - 1]) * p + (t[i + 2] - x) * q) / (t[i + 2] - t[i - 1]);
        double c2 = (x - t[i]) * q / (t[i + 3] - t[i]);
        double beyond = 3 * (u[r] - x), *v = values + 4 * r;
        v[0] = (t[i + 1] - x - beyond) * c0;
        v[1] = (x - t[i - 2] + beyond) * c0 + (t[i + 2] - x - beyond) * c1;
        v[2] = (x - t[i - 1] + beyond) * c1 + (t[i + 3] - x - beyond) * c2;
        v[3] = (x - t[i] + beyond) * c2;
        first[r] = i - 3;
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

/* Add each row's weighted 4-by-4 outer product to a block of the Gram matrix. */
DISPATCH static void add_products(const int *first_a, const double *values_a,
                                  const int *first_b, const double *values_b,
                                  const double *weights, ptrdiff_t rows,
                                  double *restrict gram, ptrdiff_t stride)
{
    for (ptrdiff_t r = 0; r < rows; r++) {
        double *cell = gram + first_a[r] * stride + first_b[r];
        double b[4];
        _Pragma("omp simd") for (int m = 0; m < 4; m++)
            b[m] = weights[r] * values_b[4 * r + m];
        for (int k = 0; k < 4; k++) {
            double a = values_a[4 * r + k];
            _Pragma("omp simd") for (int m = 0; m < 4; m++)
                cell[k * stride + m] += a * b[m];
        }
    }
}
