"""Systems written by hand in C."""

import pickle

import numpy as np
import pytest
from scipy import stats

import motes

WALK = """
#include "motes.h"
#define N 2
MOTES_STATES(x, moves, drawn[N][3]);
MOTES_PARAMETERS(sd, gamma, start[N]);
MOTES_DEFAULTS(.gamma = 0.8, .start = {1, 2});
MOTES_ZERO_EVERY(.moves = 2);
MOTES_STREAMS(y);

static double log_normal(double z, double sd) {
  return -z * z / (2 * sd * sd) - log(sd * sqrt(2 * M_PI));
}

void initial(State *s, const Parameters *p, double time, Random *rng) { s->x = p->start[1]; }

void update(State *s, const Parameters *p, double time, double dt, Random *rng) {
  s->x = draw_normal(rng, p->gamma * s->x, p->sd);
  s->moves += dt;
  s->drawn[0][0] = draw_uniform(rng, 1, 3);
  s->drawn[0][1] = draw_binomial(rng, 50, 0.7);
  s->drawn[0][2] = draw_poisson(rng, 4);
  s->drawn[1][0] = draw_gamma(rng, 3, 2);
  s->drawn[1][1] = draw_hypergeometric(rng, 10, 30, 12);
  s->drawn[1][2] = draw_normal(rng, time, 2);
}

double log_density(const Observation *o, const State *s, const Parameters *p, double time) {
  return log_normal(o->y - s->x, 1);
}

void observe(Observation *o, const State *s, const Parameters *p, double time, Random *rng) {
  o->y = draw_normal(rng, s->x, 1);
}

double log_transition(const State *b, const State *a, const Parameters *p, double time, double dt) {
  return log_normal(b->x - p->gamma * a->x, p->sd);
}
"""
DECAY = """
#include "motes.h"
MOTES_STATES(x);
void initial(State *s, const Parameters *p, double time, Random *rng) { s->x = 3; }
void deriv(State *rates, const State *s, const Parameters *p, double time) { rates->x = -s->x; }
"""
LAWS = [
    stats.uniform(1, 2),
    stats.binom(50, 0.7),
    stats.poisson(4),
    stats.gamma(3, scale=2),
    stats.hypergeom(40, 10, 12),
    stats.norm(0, 2),
]


@pytest.fixture
def load(tmp_path):
    def load(text):
        (path := tmp_path / "my system.c").write_text(text)
        return motes.load_c(path, allow_native=True)

    return load


def test_each_draw_has_its_moments_or_in_a_deterministic_run_is_its_mean(load):
    drawn = motes.simulate(load(WALK), {"sd": 1}, [1], n_particles=20_000, seed=1)["drawn"].values
    means = motes.simulate(load(WALK), {"sd": 1}, [1], deterministic=True)["drawn"].values
    for sample, mean, law in zip(drawn.reshape(-1, 6).T, means.ravel(), LAWS, strict=True):
        assert abs(sample.mean() - law.mean()) < 4 * law.std() / np.sqrt(len(sample))
        assert sample.var() == pytest.approx(law.var(), rel=0.06)
        assert mean == pytest.approx(law.mean())


def test_the_filter_finds_the_gaussian_likelihood_also_after_pickling(load):
    times, y = np.arange(1, 5), np.array([1.0, 2.5, np.nan, -0.5])
    loadings = np.tril(0.8 ** np.subtract.outer(times, times))
    seen, covariance = ~np.isnan(y), 0.25 * loadings @ loadings.T + np.eye(4)
    exact = stats.multivariate_normal(2 * 0.8 ** times[seen], covariance[seen][:, seen])
    lik = motes.likelihood(load(WALK), {"time": times, "y": y}, n_particles=20_000, seed=1)
    copy = pickle.loads(pickle.dumps(lik))
    assert lik({"sd": 0.5}) == copy({"sd": 0.5}) == pytest.approx(exact.logpdf(y[seen]), abs=0.03)


def test_parameters_may_differ_by_particle_and_accumulators_reset(load):
    pars = {"sd": 0, "gamma": motes.PerParticle([1, 2]), "start": [0, 5]}
    sim = motes.simulate(load(WALK), pars, [1, 2, 3], n_particles=2, observe=True, seed=1)
    np.testing.assert_array_equal(sim["x"], [[5, 5, 5], [10, 20, 40]])
    np.testing.assert_array_equal(sim["moves"], [[1, 2, 1]] * 2)
    assert 0 < np.abs(sim["y"] - sim["x"]).max() < 5


def test_a_transition_is_scored(load):
    before = {"x": np.full(2, 2.0), "moves": np.zeros(2), "drawn": np.zeros((2, 2, 3))}
    after, pars = before | {"x": np.array([1.0, 2.0])}, {"sd": 0.5, "gamma": 0.8, "start": [0, 0]}
    scores = load(WALK).log_transition(0, 1, before, after, pars)
    np.testing.assert_allclose(scores, stats.norm(1.6, 0.5).logpdf([1, 2]))


def test_rates_are_integrated(load):
    sim = motes.simulate(load(DECAY), {}, [1, 2])
    np.testing.assert_allclose(sim["x"][0], 3 * np.exp([-1, -2]), rtol=1e-5)


@pytest.mark.parametrize(
    ("pars", "error", "words"),
    [
        ({}, motes.ParameterError, "'sd'"),
        ({"sd": 1, "start": [1, 2, 3]}, motes.ParameterError, r"'start' must have shape \(2,\)"),
        ({"sd": -1}, motes.SimulationError, r"draw_normal\(\) was given 1.6, -1.*time 0"),
    ],
)
def test_bad_parameters_are_named(load, pars, error, words):
    with pytest.raises(error, match=words):
        motes.simulate(load(WALK), pars, [1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DECAY.replace("s->x = 3;", "s->z = 3;"), "my system.c:4"),
        (DECAY.replace("State *rates, ", ""), "deriv"),
        (DECAY.replace("void deriv", "void slope"), r"update\(\) or deriv\(\)"),
        (DECAY.replace("(x)", "(x, z[2 * 2])"), "plain number"),
        ("", "MOTES_STATES"),
    ],
)
def test_a_fault_in_the_file_is_named(load, text, words):
    with pytest.raises(motes.MotesError, match=words):
        load(text)


def test_c_runs_only_when_allowed_and_only_from_a_file_that_is_there(tmp_path):
    with pytest.raises(motes.ModelError, match="allow_native"):
        motes.load_c(tmp_path / "a.c")
    with pytest.raises(motes.ModelError, match="cannot be read"):
        motes.load_c(tmp_path / "a.c", allow_native=True)
