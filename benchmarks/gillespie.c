/* Gillespie's direct method for an SIR with waning immunity, as one would write it by hand.
 * It prints the events and the seconds that they took. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static uint64_t s[4] = {0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9, 0x94d049bb133111eb, 1};

static inline uint64_t rotate(uint64_t x, int bits) { return x << bits | x >> (64 - bits); }

static inline double uniform(void) { /* xoshiro256**, as in motes */
  uint64_t word = rotate(s[1] * 5, 7) * 9, t = s[1] << 17;
  s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3];
  s[2] ^= t, s[3] = rotate(s[3], 45);
  return ((word >> 12) + 0.5) * 0x1p-52;
}

int main(int argc, char **argv) {
  if (argc != 7) return 2;
  int n_particles = atoi(argv[1]);
  double end = atof(argv[2]), N = atof(argv[3]);
  double beta = atof(argv[4]), gamma = atof(argv[5]), omega = atof(argv[6]);
  long n_events = 0;
  struct timespec before, after;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &before);
  for (int particle = 0; particle < n_particles; particle++) {
    double S = N - 20, I = 20, R = 0, time = 0;
    for (;; n_events++) {
      double infection = beta * I / N * S, recovery = gamma * I, waning = omega * R;
      double total = infection + recovery + waning;
      time -= log(uniform()) / total;
      if (!(time < end)) break;
      double target = uniform() * total;
      if (target < infection) S--, I++;
      else if (target < infection + recovery) I--, R++;
      else R--, S++;
    }
  }
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &after);
  double seconds = after.tv_sec - before.tv_sec + 1e-9 * (after.tv_nsec - before.tv_nsec);
  printf("%ld %.9f\n", n_events, seconds);
}
