/* A job as C sees it: the fields of motes.backend.Job. Python reads this file too, through cffi,
 * so it holds only declarations. */

typedef struct {
  int64_t site, particle, segment, n_values;
  double clock, values[4];
} Failure;

typedef struct {
  double *shared, *state, *segments, *data, *out;
  uint64_t *streams;
  int64_t *cells, *stop;
  int64_t n_particles, n_state, n_segments, n_columns, n_data, n_cells;
  int64_t report, setup, initial;

  int64_t max_threads;
  double step_cost, report_cost; /* rough nanoseconds for a particle; 0 to use every thread */
  int64_t home_process;          /* the process that this one may have been forked from */
  double patience;               /* seconds that a filter's threads may lose against one alone */
  double time_saved, alone_until; /* the runtime's own, kept from one run of the job to the next */

  double threshold, *log_weights, *terms, *ess; /* no filter if log_weights is null */
  uint64_t *resampling_stream;
  int64_t *n_invalid;

  Failure failure;
} Job;

enum { FINISHED, FAILED, OUT_OF_MEMORY };

int motes_run(Job *job);
