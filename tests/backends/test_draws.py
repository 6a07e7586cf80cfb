"""Every backend's primitive draws, against SciPy's quantiles of the stated stream."""

import functools

import mpmath
import numpy as np
import pytest
import scipy
from scipy import special, stats

from motes.backend.streams import make_streams, next_words, to_uniform
from motes_numpy import draws as reference
from support import programs

SIZES = [0, 1, 2, 3, 7, 18, 19, 40, 41, 128, 1000, 4e5, 1e7, 3e9, 1e12, 1e15]
CHANCES = [0, 1e-300, 1e-15, 1e-9, 1e-4, 0.02, 0.3, 0.5, 0.5000001, 0.9, 1 - 1e-9, 1 - 2**-53, 1]
# Both sides of each mean at which a backend changes its method.
EDGES = np.outer([1, 9, 10, 12, 20, 30, 64, 1.6e7], [0.999, 1, 1.001]).ravel()
MEANS = [0, 1e-300, 1e-9, 0.01, 0.5, 3, *EDGES, 300, 1e4, 4e5, 1e9]


@functools.cache
def engine(backend, primitive):
    return programs.compiled(backend, programs.drawing_program(primitive))


def draw(backend, primitive, words, *args):
    return programs.draw_with(engine(backend, primitive), words, *args)


def some_words(n, seed=1):
    return np.random.default_rng(seed).integers(0, 2**64, n, dtype=np.uint64)


def in_both_orders(*columns):
    """Neighbouring particles share a vector: let them be first alike, and then unlike."""
    shuffled = np.random.default_rng(2).permutation(len(columns[0]))
    return [np.concatenate([column, column[shuffled]]) for column in columns]


def assert_quantiles(counts, words, law):
    """Each count is the least whose distribution function reaches its uniform."""
    u = to_uniform(words)
    from_below = (law.cdf(counts - 1) < u) & (u <= law.cdf(counts))
    from_above = (law.sf(counts) <= 1 - u) & (1 - u < law.sf(counts - 1))
    wrong = ~np.where(u < 0.5, from_below, from_above) | (counts != np.floor(counts))
    assert not wrong.any(), [column[wrong][:5] for column in (counts, u, *law.args)]


def test_each_draw_takes_the_next_word_of_its_particles_stream(backend):
    streams = make_streams(7, 37)
    work = programs.job(np.zeros((1, 37)), streams=streams, n_steps=3)
    assert engine(backend, "uniform").bind(work)() is None
    words = [next_words(streams) for _ in range(3)]
    np.testing.assert_array_equal(work.state[0], ((words[2] >> 12) + 0.5) / 2**52)
    np.testing.assert_array_equal(work.streams, streams)


def test_normal_draws_are_quantiles_out_to_the_last_uniform(backend):
    tail = 2.0 ** -np.linspace(1, 53, 2000)
    words = np.concatenate([some_words(20_000), *map(programs.words_near, (tail, 1 - tail))])
    expected = special.ndtri(to_uniform(words))
    np.testing.assert_allclose(draw(backend, "normal", words), expected, rtol=1e-14)


def test_binomial_draws_are_quantiles_for_any_size_and_chance(backend):
    # Past this variance SciPy's own functions lack the digits: see the test of huge counts.
    most = 1e12 if np.lib.NumpyVersion(scipy.__version__) >= "1.17.0" else 1e9
    grid = [(n, p) for n in SIZES for p in CHANCES if n * p * (1 - p) < most]
    n, p = in_both_orders(*np.repeat(grid, 16, axis=0).T)
    words = some_words(len(n))
    assert_quantiles(draw(backend, "binomial", words, n, p), words, stats.binom(n, p))


def test_binomial_draws_equal_scipys_on_both_sides_of_each_change_of_method(backend):
    grid = [(np.ceil(m / p), m / np.ceil(m / p)) for m in EDGES for p in (1e-5, 0.1, 0.5)]
    n, p = in_both_orders(*np.repeat([*grid, *((n, 1 - p) for n, p in grid)], 64, axis=0).T)
    words = some_words(len(n))
    expected = stats.binom.ppf(to_uniform(words), n, p)
    np.testing.assert_array_equal(draw(backend, "binomial", words, n, p), expected)


def test_poisson_draws_are_quantiles_for_any_mean(backend):
    (mean,) = in_both_orders(np.repeat(MEANS, 200))
    words = some_words(len(mean))
    assert_quantiles(draw(backend, "poisson", words, mean), words, stats.poisson(mean))


@pytest.mark.parametrize("primitive", ["binomial", "poisson"])
def test_close_calls_fall_on_the_right_side(backend, primitive):
    rng = np.random.default_rng(3)
    mean, p = in_both_orders(np.sort(10 ** rng.uniform(-3, 5, 8000)), rng.random(8000))
    args = (np.ceil(mean / p), p) if primitive == "binomial" else (mean,)
    law = (stats.binom if primitive == "binomial" else stats.poisson)(*args)
    step = law.cdf(law.ppf(rng.random(len(mean))))
    nudge = rng.choice([-1, 1], len(mean)) * 10 ** rng.uniform(-9, -4, len(mean))
    words = programs.words_near(step + nudge * np.minimum(step, 1 - step))
    assert_quantiles(draw(backend, primitive, words, *args), words, law)


