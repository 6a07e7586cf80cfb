/* One tile of particles: fetching it, running kernels on it, and putting it back. */
#include "worker.h"

/* Lanes past the last particle copy it, so they can neither fail nor hang unless it does. */
INLINE void fetch_row(real *to, int stride, const void *from, int count) {
  int whole = count / LANES;
  for (int v = 0; v < whole; v++) to[v * stride] = read_lanes((const u64 *)from + v * LANES);
  if (count % LANES == 0) return;
  word rest = {0};
  EACH_LANE {
    u64 bits;
    __builtin_memcpy(&bits, (const u64 *)from + smaller(whole * LANES + lane, count - 1), 8);
    rest[lane] = bits;
  }
  to[whole * stride] = (real)rest;
}

INLINE void put_row(void *to, const real *from, int stride, int count) {
  int whole = count / LANES;
  for (int v = 0; v < whole; v++) write_lanes((u64 *)to + v * LANES, from[v * stride]);
  u64 *rest = (u64 *)to + whole * LANES;
  for (int lane = 0; lane < count % LANES; lane++) rest[lane] = ((word)from[whole * stride])[lane];
}

INLINE void put_cells(double *to, const double *row, int count) {
  if (count == 1) *to = *row;
  else put_row(to, (const real *)row, 1, count);
}

void motes_place_tile(Tile *tile, i64 first, int count) {
  tile->first = first;
  tile->count = count;
  tile->n_vectors = (int)parts(count, LANES);
}

void motes_load_state(Worker *worker) {
  const Tile *tile = &worker->tile;
  for (i64 row = 0; row < worker->job->n_state; row++) {
    const double *from = worker->job->state + row * worker->job->n_particles + tile->first;
    if (motes_model.width == 1) tile->state[row] = *from;
    else fetch_row((real *)(tile->state + row * motes_model.width), 1, from, tile->count);
  }
}

void motes_store_state(const Worker *worker) {
  const Tile *tile = &worker->tile;
  for (i64 row = 0; row < worker->job->n_state; row++)
    put_cells(worker->job->state + row * worker->job->n_particles + tile->first,
              tile->state + row * motes_model.width, tile->count);
}

INLINE u64 *stream_row(const Worker *worker, int row) {
  return worker->job->streams + row * worker->job->n_particles + worker->tile.first;
}

void motes_load_streams(Worker *worker) {
  for (int i = 0; i < 4; i++)
    fetch_row((real *)&worker->tile.streams[0][i], 4, stream_row(worker, i), worker->tile.count);
}

void motes_store_streams(const Worker *worker) {
  const Tile *tile = &worker->tile;
  for (int i = 0; i < 4; i++)
    put_row(stream_row(worker, i), (const real *)&tile->streams[0][i], 4, tile->count);
}

static int record(Worker *worker, Failure failure) {
  failure.segment = worker->segment;
  if (!worker->failed || precedes(&failure, &worker->failure)) worker->failure = failure;
  worker->failed = 1;
  _Atomic i64 *earliest = &worker->team->failed_segment;
  i64 known = atomic_load(earliest);
  while (failure.segment < known)
    if (atomic_compare_exchange_weak(earliest, &known, failure.segment)) break;
  return 1;
}

static int stop(Worker *worker, double clock) {
  return record(worker, (Failure){.site = STOPPED, .particle = worker->tile.first, .clock = clock});
}

int motes_fail(Tile *tile, int site, int n_values, const double *values) {
  Failure failure = {site, tile->first, .n_values = n_values, .clock = tile->clock};
  for (int i = 0; i < n_values; i++) failure.values[i] = values[i];
  return record(tile->worker, failure);
}

int motes_fail_lanes(Tile *tile, int site, int v, mask good, int n_values, const real *values) {
  int lane = 0;
  while (good[lane]) lane++;
  Failure failure = {site, tile->first + v * LANES + lane, .n_values = n_values,
                     .clock = tile->clock};
  for (int i = 0; i < n_values; i++) failure.values[i] = values[i][lane];
  return record(tile->worker, failure);
}

int motes_initialise(Worker *worker) {
  worker->segment = -1;
  worker->tile.segment = worker->job->segments;
  worker->tile.clock = 0;
  if (is_stopped(worker->job)) return stop(worker, 0);
  return motes_model.initial(&worker->tile);
}

/* A tile goes on up to another's failure, since its own may come first. */
int motes_enter_segment(Worker *worker, i64 segment) {
  if (segment > atomic_load_explicit(&worker->team->failed_segment, memory_order_relaxed)) return 1;
  Tile *tile = &worker->tile;
  worker->segment = segment;
  tile->segment = segment_at(worker->job, segment);
  tile->clock = -INF;
  if (is_stopped(worker->job)) return stop(worker, 0);
  return tile->segment[RESTART] != 0 && motes_model.begin(tile);
}

int motes_step_through(Worker *worker) {
  Tile *tile = &worker->tile;
  const double n_steps = tile->segment[N_STEPS];
  for (double step = 0; step < n_steps; step++) {
    if (RARELY(is_stopped(worker->job))) return stop(worker, step);
    tile->clock = step;
    if (motes_model.update(tile)) return 1;
  }
  return 0;
}

int motes_run_report(Worker *worker) {
  const Job *job = worker->job;
  Tile *tile = &worker->tile;
  tile->data = job->data + (i64)tile->segment[REPORT] * job->n_data;
  tile->clock = INF;
  return motes_model.reports[job->report](tile);
}

void motes_write_report(const Worker *worker) {
  const Job *job = worker->job;
  const Tile *tile = &worker->tile;
  double *out = job->out + (i64)tile->segment[REPORT] * job->n_cells * job->n_particles;
  for (i64 c = 0; c < job->n_cells; c++)
    put_cells(out + c * job->n_particles + tile->first,
              tile->result + job->cells[c] * motes_model.width, tile->count);
}
