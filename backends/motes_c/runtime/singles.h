/* Vectors of single-precision numbers: twice the lanes, for guesses that need not be exact. */
#pragma once
#include "lanes.h"

#define SINGLE_LANES (2 * LANES)

typedef float single __attribute__((vector_size(VECTOR_BYTES)));
typedef __INT32_TYPE__ ints __attribute__((vector_size(VECTOR_BYTES)));
typedef __UINT32_TYPE__ naturals __attribute__((vector_size(VECTOR_BYTES)));
typedef float half_single __attribute__((vector_size(VECTOR_BYTES / 2)));
typedef __INT32_TYPE__ half_ints __attribute__((vector_size(VECTOR_BYTES / 2)));

#define EACH_SINGLE for (int lane = 0; lane < SINGLE_LANES; lane++)

#if LANES == 2
#define LOW_LANES 0, 1
#define HIGH_LANES 2, 3
#define ODD_LANES 1, 3, 5, 7
#elif LANES == 4
#define LOW_LANES 0, 1, 2, 3
#define HIGH_LANES 4, 5, 6, 7
#define ODD_LANES 1, 3, 5, 7, 9, 11, 13, 15
#else
#define LOW_LANES 0, 1, 2, 3, 4, 5, 6, 7
#define HIGH_LANES 8, 9, 10, 11, 12, 13, 14, 15
#define ODD_LANES 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#endif

INLINE single to_single(ints x) { return __builtin_convertvector(x, single); }

INLINE single narrow(real low, real high) {
  half_single a = __builtin_convertvector(low, half_single);
  half_single b = __builtin_convertvector(high, half_single);
  return SHUFFLE(single, a, b, LOW_LANES, HIGH_LANES);
}

/* The low half of the lanes, or the high half, as doubles. */
INLINE real widen(ints x, int high) {
  half_ints half = high ? SHUFFLE(half_ints, x, x, HIGH_LANES)
                        : SHUFFLE(half_ints, x, x, LOW_LANES);
#if (defined(HAS_AVX2) || defined(HAS_AVX512)) && !defined(__clang__)
  return X86(real, "v", "vcvtdq2pd %1, %0", "v"(half)); /* GCC would convert each quarter alone */
#else
  return __builtin_convertvector(half, real);
#endif
}

/* The top 31 bits of each word. */
INLINE ints top_bits(word low, word high) {
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
  low >>= 32, high >>= 32;
#endif
  return (ints)(SHUFFLE(naturals, (naturals)low, (naturals)high, ODD_LANES) >> 1);
}

INLINE single keep_single(ints where, single x) { return (single)(where & (ints)x); }

/* Whether any lane is negative; a true comparison is. */
INLINE int any_negative(ints x) {
#ifdef HAS_AVX2
  return X86(int, "r", "vmovmskps %1, %0", "x"(x)) != 0;
#elif defined(HAS_AVX512)
  return X86(unsigned short, "k", "vpmovd2m %1, %0", "v"(x)) != 0;
#else
  return any((mask)(x >> 31) != 0);
#endif
}

/* GCC turns each of these loops into one instruction. Clang must be told. */
#ifdef __has_builtin
#if __has_builtin(__builtin_elementwise_min)
#define HAS_ELEMENTWISE 1
#endif
#endif

INLINE naturals least(naturals a, naturals b) {
#ifdef HAS_ELEMENTWISE
  return __builtin_elementwise_min(a, b);
#endif
  EACH_SINGLE a[lane] = a[lane] < b[lane] ? a[lane] : b[lane];
  return a;
}

INLINE single single_floor(single x) {
#ifdef HAS_ELEMENTWISE
  return __builtin_elementwise_floor(x);
#endif
  EACH_SINGLE x[lane] = __builtin_floorf(x[lane]);
  return x;
}

INLINE single single_sqrt(single x) {
  single root;
  UNROLLED EACH_SINGLE root[lane] = __builtin_sqrtf(x[lane]);
  return root;
}

/* Lowest power first, as two interleaved chains. */
#define SERIES(x, coefficients) series(x, coefficients, sizeof(coefficients) / sizeof(float))
INLINE single series(single x, const float *c, const int n) {
  single square = x * x, chain[2];
  UNROLLED for (int k = n - 1; k >= 0; k--)
    chain[k % 2] = k + 2 < n ? chain[k % 2] * square + c[k] : c[k] - (single){0};
  return chain[1] * x + chain[0];
}

/* For x from -126 to 0; right to 3e-7 of itself. */
INLINE single single_exp2(single x) {
  static const float c[] = {1.0000001f,   0.69314694f, 0.24022122f,
                            0.055507425f, 0.00967546f, 0.0013266971f};
  single rounded = x + 0x1.8p23f;
  return (single)((naturals)SERIES(x - (rounded - 0x1.8p23f), c) + ((naturals)rounded << 23));
}

/* For positive x; right to 5e-7 and rounding. */
INLINE single single_log2(single x) {
  static const float c[] = {1.4426998f,  -0.72136784f, 0.48044944f, -0.35923037f,
                            0.29778394f, -0.27063832f, 0.16623409f};
  const int root_half = 0x3f3504f3;
  ints moved = (ints)x - root_half;
  single f = (single)((moved & 0x007fffff) + root_half) - 1;
  return f * SERIES(f, c) + to_single(moved >> 23);
}
