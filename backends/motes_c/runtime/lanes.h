/* Portable vectors, as wide as this processor's registers. Each lane holds one particle.
 *
 * No system header is used, so that a model compiles quickly.
 * Where a helper has two forms, they give the same bits. */
#pragma once

#ifndef VECTOR_BYTES
#if defined(__AVX512DQ__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#if defined(__AVX2__) && VECTOR_BYTES == 32
#define HAS_AVX2 1
#elif defined(__AVX512DQ__) && VECTOR_BYTES == 64
#define HAS_AVX512 1
#endif

#define LANES (VECTOR_BYTES / 8)
#define BUNDLE 16    /* every row of a tile has room for a whole number of bundles of particles */
#define MAX_WIDTH 64 /* the most particles in a tile */
#define MAX_VECTORS (MAX_WIDTH / LANES)

#define INLINE static inline __attribute__((always_inline))
#define RARELY(condition) __builtin_expect(!!(condition), 0)
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif
#define INF __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")

typedef __INT64_TYPE__ i64;
typedef __UINT64_TYPE__ u64;
typedef double real __attribute__((vector_size(VECTOR_BYTES)));
typedef u64 word __attribute__((vector_size(VECTOR_BYTES)));
typedef i64 mask __attribute__((vector_size(VECTOR_BYTES))); /* all ones where true */

#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define BY_LANE(value) ({ real lanes = {0}; UNROLLED EACH_LANE lanes[lane] = (value); lanes; })

/* The listed lanes of a and then b. */
#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(type, a, b, ...) \
  ({ \
    const int from[] = {__VA_ARGS__}, length = sizeof(a) / sizeof(a)[0]; \
    type picked; \
    UNROLLED for (unsigned i = 0; i < sizeof from / sizeof *from; i++) \
      picked[i] = from[i] < length ? (a)[from[i]] : (b)[from[i] - length]; \
    picked; \
  })
#endif

INLINE real splat(double x) { return x - (real){0}; }
INLINE mask everywhere(int condition) { return (mask){0} - (condition != 0); }
INLINE real keep(mask where, real x) { return (real)(where & (mask)x); }
INLINE real magnitude(real x) { return (real)((word)x & 0x7fffffffffffffff); }
INLINE real with_sign_of(real sign, real x) {
  return (real)((word)x ^ ((word)sign & 0x8000000000000000));
}

/* Where C has no word for an instruction, it is named in assembly. Compilers rename and drop their
 * __builtin_ia32 functions, and <immintrin.h> takes longer to read than a model does to compile. */
#define X86(type, where, instruction, ...) \
  ({ \
    type answer; \
    __asm__(instruction : "=" where(answer) : __VA_ARGS__); \
    answer; \
  })
#ifdef __clang__
#define ANYWHERE "v" /* given the choice, Clang always takes memory */
#else
#define ANYWHERE "vm"
#endif

/* The sign bits of the lanes, as one number. */
#if defined(HAS_AVX2)
#define SIGNS(x) X86(int, "r", "vmovmskpd %1, %0", "x"(x))
#elif defined(HAS_AVX512)
#define SIGNS(x) X86(unsigned short, "k", "vpmovq2m %1, %0", "v"(x))
#endif

INLINE real choose(mask where, real yes, real no) {
#if defined(HAS_AVX2) && !defined(__clang__) /* Clang finds this instruction for itself */
  return X86(real, "x", "vblendvpd %3, %2, %1, %0", "x"(no), "xm"(yes), "x"(where));
#else
  return (real)((where & (mask)yes) | (~where & (mask)no));
#endif
}

#ifdef SIGNS
INLINE int any(mask where) { return SIGNS(where) != 0; }
INLINE int all(mask where) { return SIGNS(where) == (1 << LANES) - 1; }
#else
INLINE int any(mask where) {
  i64 found = 0;
  EACH_LANE found |= where[lane];
  return found != 0;
}
INLINE int all(mask where) { return !any(~where); }
#endif

/* `greater` and `lesser` give `b` if either is NaN. */
#if defined(HAS_AVX2) || defined(HAS_AVX512)
INLINE real lanes_sqrt(real x) { return X86(real, "v", "vsqrtpd %1, %0", "v"(x)); }
INLINE real greater(real a, real b) {
  return X86(real, "v", "vmaxpd %2, %1, %0", "v"(a), ANYWHERE(b));
}
INLINE real lesser(real a, real b) {
  return X86(real, "v", "vminpd %2, %1, %0", "v"(a), ANYWHERE(b));
}
#else
INLINE real lanes_sqrt(real x) { return BY_LANE(__builtin_sqrt(x[lane])); }
INLINE real greater(real a, real b) { return choose(a > b, a, b); }
INLINE real lesser(real a, real b) { return choose(a < b, a, b); }
#endif

#if defined(HAS_AVX2)
#define WHOLE(x, function, mode) X86(real, "x", "vroundpd $" #mode ", %1, %0", "x"(x))
#elif defined(HAS_AVX512)
#define WHOLE(x, function, mode) X86(real, "v", "vrndscalepd $" #mode ", %1, %0", "v"(x))
#else
#define WHOLE(x, function, mode) BY_LANE(function(x[lane]))
#endif
INLINE real lanes_floor(real x) { return WHOLE(x, __builtin_floor, 9); }
INLINE real lanes_ceil(real x) { return WHOLE(x, __builtin_ceil, 10); }
INLINE real lanes_trunc(real x) { return WHOLE(x, __builtin_trunc, 11); }

/* Access to arrays of particles, which need not be aligned as vectors are. */
INLINE real read_lanes(const void *from) {
  real x;
  __builtin_memcpy(&x, from, sizeof x);
  return x;
}
INLINE void write_lanes(void *to, real x) { __builtin_memcpy(to, &x, sizeof x); }
