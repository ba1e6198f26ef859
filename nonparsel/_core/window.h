/* The vectorised loops that one local polynomial fit is made of. */
#ifndef NONPARSEL_WINDOW_H
#define NONPARSEL_WINDOW_H

#include "simd.h"

typedef const double *Row;

/* offset = column - at, and log_weight -= rate * offset^2. */
DISPATCH static void window_offset(ptrdiff_t n, Row column, double at, double rate,
                                   double *restrict offset, double *restrict log_weight)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        double d = column[i] - at;
        offset[i] = d;
        log_weight[i] -= rate * d * d;
    }
}

/* A factor's part: log_weight -= rate, in the rows with another level. */
DISPATCH static void window_unlike(ptrdiff_t n, Row codes, double at, double rate,
                                   double *restrict log_weight)
{
    for (ptrdiff_t i = 0; i < n; i++)
        log_weight[i] -= codes[i] == at ? 0.0 : rate;
}

/* The squared distance in one variable, up to `cap`. For a factor that is 1. */
DISPATCH static void window_distance(ptrdiff_t n, Row column, double at, double cap,
                                     double *restrict out)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        double square = (column[i] - at) * (column[i] - at);
        out[i] = square < cap ? square : cap;
    }
}

/* Gaussian weights relative to the largest. The cut keeps subnormal numbers, which
 * are slow, out of every later product. */
DISPATCH static void window_gaussian(ptrdiff_t n, Row log_weight, double *restrict out)
{
    double top = -1e300;
#pragma omp simd reduction(max : top)
    for (ptrdiff_t i = 0; i < n; i++)
        top = log_weight[i] > top ? log_weight[i] : top;
    for (ptrdiff_t i = 0; i < n; i++) {
        double t = log_weight[i] - top;
        out[i] = simd_exp(t < -150.0 ? -750.0 : t);
    }
}

/* Multiply in one Epanechnikov factor, and turn distance into h^3 dlog(K)/dh. */
DISPATCH static void window_epanechnikov(ptrdiff_t n, double h, double *restrict distance,
                                         double *restrict weight)
{
    double rate = 0.2 / (h * h);
    for (ptrdiff_t i = 0; i < n; i++) {
        double k = 1.0 - rate * distance[i];
        double safe = k > 1e-12 ? k : 1.0;
        weight[i] *= k > 1e-12 ? k : 0.0;
        distance[i] *= 0.4 / safe;
    }
}

/* out = scale * a * b; out may be a or b. */
DISPATCH static void window_product(ptrdiff_t n, double scale, Row a, Row b, double *out)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = scale * a[i] * b[i];
}

DISPATCH static double window_dot(ptrdiff_t n, Row a, Row b)
{
    ptrdiff_t quarter = n / 32 * 8;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
    for (ptrdiff_t i = 0; i < quarter; i++) {
        s0 += a[i] * b[i];
        s1 += a[i + quarter] * b[i + quarter];
        s2 += a[i + 2 * quarter] * b[i + 2 * quarter];
        s3 += a[i + 3 * quarter] * b[i + 3 * quarter];
    }
    for (ptrdiff_t i = 4 * quarter; i < n; i++)
        s0 += a[i] * b[i];
    return (s0 + s1) + (s2 + s3);
}

#define WINDOW_PICK(rows, k, count) rows[(k) < (count) ? (k) : (count) - 1]
#define WINDOW_ACCUMULATE(r)                                                  \
    {                                                                         \
        double t = w[i] * a##r[i];                                            \
        s##r##0 += t * b0[i], s##r##1 += t * b1[i];                           \
        s##r##2 += t * b2[i], s##r##3 += t * b3[i];                           \
    }

/* out[j * stride + k] = sum of w a[j] b[k], in 4 by 4 tiles that stay in registers.
 * With `lower`, tiles above the diagonal are skipped. */
