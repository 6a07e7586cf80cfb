/* The driver's own parts: a team of threads, each a worker that takes tiles through segments. */
#pragma once
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>

#include "job.h"
#include "model.h"

/* As in motes.backend.job. */
enum { START, END, N_STEPS, REPORT, HORIZON, RESTART };

#define CACHE_LINE 128 /* what two threads must keep apart, on the processors that need most */
#define PAGE 4096      /* how far a processor may fetch ahead, and so steal from another */
#define GRAIN 8        /* threads share out particles in multiples of this */

typedef struct Team {
  Job *job;
  struct Worker *workers;
  void (*task)(struct Worker *worker);
  void *context; /* the task's own */
  int size;
  _Atomic i64 failed_segment; /* the earliest so far, or INT64_MAX */
  _Alignas(CACHE_LINE) _Atomic i64 next_particle;
} Team;

/* What a thread tells the others when they meet. */
typedef struct {
  _Alignas(CACHE_LINE) _Atomic i64 meeting;
  int failed, gives_up; /* the second counts only from the leader */
  double speed; /* particles in a second, since it last took its part; 0 if unknown */
} Notice;

typedef struct Worker {
  _Alignas(CACHE_LINE) Tile tile;
  Team *team;
  const Job *job;
  int rank, n_threads;
  i64 segment;
  int failed;
  Failure failure;
  i64 n_meetings, part, work_done;
  double busy_since, time_spent;
  double time_saved; /* by the team, as the leader reckons it */
  int gives_up;
  Notice notices[2]; /* for even and odd meetings, since one thread may be a meeting ahead */
} Worker;

INLINE i64 smaller(i64 a, i64 b) { return a < b ? a : b; }
INLINE i64 parts(i64 whole, i64 part) { return (whole + part - 1) / part; }
INLINE i64 round_up(i64 x, i64 unit) { return parts(x, unit) * unit; }

/* One allocation in many pieces. They are taken twice: to measure it, and again once it is open. */
typedef struct { char *memory, *start; i64 used; } Arena;

INLINE void *take(Arena *arena, i64 bytes) {
  char *piece = arena->start ? arena->start + arena->used : 0;
  arena->used += round_up(bytes, CACHE_LINE);
  return piece;
}

/* In a team the piece starts a page, so that whoever reads the piece before cannot steal it. */
INLINE void *take_apart(Arena *arena, const Team *team, i64 bytes) {
  if (team->size > 1) arena->used = round_up(arena->used, PAGE);
  return take(arena, bytes);
}

INLINE int open_arena(Arena *arena) {
  char *memory = malloc((size_t)arena->used + PAGE);
  if (memory) *arena = (Arena){memory, memory + -(uintptr_t)memory % PAGE, 0};
  return memory != 0;
}

INLINE const double *segment_at(const Job *job, i64 segment) {
  return job->segments + segment * job->n_columns;
}

INLINE int is_stopped(const Job *job) { return __atomic_load_n(job->stop, __ATOMIC_RELAXED) != 0; }

/* team.c */
int motes_team_size(const Job *job);
void motes_run_team(Team *team);
int motes_meet(Worker *worker); /* waits for the others, and gives 1 if any has failed */
/* After a meeting: whether the team has just broken up, and left all the rest to its leader. */
int motes_break_up(Worker *worker);
/* This thread's part of n particles, in whole units: the faster it has been, the larger. */
void motes_take_part(Worker *worker, i64 n, i64 unit, i64 *first, i64 *last);

/* tile.c. Those that give an int give 1 after a failure. */
void motes_place_tile(Tile *tile, i64 first, int count);
void motes_load_state(Worker *worker);
void motes_load_streams(Worker *worker);
void motes_store_state(const Worker *worker);
void motes_store_streams(const Worker *worker);
int motes_initialise(Worker *worker);
int motes_enter_segment(Worker *worker, i64 segment);
int motes_step_through(Worker *worker);
int motes_run_report(Worker *worker);
void motes_write_report(const Worker *worker);

/* filter.c. Gives 1 if memory ran out. */
int motes_filter(Team *team);

/* Whether a comes before b, by segment, clock, site and particle. */
INLINE int precedes(const Failure *a, const Failure *b) {
  if (a->segment != b->segment) return a->segment < b->segment;
  if (a->clock != b->clock) return a->clock < b->clock;
  return a->site != b->site ? a->site < b->site : a->particle < b->particle;
}
