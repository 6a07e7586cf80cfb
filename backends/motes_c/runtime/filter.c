/* The bootstrap filter, as motes.backend.Weighing describes it.
 *
 * Each tile has two homes, and kernels work on it where it lies. Resampling only notes each slot's
 * ancestor: the states move to the other home when the tile is next taken up. The threads meet once
 * at each report, and all take the same decisions from the same sums. */
#include <stdlib.h>
#include <string.h>

#include "random.h"
#include "weights.h"

#define FEW_PARTICLES 65536  /* up to which a copy of the streams is worth its memory */
#define SMALL_STATE 524288   /* bytes in all, up to which a copy of the states is too */
#define REBALANCE 8          /* reports between two sharings-out of the particles */

/* A home for each tile, in two stretches. Each address is where tile 0 would lie in its stretch. */
typedef struct { uintptr_t early, late; i64 n_early, tile_bytes; } Homes;

typedef struct {
  int span_bits;      /* a tile holds 2^span_bits particles, which may not fill its width */
  int in_blocks;      /* whether each thread has whole blocks of weights */
  Homes homes[2];
  Streams *streams;   /* of all tiles in turn; or null, if they stay in the job */
  Weights weights[2]; /* for even and odd reports, since one thread may be a report ahead */
  int32_t *ancestors;
  double *factors; /* `n_factors` for each thread */
  i64 n_factors;
} Filter;

/* One thread's view of the filter. */
typedef struct {
  Worker *worker;
  const Filter *filter;
  i64 first, last; /* its slots */
  i64 n_weighings;
  int side;      /* which homes hold the states */
  int resampled; /* then the weights are all 1, and the states have yet to move */
  double term;   /* else this has yet to be taken from the log weights */
  word stream[4];
} Share;

INLINE int32_t *ancestors_of(const Share *share, i64 slot) {
  return share->filter->ancestors + share->worker->rank * (PAGE / 4) + slot;
}

INLINE const Weights *weights_of(const Share *share) {
  return &share->filter->weights[share->n_weighings % 2];
}

INLINE double *home_of(const Homes *homes, i64 t) {
  return (double *)((t < homes->n_early ? homes->early : homes->late) + t * homes->tile_bytes);
}

static void inherit(const Share *share, Tile *tile) {
  const i64 width = motes_model.width, n_cells = share->worker->job->n_state * width;
  const int bits = share->filter->span_bits, count = (int)smaller(width, tile->n_vectors * LANES);
  const uint32_t *ancestors = (const uint32_t *)ancestors_of(share, tile->first);
  const Homes homes = share->filter->homes[share->side];
  const double *from[MAX_WIDTH];
  for (int i = 0; i < count; i++)
    from[i] = home_of(&homes, ancestors[i] >> bits) + (ancestors[i] & ((1u << bits) - 1));
  /* Plain stores are quicker than the vectors that a compiler would assemble. */
  volatile double *state = tile->state;
  for (i64 at = 0; at < n_cells; at += width)
    _Pragma("GCC unroll 8") for (int i = 0; i < count; i++) state[at + i] = from[i][at];
}

/* Points the worker at the tile that begins with slot `first`, in one of its homes. */
static Tile *visit(const Share *share, i64 first, int side) {
  const Filter *filter = share->filter;
  Tile *tile = &share->worker->tile;
  motes_place_tile(tile, first, (int)smaller(1 << filter->span_bits, share->last - first));
  tile->state = home_of(&filter->homes[side], first >> filter->span_bits);
  if (filter->streams) tile->streams = filter->streams + first / LANES;
  return tile;
}

/* Adds the tile's densities to its log weights. Gives the number that were not valid. */
static i64 add_densities(const Share *share, const Tile *tile) {
  const Job *job = share->worker->job;
  const double *densities = tile->result;
  double *kept = job->log_weights + tile->first, *sums = weights_of(share)->running + tile->first;
  const int count = tile->count, afresh = share->resampled;
  i64 n_invalid = 0;
  int i = 0;
  for (; i + LANES <= count; i += LANES) {
    real x = read_lanes(densities + i);
    if (RARELY(!all(x < INF))) break;
    write_lanes(sums + i, afresh ? x : x + (read_lanes(kept + i) - share->term));
  }
  for (; i < count; i++) {
    double x = densities[i];
    if (!(x < INF)) x = -INF, n_invalid++;
    sums[i] = afresh ? x : x + (kept[i] - share->term);
  }
  if (!(job->threshold >= 1)) memcpy(kept, sums, (size_t)count * 8);
  return n_invalid;
}

