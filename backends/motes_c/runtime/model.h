/* What a generated model and the runtime know of each other. */
#pragma once
#include "lanes.h"

typedef word Streams[4]; /* the random states of one vector of particles */

/* The particles that a kernel works on together. Whatever varies is kept in rows of
 * `Model.width` doubles, of which the first `n_vectors` vectors are in use. */
typedef struct Tile {
  double *shared, *state, *result;
  double *varying, *uniform; /* scratch for local variables */
  const double *segment, *data;
  const i64 *stop;
  double clock;
  int n_vectors, count;
  i64 first; /* the number of the particle in the first lane */
  struct Worker *worker;
  Streams *streams; /* for each vector */
} Tile;

enum { STOPPED = -5 }; /* as in motes.backend.Fault */

typedef int Kernel(Tile *tile); /* 0, or 1 after a failure */

typedef struct {
  int width; /* 1, or a power of two up to MAX_WIDTH: from BUNDLE if counts are drawn, else LANES */
  i64 n_results, n_varying, n_uniform;
  Kernel *setup, *initial, *begin, *update;
  Kernel *const *reports;
} Model;

extern const Model motes_model;

#define COLD __attribute__((cold))
#define PURE __attribute__((const))

/* Record a failed check, in the first particle of the tile or in the first bad lane of vector v.
 * Both return 1. */
COLD int motes_fail(Tile *tile, int site, int n_values, const double *values);
COLD int motes_fail_lanes(Tile *tile, int site, int v, mask good, int n_values, const real *values);

/* Each function and draw has a form for one value, and one for the first n vectors of a row. */
#define UNARY(name) \
  PURE double motes_##name(double x); \
  void motes_##name##_row(int n, real *out, const real *x)
UNARY(exp); UNARY(expm1); UNARY(log); UNARY(log1p); UNARY(log2); UNARY(log10);
UNARY(sin); UNARY(cos); UNARY(tan); UNARY(asin); UNARY(acos); UNARY(atan);
UNARY(sinh); UNARY(cosh); UNARY(tanh); UNARY(asinh); UNARY(acosh); UNARY(atanh);
UNARY(erf); UNARY(erfc); UNARY(lgamma); UNARY(qnorm);
PURE double motes_pow(double x, double y);
void motes_pow_row(int n, real *out, const real *x, const real *y);
PURE double motes_mod(double x, double y);
PURE double motes_atan2(double y, double x);
PURE double motes_tgamma(double x);
PURE double motes_digamma(double x);

void motes_uniform_row(Tile *tile, real *out);
void motes_normal_row(Tile *tile, real *out);
void motes_qbinom_row(Tile *tile, real *out, const real *u, const real *n, const real *p);
void motes_qpois_row(Tile *tile, real *out, const real *u, const real *mean);
#define motes_binomial_row(tile, out, ...) motes_qbinom_row(tile, out, 0, __VA_ARGS__)
#define motes_poisson_row(tile, out, ...) motes_qpois_row(tile, out, 0, __VA_ARGS__)
void motes_gamma_row(Tile *tile, real *out, const real *shape);
void motes_hypergeometric_row(Tile *tile, real *out, const real *m, const real *n, const real *k);
double motes_uniform(Tile *tile);
double motes_normal(Tile *tile);
double motes_binomial(Tile *tile, double n, double p);
double motes_poisson(Tile *tile, double mean);
double motes_qbinom(Tile *tile, double u, double n, double p);
double motes_qpois(Tile *tile, double u, double mean);
double motes_gamma(Tile *tile, double shape);
double motes_hypergeometric(Tile *tile, double m, double n, double k);

/* For a lone particle: take n words, and later make n draws from every stride-th of them. */
enum { UNIFORM, NORMAL, BINOMIAL, POISSON, QBINOM, QPOIS, GAMMA, HYPERGEOMETRIC };
void motes_take_words(Tile *tile, i64 n, double *words);
void motes_draw_cells(int primitive, i64 n, const double *words, i64 stride, double *out,
                      const double *a, const double *b, const double *c);

/* Unlike C's own, these give NaN if either argument is NaN. */
INLINE double motes_min(double a, double b) { return a < b || a != a ? a : b; }
INLINE double motes_max(double a, double b) { return a > b || a != a ? a : b; }
INLINE real lanes_min(real a, real b) { return (real)((mask)lesser(a, b) | (a != a)); }
INLINE real lanes_max(real a, real b) { return (real)((mask)greater(a, b) | (a != a)); }

INLINE double motes_square(double x) { return x * x; }
INLINE real lanes_square(real x) { return x * x; }

#define NEARLY_HALF 0.49999999999999994
INLINE double motes_round(double x) {
  return __builtin_trunc(x + __builtin_copysign(NEARLY_HALF, x));
}
INLINE real lanes_round(real x) { return lanes_trunc(x + with_sign_of(x, splat(NEARLY_HALF))); }

/* How many of the increasing knots are at most the value. NaN lies beyond them all. */
double motes_search(const double *knots, i64 n_knots, double value);

/* Cells whose index differs between particles: of a plain array, and of rows `width` apart. */
INLINE real gather(const double *cells, real shift) { return BY_LANE(cells[(i64)shift[lane]]); }
INLINE real gather_rows(const real *row, i64 width, real shift) {
  return BY_LANE(((const double *)row)[(i64)shift[lane] * width + lane]);
}
INLINE void scatter_rows(real *row, i64 width, real shift, real value) {
  EACH_LANE((double *)row)[(i64)shift[lane] * width + lane] = value[lane];
}
