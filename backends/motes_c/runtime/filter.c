/* The bootstrap filter, as motes.backend.Weighing describes it.
 *
 * At each report the threads meet twice: once all weights are known, and once they are summed.
 * Sums go by fixed blocks in a fixed order, so they do not depend on threads, tiles or lanes.
 * Resampling only notes each slot's ancestor: the states move when the tiles are next loaded. */
#include <stdlib.h>
#include <string.h>

#include "elementary.h"
#include "random.h"
#include "worker.h"

#define BLOCK 64
#define CHAINS 8 /* sums that run side by side within a block */
#define SPARE 16 /* ancestors that a thread may write past its last */

typedef int32_t octet __attribute__((vector_size(32), aligned(4)));
typedef int32_t slots __attribute__((vector_size(VECTOR_BYTES / 2)));

typedef struct { double sum, sum_of_squares; } Sums;

typedef struct {
  double *spare_state;
  double *running; /* for each particle, the sum of the weights in its block up to it */
  Sums *sums;      /* for each block */
  int32_t *ancestors;
} Filter;

/* One thread's view of the filter. Every thread takes the same decisions, from the same sums. */
typedef struct {
  Worker *worker;
  const Filter *filter;
  i64 first, last; /* its slots */
  double *state, *other_state;
  int32_t *ancestors; /* of its slots, from the first */
  int resampled;      /* then the weights are all 1, and the states have yet to move */
  double term;        /* else this has yet to be taken from the log weights */
  word stream[4];
} Share;

static i64 boundary(const Worker *worker, int rank, i64 whole, i64 unit) {
  return smaller(whole, parts(whole, unit) * rank / worker->n_threads * unit);
}

/* Adds the tile's densities to its log weights, and gives the greatest. */
static double add_densities(const Share *share, double *log_weights, i64 *n_invalid) {
  const Tile *tile = &share->worker->tile;
  real tops = splat(-INF);
  int i = 0;
  for (; i + LANES <= tile->count; i += LANES) {
    real x = read_lanes(tile->result + i);
    if (RARELY(!all(x < INF))) break;
    if (!share->resampled) x += read_lanes(log_weights + i) - share->term;
    write_lanes(log_weights + i, x);
    tops = greater(tops, x);
  }
  double top = -INF;
  for (; i < tile->count; i++) {
    double x = tile->result[i];
    if (!(x < INF)) x = -INF, ++*n_invalid;
    log_weights[i] = x = share->resampled ? x : x + (log_weights[i] - share->term);
    top = x > top ? x : top;
  }
  EACH_LANE top = tops[lane] > top ? tops[lane] : top;
  return top;
}

/* Takes this thread's particles through some segments, and weighs them if `report` is not -1. */
static void advance(Share *share, i64 from, i64 to, i64 report) {
  Worker *worker = share->worker;
  const Job *job = worker->job;
  double *target = share->resampled ? share->other_state : share->state, top = -INF;
  i64 n_invalid = 0;
  for (i64 first = share->first; first < share->last; first += motes_model.width) {
    const int32_t *ancestors = share->resampled ? share->ancestors + (first - share->first) : 0;
    int count = (int)smaller(motes_model.width, share->last - first);
    motes_load_tile(worker, first, count, share->state, ancestors);
    int failed = from == 0 && job->initial && motes_initialise(worker);
    for (i64 segment = from; segment < to && !failed; segment++)
      failed = motes_enter_segment(worker, segment) || motes_step_through(worker);
    if (failed || (report >= 0 && motes_run_report(worker))) continue;
    motes_store_tile(worker, target);
    if (report < 0) continue;
    double greatest = add_densities(share, job->log_weights + first, &n_invalid);
    top = greatest > top ? greatest : top;
  }
  if (share->resampled) share->other_state = share->state, share->state = target;
  if (n_invalid) __atomic_fetch_add(&job->n_invalid[report], n_invalid, __ATOMIC_RELAXED);
  worker->top_weight = top;
}

