/* Threads: how many to use, starting them, and waiting for one another. */
#include <sched.h>
#include <time.h>

#include "worker.h"

#define SPINS 20000 /* looks at a notice before a waiting thread offers its core to others */

/* On a busy machine each meeting can cost a whole time slice. So the leader reckons the time that
 * the team has saved over one thread, and goes on alone if that falls too far below zero. */
#define MOST_SAVED 0.03    /* seconds: older savings say little of the machine as it is now */
#define BEARABLE_LOSS 0.05 /* as a share of the job, and on top of its patience */
#define TIME_ALONE 0.3     /* seconds, after which the job's next run tries a team again */

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#include <unistd.h>

/* The least work, in nanoseconds, that repays a thread: in all, and between two resamplings. */
#define WORTH_STARTING 1e5
#define WORTH_MEETING 6e3

int motes_team_size(const Job *job) {
  i64 most = smaller(job->max_threads, parts(job->n_particles, motes_model.width > 1 ? GRAIN : 1));
  if (most <= 1 || seconds() < job->alone_until) return 1;
  if (job->step_cost == 0) return (int)most;
  double steps = 0, reports = 0;
  for (i64 segment = 0; segment < job->n_segments; segment++) {
    steps += segment_at(job, segment)[N_STEPS];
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
  /* After a fork, OpenMP would wait for the parent's threads. A new thread gets new ones. */
  else if (pthread_create(&leader, 0, run_in_parallel, team) == 0) pthread_join(leader, 0);
  else team->task(team->workers);
}

#else

int motes_team_size(const Job *job) { return (void)job, 1; }
void motes_run_team(Team *team) { team->task(team->workers); }

#endif

INLINE Notice *notice_of(const Worker *worker, int rank) {
  return &worker->team->workers[rank].notices[worker->n_meetings % 2];
}

static double top_speed(const Worker *worker) {
  double fastest = 0;
  for (int rank = 0; rank < worker->n_threads; rank++)
    fastest = motes_max(fastest, notice_of(worker, rank)->speed);
  return fastest;
}

static void reckon(Worker *leader, double time_taken) {
  const Job *job = leader->job;
  const double time_alone = (double)job->n_particles / top_speed(leader);
  const double bearable = job->patience + BEARABLE_LOSS * time_alone * (double)job->n_segments;
  leader->time_saved = motes_min(leader->time_saved + time_alone - time_taken, MOST_SAVED);
  leader->gives_up |= leader->time_saved < -bearable;
}

int motes_break_up(Worker *worker) {
  if (worker->n_threads == 1 || !notice_of(worker, 0)->gives_up) return 0;
  worker->n_threads = 1;
  if (worker->rank > 0) return 1;
  worker->team->job->alone_until = seconds() + TIME_ALONE;
  worker->time_saved = 0;
  return 1;
}

/* OpenMP's own barrier spins for milliseconds, which is ruinous when threads outnumber cores. */
int motes_meet(Worker *worker) {
  if (worker->n_threads == 1) return worker->failed;
  const i64 meeting = ++worker->n_meetings;
  worker->time_spent += seconds() - worker->busy_since;
  worker->work_done += worker->part;
  Notice *own = notice_of(worker, worker->rank);
  own->failed = worker->failed;
  own->gives_up = worker->gives_up;
  own->speed = worker->time_spent > 0 ? (double)worker->work_done / worker->time_spent : 0;
  atomic_store_explicit(&own->meeting, meeting, memory_order_release);
  for (int rank = 0; rank < worker->n_threads; rank++) __builtin_prefetch(notice_of(worker, rank));
  int failed = 0;
  for (int rank = 0; rank < worker->n_threads; rank++) {
    Notice *notice = notice_of(worker, rank);
    for (i64 spins = 0; atomic_load_explicit(&notice->meeting, memory_order_acquire) < meeting;)
      if (++spins > SPINS) sched_yield();
    failed |= notice->failed;
  }
  const double now = seconds();
  if (worker->rank == 0) reckon(worker, now - worker->busy_since);
  worker->busy_since = now;
  return failed;
}

/* Cores differ in speed, by design or because of what else they run. The bounds keep one bad
 * moment from idling a thread for good. */
static double trusted_speed(const Worker *worker, int rank, double fastest) {
  double speed = notice_of(worker, rank)->speed;
  return speed > 0 ? motes_max(speed / fastest, 0.3) : 1;
}

void motes_take_part(Worker *worker, i64 n, i64 unit, i64 *first, i64 *last) {
  const double fastest = top_speed(worker);
  double total = 0, before = 0, after = 0;
  for (int rank = 0; rank < worker->n_threads; rank++) {
    if (rank == worker->rank) before = total;
    total += trusted_speed(worker, rank, fastest);
    if (rank == worker->rank) after = total;
  }
  const double n_units = (double)n / (double)unit;
  *first = smaller(n, unit * (i64)(n_units * before / total + 0.5));
  *last = after == total ? n : smaller(n, unit * (i64)(n_units * after / total + 0.5));
  worker->part = *last - *first;
  worker->work_done = 0;
  worker->time_spent = 0;
  worker->busy_since = seconds();
}
