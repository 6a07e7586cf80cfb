/* exp, log and the normal quantile, lane by lane, from plain arithmetic alone: the system's own
 * differ in their last bit from one processor to another.
 *
 * A lane's result never depends on its neighbours. A short cut that a whole vector takes gives
 * the bits that the long way would. The polynomials are least-squares fits at Chebyshev nodes. */
#pragma once
#include "lanes.h"

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))

/* Lowest power first. Estrin's scheme keeps the chain of dependent operations short. */
#define POLYNOMIAL(x, coefficients) polynomial(x, coefficients, COUNT(coefficients))
INLINE real polynomial(real x, const double *c, const int n) {
  real square = x * x, fourth = square * square, sum = {0};
  UNROLLED for (int k = (n - 1) / 4 * 4; k >= 0; k -= 4) {
    real part = k + 1 < n ? c[k] + c[k + 1] * x : splat(c[k]);
    if (k + 2 < n) part += square * (k + 3 < n ? c[k + 2] + c[k + 3] * x : splat(c[k + 2]));
    sum = k + 4 < n ? part + fourth * sum : part;
  }
  return sum;
}

/* Adding this rounds to a whole number, and leaves that number in the low bits. */
#define ROUNDER 0x1.8p52
/* log(2), in a short part whose multiples are exact, and the rest. */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33
#define PI 3.141592653589793
#define LOG2_E 1.4426950408889634

INLINE real power_of_two(real whole) { return (real)((word)(whole + (ROUNDER + 1023)) << 52); }

/* x 2^k, in two steps so that it overflows and underflows as it should. */
INLINE real scale_widely(real x, real k) {
  real half = (k * 0.5 + ROUNDER) - ROUNDER;
  return x * power_of_two(half) * power_of_two(k - half);
}

INLINE real within_exp_range(real x) { return lesser(splat(710), greater(splat(-746), x)); }

/* exp(r) - 1 - r, for |r| up to log(2) / 2. */
INLINE real exp_curve(real r) {
  static const double c[] = {
      0.5, 0.1666666666666667, 0.04166666666666668, 0.008333333333326119, 0.0013888888888879054,
      0.0001984126987487566, 2.4801587336499025e-05, 2.7557255330683724e-06,
      2.755726321849137e-07, 2.5105245845597674e-08, 2.0918160101597146e-09};
  return r * r * POLYNOMIAL(r, c);
}

/* Writes x as k log(2) + r, and gives exp(r) - 1. */
INLINE real reduced_expm1(real x, real *k) {
  *k = (x * LOG2_E + ROUNDER) - ROUNDER;
  real r = (x - *k * LN2_HIGH) - *k * LN2_LOW;
  return r + exp_curve(r);
}

/* A function's `plain` form has no branch, and serves where `suits_plain` holds. */
INLINE mask suits_plain_exp(real x) { return magnitude(x) < 700; }
INLINE real plain_exp(real x) {
  real k, near_one = 1 + reduced_expm1(x, &k);
  return near_one * power_of_two(k);
}

INLINE real lanes_exp(real x) {
  if (!RARELY(!all(suits_plain_exp(x)))) return plain_exp(x);
  real k, near_one = 1 + reduced_expm1(within_exp_range(x), &k);
  return scale_widely(near_one, k);
}

INLINE mask suits_plain_expm1(real x) { return magnitude(x) < 0.34; }
INLINE real plain_expm1(real x) { return x + exp_curve(x); }

INLINE real lanes_expm1(real x) {
  if (all(suits_plain_expm1(x))) return plain_expm1(x);
  real k, small = reduced_expm1(lesser(splat(710), greater(splat(-40), x)), &k);
  real half_scale = power_of_two(k - 1);
  return choose(k == 0, small, 2 * (small * half_scale + (half_scale - 0.5)));
}