/* Takes this thread's particles through some segments, and weighs them if `report` is not -1. */
static void advance(Share *share, i64 from, i64 to, i64 report) {
  Worker *worker = share->worker;
  const Filter *filter = share->filter;
  const Weights *weights = weights_of(share);
  i64 n_invalid = 0;
  for (i64 first = share->first; first < share->last; first += 1 << filter->span_bits) {
    Tile *tile = visit(share, first, share->side ^ share->resampled);
    if (from == 0) motes_load_state(worker);
    if (from == 0 || !filter->streams) motes_load_streams(worker);
    if (share->resampled) inherit(share, tile);
    int failed = from == 0 && worker->job->initial && motes_initialise(worker);
    for (i64 segment = from; segment < to && !failed; segment++)
      failed = motes_enter_segment(worker, segment) || motes_step_through(worker);
    if (failed || (report >= 0 && motes_run_report(worker))) continue;
    if (!filter->streams) motes_store_streams(worker);
    if (report < 0) continue;
    n_invalid += add_densities(share, tile);
    i64 end = first + tile->count;
    if (filter->in_blocks && (end % BLOCK == 0 || end == share->last))
      weights->blocks[first / BLOCK] = motes_sum_block(weights, first / BLOCK);
  }
  share->side ^= share->resampled;
  if (n_invalid) __atomic_fetch_add(&worker->job->n_invalid[report], n_invalid, __ATOMIC_RELAXED);
}

static void share_out(Share *share) {
  const i64 n = share->worker->job->n_particles;
  const i64 unit = share->filter->in_blocks ? BLOCK : 1 << share->filter->span_bits;
  motes_take_part(share->worker, n, unit, &share->first, &share->last);
}

/* Where threads share blocks, none could be summed before they met. */
static void sum_shared_blocks(Share *share) {
  const Weights *weights = weights_of(share);
  for (i64 block = parts(share->first, BLOCK); block * BLOCK < share->last; block++)
    weights->blocks[block] = motes_sum_block(weights, block);
  motes_meet(share->worker);
}

/* Gives 0 if no particle can explain the data. */
static int resample(Share *share, i64 report) {
  Worker *worker = share->worker;
  const Job *job = worker->job;
  const Weights *weights = weights_of(share);
  const double n = (double)job->n_particles;
  double *factors = share->filter->factors + worker->rank * share->filter->n_factors;
  Sums all = motes_sum_all(weights, (real *)factors);
  int possible = all.top > -INF && all.top < INF;
  double ess = possible ? all.sum * all.sum / all.sum_of_squares : 0;
  share->term = possible ? all.top + motes_log(all.sum / n) : -INF;
  share->resampled = possible && (job->threshold >= 1 || ess < job->threshold * n);
  if (worker->rank == 0) job->terms[report] = share->term, job->ess[report] = ess;
  if (!possible) return 0;
  double u = to_uniform(next_word(share->stream))[0];
  if (++share->n_weighings % REBALANCE == 0 && share->filter->in_blocks) share_out(share);
  if (share->resampled)
    motes_choose_ancestors(weights, factors, all.sum, u, share->first, share->last,
                           ancestors_of(share, share->first));
  return 1;
}

/* Leaves the states, streams and weights in the job's own arrays. */
static void finish(const Share *share) {
  Worker *worker = share->worker;
  const Job *job = worker->job;
  const Filter *filter = share->filter;
  const i64 span = 1 << filter->span_bits;
  if (share->side == 1) {
    for (i64 t = parts(share->first, span); t * span < share->last; t++)
      memcpy(home_of(&filter->homes[0], t), home_of(&filter->homes[1], t),
             (size_t)filter->homes[0].tile_bytes);
    motes_meet(worker);
  }
  for (i64 first = share->first; first < share->last; first += span) {
    visit(share, first, 0);
    motes_store_state(worker);
    if (filter->streams) motes_store_streams(worker);
  }
  for (i64 i = share->first; i < share->last; i++)
    job->log_weights[i] = share->term == -INF ? -INF
                          : share->resampled  ? 0
                                              : job->log_weights[i] - share->term;
  if (worker->rank == 0)
    for (int i = 0; i < 4; i++) job->resampling_stream[i] = share->stream[i][0];
}

