/* Gaussian local fits at a tile of points, with one point in each vector lane.
 *
 * Rows come sorted by cell, which is their combination of the factors' levels. Within
 * a run of one cell the factors are constant, so only the numbers cost anything a row.
 */
#ifndef NONPARSEL_MOMENTS_H
#define NONPARSEL_MOMENTS_H

/* gcc would interleave two rows, and then find no vector loop: ten times slower. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#pragma GCC optimize("no-loop-unroll-and-jam")
#endif

#include "simd.h"

#define TILE 16
/* The most rows in a run, so that its kernel stays in the nearest cache. */
#define RUN 96
#define EACH_POINT _Pragma("omp simd") for (int p = 0; p < TILE; p++)
#define EACH_ROW(run) for (ptrdiff_t i = t->runs[run]; i < t->runs[run + 1]; i++)

typedef double Lanes[TILE];

/* moments.pyi describes the arrays. A fit has `width` coefficients, and a row has a
 * value for `terms` of them: the intercept, `sloped` numbers, then a level a factor. */
typedef struct {
    ptrdiff_t n, variables, numbers, sloped, terms, width, products, responses;
    const double *x, *rates, *weights, *labels, *table, *y;
    const ptrdiff_t *cells, *places, *pairs;
    double cut, ridge;
} Rows;

typedef struct {
    ptrdiff_t run_count, *rows, *runs; /* the rows in reach, and where each run starts */
    double *gaps;                      /* scratch, a number for each row */
    Lanes *point, *skipped;            /* given: each variable, and the label left out */
    Lanes *system;                     /* X'WX, then X'Wy and the point's own row of X */
    Lanes *kernel, *sums;
    Lanes *estimate, *z, *mass, *largest, *reach, *steepness;
} Tile;

/* List the rows within the cut of the box around the points, and divide them in runs. */
DISPATCH static void tile_reach(const Rows *r, Tile *t)
{
    double *restrict gaps = t->gaps;
    ptrdiff_t n = r->n, count = 0, *restrict rows = t->rows;
    memset(gaps, 0, n * sizeof *gaps);
    for (ptrdiff_t k = 0; k < r->variables; k++) {
        const double *x = r->x + k * n, rate = r->rates[k];
        double low = INFINITY, high = -INFINITY, cap = k < r->numbers ? INFINITY : 1.0;
        for (int p = 0; p < TILE; p++) {
            low = t->point[k][p] < low ? t->point[k][p] : low;
            high = t->point[k][p] > high ? t->point[k][p] : high;
        }
#pragma omp simd
        for (ptrdiff_t j = 0; j < n; j++) {
            double gap = low - x[j] > x[j] - high ? low - x[j] : x[j] - high;
            gap = gap < 0.0 ? 0.0 : gap > cap ? cap : gap;
            gaps[j] += rate * gap * gap;
        }
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        rows[count] = j;
        count += gaps[j] <= r->cut;
    }
    t->run_count = 0;
    for (ptrdiff_t i = 0; i < count;) {
        ptrdiff_t cell = r->cells[rows[i]], end = i + RUN < count ? i + RUN : count;
        t->runs[t->run_count++] = i;
        if (r->cells[rows[end - 1]] == cell)
            i = end;
        else
            while (r->cells[rows[i]] == cell) i++;
    }
    t->runs[t->run_count] = count;
}

