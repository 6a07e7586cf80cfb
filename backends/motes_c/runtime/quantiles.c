/* Binomial and Poisson quantiles in double precision, one at a time: the judge of every close call.
 *
 * A Poisson count is treated as a binomial one with p = 0 and n infinite. */
#include <math.h>

#include "elementary.h"
#include "random.h"

#define SUM_BELOW 64 /* the mean up to which the masses are summed from zero */
/* The standard deviation above which the expansion errs by less than the spacing of the uniforms
 * can show. Up to it, summing a tail takes well under a millisecond. */
#define EXPANSION_EXACT 4000

typedef struct { double n, p, mean, mean_error; } Law;

/* log(x!) less Stirling's formula for it, for whole x from 1. */
static double stirling_error(double x) {
  static const double small[] = {
      0.08106146679532726,  0.0413406959554093,    0.02767792568499834,  0.020790672103765093,
      0.016644691189821193, 0.013876128823070748,  0.01189670994589177,  0.010411265261972096,
      0.009255462182712733, 0.00833056343336287,   0.007573675487951841, 0.00694284010720953,
      0.006408994188004207, 0.0059513701127588475, 0.005554733551962801};
  if (x < 16) return small[(int)x - 1];
  double z = 1 / (x * x);
  return (1.0 / 12 - (1.0 / 360 - (1.0 / 1260 - (1.0 / 1680 - z / 1188) * z) * z) * z) / x;
}

/* x log(x / mean) - gap, where gap = x - mean, without the cancellation (Loader, 2000). */
static double deviance(double x, double mean, double gap) {
  double v = gap / (x + mean);
  if (!(fabs(v) < 0.2)) return x * motes_log(x / mean) - gap;
  double sum = gap * v, power = 2 * x * v;
  for (double odd = 3;; odd += 2) {
    power *= v * v;
    if (sum + power / odd == sum) return sum;
    sum += power / odd;
  }
}

double motes_log_poisson_mass(double x, double mean) {
  if (x < 1) return -mean;
  return -deviance(x, mean, x - mean) - stirling_error(x) - motes_log(6.283185307179586 * x) / 2;
}

static double mass_at_zero(Law law) {
  return motes_exp(law.p > 0 ? law.n * motes_log1p(-law.p) : -law.mean);
}

static double mass_at(Law law, double k) {
  if (k == 0) return mass_at_zero(law);
  if (k == law.n) return motes_pow(law.p, k);
  double gap = (k - law.mean) - law.mean_error, spread = 6.283185307179586 * k;
  double exponent = deviance(k, law.mean, gap) + stirling_error(k);
  if (law.p > 0) {
    exponent += deviance(law.n - k, law.n - law.mean, -gap) + stirling_error(law.n - k) -
                stirling_error(law.n);
    spread *= (law.n - k) / law.n;
  }
  return motes_exp(-exponent) / sqrt(spread);
}

/* The mass at k is that at k - 1, times this and divided by k (1 - p). */
INLINE double rise(Law law, double k) { return law.p > 0 ? (law.n - k + 1) * law.p : law.mean; }

/* Whether the distribution function at k reaches u. The nearer tail keeps its digits. */
static int reaches(Law law, double k, double u) {
  if (k < 0 || k >= law.n) return k >= 0;
  double q = 1 - law.p;
  if (u < 0.5) {
    double mass = mass_at(law, k), sum = mass;
    for (; k > 0 && mass > sum * 0x1p-64; k--) sum += mass *= k * q / rise(law, k);
    return sum >= u;
  }
  double mass = mass_at(law, ++k), sum = mass;
  for (k++; k <= law.n && mass > sum * 0x1p-64; k++) sum += mass *= rise(law, k) / (k * q);
  return sum <= 1 - u;
}

static double walk_from(Law law, double k, double u) {
  if (reaches(law, k, u)) {
    while (reaches(law, k - 1, u)) k--;
    return k;
  }
  do k++;
  while (!reaches(law, k, u));
  return k;
}

static double sum_from_zero(Law law, double u) {
  const double margin = 1e-12;
  double q = 1 - law.p, mass = mass_at_zero(law), left = u - mass, k = 0;
  while (left > margin) {
    k++;
    left -= mass *= rise(law, k) / (k * q);
  }
  return left < -margin ? k : walk_from(law, k, u);
}

/* The normal expansion of Giles and Beentjes, with a bound on its error for any uniform. */
static double expand(Law law, double u) {
  double p = law.p, q = 1 - p, s = sqrt(law.mean * q), w = motes_qnorm(u), z = w * w;
  double whole = floor(law.mean);
  double rest = (law.mean - whole) + law.mean_error + (2 + 2 * p + (q - p) * z) / 6 +
                w * ((14 * p * q - 2) - (1 + 2 * p * q) * z) / (72 * s) +
                (p - q) * (2 + p * q) * (16 - 7 * z - 3 * z * z) / (1620 * s * s) + s * w;
  double error = (0.15 / (s * s * s) + 1e-15 * s) * (1 + z / 2) * (1 + z / 2);
  double k = fmin(fmax(whole + floor(rest), 0), law.n);
  if (s > EXPANSION_EXACT || floor(rest - error) == floor(rest + error)) return k;
  return walk_from(law, k, u);
}

static double quantile(Law law, double u) {
  return law.mean < SUM_BELOW ? sum_from_zero(law, u) : expand(law, u);
}

double motes_binomial_quantile(double u, double n, double p) {
  if (n == 0 || p == 0) return 0;
  Wide mean = exact_product(splat(n), splat(p));
  return quantile((Law){n, p, mean.high[0], mean.low[0]}, u);
}

double motes_poisson_quantile(double u, double mean) {
  return mean == 0 ? 0 : quantile((Law){INF, 0, mean, 0}, u);
}