/* exp(x) for x up to 0. Impossible particles are common, so -inf must not take the slow way. */
INLINE real relative_weight(real x) {
  real k, near_one = 1 + reduced_expm1(greater(x, splat(-300)), &k);
  return keep(x > -300, near_one * power_of_two(k));
}

static Sums sum_block(double *restrict running, const double *log_weights, i64 count, double top) {
  enum { VECTORS = BLOCK / LANES, LENGTH = BLOCK / CHAINS, PER_CHAIN = LENGTH / LANES };
  real weights[VECTORS], squares[PER_CHAIN] = {{0}};
  double *w = (double *)weights;
  if (count >= BLOCK)
    for (int v = 0; v < VECTORS; v++) weights[v] = read_lanes(log_weights + v * LANES) - top;
  else
    for (int i = 0; i < BLOCK; i++) w[i] = i < count ? log_weights[i] - top : -INF;
  for (int v = 0; v < VECTORS; v++) weights[v] = relative_weight(weights[v]);

  Sums sums = {0, 0};
  for (int chain = 0; chain < CHAINS; chain++) {
    const real *part = weights + chain * PER_CHAIN;
    for (int v = 0; v < PER_CHAIN; v++) squares[v] += part[v] * part[v];
    double so_far = 0, before = sums.sum;
    _Pragma("GCC unroll 8") for (int i = chain * LENGTH; i < (chain + 1) * LENGTH; i++) {
      so_far = i % LENGTH ? so_far + w[i] : w[i];
      running[i] = sums.sum = before + so_far;
    }
  }
  for (int i = 0; i < LENGTH; i++) sums.sum_of_squares += squares[i / LANES][i % LANES];
  return sums;
}

/* Systematic resampling, with no search. The running sum says where each particle's offspring end.
 * It writes itself to eight slots whether or not it has any, and the next overwrites the excess. */
static void choose_ancestors(const Share *share, double total, double u) {
  const i64 n = share->worker->job->n_particles;
  const double scale = (double)n / total, first = (double)share->first;
  const double n_slots = (double)(share->last - share->first), most = 1 - (double)n * 0x1p-50;
  int32_t *const ancestors = share->ancestors;
  u = u < most ? u : most; /* so that rounding cannot leave the last slot empty */
  double before = 0;
  int32_t from = 0;
  for (i64 block = 0; from < n_slots; before += share->filter->sums[block++].sum) {
    if ((before + share->filter->sums[block].sum) * scale - u <= first) continue;
    slots ends[BLOCK / LANES];
    for (int v = 0; v < BLOCK / LANES; v++) {
      real reached = (before + ((const real *)share->filter->running)[block * BLOCK / LANES + v]);
      real end = lanes_ceil(reached * scale - u) - first;
      ends[v] = __builtin_convertvector(lesser(greater(end, splat(0)), splat(n_slots)), slots);
    }
    octet particle = (octet){0} + (int32_t)(block * BLOCK);
    _Pragma("GCC unroll 4") for (int i = 0; i < BLOCK; i++, particle += 1) {
      int32_t end = ((const int32_t *)ends)[i];
      *(octet *)(ancestors + from) = particle;
      if (RARELY(end - from > 8))
        for (from += 8; from < end; from += 8) *(octet *)(ancestors + from) = particle;
      from = end;
    }
  }
  if (from > 0) *(octet *)(ancestors + from) = (octet){0} + ancestors[from - 1];
}

