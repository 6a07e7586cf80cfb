/* Binomial and Poisson draws: the exact quantile, at nearly the price of a rough one.
 *
 * Each count is first worked out in single precision, with a bound on the error. Where the bound
 * leaves one whole number, that is the draw. The other lanes, about one in a thousand, go to
 * quantiles.c. So nothing here need be exact, or alike on all processors, and this file alone may
 * fuse multiplication with addition. A Poisson count is a binomial one with p = 0. */
#include "random.h"
#include "singles.h"

#define MAX_SINGLES (MAX_WIDTH / SINGLE_LANES)
/* Vectors go side by side, so that their long chains overlap: four if the tile is full, or else
 * those of one bundle. */
#define MOST_ABREAST 4
#define PER_BUNDLE (BUNDLE / SINGLE_LANES)
#define ABREAST UNROLLED for (int j = 0; j < abreast; j++)

/* The search suits small means, and the expansion large ones. Between these two, either will do,
 * so that a tile seldom needs both. */
#define EXPAND_FROM 9.0f
#define SEARCH_UP_TO 20.0f
#define SEARCH_STEPS 64

/* The draws of a tile, with every p at most 1/2, and padded to a whole bundle. */
typedef struct {
  word bits[MAX_VECTORS];
  real mean[MAX_VECTORS], p[MAX_VECTORS];
} Draws;

/* The same in single precision, and what comes of them. */
typedef struct {
  ints top[MAX_SINGLES], doubtful[MAX_SINGLES];
  single mean[MAX_SINGLES], p[MAX_SINGLES], w[MAX_SINGLES];
} Guesses;

#define FOUR_INVERSES(k) 1.0f / (k), 1.0f / (k + 1), 1.0f / (k + 2), 1.0f / (k + 3)
#define SIXTEEN_INVERSES(k) \
  FOUR_INVERSES(k), FOUR_INVERSES(k + 4), FOUR_INVERSES(k + 8), FOUR_INVERSES(k + 12)
static const float INVERSES[SEARCH_STEPS] = {SIXTEEN_INVERSES(1), SIXTEEN_INVERSES(17),
                                             SIXTEEN_INVERSES(33), SIXTEEN_INVERSES(49)};

/* Takes the masses at 0, 1, 2... from u until nothing is left, in the chosen lanes.
 *
 * u starts one margin too high, so a close call shows as a remainder between 0 and two margins.
 * Read as unsigned numbers, negative floats are huge, so `least` finds the last such remainder. */
INLINE void search(Guesses *g, int at, const ints *chosen, ints *count, const int has_p,
                   const int abreast) {
  static const float log2_q_over_p[] = {-1.442695f,  -0.72133857f, -0.48136997f,
                                        -0.35124654f, -0.3813416f,  0.2605835f,
                                        -1.7352242f,  2.3478994f,   -2.02925f};
  single rise[MOST_ABREAST], odds[MOST_ABREAST], margin[MOST_ABREAST];
  single mass[MOST_ABREAST], left[MOST_ABREAST];
  naturals closest[MOST_ABREAST];
  ints over[MOST_ABREAST];
  ABREAST {
    single mean = keep_single(chosen[j], g->mean[at + j]), p = has_p ? g->p[at + j] : (single){0};
    single inverse_q = 1 / (1 - p);
    margin[j] = 1.5e-6f * mean + 1.5e-6f;
    single u = to_single(g->top[at + j]) * 0x1p-31f + margin[j];
    ints too_high = u + margin[j] > 1;
    g->doubtful[at + j] |= too_high & chosen[j] & (mean > 0);
    rise[j] = (mean + p) * inverse_q;
    odds[j] = p * inverse_q;
    mass[j] = single_exp2(has_p ? mean * SERIES(p, log2_q_over_p) : mean * -1.442695f);
    left[j] = keep_single(~too_high, u) - mass[j];
    closest[j] = (naturals)left[j];
    over[j] = (ints)left[j] >> 31;
  }
  int k = 0;
  for (;; k += 4) {
    ints finished = ~(ints){0};
    ABREAST finished &= (ints)left[j];
    if (!any_negative(~finished) || k == SEARCH_STEPS) break;
    /* A finished lane would shrink on into subnormal numbers, which some processors are slow on. */
    ABREAST mass[j] = keep_single(~((ints)left[j] >> 31), mass[j]);
    UNROLLED for (int i = 0; i < 4; i++) ABREAST {
      mass[j] *= has_p ? rise[j] * INVERSES[k + i] - odds[j] : rise[j] * INVERSES[k + i];
      left[j] -= mass[j];
      closest[j] = least(closest[j], (naturals)left[j]);
      over[j] += (ints)left[j] >> 31;
    }
  }
  ABREAST {
    count[j] = over[j] + (k + 1);
    single last = (single)closest[j];
    g->doubtful[at + j] |= ((last >= 0) & (last < 2 * margin[j])) | (left[j] >= 0);
  }
}