def test_counts_are_quantiles_in_the_far_tails(backend):
    tail = 1.1 * 2.0 ** -np.arange(8.0, 55)
    words = np.tile(programs.words_near([*tail, *(1 - tail)]), 8)
    mean = np.repeat([1e-12, 0.2, 5, 15, 40, 70, 900, 5e4], 2 * len(tail))
    assert_quantiles(draw(backend, "poisson", words, mean), words, stats.poisson(mean))
    for p in (0.001, 0.45, 0.97):
        n = np.ceil(mean / p)
        assert_quantiles(draw(backend, "binomial", words, n, p), words, stats.binom(n, p))


def huge_quantiles(words, size, p, skew):
    """By Cornish and Fisher's expansion, in 40 digits; it omits under 1e-6 of a count."""
    with mpmath.workdps(40):
        mean, p = mpmath.mpf(size) * p, mpmath.mpf(p if skew else 0)
        s, pq = mpmath.sqrt(mean * (1 - p)), p * (1 - p)
        normals = (mpmath.sqrt(2) * mpmath.erfinv(2 * mpmath.mpf(u) - 1) for u in to_uniform(words))
        terms = (
            (s * w, (2 + 2 * p + (1 - 2 * p) * w**2) / 6, w * (14 * pq - 2 - (1 + 2 * pq) * w**2))
            for w in normals
        )
        return [int(mean + first + second + third / (72 * s)) for first, second, third in terms]


HUGE_WORDS = np.concatenate([some_words(150), programs.words_near([1e-12, 1 - 1e-6, 1 - 1e-12])])


@pytest.mark.parametrize("p", [0.02, 0.3, 0.5, 0.9])
def test_huge_binomial_draws_are_quantiles(backend, p):
    drawn = draw(backend, "binomial", HUGE_WORDS, 1e15, p)
    np.testing.assert_array_equal(drawn, huge_quantiles(HUGE_WORDS, 1e15, p, skew=True))


@pytest.mark.parametrize("mean", [1e7, 1e12, 4e15])
def test_huge_poisson_draws_are_quantiles(backend, mean):
    drawn = draw(backend, "poisson", HUGE_WORDS, mean)
    np.testing.assert_array_equal(drawn, huge_quantiles(HUGE_WORDS, mean, 1, skew=False))


def test_one_trial_at_a_half_is_a_fair_coin(backend):
    words = np.concatenate([some_words(1000), np.array([2**63 - 1, 2**63], dtype=np.uint64)])
    np.testing.assert_array_equal(draw(backend, "binomial", words, 1, 0.5), words >> 63)


@pytest.mark.parametrize("shape", [0.05, 0.9, 1, 2.5, 400, 1e14])
def test_gamma_draws_follow_their_distribution_and_the_reference(backend, shape):
    words = some_words(40_000)
    drawn = draw(backend, "gamma", words, shape)
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 0.01
    with np.errstate(all="ignore"):
        expected = reference.gamma(words, np.full(len(words), shape))
    np.testing.assert_allclose(drawn, expected, rtol=1e-11)


def test_a_gamma_of_no_shape_is_zero(backend):
    assert not draw(backend, "gamma", some_words(20), 0).any()


@pytest.mark.parametrize("urn", [(1e9, 1e9, 1e6), (7, 12, 5), (40, 3, 41), (2, 1e6, 5e5)])
def test_hypergeometric_draws_have_the_right_moments(backend, urn):
    m, n, k = urn
    drawn = draw(backend, "hypergeometric", some_words(4000), m, n, k)
    mean = k * m / (m + n)
    variance = mean * n / (m + n) * (m + n - k) / (m + n - 1)
    assert abs(drawn.mean() - mean) < 4 * np.sqrt(variance / 4000)
    assert drawn.var() == pytest.approx(variance, rel=0.15)


def test_hypergeometric_draws_equal_the_reference_at_the_edges_too(backend):
    counts = (0, 1, 2, 29, 30, 1000, 1e9)
    urns = [(m, n, (m + n) * f // 1) for m in counts for n in counts for f in (0, 0.3, 0.8, 1)]
    m, n, k = np.repeat(urns, 5, axis=0).T
    words = some_words(len(m))
    with np.errstate(all="ignore"):
        expected = reference.hypergeometric(words, m, n, k)
    np.testing.assert_array_equal(draw(backend, "hypergeometric", words, m, n, k), expected)


@pytest.mark.parametrize("primitive", list(programs.ARITY))
def test_a_lone_particle_draws_as_it_would_among_others(backend, primitive):
    words, sizes = some_words(40), np.round(np.geomspace(1, 1e6, 40))
    args = [sizes, np.linspace(0, 1, 40)] if primitive == "binomial" else [sizes] * 3
    args = args[: programs.ARITY[primitive]]
    alone = [draw(backend, primitive, words[i : i + 1], *(a[i] for a in args)) for i in range(40)]
    np.testing.assert_array_equal(np.ravel(alone), draw(backend, primitive, words, *args))
