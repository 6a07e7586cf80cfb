/* The entry point: runs one job, as motes.backend.Job describes it. */
#include <stdlib.h>

#include "worker.h"

static int run_discrete(Worker *worker) {
  for (i64 segment = 0; segment < worker->job->n_segments; segment++) {
    if (motes_enter_segment(worker, segment) || motes_step_through(worker)) return 1;
    if (worker->tile.segment[REPORT] < 0) continue;
    if (motes_run_report(worker)) return 1;
    motes_write_report(worker);
  }
  return 0;
}

/* With no resampling, tiles never meet: each goes from the start to the end while it is in cache. */
static void simulate(Worker *worker) {
  const Job *job = worker->job;
  const i64 n = job->n_particles, width = motes_model.width;
  i64 size = width;
  if (width > 1 && worker->n_threads > 1)
    size = round_up(parts(n, round_up(parts(n, width), worker->n_threads)), GRAIN);
  for (i64 first; (first = atomic_fetch_add(&worker->team->next_particle, size)) < n;) {
    motes_load_tile(worker, first, (int)smaller(size, n - first), job->state, 0);
    int failed = (job->initial && motes_initialise(worker)) ||
                 (motes_model.deriv ? motes_integrate(worker) : run_discrete(worker));
    if (!failed) motes_store_tile(worker, job->state);
    else if (is_stopped(job)) return;
  }
}

static double *take(double **space, i64 n_doubles) {
  double *taken = *space;
  *space += round_up(n_doubles, CACHE_LINE / sizeof(double));
  return taken;
}

static void prepare(Worker *worker, Team *team, int rank, double **space) {
  const Model *model = &motes_model;
  Tile *tile = &worker->tile;
  tile->worker = worker;
  tile->shared = team->job->shared;
  tile->segment = team->job->segments;
  tile->data = team->job->data;
  tile->clock = 0;
  tile->first = 0;
  tile->state = take(space, model->n_state * model->width);
  tile->result = take(space, model->n_results * model->width);
  tile->varying = take(space, model->n_varying * model->width);
  tile->uniform = take(space, model->n_uniform);
  worker->solver_space = take(space, SOLVER_ROWS * model->n_integrated + 3);
  worker->team = team;
  worker->job = team->job;
  worker->rank = rank;
  worker->n_threads = 1;
  worker->arrivals_due = 0;
  worker->segment = -1;
  worker->failed = 0;
}

static size_t bytes_for_each_worker(void) {
  const Model *model = &motes_model;
  i64 rows = model->n_state + model->n_results + model->n_varying;
  i64 doubles = rows * model->width + model->n_uniform + SOLVER_ROWS * model->n_integrated + 3;
  return sizeof(Worker) + (size_t)doubles * sizeof(double) + 5 * CACHE_LINE;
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
  char *memory = malloc((size_t)team.size * bytes_for_each_worker() + CACHE_LINE);
  if (!memory) return OUT_OF_MEMORY;
  team.workers = (Worker *)(memory + -(uintptr_t)memory % CACHE_LINE);
  double *space = (double *)(team.workers + team.size);
  for (int rank = 0; rank < team.size; rank++) prepare(&team.workers[rank], &team, rank, &space);

  int status = FINISHED;
  if (!(job->setup && motes_model.setup(&team.workers->tile)) && job->n_particles > 0) {
    if (!job->log_weights) motes_run_team(&team);
    else if (motes_filter(&team)) status = OUT_OF_MEMORY;
  }
  if (earliest_failure(&team, &job->failure)) status = FAILED;
  free(memory);
  return status;
}
