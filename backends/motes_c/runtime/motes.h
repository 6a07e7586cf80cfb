/* The header for a system written by hand in C, which motes.load_c compiles.
 *
 * Name the variables with the macros, and write the functions that the model has: `initial`, and
 * `update` or `deriv`, at least. Each function works on one particle. */
#pragma once
#include <math.h>

typedef struct State State;
typedef struct Parameters Parameters;
typedef struct Observation Observation;
typedef struct Random Random;

/* Each lists the doubles in one of the structs above: MOTES_STATES(S, I, by_age[16][2]). */
#define MOTES_STATES(...) MOTES_FIELDS(State, states, __VA_ARGS__)
#define MOTES_PARAMETERS(...) MOTES_FIELDS(Parameters, parameters, __VA_ARGS__)
#define MOTES_STREAMS(...) MOTES_FIELDS(Observation, streams, __VA_ARGS__)

/* MOTES_DEFAULTS(.beta = 0.2, .gamma = 0.1). A parameter with no default must be given. */
#define MOTES_DEFAULTS(...) MOTES_VALUES(Parameters, defaults, __VA_ARGS__)

/* The time between resets of each accumulator: MOTES_ZERO_EVERY(.weekly = 7, .new = MOTES_DATA). */
#define MOTES_ZERO_EVERY(...) MOTES_VALUES(State, zero_every, __VA_ARGS__)
#define MOTES_DATA INFINITY

#pragma GCC visibility push(default)

/* `x` starts as zeros, and so do `rates` and the `y` of `observe`. */
void initial(State *x, const Parameters *p, double time, Random *rng);
/* Moves `x` from `time` to `time + dt`. */
void update(State *x, const Parameters *p, double time, double dt, Random *rng);
void deriv(State *rates, const State *x, const Parameters *p, double time);
/* A missing value is NaN. If all are missing, this is not called. */
double log_density(const Observation *y, const State *x, const Parameters *p, double time);
void observe(Observation *y, const State *x, const Parameters *p, double time, Random *rng);
double log_transition(const State *after, const State *before, const Parameters *p, double time,
                      double dt);

#pragma GCC visibility pop

/* In a deterministic run each draw is its mean. Arguments out of range end the run with an error. */
double draw_uniform(Random *rng, double min, double max);
double draw_normal(Random *rng, double mean, double sd);
double draw_binomial(Random *rng, double size, double prob);
double draw_poisson(Random *rng, double mean);
double draw_gamma(Random *rng, double shape, double scale);
double draw_hypergeometric(Random *rng, double m, double n, double k);

/* How motes reads the lists. */
#define MOTES_SHOWN __attribute__((visibility("default")))
#define MOTES_FIELDS(type, what, ...) \
  struct type { double __VA_ARGS__; }; \
  MOTES_SHOWN const char *motes_##what = #__VA_ARGS__
#define MOTES_VALUES(type, what, ...) \
  MOTES_SHOWN const type motes_##what##_values = {__VA_ARGS__}; \
  MOTES_SHOWN const char *motes_##what = #__VA_ARGS__
