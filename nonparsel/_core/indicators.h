/* The factors' columns in a local linear fit, which are never written out.
 *
 * Each level has a column: its indicator less the point's. So in a row with the point's
 * own level all are zero, and the own level's column is minus the sum of the others.
 * Sums therefore visit only the rows that differ from the point, and lose no digits.
 */
#ifndef NONPARSEL_INDICATORS_H
#define NONPARSEL_INDICATORS_H

#include "dense.h"

typedef struct {
    ptrdiff_t n, factors;
    ptrdiff_t *starts;  /* each factor's first column, and then the number of columns */
    ptrdiff_t *own;     /* each factor's column for the point's level */
    int *columns;       /* rows by factors: the column of the row's level */
    int *members;       /* the rows that have each column's level, laid end to end */
    ptrdiff_t *first;   /* where each column's members start; it has two spare places */
    double *table;      /* scratch, rows by LANES */
} Indicators;

#define EACH_OTHER_LEVEL(c, f) \
    for (ptrdiff_t c = d->starts[f]; c < d->starts[f + 1]; c++) if (c != d->own[f])

/* Fill `members` and `first`, which comes zeroed, by a counting sort of `columns`. */
static void indicators_list_members(Indicators *d)
{
    for (ptrdiff_t k = 0; k < d->n * d->factors; k++)
        d->first[d->columns[k] + 2]++;
    for (ptrdiff_t c = 0; c < d->starts[d->factors]; c++)
        d->first[c + 2] += d->first[c + 1];
    for (ptrdiff_t i = 0; i < d->n; i++)
        for (ptrdiff_t f = 0; f < d->factors; f++)
            d->members[d->first[d->columns[i * d->factors + f] + 1]++] = (int)i;
}

/* The sum of the table's rows that have column c's level. */
static inline void level_sums(const Indicators *d, ptrdiff_t c, double *restrict sums)
{
    const double *table = d->table;
    const int *row = d->members + d->first[c], *end = d->members + d->first[c + 1];
    EACH_LANE sums[lane] = 0.0;
    for (; end - row >= 4; row += 4) {
        const double *r0 = table + (ptrdiff_t)row[0] * LANES;
        const double *r1 = table + (ptrdiff_t)row[1] * LANES;
        const double *r2 = table + (ptrdiff_t)row[2] * LANES;
        const double *r3 = table + (ptrdiff_t)row[3] * LANES;
        EACH_LANE sums[lane] += (r0[lane] + r1[lane]) + (r2[lane] + r3[lane]);
    }
    for (; row < end; row++) {
        const double *r0 = table + (ptrdiff_t)row[0] * LANES;
        EACH_LANE sums[lane] += r0[lane];
    }
}

/* out[j * stride + c] = the sum of w a[j] times column c. */
DISPATCH static void indicators_cross(const Indicators *d, const double *w,
                                      const double *const *a, ptrdiff_t count,
                                      double *out, ptrdiff_t stride)
{
    for (ptrdiff_t j = 0; j < count && d->factors; j += LANES) {
        const ptrdiff_t used = count - j < LANES ? count - j : LANES;
        const double *some[LANES];
        double *restrict table = d->table;
        for (int k = 0; k < LANES; k++)
            some[k] = a[j + (k < used ? k : 0)];
#pragma omp simd
        for (ptrdiff_t i = 0; i < d->n; i++)
            for (int k = 0; k < LANES; k++)
                table[i * LANES + k] = w[i] * some[k][i];
        for (ptrdiff_t f = 0; f < d->factors; f++) {
            double sums[LANES], own[LANES] = {0};
            EACH_OTHER_LEVEL(c, f) {
                level_sums(d, c, sums);
                EACH_LANE own[lane] -= sums[lane];
                for (ptrdiff_t k = 0; k < used; k++)
                    out[(j + k) * stride + c] = sums[k];
            }
            for (ptrdiff_t k = 0; k < used; k++)
                out[(j + k) * stride + d->own[f]] = own[k];
        }
    }
}

/* Table w times the LANES columns from `left`, with zeros in the point's own. */
static inline void table_columns(const Indicators *d, const double *w, ptrdiff_t left)
{
    memset(d->table, 0, d->n * LANES * sizeof *d->table);
    for (ptrdiff_t f = 0; f < d->factors && d->starts[f] < left + LANES; f++)
        EACH_OTHER_LEVEL(c, f) {
            if (c < left || c >= left + LANES) continue;
            for (ptrdiff_t k = d->first[c]; k < d->first[c + 1]; k++)
                d->table[(ptrdiff_t)d->members[k] * LANES + c - left] = w[d->members[k]];
        }
}

/* out[c * stride + e] = the sum of w times columns c and e, in the upper triangle.
 * A factor's rows are visited for all later columns, so the first should differ least. */
DISPATCH static void indicators_square(const Indicators *d, const double *w, double *out,
                                       ptrdiff_t stride)
{
    const ptrdiff_t factors = d->factors, width = d->starts[factors];
    for (ptrdiff_t left = 0; left < width; left += LANES) {
        const ptrdiff_t used = width - left < LANES ? width - left : LANES;
        table_columns(d, w, left);
        for (ptrdiff_t f = 0; f < factors && d->starts[f] < left + LANES; f++)
            EACH_OTHER_LEVEL(c, f) {
                double sums[LANES];
                level_sums(d, c, sums);
                memcpy(out + c * stride + left, sums, used * sizeof *sums);
            }
    }
    for (ptrdiff_t f = 0; f < factors; f++) {
        double *own = out + d->own[f] * stride;
        memset(own + d->starts[f], 0, (width - d->starts[f]) * sizeof *own);
        EACH_OTHER_LEVEL(c, f) {
            double *sums = out + c * stride;
            for (ptrdiff_t g = f; g < factors; g++) {
                double others = 0.0;
                EACH_OTHER_LEVEL(e, g) others += sums[e];
                sums[d->own[g]] = -others;
            }
            for (ptrdiff_t e = d->starts[f]; e < width; e++)
                own[e] -= sums[e];
        }
    }
}

/* Add the sum of slope[c] times column c to out. */
static void indicators_add(const Indicators *d, const double *slope, double *restrict out)
{
    for (ptrdiff_t f = 0; f < d->factors; f++)
        EACH_OTHER_LEVEL(c, f) {
            const double step = slope[c] - slope[d->own[f]];
#pragma GCC unroll 4
            for (ptrdiff_t k = d->first[c]; k < d->first[c + 1]; k++)
                out[d->members[k]] += step;
        }
}

#endif
