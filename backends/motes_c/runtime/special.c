/* The gamma and error functions, and the normal quantile. */
#include <math.h>

#include "elementary.h"
#include "model.h"

real motes_far_qnorm(real p) {
  static const double above[] = {
      3.2797070271072073,     6.3506136997550335,    5.218660594644626,     2.3870714956142507,
      0.6647567710086038,     0.11525357891859436,   0.0122159810059534,    0.0007508328491044511,
      2.4362846272384612e-05, 3.541367507136304e-07, 1.6116620146774432e-09};
  static const double below[] = {
      1.0,                   1.4631788383920918,   0.9099707842073219,    0.31037152903316484,
      0.062265692571134124,  0.007341048729739508, 0.0004861303532566722, 1.6551381010609095e-05,
      2.472800005912815e-07, 1.139615634032764e-09};
  real tail = lesser(p, 1 - p), t = lanes_sqrt(-lanes_log(tail)) - 2.75;
  real z = POLYNOMIAL(t, above) / POLYNOMIAL(t, below);
  return with_sign_of(p - 0.5, choose(tail == 0, splat(INF), z));
}

DEFINE_SCALAR(qnorm)

void motes_qnorm_row(int n, real *out, const real *p) {
  real z[MAX_VECTORS];
  int grouped = n / GROUP * GROUP;
  for (int v = 0; v < grouped; v += GROUP) IN_GROUP z[v + g] = qnorm_log(p[v + g]);
  for (int v = 0; v < grouped; v += GROUP) IN_GROUP z[v + g] = central_qnorm(p[v + g], z[v + g]);
  for (int v = 0; v < n; v++)
    out[v] = v < grouped && all(is_central(p[v])) ? z[v] : lanes_qnorm(p[v]);
}

/* For x from 0 to 10: by the recurrence, to where lgamma(2 + t) / t is a ratio of polynomials. */
static real small_lgamma(real x) {
  static const double above[] = {0.42278433509846713,  0.9512729485007104,   0.7654194480224945,
                                 0.28249519030538384,  0.049032500997537906, 0.0035376642367562676,
                                 6.951894257670334e-05};
  static const double below[] = {1.0,                   1.4872970989574326,  0.8353371599549596,
                                 0.2193046436806476,    0.02684971137615519, 0.001306278462685436,
                                 1.4999822432043265e-05};
  real nearest = (x + ROUNDER) - ROUNDER, t = x - nearest;
  real product = choose(nearest == 0, x * (1 + x), choose(nearest == 1, x, splat(1)));
  for (int k = 2; any(nearest > (double)k); k++)
    product *= choose(nearest > (double)k, t + (double)k, splat(1));
  real shift = with_sign_of(nearest - 2, lanes_log(product));
  return t * POLYNOMIAL(t, above) / POLYNOMIAL(t, below) + shift;
}

static real positive_lgamma(real x) {
  static const double stirling[] = {1.0 / 12,   -1.0 / 360,        1.0 / 1260, -1.0 / 1680,
                                    1.0 / 1188, -691.0 / 360360.0, 1.0 / 156};
  mask small = x < 10;
  if (all(small)) return small_lgamma(x);
  real inverse = 1 / x, rest = inverse * POLYNOMIAL(inverse * inverse, stirling);
  real large = (x - 0.5) * (lanes_log(x) - 1) + (0.4189385332046727 + rest);
  return any(small) ? choose(small, small_lgamma(keep(small, x)), large) : large;
}

static real lanes_lgamma(real x) {
  real y = positive_lgamma(magnitude(x));
  if (RARELY(any(x < 0))) EACH_LANE {
    if (!(x[lane] < 0)) continue;
    double sine = motes_sin(PI * fabs(x[lane] - round(x[lane])));
    y[lane] = sine > 0 ? motes_log(PI / sine) - motes_log(-x[lane]) - y[lane] : INF;
  }
  return y;
}
DEFINE_UNARY(lgamma)

double motes_digamma(double x) {
  static const double series[] = {1.0 / 12,  -1.0 / 120,       1.0 / 252, -1.0 / 240,
                                  1.0 / 132, -691.0 / 32760.0, 1.0 / 12};
  if (x == 0) return copysign(INF, -x);
  if (x < 0) {
    double angle = PI * (x - round(x));
    if (angle == 0) return NOT_A_NUMBER;
    return motes_digamma(1 - x) - PI * motes_cos(angle) / motes_sin(angle);
  }
  double shift = 0;
  for (; x < 10; x++) shift += 1 / x;
  double z = 1 / (x * x);
  return motes_log(x) - 0.5 / x - z * POLYNOMIAL(splat(z), series)[0] - shift;
}

INLINE real lanes_erfc(real x) {
  static const double above[] = {
      1.0,                   2.192865726504604,    2.378584350071954,   1.6390960031518824,
      0.7830805943455431,    0.267886072400204,    0.06561331703117332, 0.011133435230030873,
      0.0011966432156224436, 6.297717043267895e-05};
  static const double below[] = {
      1.0,                  3.3212448936001087,    5.126207896833125,    4.85441008459339,
      3.1329036034364557,   1.4450619416562764,    0.4846266419124669,   0.1173570737595078,
      0.019789312214427528, 0.0021209948756444235, 0.0001116241282528439};
  /* Below -6 the answer is 2 in any case, and going further would only underflow, slowly. */
  real size = magnitude(lesser(splat(28), greater(splat(-6), x)));
  Wide square = exact_product(size, size);
  real scaled = POLYNOMIAL(size, above) / POLYNOMIAL(size, below);
  real tail = (scaled - scaled * square.low) * lanes_exp(-square.high);
  return choose(x < 0, 2 - tail, tail);
}
DEFINE_UNARY(erfc)

static real lanes_erf(real x) {
  static const double c[] = {
      1.1283791670955126,     -0.37612638903183465,    0.11283791670924707,
      -0.026866170632682117,  0.005223977369799816,    -0.0008548297479645846,
      0.00012053322205509779, -1.4845531998644718e-05, 1.4722699274400109e-06};
  real far = with_sign_of(x, 1 - lanes_erfc(lesser(splat(6), magnitude(x))));
  return choose(magnitude(x) < 0.5, x * POLYNOMIAL(x * x, c), far);
}
DEFINE_UNARY(erf)