/* Gives 0 if no particle can explain the data. */
static int weigh(Share *share, i64 report) {
  Worker *worker = share->worker;
  const Job *job = worker->job;
  const Filter *filter = share->filter;
  const i64 n = job->n_particles, n_blocks = parts(n, BLOCK);
  double top = -INF;
  for (int rank = 0; rank < worker->n_threads; rank++)
    top = motes_max(top, worker->team->workers[rank].top_weight);
  share->resampled = 0;
  share->term = 0;
  if (!(top > -INF && top < INF)) {
    if (worker->rank == 0) job->terms[report] = -INF, job->ess[report] = 0;
    return 0;
  }
  i64 last = boundary(worker, worker->rank + 1, n_blocks, 1);
  for (i64 b = boundary(worker, worker->rank, n_blocks, 1); b < last; b++)
    filter->sums[b] =
        sum_block(filter->running + b * BLOCK, job->log_weights + b * BLOCK, n - b * BLOCK, top);
  motes_wait_for_team(worker);

  Sums total = {0, 0};
  for (i64 b = 0; b < n_blocks; b++) {
    total.sum += filter->sums[b].sum;
    total.sum_of_squares += filter->sums[b].sum_of_squares;
  }
  double ess = total.sum * total.sum / total.sum_of_squares;
  double u = to_uniform(next_word(share->stream))[0];
  share->term = top + motes_log(total.sum / (double)n);
  if (worker->rank == 0) job->terms[report] = share->term, job->ess[report] = ess;
  share->resampled = job->threshold >= 1 || ess < job->threshold * (double)n;
  if (share->resampled) choose_ancestors(share, total.sum, u);
  return 1;
}

/* Leaves the states and weights in the job's own arrays. */
static void finish(const Share *share) {
  const Job *job = share->worker->job;
  for (i64 i = share->first; i < share->last; i++)
    job->log_weights[i] = share->resampled ? 0 : job->log_weights[i] - share->term;
  if (share->worker->rank == 0)
    for (int i = 0; i < 4; i++) job->resampling_stream[i] = share->stream[i][0];
  if (share->state == job->state) return;
  for (i64 row = 0, at = share->first; row < motes_model.n_state; row++, at += job->n_particles)
    memcpy(job->state + at, share->state + at, (size_t)(share->last - share->first) * 8);
}

static void run_share(Worker *worker) {
  const Job *job = worker->job;
  const Filter *filter = worker->team->context;
  Share share = {worker, filter, boundary(worker, worker->rank, job->n_particles, GRAIN),
                 boundary(worker, worker->rank + 1, job->n_particles, GRAIN), job->state,
                 .other_state = filter->spare_state};
  share.ancestors = filter->ancestors + share.first + worker->rank * SPARE;
  for (int i = 0; i < 4; i++) share.stream[i] += job->resampling_stream[i];
  for (i64 from = 0, to = 0;; from = to) {
    i64 report = -1;
    while (to < job->n_segments && report < 0) report = (i64)segment_at(job, to++)[REPORT];
    advance(&share, from, to, report);
    motes_wait_for_team(worker);
    if (atomic_load(&worker->team->failed_segment) != INT64_MAX) return;
    if (report < 0 || !weigh(&share, report)) break;
  }
  finish(&share);
}

int motes_filter(Team *team) {
  const Job *job = team->job;
  const i64 padded = round_up(job->n_particles, BLOCK), n_blocks = padded / BLOCK;
  const i64 n_doubles = padded * (1 + motes_model.n_state) + 2 * n_blocks;
  char *memory = malloc((size_t)(8 * n_doubles + 4 * (padded + team->size * SPARE) + CACHE_LINE));
  if (!memory) return 1;
  Filter filter = {.running = (double *)(memory + -(uintptr_t)memory % CACHE_LINE)};
  filter.spare_state = filter.running + padded;
  filter.sums = (Sums *)(filter.spare_state + padded * motes_model.n_state);
  filter.ancestors = (int32_t *)(filter.sums + n_blocks);
  for (i64 segment = 0; segment < job->n_segments; segment++) {
    i64 report = (i64)segment_at(job, segment)[REPORT];
    if (report >= 0) job->n_invalid[report] = 0;
  }
  team->task = run_share;
  team->context = &filter;
  motes_run_team(team);
  free(memory);
  return 0;
}