static void run_share(Worker *worker) {
  const Job *job = worker->job;
  Share share = {.worker = worker, .filter = worker->team->context};
  share_out(&share);
  for (int i = 0; i < 4; i++) share.stream[i] += job->resampling_stream[i];
  for (i64 from = 0, to = 0;; from = to) {
    i64 report = -1;
    while (to < job->n_segments && report < 0) report = (i64)segment_at(job, to++)[REPORT];
    advance(&share, from, to, report);
    if (motes_meet(worker)) return;
    if (report < 0) break;
    if (!share.filter->in_blocks) sum_shared_blocks(&share);
    if (motes_break_up(worker)) {
      if (worker->rank > 0) return;
      share_out(&share);
    }
    if (!resample(&share, report)) break;
  }
  finish(&share);
}

/* Where memory counts, the second homes are in the job's own state array, as many as fit. */
static void lay_out_homes(Filter *filter, const Team *team, Arena *arena) {
  const Job *job = team->job;
  const i64 n_tiles = parts(job->n_particles, 1 << filter->span_bits);
  const i64 size = 8 * job->n_state * motes_model.width;
  const i64 skipped = (i64)(-(uintptr_t)job->state % CACHE_LINE);
  const i64 room = 8 * job->n_state * job->n_particles - skipped;
  const i64 n_inside = room > SMALL_STATE ? smaller(n_tiles, room / size) : 0;
  filter->homes[0] = (Homes){0, (uintptr_t)take_apart(arena, team, n_tiles * size), 0, size};
  const uintptr_t rest = (uintptr_t)take_apart(arena, team, (n_tiles - n_inside) * size);
  filter->homes[1] =
      (Homes){(uintptr_t)job->state + skipped, rest - n_inside * size, n_inside, size};
}

static Filter lay_out(const Team *team, Arena *arena) {
  const i64 n = team->job->n_particles, n_blocks = parts(n, BLOCK);
  Filter filter = {.span_bits = __builtin_ctz((unsigned)motes_model.width),
                   .in_blocks = team->size == 1 || n_blocks >= 4 * team->size,
                   .n_factors = round_up(n_blocks, PAGE / 8)};
  while (!filter.in_blocks && 1 << filter.span_bits > GRAIN &&
         n >> filter.span_bits < 3 * team->size)
    filter.span_bits--;
  lay_out_homes(&filter, team, arena);
  if (n <= FEW_PARTICLES && motes_model.width > 1)
    filter.streams = take_apart(arena, team, parts(n, LANES) * (i64)sizeof(Streams));
  for (int i = 0; i < 2; i++) {
    filter.weights[i] = i && team->size == 1
                            ? filter.weights[0]
                            : (Weights){n, n_blocks, take_apart(arena, team, n_blocks * BLOCK * 8),
                                        take_apart(arena, team, n_blocks * (i64)sizeof(Sums))};
  }
  filter.ancestors = take_apart(arena, team, 4 * (n + SPARE) + team->size * PAGE);
  filter.factors = take_apart(arena, team, team->size * filter.n_factors * 8);
  return filter;
}

int motes_filter(Team *team) {
  Job *job = team->job;
  Arena arena = {0};
  lay_out(team, &arena);
  if (!open_arena(&arena)) return 1;
  Filter filter = lay_out(team, &arena);
  for (i64 segment = 0; segment < job->n_segments; segment++) {
    i64 report = (i64)segment_at(job, segment)[REPORT];
    if (report >= 0) job->n_invalid[report] = 0;
  }
  team->task = run_share;
  team->context = &filter;
  team->workers->time_saved = job->time_saved;
  motes_run_team(team);
  job->time_saved = team->workers->time_saved;
  free(arena.memory);
  return 0;
}