/* The normal quantile, right to 2e-6 (1 + w^2 / 2)^2 where |w| < 3.5, and past 3.5 elsewhere. */
INLINE single rough_normal(ints top) {
  static const float c[] = {1.2533131f,      -0.2274531f,     0.0077863326f,
                            0.001028622f,    -8.275941e-05f,  -2.3506514e-05f,
                            -1.9548106e-06f, -7.57755e-08f,   -1.1511558e-09f};
  single below = to_single(top) * 0x1p-30f, above = to_single(top ^ 0x7fffffff) * 0x1p-30f;
  single t = single_log2(below * above);
  t = (single)least((naturals)t, (naturals)(-10.3f - (single){0}));
  return to_single(top - 0x40000000) * 0x1p-30f * SERIES(t, c);
}

/* The normal expansion of Giles and Beentjes. Gives the count less the whole part of its mean. */
INLINE ints expand(const Guesses *g, int at, single fraction, ints *doubtful, const int has_p) {
  single p = has_p ? g->p[at] : (single){0}, w = g->w[at], z = w * w;
  single pq = p - p * p, skew = 1 - 2 * p;
  single variance = g->mean[at] - g->mean[at] * p + 1e-9f, inverse = 1 / single_sqrt(variance);
  single s = variance * inverse;
  single first = skew * (z * (1.0f / 6)) + (p * (1.0f / 3) + 1.0f / 3);
  single second = w * ((pq * (14.0f / 72) - 2.0f / 72) - (pq * (2.0f / 72) + 1.0f / 72) * z);
  single third = skew * (2 + pq) * ((z * (3.0f / 1620) + 7.0f / 1620) * z - 16.0f / 1620);
  single rest = s * w + ((third * inverse + second) * inverse + (first + fraction));
  single growth = 1 + 0.5f * z;
  single error = (0.036f * inverse * inverse * inverse + 2.5e-6f * s) * (growth * growth);
  single whole = single_floor(rest + error);
  *doubtful = (rest - error < whole) | (z > 12.25f);
  return __builtin_convertvector(whole, ints);
}

INLINE void expand_all(const Draws *d, Guesses *g, int at, real *out, const int has_p) {
  real low = lanes_floor(d->mean[2 * at]), high = lanes_floor(d->mean[2 * at + 1]);
  single fraction = narrow(d->mean[2 * at] - low, d->mean[2 * at + 1] - high);
  ints rest = expand(g, at, fraction, &g->doubtful[at], has_p);
  out[2 * at] = low + widen(rest, 0);
  out[2 * at + 1] = high + widen(rest, 1);
}

static __attribute__((noinline)) void settle(const Draws *d, const Guesses *g, int n_particles,
                                             real *out, const real *size) {
  for (int at = 0; at * SINGLE_LANES < n_particles; at++) {
    if (!any_negative(g->doubtful[at])) continue;
    EACH_SINGLE {
      int v = 2 * at + lane / LANES, i = lane % LANES;
      if (!g->doubtful[at][lane] || v * LANES >= n_particles) continue;
      double u = to_uniform(d->bits[v])[i];
      out[v][i] = size ? motes_binomial_quantile(u, size[v][i], d->p[v][i])
                       : motes_poisson_quantile(u, d->mean[v][i]);
    }
  }
}

INLINE void guess(const Draws *d, Guesses *g, int n_singles, real *restrict out, const int has_p,
                  const int abreast) {
  ints small = {0}, large = {0};
  for (int at = 0; at < n_singles; at++) {
    g->top[at] = top_bits(d->bits[2 * at], d->bits[2 * at + 1]);
    g->mean[at] = narrow(d->mean[2 * at], d->mean[2 * at + 1]);
    if (has_p) g->p[at] = narrow(d->p[2 * at], d->p[2 * at + 1]);
    g->doubtful[at] = (ints){0};
    small |= (ints)(g->mean[at] - EXPAND_FROM);
    large |= (ints)(SEARCH_UP_TO - g->mean[at]);
  }
  const int search_all = !any_negative(large) && any_negative(small);
  if (!search_all) {
    for (int at = 0; at < n_singles; at += abreast)
      ABREAST g->w[at + j] = rough_normal(g->top[at + j]);
    for (int at = 0; at < n_singles; at += abreast) ABREAST expand_all(d, g, at + j, out, has_p);
  }
  if (any_negative(small)) for (int at = 0; at < n_singles; at += abreast) {
    ints chosen[MOST_ABREAST], count[MOST_ABREAST];
    ABREAST {
      chosen[j] = g->mean[at + j] < (search_all ? 2 * SEARCH_UP_TO : EXPAND_FROM);
      g->doubtful[at + j] &= ~chosen[j];
    }
    search(g, at, chosen, count, has_p, abreast);
    real *to = out + 2 * at;
    if (search_all) ABREAST for (int h = 0; h < 2; h++) to[2 * j + h] = widen(count[j], h);
    else ABREAST for (int h = 0; h < 2; h++)
      to[2 * j + h] = choose(widen(chosen[j], h) < 0, widen(count[j], h), to[2 * j + h]);
  }
}

