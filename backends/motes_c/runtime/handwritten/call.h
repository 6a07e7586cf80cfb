/* One call of a handwritten function for every particle. Python reads this file too. */

enum { INITIAL, UPDATE, DERIV, LOG_DENSITY, OBSERVE, LOG_TRANSITION };

typedef struct {
  int role;
  void *function;
  int64_t n_particles;
  double *structs[3]; /* the function's leading arguments, for the first particle */
  int64_t strides[3]; /* the doubles from there to the next particle's */
  double time, dt, *scores;
  uint64_t *seed; /* null in a deterministic run */

  const char *refused; /* the first draw whose arguments were out of range, if any */
  int64_t particle, n_arguments;
  double arguments[3];
} Call;

void motes_call(Call *call);
