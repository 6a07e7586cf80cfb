/* Linked with a handwritten system: its draws, and the loop over its particles. */
#include <stdint.h>

#include "handwritten/call.h"
#include "model.h"
#include "motes.h"

const Model motes_model = {.width = 1}; /* of the runtime, only the draws are used */

struct Random {
  Call *call;
  Tile tile;
};

static double refuse(Random *rng, const char *name, int n, const double *arguments) {
  Call *call = rng->call;
  if (call->refused) return NOT_A_NUMBER;
  call->refused = name;
  call->n_arguments = n;
  for (int i = 0; i < n; i++) call->arguments[i] = arguments[i];
  return NOT_A_NUMBER;
}

#define DRAW(valid, mean, random, ...) \
  const double arguments[] = {__VA_ARGS__}; \
  if (!(valid)) return refuse(rng, __func__, sizeof arguments / 8, arguments); \
  Tile *tile = &rng->tile; \
  return rng->call->seed ? (random) : (mean)

static int within(double x, double high) { return x >= 0 && x <= high && x < INF; }

double draw_uniform(Random *rng, double min, double max) {
  DRAW(within(max - min, INF), (min + max) / 2, min + (max - min) * motes_uniform(tile), min, max);
}

double draw_normal(Random *rng, double mean, double sd) {
  DRAW(isfinite(mean) && within(sd, INF), mean, mean + sd * motes_normal(tile), mean, sd);
}

double draw_binomial(Random *rng, double size, double prob) {
  DRAW(within(size, 0x1p53) && within(prob, 1), size * prob,
       motes_binomial(tile, motes_round(size), prob), size, prob);
}

double draw_poisson(Random *rng, double mean) {
  DRAW(within(mean, 4e15), mean, motes_poisson(tile, mean), mean);
}

double draw_gamma(Random *rng, double shape, double scale) {
  DRAW(within(shape, 1e300) && within(scale, INF), shape * scale, motes_gamma(tile, shape) * scale,
       shape, scale);
}

double draw_hypergeometric(Random *rng, double m, double n, double k) {
  double whole_m = motes_round(m), whole_n = motes_round(n), total = whole_m + whole_n;
  DRAW(within(m, 0x1p52) && within(n, 0x1p52) && within(k, motes_max(m + n, total)),
       k > 0 ? k * m / (m + n) : 0,
       motes_hypergeometric(tile, whole_m, whole_n, motes_min(motes_round(k), total)), m, n, k);
}

#define AS(role) ((__typeof__(role) *)call->function)

__attribute__((visibility("default"))) void motes_call(Call *call) {
  Streams stream = {{0}};
  for (int i = 0; call->seed && i < 4; i++) stream[i] += call->seed[i];
  Random rng = {call, {.n_vectors = 1, .count = 1, .streams = &stream}};
  for (i64 i = 0; i < call->n_particles && !call->refused; i++) {
    void *a = call->structs[0] + i * call->strides[0], *b = call->structs[1] + i * call->strides[1];
    void *c = call->structs[2] + i * call->strides[2];
    call->particle = i;
    switch (call->role) {
      case INITIAL: AS(initial)(a, b, call->time, &rng); break;
      case UPDATE: AS(update)(a, b, call->time, call->dt, &rng); break;
      case DERIV: AS(deriv)(a, b, c, call->time); break;
      case LOG_DENSITY: call->scores[i] = AS(log_density)(a, b, c, call->time); break;
      case OBSERVE: AS(observe)(a, b, c, call->time, &rng); break;
      case LOG_TRANSITION: call->scores[i] = AS(log_transition)(a, b, c, call->time, call->dt);
    }
  }
}
