/* The vectorised loops of lattice.pyx. */
#ifndef NONPARSEL_LATTICE_H
#define NONPARSEL_LATTICE_H

#include "simd.h"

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
