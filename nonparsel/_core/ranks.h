/* The vectorised loops of ranks.pyx. */
#ifndef NONPARSEL_RANKS_H
#define NONPARSEL_RANKS_H

#include "simd.h"

/* Keys that rise with x, missing values last, with the row in the low `bits` bits. */
DISPATCH static void pack_keys(const double *restrict x, ptrdiff_t n, int bits,
                               uint32_t *restrict keys)
{
    double low = INFINITY, high = -INFINITY;
#pragma omp simd reduction(min : low) reduction(max : high)
    for (ptrdiff_t i = 0; i < n; i++) {
        double up = x[i] == x[i] ? x[i] : INFINITY;
        double down = x[i] == x[i] ? x[i] : -INFINITY;
        low = up < low ? up : low;
        high = down > high ? down : high;
    }
    double missing = (double)(UINT32_MAX >> bits), top = missing - 1.0;
    double scale = high > low ? top / (high - low) : 0.0;
#pragma omp simd
    for (int32_t i = 0; i < (int32_t)n; i++) {
        double level = (x[i] - low) * scale;
        level = level > 0.0 ? level : 0.0;
        level = level < top ? level : top;
        level = x[i] == x[i] ? level : missing;
        keys[i] = (uint32_t)(int32_t)level << bits | (uint32_t)i;
    }
}

/* Write out the rows of sorted keys, and count the neighbours that are level. */
DISPATCH static ptrdiff_t unpack_keys(const uint32_t *restrict keys, ptrdiff_t n,
                                      int bits, ptrdiff_t *restrict order)
{
    uint32_t mask = ((uint32_t)1 << bits) - 1, level = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        order[i] = keys[i] & mask;
    for (ptrdiff_t i = 1; i < n; i++)
        level += (keys[i] ^ keys[i - 1]) <= mask;
    return level;
}

#endif
