/* Weights, and systematic resampling from them.
 *
 * Particles are summed in fixed blocks, each on the scale of its own heaviest particle. So a thread
 * can sum its blocks before it hears from the others, and no sum depends on threads or lanes. */
#pragma once
#include "worker.h"

#define BLOCK 64
#define SPARE 16 /* ancestors that may be written past the last */

/* The greatest log weight, and two sums of weights relative to that. */
typedef struct { double top, sum, sum_of_squares; } Sums;

typedef struct {
  i64 n_particles, n_blocks;
  double *running; /* each particle's log weight; then the sum of its block's weights up to it */
  Sums *blocks;
} Weights;

Sums motes_sum_block(const Weights *weights, i64 block);

/* The sums over all blocks. `factors` gets what brings each block to their common scale. */
Sums motes_sum_all(const Weights *weights, real *factors);

/* The ancestors of the slots from `first` up to `last`, padded to a whole vector. */
void motes_choose_ancestors(const Weights *weights, const double *factors, double total, double u,
                            i64 first, i64 last, int32_t *ancestors);
