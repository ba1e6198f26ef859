/* The vectorised loops of marginal.pyx. */
#ifndef NONPARSEL_MARGINAL_H
#define NONPARSEL_MARGINAL_H

#include "simd.h"

/* Rows 1, cos t, sin t, cos 2t, sin 2t, ... of `basis` (each `stride` apart), with
 * t = frequency (u - 1/2) in [-pi, pi]. A missing u gives zeros. `twice` is scratch. */
DISPATCH static void fourier_basis(const double *restrict u, ptrdiff_t n,
                                   double frequency, ptrdiff_t harmonics,
                                   double *restrict twice, double *restrict basis,
                                   ptrdiff_t stride)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double seen = u[i] == u[i] ? 1.0 : 0.0;
        /* Taylor series at a quarter of the angle, which is then doubled twice. */
        double t = u[i] == u[i] ? 0.25 * frequency * (u[i] - 0.5) : 0.0, q = t * t;
        double s = -1.0 / 1307674368000.0, c = -1.0 / 87178291200.0;
        s = s * q + 1.0 / 6227020800.0, c = c * q + 1.0 / 479001600.0;
        s = s * q - 1.0 / 39916800.0, c = c * q - 1.0 / 3628800.0;
        s = s * q + 1.0 / 362880.0, c = c * q + 1.0 / 40320.0;
        s = s * q - 1.0 / 5040.0, c = c * q - 1.0 / 720.0;
        s = s * q + 1.0 / 120.0, c = c * q + 1.0 / 24.0;
        s = s * q - 1.0 / 6.0, c = c * q - 0.5;
        s = (s * q + 1.0) * t, c = c * q + 1.0;
        double s2 = 2.0 * s * c, c2 = 1.0 - 2.0 * s * s;
        double cosine = 1.0 - 2.0 * s2 * s2;
        twice[i] = 2.0 * cosine;
        basis[i] = seen;
        basis[stride + i] = seen * cosine;
        basis[2 * stride + i] = 2.0 * s2 * c2;
    }
    for (ptrdiff_t k = 2; k <= harmonics; k++) {
        double *cosine = basis + (2 * k - 1) * stride, *sine = cosine + stride;
        const double *cosine1 = cosine - 2 * stride, *sine1 = sine - 2 * stride;
        const double *cosine2 = k == 2 ? basis : cosine - 4 * stride;
        const double *sine2 = sine - 4 * stride;
        double carried = k == 2 ? 0.0 : 1.0; /* sin 0t has no row */
#pragma omp simd
        for (ptrdiff_t i = 0; i < n; i++) {
            cosine[i] = twice[i] * cosine1[i] - cosine2[i];
            sine[i] = twice[i] * sine1[i] - carried * sine2[i];
        }
    }
}

/* Add these rows' share to `totals`: residual sum of squares and trace of the
 * smoother without the column, then with it.
 *
 * `root` (rank rows, `root_stride` apart) is a square root of the kernel that is
 * conditioned on. For each of its rows, `plain` has the sums of root w and root w y,
 * and `smoothed` the same two sums under the column's kernel. `work` holds 4 n. */
DISPATCH static void add_fit(const double *restrict u, const double *restrict y,
                             const double *restrict w, ptrdiff_t n,
                             const double *restrict root, ptrdiff_t rank,
                             ptrdiff_t root_stride, const double *restrict plain,
                             const double *restrict smoothed, ptrdiff_t stride,
                             double *restrict work, double *restrict totals)
{
    double *mass0 = work, *sum0 = work + n, *mass = work + 2 * n, *sum = work + 3 * n;
    memset(work, 0, 4 * n * sizeof *work);
    for (ptrdiff_t a = 0; a < rank; a++) {
        const double *r = root + a * root_stride, *s = smoothed + 2 * a * stride;
        double plain_mass = plain[2 * a], plain_sum = plain[2 * a + 1];
#pragma omp simd
        for (ptrdiff_t i = 0; i < n; i++) {
            mass0[i] += r[i] * plain_mass;
            sum0[i] += r[i] * plain_sum;
            mass[i] += r[i] * s[i];
            sum[i] += r[i] * s[stride + i];
        }
    }
    double rss0 = 0.0, trace0 = 0.0, rss = 0.0, trace = 0.0;
#pragma omp simd reduction(+ : rss0, trace0, rss, trace)
    for (ptrdiff_t i = 0; i < n; i++) {
        /* A row's own weight bounds its kernel mass, whatever the rounding. */
        double least = w[i] + 1e-12, weight = u[i] == u[i] ? w[i] : 0.0;
        double m0 = mass0[i] > least ? mass0[i] : least;
        double m = mass[i] > least ? mass[i] : least;
        double both = 1.0 / (m0 * m), inverse0 = m * both, inverse = m0 * both;
        double e0 = y[i] - sum0[i] * inverse0, e = y[i] - sum[i] * inverse;
        rss0 += weight * e0 * e0;
        trace0 += weight * inverse0;
        rss += weight * e * e;
        trace += weight * inverse;
    }
    totals[0] += rss0, totals[1] += trace0, totals[2] += rss, totals[3] += trace;
}

#endif
