/* The functions that models call less often, built on the common ones so that they too give the
 * same bits on every processor. Each is right to a few units in the last place. */
#include <math.h>

#include "elementary.h"
#include "model.h"

#define FROM_ROW(name) \
  static real call_##name(real x) { return motes_##name##_row(1, &x, &x), x; }
FROM_ROW(exp)
FROM_ROW(expm1)
FROM_ROW(log)
FROM_ROW(log1p)
FROM_ROW(sin)
FROM_ROW(cos)

static real lanes_tan(real x) { return call_sin(x) / call_cos(x); }

/* exp(x) / 2, which overflows later than exp(x) does. */
static real half_exp(real x) {
  real root = call_exp(0.5 * x);
  return 0.5 * root * root;
}

static real lanes_sinh(real x) {
  real size = magnitude(x), t = call_expm1(size);
  return with_sign_of(x, choose(size < 700, 0.5 * (t + t / (t + 1)), half_exp(size)));
}

static real lanes_cosh(real x) {
  real size = magnitude(x), t = call_exp(size);
  return choose(size < 700, 0.5 * (t + 1 / t), half_exp(size));
}

static real lanes_tanh(real x) {
  real t = call_expm1(lesser(splat(50), 2 * magnitude(x)));
  return with_sign_of(x, t / (t + 2));
}

static real log_of_twice(real x) { return call_log(x) + 0.6931471805599453; }

static real lanes_asinh(real x) {
  real size = magnitude(x), near = call_log1p(size + x * x / (1 + lanes_sqrt(1 + x * x)));
  return with_sign_of(x, choose(size < 1e9, near, log_of_twice(size)));
}

static real lanes_acosh(real x) {
  real t = x - 1, near = call_log1p(t + lanes_sqrt(t) * lanes_sqrt(t + 2));
  return choose(x < 1e9, near, log_of_twice(x));
}

static real lanes_atanh(real x) {
  real size = magnitude(x);
  return with_sign_of(x, 0.5 * call_log1p(2 * size / (1 - size)));
}

static real lanes_atan2(real y, real x) {
  real across = magnitude(x), up = magnitude(y);
  mask steep = up > across;
  real slope = choose(steep, across, up) / choose(steep, up, across);
  slope = choose(up == across, keep(up != 0, splat(1)), slope);
  mask far = slope > 0.41421356237309503;
  real t = choose(far, (slope - 1) / (slope + 1), slope), series = {0};
  for (int k = 21; k > 0; k--) series = (1.0 / (2 * k + 1) - series) * (t * t);
  real angle = keep(far, splat(PI / 4)) + (t - t * series);
  angle = choose(steep, PI / 2 - angle, angle);
  return with_sign_of(y, choose((mask)x < 0, PI - angle, angle));
}

INLINE real other_side(real x) { return lanes_sqrt((1 - x) * (1 + x)); }
static real lanes_atan(real x) { return lanes_atan2(x, splat(1)); }
static real lanes_asin(real x) { return lanes_atan2(x, other_side(x)); }
static real lanes_acos(real x) { return lanes_atan2(other_side(x), x); }

DEFINE_UNARY(tan)
DEFINE_UNARY(sinh)
DEFINE_UNARY(cosh)
DEFINE_UNARY(tanh)
DEFINE_UNARY(asinh)
DEFINE_UNARY(acosh)
DEFINE_UNARY(atanh)
DEFINE_UNARY(atan)
DEFINE_UNARY(asin)
DEFINE_UNARY(acos)

double motes_atan2(double y, double x) { return lanes_atan2(splat(y), splat(x))[0]; }

/* By the recurrence, so that factorials come out whole. */
double motes_tgamma(double x) {
  if (!(x < 172)) return x * INF;
  if (x == 0) return 1 / x;
  if (x < 0 && x == floor(x)) return NOT_A_NUMBER;
  if (x < -200) return motes_mod(x, 2) < 1 ? 0.0 : -0.0;
  double below = 1, above = 1;
  while (x > 2) above *= --x;
  for (; x < 1; x++) below /= x;
  return motes_exp(motes_lgamma(x)) * above * below;
}
