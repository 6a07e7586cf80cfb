/* The words that generated kernels are written in. The model defines WIDTH first. */
#pragma once
#include "model.h"

#if WIDTH == 1
typedef double row;
#else
typedef real row[WIDTH / LANES];
#endif

/* Compilers believe `restrict` of parameters alone, so each space is passed as one. */
#define SPACES \
  Tile *tile, double *restrict shared, row *restrict state, row *restrict result, \
      row *restrict varying, double *restrict uniform, const double *restrict segment, \
      const double *restrict data
#define SPACES_OF(tile) \
  tile, tile->shared, (row *)tile->state, (row *)tile->result, (row *)tile->varying, \
      tile->uniform, tile->segment, tile->data

#define APART __attribute__((noinline))
#define EACH_VECTOR for (i64 v = 0; v < n_vectors; v++)

#define CHECK(condition, site, n_values, ...) \
  if (RARELY(!(condition))) return motes_fail(tile, site, n_values, (double[]){__VA_ARGS__})

/* The other vectors go on to the end of the sweep, since one of them may fail an earlier check. */
#define CHECK_LANES(condition, site, n_values, ...) \
  { \
    mask good = condition; \
    if (RARELY(!all(good))) { \
      failed = motes_fail_lanes(tile, site, v, good, n_values, (real[]){__VA_ARGS__}); \
      continue; \
    } \
  }
