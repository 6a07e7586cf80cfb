/* Uniform, normal, gamma and hypergeometric draws, by the methods that motes_numpy.draws states. */
#include <math.h>

#include "elementary.h"
#include "random.h"

void motes_uniform_row(Tile *tile, real *out) {
  Streams *streams = tile->streams;
  for (int v = 0, n = tile->n_vectors; v < n; v++) out[v] = to_uniform(next_word(streams[v]));
}

void motes_normal_row(Tile *tile, real *out) {
  motes_uniform_row(tile, out);
  motes_qnorm_row(tile->n_vectors, out, out);
}

/* The test of Marsaglia and Tsang, for the normal x and y = x / sqrt(9 d). */
INLINE mask gamma_accepts(real d, real x, real y, real u) {
  /* The right side of the full test is at least -(3/4) d y^4 / (1 + min(y, 0)). */
  mask surely = (1 - u) * (1 + lesser(y, splat(0))) > 0.751 * d * (y * y) * (y * y);
  if (all(surely)) return surely;
  real excess = d * (3 * (lanes_log1p(greater(y, splat(-1 + 0x1p-53))) - y) - y * y * (3 + y));
  return surely | ((y > -1) & (lanes_log(u) < x * x / 2 + excess));
}

static real gamma_from(word seed, real d, real x) {
  real scale = lanes_sqrt(9 * d), y = x / scale;
  mask done = gamma_accepts(d, x, y, side_uniform(seed, 3));
  for (u64 attempt = 2; !all(done); attempt++) {
    x = lanes_qnorm(side_uniform(seed, 2 * attempt));
    y = choose(done, y, x / scale);
    done |= gamma_accepts(d, x, keep(~done, y), side_uniform(seed, 2 * attempt + 1));
  }
  return d * ((1 + y) * (1 + y) * (1 + y));
}

void motes_gamma_row(Tile *tile, real *out, const real *shape) {
  int n = tile->n_vectors;
  word seed[MAX_VECTORS];
  real x[MAX_VECTORS], shrink[MAX_VECTORS];
  mask small = {0};
  for (int v = 0; v < n; v++) {
    seed[v] = next_word(tile->streams[v]);
    x[v] = side_uniform(seed[v], 2);
    small |= shape[v] < 1;
  }
  motes_qnorm_row(n, x, x);
  if (any(small)) {
    for (int v = 0; v < n; v++) shrink[v] = side_uniform(seed[v], 1);
    motes_log_row(n, shrink, shrink);
    for (int v = 0; v < n; v++) shrink[v] = keep(shape[v] < 1, shrink[v] / magnitude(shape[v]));
    motes_exp_row(n, shrink, shrink);
  }
  for (int v = 0; v < n; v++) {
    real draw = gamma_from(seed[v], shape[v] + keep(shape[v] < 1, splat(1)) - 1.0 / 3, x[v]);
    out[v] = any(small) ? draw * shrink[v] : draw;
  }
}

/* Up to a constant: the four cells of the two-by-two table, as Poisson counts. */
static double log_table_mass(double x, double rare, double taken, double total) {
  double common = total - rare, share = taken / total;
  return motes_log_poisson_mass(x, rare * share) +
         motes_log_poisson_mass(rare - x, rare * (1 - share)) +
         motes_log_poisson_mass(taken - x, common * share) +
         motes_log_poisson_mass(common - taken + x, common * (1 - share));
}

/* Stadlober's ratio of uniforms, for the rarer colour and the smaller side. */
static double rare_taken(u64 bits, double rare, double taken, double total) {
  if (rare == 0 || taken == 0) return 0;
  double p = rare / total, variance = (total - taken) * taken * p * (1 - p) / (total - 1);
  double centre = taken * p + 0.5;
  double width = 1.7155277699214135 * sqrt(variance + 0.5) + 0.8989161620588988;
  double peak = log_table_mass(floor((taken + 1) * (rare + 1) / (total + 2)), rare, taken, total);
  word seed = (word){0} + bits;
  for (u64 attempt = 1;; attempt++) {
    double u = side_uniform(seed, 2 * attempt - 1)[0], v = side_uniform(seed, 2 * attempt)[0];
    double x = floor(centre + width * (v - 0.5) / u);
    if (x < 0 || x > fmin(rare, taken)) continue;
    if (!(2 * motes_log(u) > log_table_mass(x, rare, taken, total) - peak)) return x;
  }
}

