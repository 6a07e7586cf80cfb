/* Exponentials, logarithms, powers and waves. */
#include "elementary.h"

#include <math.h>

#include "model.h"

DEFINE_GROUPED(exp)
DEFINE_GROUPED(expm1)
DEFINE_GROUPED(log)
DEFINE_UNARY(log1p)

/* log(x) to about 64 bits, for positive, finite x. */
INLINE Wide wide_log(real x) {
  static const double c[] = {0.4,                 0.2857142857142937,  0.2222222222165363,
                             0.18181818335852384, 0.15384594917928573, 0.13334806914288386,
                             0.11706181517158074, 0.11723710329431089};
  mask tiny = x < 0x1p-1022;
  real k, f = split_binary(choose(tiny, x * 0x1p54, x), &k);
  k -= keep(tiny, splat(54));

  real below = 2 + f, inverse = 1 / below, s = f * inverse;
  Wide back = exact_product(s, below);
  real s_low = ((f - back.high) - back.low - s * (f - (below - 2))) * inverse;

  Wide z = exact_product(s, s), cube = exact_product(z.high, s);
  Wide third = exact_product(cube.high, splat(2.0 / 3));
  real rest = third.low + (cube.low + z.low * s) * (2.0 / 3) + cube.high * 0x1.5555555555555p-55 +
              2 * s_low * (1 + z.high) + cube.high * z.high * POLYNOMIAL(z.high, c);
  Wide series = exact_sum(2 * s, third.high), sum = exact_sum(k * LN2_HIGH, series.high);
  return exact_sum(sum.high, (sum.low + series.low + rest) + k * LN2_LOW);
}

/* log(x) (high + low), accurate enough that powers of the base have whole logarithms. */
static real scaled_log(real x, double high, double low) {
  Wide log = wide_log(x), product = exact_product(log.high, splat(high));
  real y = product.high + (product.low + (log.low * high + log.high * low));
  return choose((x > 0) & (x < INF), y, lanes_log(x));
}

INLINE real lanes_log2(real x) { return scaled_log(x, LOG2_E, 2.0355273740931033e-17); }
INLINE real lanes_log10(real x) { return scaled_log(x, 0.4342944819032518, 1.098319650216765e-17); }
DEFINE_UNARY(log2)
DEFINE_UNARY(log10)

/* From the log of a positive, finite x, and a finite y. Whole powers come out whole. */
INLINE real ordinary_pow(Wide log, real y) {
  Wide power = exact_product(log.high, lesser(splat(1e290), greater(splat(-1e290), y)));
  real low = keep(magnitude(power.high) < 750, power.low + log.low * y);
  real high = within_exp_range(power.high), k = (high * LOG2_E + ROUNDER) - ROUNDER;
  Wide r = exact_sum(high - k * LN2_HIGH, low - k * LN2_LOW);
  real start = 1 + r.high;
  real rest = (r.high - (start - 1)) + (exp_curve(r.high) + r.low * start);
  return scale_widely(start + rest, k);
}

/* `power` is the ordinary power of |x|. */
static real signed_pow(real x, real y, real power) {
  mask finite = (magnitude(x) < INF) & (magnitude(y) < INF);
  if (all(finite & (x > 0))) return power;
  EACH_LANE {
    /* The answers at zero, infinity and NaN are exact, so they are the same everywhere. */
    if (!finite[lane] || x[lane] == 0) power[lane] = pow(x[lane], y[lane]);
    else if (x[lane] < 0 && y[lane] != floor(y[lane])) power[lane] = NOT_A_NUMBER;
    else if (x[lane] < 0 && y[lane] != 2 * floor(y[lane] / 2)) power[lane] = -power[lane];
  }
  return power;
}

/* Short loops overlap their iterations better than one long one. */
void motes_pow_row(int n, real *out, const real *x, const real *y) {
  Wide logs[MAX_VECTORS];
  for (int v = 0; v < n; v++) logs[v] = wide_log(magnitude(x[v]));
  for (int v = 0; v < n; v++) logs[v].high = ordinary_pow(logs[v], y[v]);
  for (int v = 0; v < n; v++) out[v] = signed_pow(x[v], y[v], logs[v].high);
}

double motes_pow(double x, double y) {
  real base = splat(x), exponent = splat(y), power;
  motes_pow_row(1, &power, &base, &exponent);
  return power[0];
}

/* sin(x + quarters pi / 2). */
static real wave(real x, int quarters) {
  static const double odd[] = {-0.16666666666666646,    0.008333333333325412,
                               -0.00019841269831814953, 2.755731429661115e-06,
                               -2.5050842406235956e-08, 1.5901222673422703e-10};
  static const double even[] = {0.041666666666666664,   -0.0013888888888887398,
                                2.4801587298765455e-05, -2.7557317271565813e-07,
                                2.087614622711128e-09,  -1.1382629040483007e-11};
  real rounded = x * 0.6366197723675814 + ROUNDER, k = rounded - ROUNDER;
  Wide r = exact_sum(x - k * 0x1.921fb544p+0, k * -0x1.0b4611a6p-34);
  r = exact_sum(r.high, r.low - k * 0x1.3198a2e037073p-69);
  real z = r.high * r.high, bend = 1 - 0.5 * z;
  real sine = r.high + (r.high * z * POLYNOMIAL(z, odd) + r.low * bend);
  real cosine = bend + (((1 - bend) - 0.5 * z) + (z * z * POLYNOMIAL(z, even) - r.high * r.low));
  word quadrant = (word)rounded + (u64)quarters;
  real y = with_sign_of((real)(quadrant << 62), choose((mask)-(quadrant & 1), cosine, sine));
  if (RARELY(!all(magnitude(x) < 1e6))) EACH_LANE {
    if (!(fabs(x[lane]) < 1e6)) y[lane] = quarters ? cos(x[lane]) : sin(x[lane]);
  }
  return y;
}

INLINE real lanes_sin(real x) { return wave(x, 0); }
INLINE real lanes_cos(real x) { return wave(x, 1); }
DEFINE_UNARY(sin)
DEFINE_UNARY(cos)

double motes_mod(double x, double y) {
  double rest = fmod(x, y);
  if (rest == 0) return copysign(0, y);
  return (rest < 0) != (y < 0) ? rest + y : rest;
}

double motes_search(const double *knots, i64 n_knots, double value) {
  i64 low = 0, high = n_knots;
  while (low < high) {
    i64 middle = (low + high) / 2;
    if (value < knots[middle]) high = middle;
    else low = middle + 1;
  }
  return (double)low;
}
