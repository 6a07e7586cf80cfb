/* Threads: how many to use, starting them, and waiting for one another. */
#include "worker.h"

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <unistd.h>

/* The least work, in nanoseconds, that repays a thread: in all, and between two resamplings. */
#define WORTH_STARTING 1e5
#define WORTH_MEETING 6e3
#define SOLVER_CALLS 30 /* a guess at the evaluations of the rates in one segment */

int motes_team_size(const Job *job) {
  i64 most = smaller(job->max_threads, parts(job->n_particles, motes_model.width > 1 ? GRAIN : 1));
  if (most <= 1) return 1;
  if (job->step_cost == 0) return (int)most;
  double steps = 0, reports = 0;
  for (i64 segment = 0; segment < job->n_segments; segment++) {
    steps += motes_model.deriv ? SOLVER_CALLS : segment_at(job, segment)[N_STEPS];
    reports += segment_at(job, segment)[REPORT] >= 0;
  }
  double work = (double)job->n_particles * (steps * job->step_cost + reports * job->report_cost);
  double useful = work / (WORTH_STARTING + (job->log_weights ? reports * WORTH_MEETING : 0));
  return useful < 2 ? 1 : useful < (double)most ? (int)useful : (int)most;
}

static void *run_in_parallel(void *shared) {
  Team *team = shared;
#pragma omp parallel num_threads(team->size)
  {
    Worker *worker = &team->workers[omp_get_thread_num()];
    worker->n_threads = omp_get_num_threads();
    team->task(worker);
  }
  return 0;
}

void motes_run_team(Team *team) {
  pthread_t leader;
  if (team->size == 1) team->task(team->workers);
  else if (getpid() == team->job->home_process) run_in_parallel(team);
  /* After a fork, OpenMP would wait for ever on the parent's threads. A new thread gets new ones. */
  else if (pthread_create(&leader, 0, run_in_parallel, team) == 0) pthread_join(leader, 0);
  else team->task(team->workers);
}

/* OpenMP's own barrier spins for milliseconds, which is ruinous when threads outnumber cores. */
void motes_wait_for_team(Worker *worker) {
  if (worker->n_threads == 1) return;
  atomic_uint *arrivals = &worker->team->arrivals;
  worker->arrivals_due += (unsigned)worker->n_threads;
  atomic_fetch_add(arrivals, 1);
  for (unsigned spins = 0; (int)(atomic_load(arrivals) - worker->arrivals_due) < 0; spins++)
    if (spins > 10000) sched_yield();
}

#else

int motes_team_size(const Job *job) { return (void)job, 1; }
void motes_run_team(Team *team) { team->task(team->workers); }
void motes_wait_for_team(Worker *worker) { (void)worker; }

#endif
