/* The entry point: runs one job, as motes.backend.Job describes it. */
#include "worker.h"

static int run_segments(Worker *worker) {
  for (i64 segment = 0; segment < worker->job->n_segments; segment++) {
    if (motes_enter_segment(worker, segment) || motes_step_through(worker)) return 1;
    if (worker->tile.segment[REPORT] < 0) continue;
    if (motes_run_report(worker)) return 1;
    motes_write_report(worker);
  }
  return 0;
}

/* With no resampling, tiles never meet: each goes from start to end while it is in cache. */
static void simulate(Worker *worker) {
  const Job *job = worker->job;
  const i64 n = job->n_particles, width = motes_model.width;
  i64 size = width;
  if (width > 1 && worker->n_threads > 1)
    size = smaller(round_up(parts(n, round_up(parts(n, width), worker->n_threads)), GRAIN), width);
  for (i64 first; (first = atomic_fetch_add(&worker->team->next_particle, size)) < n;) {
    motes_place_tile(&worker->tile, first, (int)smaller(size, n - first));
    motes_load_state(worker);
    motes_load_streams(worker);
    int failed = (job->initial && motes_initialise(worker)) || run_segments(worker);
    if (failed && is_stopped(job)) return;
    motes_store_state(worker);
    motes_store_streams(worker);
  }
}

static void lay_out(Team *team, Arena *arena) {
  const Model *model = &motes_model;
  const Job *job = team->job;
  const i64 row = 8 * model->width, n_vectors = parts(model->width, LANES);
  team->workers = take(arena, team->size * (i64)sizeof(Worker));
  for (int rank = 0; rank < team->size; rank++) {
    Worker worker = {.team = team, .job = job, .rank = rank, .n_threads = 1, .segment = -1};
    worker.tile = (Tile){.shared = job->shared, .segment = job->segments, .data = job->data,
                         .stop = job->stop};
    worker.tile.streams = take_apart(arena, team, n_vectors * (i64)sizeof(Streams));
    worker.tile.state = take(arena, job->n_state * row);
    worker.tile.result = take(arena, model->n_results * row);
    worker.tile.varying = take(arena, model->n_varying * row);
    worker.tile.uniform = take(arena, model->n_uniform * 8);
    if (!team->workers) continue;
    worker.tile.worker = &team->workers[rank];
    team->workers[rank] = worker;
  }
}

static int earliest_failure(const Team *team, Failure *failure) {
  int failed = 0;
  for (const Worker *worker = team->workers; worker < team->workers + team->size; worker++) {
    if (worker->failed && (!failed || precedes(&worker->failure, failure)))
      *failure = worker->failure;
    failed |= worker->failed;
  }
  return failed;
}

__attribute__((visibility("default"))) int motes_run(Job *job) {
  Team team = {.job = job, .task = simulate, .size = motes_team_size(job),
               .failed_segment = INT64_MAX};
  Arena arena = {0};
  lay_out(&team, &arena);
  if (!open_arena(&arena)) return OUT_OF_MEMORY;
  lay_out(&team, &arena);

  int status = FINISHED;
  if (!(job->setup && motes_model.setup(&team.workers->tile)) && job->n_particles > 0) {
    if (!job->log_weights) motes_run_team(&team);
    else if (motes_filter(&team)) status = OUT_OF_MEMORY;
  }
  if (earliest_failure(&team, &job->failure)) status = FAILED;
  free(arena.memory);
  return status;
}
