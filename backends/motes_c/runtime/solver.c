/* The Dormand-Prince 5(4) solver, for one particle. It takes the steps of motes.backend.dopri. */
#include <math.h>
#include <string.h>

#include "worker.h"

static const double NODES[7] = {0, 1.0 / 5, 3.0 / 10, 4.0 / 5, 8.0 / 9, 1, 1};
static const double STAGES[7][6] = {
    {0},
    {1.0 / 5},
    {3.0 / 40, 9.0 / 40},
    {44.0 / 45, -56.0 / 15, 32.0 / 9},
    {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
    {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
    {35.0 / 384, 0, 500.0 / 1113, 125.0 / 192, -2187.0 / 6784, 11.0 / 84}};
static const double ERROR[7] = {71.0 / 57600,      0,          -71.0 / 16695, 71.0 / 1920,
                                -17253.0 / 339200, 22.0 / 525, -1.0 / 40};
static const double DENSE[7] = {-12715105075.0 / 11282082432,  0,
                                87487479700.0 / 32700410799,   -10690763975.0 / 1880347072,
                                701980252875.0 / 199316789632, -1453857185.0 / 822651844,
                                69997945.0 / 29380423};

/* The tile's own state holds each trial state in turn. */
typedef struct {
  Worker *worker;
  i64 n;
  double time, step, longest;
  double *state, *before; /* at `time`, and at the sixth stage */
  double *slopes;         /* seven rows */
  double *entry;          /* the start, length and dense coefficients of the latest step */
} Solver;

INLINE void copy(double *to, const double *from, i64 n) { memcpy(to, from, (size_t)n * 8); }

static void dense_value(double *out, const double *entry, i64 n, double time) {
  const double *c = entry + 2, part = (time - entry[0]) / entry[1];
  for (i64 i = 0; i < n; i++) {
    double inner = c[2 * n + i] + part * (c[3 * n + i] + (1 - part) * c[4 * n + i]);
    out[i] = c[i] + part * (c[n + i] + (1 - part) * inner);
  }
}

static double *history_entry(const Worker *worker, i64 step) {
  const Job *job = worker->job;
  i64 entry = worker->tile.first * job->n_entries + step % job->n_entries;
  return job->history + entry * (2 + 5 * motes_model.n_integrated);
}

int motes_recall(Tile *tile, double *out, double time) {
  Worker *worker = tile->worker;
  const Job *job = worker->job;
  const i64 n_steps = job->n_entries ? job->n_history[tile->first] : 0;
  const i64 oldest = n_steps - smaller(n_steps, job->n_entries);
  i64 low = oldest, high = n_steps;
  while (low < high) {
    i64 middle = (low + high) / 2;
    if (*history_entry(worker, middle) <= time) low = middle + 1;
    else high = middle;
  }
  if (low > oldest)
    dense_value(out, history_entry(worker, low - 1), motes_model.n_integrated, time);
  else if (oldest > 0) return motes_fault(worker, HISTORY_FULL, tile->clock);
  else memset(out, 0, (size_t)motes_model.n_integrated * 8);
  return 0;
}

/* Fills one row of slopes. The longest step lands in the first cell of the next, still unused. */
INLINE int rates(const Solver *s, double time, int row) {
  Tile *tile = &s->worker->tile;
  double *result = tile->result;
  tile->clock = time;
  tile->result = s->slopes + row * s->n;
  int failed = motes_model.deriv(tile);
  tile->result = result;
  return failed;
}

INLINE double combine(const Solver *s, const double *weights, const int n_rows, i64 i) {
  double sum = weights[0] * s->slopes[i];
  UNROLLED for (int k = 1; k < n_rows; k++) sum += weights[k] * s->slopes[k * s->n + i];
  return sum;
}

static int restart(Solver *s, double time) {
  const Job *job = s->worker->job;
  s->time = time;
  copy(s->state, s->worker->tile.state, s->n);
  if (rates(s, time, 0)) return 1;
  s->longest = s->slopes[s->n];
  if (s->step != 0) return 0;
  double size = 0, speed = 0;
  for (i64 i = 0; i < s->n; i++) {
    double scale = job->atol + job->rtol * fabs(s->state[i]);
    size += (s->state[i] / scale) * (s->state[i] / scale);
    speed += (s->slopes[i] / scale) * (s->slopes[i] / scale);
  }
  size = sqrt(size / (double)s->n);
  speed = sqrt(speed / (double)s->n);
  s->step = size > 1e-5 && speed > 1e-5 && speed < INF ? 0.01 * size / speed : 1e-6;
  s->step = fmax(s->step, 1e-10 * fabs(time));
  return 0;
}

static int run_stages(const Solver *s, double step) {
  double *trial = s->worker->tile.state;
  UNROLLED for (int k = 1; k < 7; k++) {
    for (i64 i = 0; i < s->n; i++) {
      if (k == 6) s->before[i] = trial[i];
      trial[i] = s->state[i] + step * combine(s, STAGES[k], k, i);
    }
    if (rates(s, s->time + NODES[k] * step, k)) return 1;
  }
  return 0;
}

/* The error of the step just tried, in tolerances; and whether it was at the edge of stability. */
static double measure(const Solver *s, double step, int *stiff) {
  const Job *job = s->worker->job;
  const double *trial = s->worker->tile.state;
  double errors = 0, bends = 0, moves = 0;
  for (i64 i = 0; i < s->n; i++) {
    double scale = job->atol + job->rtol * motes_max(fabs(s->state[i]), fabs(trial[i]));
    double error = step * combine(s, ERROR, 7, i) / scale;
    double bend = s->slopes[6 * s->n + i] - s->slopes[5 * s->n + i], move = trial[i] - s->before[i];
    errors += error * error;
    bends += bend * bend;
    moves += move * move;
  }
  *stiff = step * sqrt(bends) > 2.5 * sqrt(moves);
  return s->n ? sqrt(errors / (double)s->n) : 0;
}

static void write_entry(const Solver *s, double step) {
  const i64 n = s->n;
  double *c = s->entry + 2;
  s->entry[0] = s->time;
  s->entry[1] = step;
  for (i64 i = 0; i < n; i++) {
    double change = s->worker->tile.state[i] - s->state[i], bend = step * s->slopes[i] - change;
    c[i] = s->state[i];
    c[n + i] = change;
    c[2 * n + i] = bend;
    c[3 * n + i] = change - step * s->slopes[6 * n + i] - bend;
    c[4 * n + i] = step * combine(s, DENSE, 7, i);
  }
}

static void accept_step(Solver *s, double step, double time, double end) {
  Worker *worker = s->worker;
  const Job *job = worker->job;
  if (job->n_entries || time > end) write_entry(s, step);
  if (job->n_entries)
    copy(history_entry(worker, job->n_history[worker->tile.first]++), s->entry, 2 + 5 * s->n);
  s->time = time;
  for (i64 i = 0; i < s->n; i++) {
    s->state[i] = worker->tile.state[i];
    s->slopes[i] = s->slopes[6 * s->n + i];
  }
}

/* 0.9 error^-0.2, which is over 10 for any error under 1e-6. */
static double step_factor(double error) {
  return error < 1e-6 ? 10 : 0.9 * motes_exp(-0.2 * motes_log(error));
}

static int advance(Solver *s, double end, double horizon) {
  Worker *worker = s->worker;
  double growth = 10;
  for (i64 attempts = 0, stiff_steps = 0; s->time < end; attempts++) {
    if (is_stopped(worker->job)) return motes_fault(worker, STOPPED, s->time);
    if (attempts == worker->job->max_steps)
      return motes_fault(worker, 4 * stiff_steps > attempts ? STIFF : TOO_MANY_STEPS, s->time);
    double step = s->longest < s->step ? s->longest : s->step;
    int last = s->time + 1.01 * step >= horizon && horizon - s->time <= s->longest, stiff;
    if (last) step = horizon - s->time;
    else if (!(s->time + 0.1 * step > s->time)) return motes_fault(worker, STEP_TOO_SMALL, s->time);
    if (run_stages(s, step)) return 1;
    double error = measure(s, step, &stiff);
    if (!(error <= 1)) {
      s->step = step * (error < INF ? motes_max(0.2, step_factor(error)) : 0.2);
      growth = 1;
      continue;
    }
    stiff_steps += stiff;
    accept_step(s, step, last ? horizon : s->time + step, end);
    double proposed = step * motes_min(growth, step_factor(error));
    s->step = last ? motes_max(s->step, proposed) : proposed;
    growth = 10;
  }
  if (s->time == end) copy(worker->tile.state, s->state, s->n);
  else dense_value(worker->tile.state, s->entry, s->n, end);
  return 0;
}

int motes_integrate(Worker *worker) {
  const i64 n = motes_model.n_integrated;
  double *space = worker->solver_space;
  Solver solver = {worker, n, .state = space, .before = space + n, .slopes = space + 2 * n,
                   .entry = space + 9 * n + 1};
  for (i64 segment = 0; segment < worker->job->n_segments; segment++) {
    if (motes_enter_segment(worker, segment)) return 1;
    const double *row = worker->tile.segment;
    if ((segment == 0 || row[RESTART] != 0) && restart(&solver, row[START])) return 1;
    if (advance(&solver, row[END], row[HORIZON])) return 1;
    if (row[REPORT] < 0) continue;
    if (motes_run_report(worker)) return 1;
    motes_write_report(worker);
  }
  return 0;
}
