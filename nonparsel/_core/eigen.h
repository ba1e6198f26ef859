/* Eigenvectors of a small symmetric matrix: Householder's reduction, then implicit QL
 * (Golub and Van Loan, Matrix Computations, section 8.3).
 *
 * LAPACK's methods are the same, but at these sizes most of its time goes on calls and on
 * rotating columns. Here each rotation is of two padded rows.
 */
#ifndef NONPARSEL_EIGEN_H
#define NONPARSEL_EIGEN_H

#include <float.h>

#include "dense.h"

/* QL takes under two sweeps an eigenvalue. */
#define MOST_SWEEPS 60
/* Beside entries of at most one, this is far below rounding, and its square is a float. */
#define TINY 1e-40

/* Leaves the diagonals in d and e, where e[k] joins k and k + 1. Row k of `a` becomes
 * the v of the reflection I - vv' that cleared it. `w` is room for one row. */
DISPATCH static void tridiagonalise(double *restrict a, ptrdiff_t size, ptrdiff_t stride,
                                    double *restrict d, double *restrict e,
                                    double *restrict w)
{
    for (ptrdiff_t k = size - 1; k > 0; k--) {
        double *v = a + k * stride, last = v[k - 1], squares = 0, shared = 0;
        const ptrdiff_t width = padded(k);
        d[k] = v[k], e[k - 1] = last;
        for (ptrdiff_t j = 0; j < k - 1; j++) squares += v[j] * v[j];
        const ptrdiff_t used = squares > TINY * TINY ? k : 0;
        memset(v + used, 0, (stride - used) * sizeof(double));
        if (!used) continue;
        const double length = copysign(sqrt(squares + last * last), last);
        const double scale = 1 / sqrt(length * (length + last));
        e[k - 1] = -length, v[k - 1] += length;
        for (ptrdiff_t j = 0; j < width; j++) v[j] *= scale, w[j] = 0;
        add_rows(w, 1, v, a, k, stride, width);
        for (ptrdiff_t j = 0; j < k; j++) shared += v[j] * w[j] / 2;
        for (ptrdiff_t j = 0; j < width; j++) w[j] -= shared * v[j];
        for (ptrdiff_t i = 0; i < k; i++) {
            double *row = a + i * stride;
            const double first = v[i], second = w[i];
            for (ptrdiff_t j = 0; j < width; j += LANES)
                EACH_LANE row[j + lane] -= first * w[j + lane] + second * v[j + lane];
        }
    }
    d[0] = a[0], e[size - 1] = 0;
}

/* The product of those reflections, in place, with its columns as the rows. */
DISPATCH static void multiply_reflections(double *restrict a, ptrdiff_t size,
                                          ptrdiff_t stride, double *restrict w)
{
    for (ptrdiff_t k = 0; k < size; k++) {
        double *v = a + k * stride;
        const ptrdiff_t width = padded(k);
        memset(w, 0, width * sizeof(double));
        add_rows(w, 1, v, a, k, stride, width);
        for (ptrdiff_t i = 0; i < k; i++) {
            double *row = a + i * stride;
            const double factor = v[i];
            for (ptrdiff_t j = 0; j < width; j += LANES)
                EACH_LANE row[j + lane] -= factor * w[j + lane];
        }
        memset(v, 0, stride * sizeof(double));
        v[k] = 1;
    }
    for (ptrdiff_t i = 0; i < size; i++)
        for (ptrdiff_t j = 0; j < i; j++) {
            const double below = a[i * stride + j];
            a[i * stride + j] = a[j * stride + i], a[j * stride + i] = below;
        }
}

/* Makes d the eigenvalues, and rotates the rows of `a` alike. Zero if it fails. */
DISPATCH static int diagonalise(double *restrict a, ptrdiff_t size, ptrdiff_t stride,
                                double *restrict d, double *restrict e)
{
    for (ptrdiff_t first = 0, sweeps = 0; first < size;) {
        ptrdiff_t last = first;
        while (last < size - 1
               && !(fabs(e[last]) <= DBL_EPSILON / 2 * (fabs(d[last]) + fabs(d[last + 1])) + TINY))
            last++;
        if (last == first) {
            first++, sweeps = 0;
            continue;
        }
        if (++sweeps > MOST_SWEEPS) return 0;
        /* Wilkinson's shift, and then the bulge is chased up from the last row. */
        double gap = (d[first + 1] - d[first]) / (2 * e[first]);
        double pivot = d[last] - d[first] + e[first] / (gap + copysign(hypot(gap, 1), gap));
        double sine = 1, cosine = 1, moved = 0;
        for (ptrdiff_t i = last - 1; i >= first; i--) {
            const double bulge = sine * e[i], off = cosine * e[i];
            const double squares = bulge * bulge + pivot * pivot, length = sqrt(squares);
            const double inverse = length * (1 / squares);
            e[i + 1] = length;
            sine = squares > DBL_MIN ? bulge * inverse : 0;
            cosine = squares > DBL_MIN ? pivot * inverse : 1;
            const double own = d[i + 1] - moved;
            const double turn = (d[i] - own) * sine + 2 * cosine * off;
            moved = sine * turn, pivot = cosine * turn - off;
            d[i + 1] = own + moved;
            double *upper = a + i * stride, *lower = upper + stride;
            for (ptrdiff_t j = 0; j < stride; j += LANES)
                EACH_LANE {
                    const double x = upper[j + lane], y = lower[j + lane];
                    upper[j + lane] = cosine * x - sine * y;
                    lower[j + lane] = sine * x + cosine * y;
                }
        }
        d[first] -= moved, e[first] = pivot, e[last] = 0;
    }
    return 1;
}

/* In place: the rows become the eigenvectors, and the values rise. Zero if it fails.
 * `room` is zeroed, and holds size + 3 padded rows. */
static int small_eigen(double *matrix, ptrdiff_t size, double *values, double *room)
{
    const ptrdiff_t stride = padded(size), end = size - 1;
    double *d = room + size * stride, *e = d + stride, *w = e + stride, largest = DBL_MIN;
    for (ptrdiff_t i = 0; i < size * size; i++) {
        if (!isfinite(matrix[i])) return 0;
        largest = fabs(matrix[i]) > largest ? fabs(matrix[i]) : largest;
    }
    /* Our matrices shrink along their diagonals, and QL keeps more digits if they grow. */
    for (ptrdiff_t i = 0; i < size; i++)
        for (ptrdiff_t j = 0; j <= i; j++)
            room[i * stride + j] = room[j * stride + i]
                = matrix[(end - j) * size + end - i] / largest;
    tridiagonalise(room, size, stride, d, e, w);
    multiply_reflections(room, size, stride, w);
    if (!diagonalise(room, size, stride, d, e)) return 0;
    for (ptrdiff_t i = 0; i < size; i++) {
        ptrdiff_t place = 0;
        for (ptrdiff_t j = 0; j < size; j++) place += d[j] < d[i] || (d[j] == d[i] && j < i);
        values[place] = d[i] * largest;
        for (ptrdiff_t j = 0; j < size; j++) matrix[place * size + j] = room[i * stride + end - j];
    }
    return 1;
}

#endif