/* `size` is null for Poisson draws. */
INLINE void draw(Draws *d, int n, real *restrict out, const real *size, const int has_p) {
  int padded = (n + BUNDLE / LANES - 1) & -(BUNDLE / LANES), n_singles = padded / 2;
  for (int v = n; v < padded; v++) {
    d->bits[v] = d->bits[0];
    d->mean[v] = d->mean[0];
    if (has_p) d->p[v] = d->p[0];
  }
  Guesses g;
  if (PER_BUNDLE < MOST_ABREAST && n_singles % MOST_ABREAST)
    guess(d, &g, n_singles, out, has_p, PER_BUNDLE);
  else guess(d, &g, n_singles, out, has_p, MOST_ABREAST);
  ints doubtful = {0};
  for (int at = 0; at < n_singles; at++) doubtful |= g.doubtful[at];
  if (RARELY(any_negative(doubtful))) settle(d, &g, n * LANES, out, size);
}

/* 1 - u, less 2^-49: negative where u is so near 1 that rounding would decide. */
INLINE real upper_tail(word bits) { return (2 - 0x1p-49) - from_one_to_two(bits); }

/* Most draws of a rare event need no more than the inequalities of Bonferroni: a count with mean m
 * exceeds 0 with a chance from m - m^2/2 to m, and exceeds 1 with a chance under m^2/2.
 *
 * Takes the words, and gives 1 if that settles every draw. Signs stand for comparisons. */
INLINE int draw_rare(Tile *tile, Draws *d, real *out, const real *u, const real *size,
                     const real *p) {
  const int n = tile->n_vectors;
  Streams *streams = tile->streams;
  mask busy = {0}, unsure = {0};
  real risk = {0};
  for (int v = 0; v < n; v++) {
    d->bits[v] = next_word(streams[v]);
    if (u) d->bits[v] = from_uniform(u[v]);
    d->mean[v] = size ? size[v] * p[v] : p[v];
    busy |= (mask)(upper_tail(d->bits[v]) - d->mean[v]);
    risk += d->mean[v] * d->mean[v];
  }
  if (!any(busy < 0)) {
    for (int v = 0; v < n; v++) out[v] = splat(0);
    return 1;
  }
  if (any(risk > 0.7 / LANES)) return 0;
  for (int v = 0; v < n; v++) {
    real tail = upper_tail(d->bits[v]), mean = d->mean[v], pairs = 0.5 * mean * mean + 0x1p-47;
    mask some = tail < mean;
    unsure |= some & ((mask)(tail - pairs) | (mask)(mean - pairs - tail));
    out[v] = keep(some, splat(1));
  }
  return !any(unsure < 0);
}

/* Where `u` is not null, it stands in for the words. */
void motes_qpois_row(Tile *tile, real *out, const real *u, const real *mean) {
  Draws d;
  if (!draw_rare(tile, &d, out, u, 0, mean)) draw(&d, tile->n_vectors, out, 0, 0);
}

void motes_qbinom_row(Tile *tile, real *out, const real *u, const real *size, const real *p) {
  const int n = tile->n_vectors;
  Draws d;
  if (size == 0) __builtin_unreachable();
  if (draw_rare(tile, &d, out, u, size, p)) return;
  real highest = {0};
  for (int v = 0; v < n; v++) highest = greater(highest, d.p[v] = p[v]);
  /* Where p is over 1/2, count the failures at 1 - u. */
  const int mirrored = any(highest > 0.5);
  if (mirrored) for (int v = 0; v < n; v++) {
    d.bits[v] ^= (word)(p[v] > 0.5);
    d.p[v] = lesser(p[v], 1 - p[v]);
    d.mean[v] = size[v] * d.p[v];
  }
  draw(&d, n, out, size, 1);
  if (mirrored) for (int v = 0; v < n; v++) out[v] = choose(p[v] > 0.5, size[v] - out[v], out[v]);
}