static double hypergeometric(u64 bits, double m, double n, double k) {
  double taken = fmin(k, m + n - k), x = rare_taken(bits, fmin(m, n), taken, m + n);
  if (m > n) x = taken - x;
  return taken < k ? m - x : x;
}

void motes_hypergeometric_row(Tile *tile, real *out, const real *m, const real *n, const real *k) {
  for (int v = 0; v < tile->n_vectors; v++) {
    word bits = next_word(tile->streams[v]);
    out[v] = BY_LANE(hypergeometric(bits[lane], m[v][lane], n[v][lane], k[v][lane]));
  }
}

/* A lone particle fills every lane of the first vector, so its draws need no code of their own. */
#define ALONE(draw, ...) \
  real out[BUNDLE / LANES]; \
  motes_##draw##_row(tile, __VA_ARGS__); \
  return out[0][0]
#define ROW(x) (real[BUNDLE / LANES]){splat(x)}

double motes_uniform(Tile *tile) { ALONE(uniform, out); }
double motes_normal(Tile *tile) { ALONE(normal, out); }
double motes_binomial(Tile *tile, double n, double p) { ALONE(binomial, out, ROW(n), ROW(p)); }
double motes_poisson(Tile *tile, double mean) { ALONE(poisson, out, ROW(mean)); }
double motes_qbinom(Tile *tile, double u, double n, double p) {
  ALONE(qbinom, out, ROW(u), ROW(n), ROW(p));
}
double motes_qpois(Tile *tile, double u, double mean) { ALONE(qpois, out, ROW(u), ROW(mean)); }
double motes_gamma(Tile *tile, double shape) { ALONE(gamma, out, ROW(shape)); }
double motes_hypergeometric(Tile *tile, double m, double n, double k) {
  return hypergeometric(next_word(tile->streams[0])[0], m, n, k);
}

/* A word follows from the second part of a stream alone, so that part stands for it. */
void motes_take_words(Tile *tile, i64 n, double *words) {
  word stream[4] = {tile->streams[0][0], tile->streams[0][1], tile->streams[0][2],
                    tile->streams[0][3]};
  for (i64 i = 0; i < n; i++) {
    ((u64 *)words)[i] = stream[1][0];
    next_word(stream);
  }
  for (int k = 0; k < 4; k++) tile->streams[0][k] = stream[k];
}

/* The cells take the places of particles in a tile, whose streams are made to give their words. */
void motes_draw_cells(int primitive, i64 n, const double *words, i64 stride, double *out,
                      const double *a, const double *b, const double *c) {
  const double *const given[] = {a, b, c};
  for (i64 first = 0; first < n; first += MAX_WIDTH) {
    const int count = n - first < MAX_WIDTH ? (int)(n - first) : MAX_WIDTH;
    Streams streams[MAX_VECTORS];
    real x[3][MAX_VECTORS], drawn[MAX_VECTORS];
    Tile tile = {.n_vectors = (count + LANES - 1) / LANES, .streams = streams};
    for (int v = 0; v < tile.n_vectors; v++) {
      const int at = v * LANES;
      real second = BY_LANE(words[stride * (first + (at + lane < count ? at + lane : 0))]);
      streams[v][0] = streams[v][1] = streams[v][2] = streams[v][3] = (word)second;
    }
    for (int k = 0; k < 3 && given[k]; k++) {
      x[k][tile.n_vectors - 1] = splat(given[k][first]);
      __builtin_memcpy(x[k], given[k] + first, 8 * (unsigned)count);
    }
    switch (primitive) {
      case UNIFORM: motes_uniform_row(&tile, drawn); break;
      case NORMAL: motes_normal_row(&tile, drawn); break;
      case BINOMIAL: motes_binomial_row(&tile, drawn, x[0], x[1]); break;
      case POISSON: motes_poisson_row(&tile, drawn, x[0]); break;
      case QBINOM: motes_qbinom_row(&tile, drawn, x[0], x[1], x[2]); break;
      case QPOIS: motes_qpois_row(&tile, drawn, x[0], x[1]); break;
      case GAMMA: motes_gamma_row(&tile, drawn, x[0]); break;
      default: motes_hypergeometric_row(&tile, drawn, x[0], x[1], x[2]);
    }
    __builtin_memcpy(out + first, drawn, 8 * (unsigned)count);
  }
}