DISPATCH static void window_cross(ptrdiff_t n, Row w, const Row *a, ptrdiff_t na,
                                  const Row *b, ptrdiff_t nb, int lower, double *out,
                                  ptrdiff_t stride)
{
    for (ptrdiff_t j = 0; j < na; j += 4)
        for (ptrdiff_t k = 0; k < (lower ? j + 1 : nb); k += 4) {
            Row a0 = a[j], a1 = WINDOW_PICK(a, j + 1, na);
            Row a2 = WINDOW_PICK(a, j + 2, na), a3 = WINDOW_PICK(a, j + 3, na);
            Row b0 = b[k], b1 = WINDOW_PICK(b, k + 1, nb);
            Row b2 = WINDOW_PICK(b, k + 2, nb), b3 = WINDOW_PICK(b, k + 3, nb);
            double s00 = 0, s01 = 0, s02 = 0, s03 = 0, s10 = 0, s11 = 0, s12 = 0, s13 = 0;
            double s20 = 0, s21 = 0, s22 = 0, s23 = 0, s30 = 0, s31 = 0, s32 = 0, s33 = 0;
            if (na - j == 1) {
#pragma omp simd reduction(+ : s00, s01, s02, s03)
                for (ptrdiff_t i = 0; i < n; i++)
                    WINDOW_ACCUMULATE(0)
            } else {
#pragma omp simd reduction(+ : s00, s01, s02, s03, s10, s11, s12, s13, \
                               s20, s21, s22, s23, s30, s31, s32, s33)
                for (ptrdiff_t i = 0; i < n; i++) {
                    WINDOW_ACCUMULATE(0) WINDOW_ACCUMULATE(1)
                    WINDOW_ACCUMULATE(2) WINDOW_ACCUMULATE(3)
                }
            }
            double tile[4][4] = {{s00, s01, s02, s03}, {s10, s11, s12, s13},
                                 {s20, s21, s22, s23}, {s30, s31, s32, s33}};
            for (ptrdiff_t r = 0; r < 4 && j + r < na; r++)
                for (ptrdiff_t c = 0; c < 4 && k + c < nb; c++)
                    out[(j + r) * stride + k + c] = tile[r][c];
        }
}

/* Turn the upper triangle of the m by m matrix a + diag(ridges) into its Cholesky
 * factor, with the pivots' reciprocals. A negative ridge leaves its column out. */
DISPATCH static void window_cholesky(ptrdiff_t m, double *a, Row ridges)
{
    for (ptrdiff_t j = 0; j < m; j++) {
        double *row = a + j * m;
        for (ptrdiff_t k = 0; k < j; k += 4) {
            Row r0 = a + k * m, r1 = r0 + m * (k + 1 < j);
            Row r2 = r1 + m * (k + 2 < j), r3 = r2 + m * (k + 3 < j);
            double b0 = r0[j], b1 = k + 1 < j ? r1[j] : 0.0;
            double b2 = k + 2 < j ? r2[j] : 0.0, b3 = k + 3 < j ? r3[j] : 0.0;
#pragma omp simd
            for (ptrdiff_t i = j; i < m; i++)
                row[i] -= b0 * r0[i] + b1 * r1[i] + b2 * r2[i] + b3 * r3[i];
        }
        double left = row[j] > 0.0 ? row[j] : 0.0;
        double pivot = row[j] = ridges[j] < 0.0 ? 0.0 : 1.0 / sqrt(left + ridges[j]);
        for (ptrdiff_t i = j + 1; i < m; i++)
            row[i] *= pivot;
    }
}

/* Overwrite b with the solution, given that factor. */
DISPATCH static void window_solve(ptrdiff_t m, Row factor, double *restrict b)
{
    for (ptrdiff_t j = 0; j < m; j++) {
        double value = b[j] *= factor[j * m + j];
        for (ptrdiff_t i = j + 1; i < m; i++)
            b[i] -= factor[j * m + i] * value;
    }
    for (ptrdiff_t j = m - 1; j >= 0; j--) {
        double known = 0.0;
#pragma omp simd reduction(+ : known)
        for (ptrdiff_t i = j + 1; i < m; i++)
            known += factor[j * m + i] * b[i];
        b[j] = (b[j] - known) * factor[j * m + j];
    }
}

/* out = level + the sum of slope[k] * rows[k]. */
DISPATCH static void window_plane(ptrdiff_t n, double level, Row slope, const Row *rows,
                                  ptrdiff_t count, double *restrict out)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = level;
    for (ptrdiff_t k = 0; k < count; k += 4) {
        Row r0 = rows[k], r1 = WINDOW_PICK(rows, k + 1, count);
        Row r2 = WINDOW_PICK(rows, k + 2, count), r3 = WINDOW_PICK(rows, k + 3, count);
        double b0 = slope[k], b1 = k + 1 < count ? slope[k + 1] : 0.0;
        double b2 = k + 2 < count ? slope[k + 2] : 0.0;
        double b3 = k + 3 < count ? slope[k + 3] : 0.0;
#pragma omp simd
        for (ptrdiff_t i = 0; i < n; i++)
            out[i] += b0 * r0[i] + b1 * r1[i] + b2 * r2[i] + b3 * r3[i];
    }
}

/* Turn plane into g * score - w * plane. Returns the squared size of the first part. */
DISPATCH static double window_change(ptrdiff_t n, Row g, Row score, Row w,
                                     double *restrict plane)
{
    double size = 0;
#pragma omp simd reduction(+ : size)
    for (ptrdiff_t i = 0; i < n; i++) {
        double t = g[i] * score[i];
        size += t * t;
        plane[i] = t - w[i] * plane[i];
    }
    return size;
}

#endif