/* A run's weights: the row's own times exp(-distance), or 0 if cut or left out. */
DISPATCH static void run_kernel(const Rows *r, Tile *t, ptrdiff_t run)
{
    const ptrdiff_t n = r->n, first = t->rows[t->runs[run]];
    const double cut = r->cut;
    Lanes *restrict kernel = t->kernel, cell = {0}, largest;
    for (ptrdiff_t k = r->numbers; k < r->variables; k++) {
        double level = r->x[k * n + first], rate = r->rates[k];
        EACH_POINT cell[p] += t->point[k][p] == level ? 0.0 : rate;
    }
    EACH_ROW(run) {
        const double *x = r->x + t->rows[i], label = r->labels[t->rows[i]];
        Lanes distance;
        EACH_POINT distance[p] = cell[p] + (t->skipped[0][p] == label ? 750.0 : 0.0);
        for (ptrdiff_t k = 0; k < r->numbers; k++) {
            double value = x[k * n], rate = r->rates[k];
            EACH_POINT {
                double gap = t->point[k][p] - value;
                distance[p] += rate * gap * gap;
            }
        }
        EACH_POINT kernel[i][p] = distance[p] > cut ? -750.0 : -distance[p];
    }
    EACH_POINT largest[p] = t->largest[0][p];
    EACH_ROW(run) {
        double weight = r->weights[t->rows[i]];
        EACH_POINT {
            double value = kernel[i][p] = weight * simd_exp(kernel[i][p]);
            largest[p] = value > largest[p] ? value : largest[p];
        }
    }
    EACH_POINT t->largest[0][p] = largest[p];
}

/* Add the kernel's sums of a table's `count` columns, a multiple of 4, over a run. */
DISPATCH static void run_sums(const Tile *t, ptrdiff_t run, const double *table,
                              ptrdiff_t count, Lanes *restrict sums)
{
    for (ptrdiff_t c = 0; c < count; c += 4) {
        Lanes s0, s1, s2, s3;
        EACH_POINT s0[p] = s1[p] = s2[p] = s3[p] = 0.0;
        EACH_ROW(run) {
            const double *v = table + t->rows[i] * count + c, *w = t->kernel[i];
            const double v0 = v[0], v1 = v[1], v2 = v[2], v3 = v[3];
            EACH_POINT {
                s0[p] += w[p] * v0, s1[p] += w[p] * v1;
                s2[p] += w[p] * v2, s3[p] += w[p] * v3;
            }
        }
        EACH_POINT {
            sums[c][p] += s0[p], sums[c + 1][p] += s1[p];
            sums[c + 2][p] += s2[p], sums[c + 3][p] += s3[p];
        }
    }
}

/* The lower triangle of X'WX, and X'Wy below it. */
DISPATCH static void tile_moments(const Rows *r, Tile *t)
{
    const ptrdiff_t m = r->width, terms = r->terms;
    memset(t->system, 0, (m + 1) * m * sizeof(Lanes));
    memset(t->largest, 0, sizeof(Lanes));
    for (ptrdiff_t run = 0; run < t->run_count; run++) {
        const ptrdiff_t *places = r->places + t->rows[t->runs[run]] * (terms + 1);
        run_kernel(r, t, run);
        memset(t->sums, 0, r->products * sizeof(Lanes));
        run_sums(t, run, r->table, r->products, t->sums);
        for (ptrdiff_t a = 0; a <= terms; a++)
            for (ptrdiff_t b = 0; b <= a && b < terms; b++) {
                double *restrict to = t->system[places[a] * m + places[b]];
                const double *from = t->sums[r->pairs[a * (terms + 1) + b]];
                EACH_POINT to[p] += from[p];
            }
    }
}

/* Solve by Cholesky. The last two rows become the local plane, and the plane whose
 * value at a row, times the kernel, is that row's share of the estimate. */
