/* Random words, and what the files that make draws from them share. */
#pragma once
#include "model.h"

INLINE word rotate(word x, int bits) { return x << bits | x >> (64 - bits); }

/* xoshiro256**. Its products are written as shifts, which every vector unit has. */
INLINE word next_word(word *stream) {
  word a = stream[0], b = stream[1], c = stream[2] ^ a, d = stream[3] ^ b;
  word turned = rotate(b + (b << 2), 7);
  stream[0] = a ^ d;
  stream[1] = b ^ c;
  stream[2] = c ^ (b << 17);
  stream[3] = rotate(d, 45);
  return turned + (turned << 3);
}

INLINE real from_one_to_two(word bits) { return (real)(bits >> 12 | 0x3ff0000000000000); }

/* ((bits >> 12) + 1/2) / 2^52 */
INLINE real to_uniform(word bits) { return from_one_to_two(bits) - (1 - 0x1p-53); }

INLINE word from_uniform(real u) { return (word)(u + (1 - 0x1p-53)) << 12; }

/* The uniform from output number `position`, counting from 1, of each splitmix64 sequence. */
INLINE real side_uniform(word seed, u64 position) {
  word z = seed + position * 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return to_uniform(z ^ z >> 31);
}

/* The least count whose distribution function reaches u, for p up to 1/2. */
double motes_binomial_quantile(double u, double n, double p);
double motes_poisson_quantile(double u, double mean);

/* log(mean^x exp(-mean) / x!) for whole x, accurate however large they are. */
double motes_log_poisson_mass(double x, double mean);
