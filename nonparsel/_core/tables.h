/* Loops over rows that have been located among nodes. */
#include "simd.h"

/* The segments and shares of some rows. Found apart from their use, they vectorise, and
 * no sum waits for its address. */
DISPATCH static void split_positions(const double *restrict positions, ptrdiff_t rows,
                                     ptrdiff_t nodes, int *restrict first,
                                     double *restrict share)
{
    const double last = (double)(nodes - 2);
    for (ptrdiff_t r = 0; r < rows; r++) {
        const double inside = positions[r] > 0 ? positions[r] : 0;
        first[r] = (int)(inside < last ? inside : last);
        share[r] = positions[r] - first[r];
    }
}

/* `sums` is a's segments by b's nodes by the segment's two ends. A row then adds to four
 * consecutive numbers, at once. */
DISPATCH static void add_to_corners(const int *first_a, const double *share_a,
                                    const int *first_b, const double *share_b,
                                    const double *values, ptrdiff_t rows,
                                    ptrdiff_t nodes_b, double *restrict sums)
{
    static const double LEFT_A[4] = {1, 0, 1, 0}, SLOPE_A[4] = {-1, 1, -1, 1};
    static const double LEFT_B[4] = {1, 1, 0, 0}, SLOPE_B[4] = {-1, -1, 1, 1};
    for (ptrdiff_t r = 0; r < rows; r++) {
        double *cell = sums + 2 * (first_a[r] * nodes_b + first_b[r]);
        const double value = values[r], a = share_a[r], b = share_b[r];
        _Pragma("omp simd") for (int k = 0; k < 4; k++)
            cell[k] += value * (LEFT_A[k] + SLOPE_A[k] * a) * (LEFT_B[k] + SLOPE_B[k] * b);
    }
}