DISPATCH static void tile_solve(const Rows *r, Tile *t)
{
    const ptrdiff_t m = r->width;
    Lanes *a = t->system, *plane = a + m * m, *shares = plane + m, mass, sum;
    EACH_POINT t->mass[0][p] = a[0][p];
    EACH_POINT mass[p] = a[0][p] = a[0][p] > 1e-100 ? a[0][p] : 1e-100;
    for (ptrdiff_t i = 0; i < m + 2; i++)
        for (ptrdiff_t j = 0; j <= i && j < m; j++) {
            double *restrict entry = a[i * m + j];
            EACH_POINT sum[p] = entry[p];
            for (ptrdiff_t k = 0; k < j; k++)
                EACH_POINT sum[p] -= a[i * m + k][p] * a[j * m + k][p];
            if (j < i) { /* The diagonal holds the pivots' reciprocals. */
                EACH_POINT entry[p] = sum[p] * a[j * m + j][p];
            } else {
                double ridge = j ? r->ridge : 0.0;
                EACH_POINT
                    entry[p] = 1.0 / sqrt((sum[p] > 0.0 ? sum[p] : 0.0) + ridge * mass[p]);
            }
        }
    EACH_POINT t->estimate[0][p] = t->reach[0][p] = t->steepness[0][p] = 0.0;
    for (ptrdiff_t j = 0; j < m; j++)
        EACH_POINT {
            t->estimate[0][p] += shares[j][p] * plane[j][p];
            t->reach[0][p] += j ? shares[j][p] * shares[j][p] * mass[p] : 0.0;
        }
    for (ptrdiff_t j = m - 1; j >= 0; j--) {
        EACH_POINT plane[j][p] *= a[j * m + j][p], shares[j][p] *= a[j * m + j][p];
        for (ptrdiff_t k = 0; k < j; k++)
            EACH_POINT {
                plane[k][p] -= a[j * m + k][p] * plane[j][p];
                shares[k][p] -= a[j * m + k][p] * shares[j][p];
            }
        if (j)
            EACH_POINT t->steepness[0][p] += pow(shares[j][p] * mass[p], 2);
    }
}

/* Multiply a run's kernel by a plane's value at each row, less `of_y` times y. */
DISPATCH static void run_times_plane(const Rows *r, Tile *t, ptrdiff_t run,
                                     Lanes *plane, double of_y)
{
    const ptrdiff_t *places = r->places + t->rows[t->runs[run]] * (r->terms + 1);
    Lanes *restrict kernel = t->kernel, level, value;
    EACH_POINT level[p] = plane[0][p];
    for (ptrdiff_t a = 1 + r->sloped; a < r->terms; a++)
        EACH_POINT level[p] += plane[places[a]][p];
    EACH_ROW(run) {
        const double *v = r->table + t->rows[i] * r->products; /* 1, the numbers, y */
        EACH_POINT value[p] = level[p] - of_y * v[1 + r->sloped];
        for (ptrdiff_t k = 1; k <= r->sloped; k++)
            EACH_POINT value[p] += plane[k][p] * v[k];
        EACH_POINT kernel[i][p] *= value[p];
    }
}

/* Subtract the kernel's sum of each variable's squared distances from z. */
DISPATCH static void run_distances(const Rows *r, Tile *t, ptrdiff_t run)
{
    Lanes total = {0};
    if (r->numbers < r->variables)
        EACH_ROW(run) EACH_POINT total[p] += t->kernel[i][p];
    for (ptrdiff_t k = 0; k < r->variables; k++) {
        const double *x = r->x + k * r->n, level = x[t->rows[t->runs[run]]];
        Lanes sum = {0}, point;
        EACH_POINT point[p] = t->point[k][p];
        if (k >= r->numbers) {
            EACH_POINT sum[p] = point[p] == level ? 0.0 : total[p];
        } else {
            EACH_ROW(run) {
                double value = x[t->rows[i]];
                EACH_POINT
                    sum[p] += t->kernel[i][p] * (point[p] - value) * (point[p] - value);
            }
        }
        EACH_POINT t->z[k][p] -= sum[p];
    }
}

/* The estimate of each response and, if wanted, h^3 times the first one's derivative
 * in each bandwidth: the fit to the local plane's residuals times squared distances. */
static void tile_fit(const Rows *r, Tile *t, int differentiate)
{
    Lanes *plane = t->system + r->width * r->width, *shares = plane + r->width;
    tile_reach(r, t);
    tile_moments(r, t);
    tile_solve(r, t);
    memset(t->z, 0, r->variables * sizeof(Lanes));
    memset(t->estimate + 1, 0, r->responses * sizeof(Lanes));
    if (!differentiate && !r->responses)
        return;
    for (ptrdiff_t run = 0; run < t->run_count; run++) {
        run_times_plane(r, t, run, shares, 0.0);
        run_sums(t, run, r->y, r->responses, t->estimate + 1);
        if (differentiate) {
            run_times_plane(r, t, run, plane, 1.0);
            run_distances(r, t, run);
        }
    }
}

#endif
