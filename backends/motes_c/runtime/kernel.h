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
/* For a routine, whose scratch lies beyond its caller's. */
#define SPACES_AFTER(n_varying, n_uniform) \
  tile, shared, state, result, varying + n_varying, uniform + n_uniform, segment, data

/* Before a loop whose turns share no memory. GCC gives up on proving that past a few arrays. */
#ifdef __clang__
#define NO_OVERLAP
#else
#define NO_OVERLAP _Pragma("GCC ivdep")
#endif

#define APART __attribute__((noinline))
#define EACH_VECTOR for (i64 v = 0; v < (WIDTH == LANES ? 1 : n_vectors); v++)

#define IN_ANY_LANE(condition) ({ mask found = {0}; EACH_VECTOR found |= condition; any(found); })
#define STOP_IF_TOLD \
  if (RARELY(__atomic_load_n(tile->stop, __ATOMIC_RELAXED))) return motes_fail(tile, STOPPED, 0, 0)

/* A draw after which the streams of the particles that are not active are put back. */
#define DRAW_WHERE(active, draw) \
  { \
    Streams held[MAX_VECTORS], *streams = tile->streams; \
    EACH_VECTOR UNROLLED for (int k = 0; k < 4; k++) held[v][k] = streams[v][k]; \
    draw; \
    EACH_VECTOR UNROLLED for (int k = 0; k < 4; k++) \
      streams[v][k] = (word)choose(active[v] != 0, (real)streams[v][k], (real)held[v][k]); \
  }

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
