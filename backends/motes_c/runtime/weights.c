#include "weights.h"

#include "elementary.h"

enum { VECTORS = BLOCK / LANES };

typedef int32_t octet __attribute__((vector_size(32), aligned(4)));
typedef int32_t slots __attribute__((vector_size(VECTOR_BYTES / 2)));

/* exp(x), for x up to 0, and negligible for -inf or NaN. Impossible particles are common, so they
 * must not take the slow way. */
INLINE real relative_weight(real x) {
  return plain_exp(greater(x, splat(-300)));
}

/* To a multiple of 2^-46. A block of these adds up exactly, and so in any order. */
INLINE real coarsened(real weight) { return (weight + BLOCK) - BLOCK; }

/* Each lane's value goes to the lane `by` above it, and zeros come in. */
#define FROM(lane, by) ((lane) < (by) ? LANES : (lane) - (by))
#if LANES == 2
#define RAISED(x, by) SHUFFLE(real, x, (real){0}, FROM(0, by), FROM(1, by))
#elif LANES == 4
#define RAISED(x, by) \
  SHUFFLE(real, x, (real){0}, FROM(0, by), FROM(1, by), FROM(2, by), FROM(3, by))
#else
#define RAISED(x, by) \
  SHUFFLE(real, x, (real){0}, FROM(0, by), FROM(1, by), FROM(2, by), FROM(3, by), FROM(4, by), \
          FROM(5, by), FROM(6, by), FROM(7, by))
#endif

INLINE real running_sum(real x) {
  x += RAISED(x, 1);
  if (LANES > 2) x += RAISED(x, 2);
  if (LANES > 4) x += RAISED(x, 4);
  return x;
}

INLINE double greatest(real x) {
  double top = x[0];
  UNROLLED EACH_LANE top = x[lane] > top ? x[lane] : top;
  return top;
}

Sums motes_sum_block(const Weights *weights, i64 block) {
  real *restrict x = (real *)(weights->running + block * BLOCK);
  for (i64 i = weights->n_particles - block * BLOCK; i < BLOCK; i++) ((double *)x)[i] = -INF;
  real tops = x[0], squares = {0}, so_far = {0};
  UNROLLED for (int v = 1; v < VECTORS; v++) tops = greater(tops, x[v]);
  const double top = greatest(tops);
  for (int v = 0; v < VECTORS; v += GROUP) IN_GROUP x[v + g] = relative_weight(x[v + g] - top);
  UNROLLED for (int v = 0; v < VECTORS; v++) {
    real sums = running_sum(coarsened(x[v]));
    squares += coarsened(x[v] * x[v]);
    x[v] = so_far + sums;
    so_far += sums[LANES - 1];
  }
  return (Sums){top, so_far[0], running_sum(squares)[LANES - 1]};
}

Sums motes_sum_all(const Weights *weights, real *factors) {
  const Sums *blocks = weights->blocks;
  const i64 n = weights->n_blocks;
  double *factor = (double *)factors;
  real tops = splat(-INF);
  for (i64 v = 0; v * LANES < n; v++) {
    factors[v] = BY_LANE(blocks[smaller(v * LANES + lane, n - 1)].top);
    tops = greater(tops, factors[v]);
  }
  Sums all = {greatest(tops), 0, 0};
  for (i64 v = 0; v * LANES < n; v++) factors[v] = relative_weight(factors[v] - all.top);
  for (i64 b = 0; b < n; b++) {
    all.sum += blocks[b].sum * factor[b];
    all.sum_of_squares += blocks[b].sum_of_squares * (factor[b] * factor[b]);
  }
  return all;
}

/* There is no search: the running sum says where each particle's offspring end. It writes itself to
 * eight slots whether or not it has any, and the next overwrites the excess. */
void motes_choose_ancestors(const Weights *weights, const double *factors, double total, double u,
                            i64 first, i64 last, int32_t *ancestors) {
  const double n = (double)weights->n_particles, scale = n / total, most = 1 - n * 0x1p-50;
  const double start = (double)first, n_slots = (double)(last - first);
  u = u < most ? u : most; /* so that rounding cannot leave the last slot empty */
  double after = 0;
  i64 from = 0;
  for (i64 block = 0; from < last - first; block++) {
    const double before = after, factor = factors[block];
    after += weights->blocks[block].sum * factor;
    if (after * scale - u <= start + (double)from) continue;
    const real *running = (const real *)(weights->running + block * BLOCK);
    slots ends[VECTORS];
    for (int v = 0; v < VECTORS; v++) {
      real end = lanes_ceil((before + running[v] * factor) * scale - u) - start;
      ends[v] = __builtin_convertvector(lesser(greater(end, splat(0)), splat(n_slots)), slots);
    }
    octet particle = (octet){0} + (int32_t)(block * BLOCK);
    _Pragma("GCC unroll 4") for (int i = 0; i < BLOCK; i++, particle += 1) {
      i64 end = ((const int32_t *)ends)[i];
      *(octet *)(ancestors + from) = particle;
      if (RARELY(end - from > 8))
        for (from += 8; from < end; from += 8) *(octet *)(ancestors + from) = particle;
      from = end;
    }
  }
  if (from > 0) *(octet *)(ancestors + from) = (octet){0} + ancestors[from - 1];
}