/* Writes a positive, normal x as m 2^k with m from sqrt(1/2) to sqrt(2), and gives m - 1. */
INLINE real split_binary(real x, real *k) {
  const u64 root_half = 0x3fe6a09e667f3bcd;
  word moved = (word)x + (0x3ff0000000000000 - root_half);
  *k = (real)(moved >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
  return (real)((moved & 0x000fffffffffffff) + root_half) - 1;
}

/* k log(2) + log(1 + f) + extra, by the series of 2 atanh(s) with s = f / (2 + f). */
INLINE real log_of_parts(real k, real f, real extra) {
  static const double c[] = {0.666666666666667,   0.3999999999989895, 0.28571428626199113,
                             0.22222211101879027, 0.18182891314269,   0.15331654528864483,
                             0.1461722010170369};
  real s = f / (2 + f), z = s * s, half_square = 0.5 * f * f;
  real rest = s * (half_square + z * POLYNOMIAL(z, c)) + (k * LN2_LOW + extra);
  return k * LN2_HIGH + (f - (half_square - rest));
}

INLINE mask suits_plain_log(real x) { return (word)x - 0x0010000000000000 < 0x7fe0000000000000; }
INLINE real plain_log(real x) {
  real k, f = split_binary(x, &k);
  return log_of_parts(k, f, splat(-0.0));
}

/* log(x) + extra, where extra is tiny. */
INLINE real log_and(real x, real extra) {
  real k;
  if (RARELY(!all(suits_plain_log(x)))) {
    mask tiny = x < 0x1p-1022;
    real f = split_binary(choose(tiny, x * 0x1p54, x), &k);
    real y = log_of_parts(k - keep(tiny, splat(54)), f, extra);
    real edge = choose(x == 0, splat(-INF), choose(x < 0, splat(NOT_A_NUMBER), x));
    return choose((x > 0) & (x < INF), y, edge);
  }
  real f = split_binary(x, &k);
  return log_of_parts(k, f, extra);
}

INLINE real lanes_log(real x) { return log_and(x, splat(-0.0)); }

INLINE real lanes_log1p(real x) {
  real sum = 1 + x;
  return log_and(sum, (x - (sum - 1)) / sum);
}

/* The normal quantile where the nearer tail is under about 2e-4. */
real motes_far_qnorm(real p);

/* After Giles (2010): the quantile over p - 1/2 is smooth in w = -log(4 p (1 - p)). */
INLINE real central_qnorm(real p, real w) {
  static const double above[] = {
      2.5066282746310002,     0.8783153855529634,    0.2260738119391512,    0.041251276245181594,
      0.005578115129852731,   0.0005734601918238211, 4.340148323751247e-05, 2.2187750625105824e-06,
      6.313116636070095e-08,  5.214470800708378e-10};
  static const double below[] = {
      1.0,                   0.08859775502501102,    0.05396352709852234,
      0.003809530684806287,  0.000902684333959915,   4.5202131558096704e-05,
      4.612221735063447e-06, 1.1984711972854615e-07, 3.1773795650341126e-09};
  return (p - 0.5) * POLYNOMIAL(w, above) / POLYNOMIAL(w, below);
}

INLINE mask is_central(real p) { return p * (1 - p) > 2.28e-4; /* w < 7 */ }
INLINE real qnorm_log(real p) { return -plain_log(4 * p * (1 - p)); }

INLINE real lanes_qnorm(real p) {
  real z = central_qnorm(p, qnorm_log(p));
  return RARELY(!all(is_central(p))) ? choose(is_central(p), z, motes_far_qnorm(p)) : z;
}

/* A value to about 106 bits, as the sum of two. */
typedef struct { real high, low; } Wide;

INLINE Wide exact_sum(real a, real b) {
  real high = a + b, from_b = high - a;
  return (Wide){high, (a - (high - from_b)) + (b - from_b)};
}

/* Dekker (1971). */
INLINE Wide exact_product(real a, real b) {
  real a_big = a * 134217729.0, b_big = b * 134217729.0, high = a * b;
  real a1 = a_big - (a_big - a), b1 = b_big - (b_big - b), a2 = a - a1, b2 = b - b1;
  return (Wide){high, ((a1 * b1 - high) + a1 * b2 + a2 * b1) + a2 * b2};
}

/* These formulas are long chains. A processor overlaps them best if several are written side by
 * side, which the compiler does for a group of vectors when no branch comes between them. */
#define GROUP 4
#define IN_GROUP UNROLLED for (int g = 0; g < GROUP; g++)

/* Each defines both forms of a function, from its forms for one vector. */
#define DEFINE_SCALAR(name) \
  double motes_##name(double x) { return lanes_##name(splat(x))[0]; }

#define DEFINE_UNARY(name) \
  DEFINE_SCALAR(name) \
  void motes_##name##_row(int n, real *out, const real *x) { \
    for (int v = 0; v < n; v++) out[v] = lanes_##name(x[v]); \
  }

#define DEFINE_GROUPED(name) \
  DEFINE_SCALAR(name) \
  void motes_##name##_row(int n, real *out, const real *x) { \
    int v = 0; \
    for (; v + GROUP <= n; v += GROUP) { \
      real group[GROUP]; \
      mask suited = everywhere(1); \
      IN_GROUP suited &= suits_plain_##name(group[g] = x[v + g]); \
      if (!all(suited)) break; \
      IN_GROUP group[g] = plain_##name(group[g]); \
      IN_GROUP out[v + g] = group[g]; \
    } \
    for (; v < n; v++) out[v] = lanes_##name(x[v]); \
  }
