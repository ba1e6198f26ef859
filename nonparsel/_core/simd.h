/* Vector instructions chosen at run time, with a portable fallback.
 *
 * A function marked DISPATCH is compiled once for each instruction set and the
 * loader picks the best that the processor has. Where the toolchain cannot do
 * that, or with -DNONPARSEL_PORTABLE, it is an ordinary function.
 */
#ifndef NONPARSEL_SIMD_H
#define NONPARSEL_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(NONPARSEL_PORTABLE)
#define DISPATCH
#elif defined(__clang__) && __clang_major__ >= 14
/* clang takes single features here. AVX-512 brings fused multiply-add with it. */
#define DISPATCH __attribute__((target_clones("avx512f", "avx2", "default")))
#elif !defined(__clang__) && __GNUC__ >= 12
#define DISPATCH \
    __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define DISPATCH
#endif

/* exp(x) for x <= 709, to about 1e-15, and exactly 0 below -708. It has no branch
 * and no table, so a loop that calls it vectorises; libm's exp prevents that. */
static inline double simd_exp(double x)
{
    const double round = 6755399441055744.0; /* 1.5 * 2^52 */
    double clipped = x < -708.0 ? -708.0 : x;
    double shifted = clipped * 1.4426950408889634 + round;
    double k = shifted - round;
    double r = clipped - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10;
    double p = 1.0 / 479001600.0;
    p = p * r + 1.0 / 39916800.0;
    p = p * r + 1.0 / 3628800.0;
    p = p * r + 1.0 / 362880.0;
    p = p * r + 1.0 / 40320.0;
    p = p * r + 1.0 / 5040.0;
    p = p * r + 1.0 / 720.0;
    p = p * r + 1.0 / 120.0;
    p = p * r + 1.0 / 24.0;
    p = p * r + 1.0 / 6.0;
    p = p * r + 0.5;
    p = p * r + 1.0;
    p = p * r + 1.0;
    uint64_t bits;
    double power;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return x < -708.0 ? 0.0 : p * power;
}

#endif
