from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import motes
from support.kalman import kalman
from support.models import AUTOREGRESSION, AUTOREGRESSION_SYSTEM, SERIES, SIR

DATA = {"time": np.arange(1, 11), "y": SERIES}


class Autoregression(motes.NumpyModel):
    states, streams = ("x",), ("y",)
    defaults: ClassVar = {"a": 0.8}

    def initial(self, time, pars, rng, n):
        return {"x": rng.normal(size=n)}

    def update(self, time, dt, state, pars, rng):
        return {"x": rng.normal(pars["a"] * state["x"], 0.6)}

    def log_density(self, time, state, observation, pars):
        return stats.norm.logpdf(observation["y"], state["x"], 0.7)

    def observe(self, time, state, pars, rng):
        return {"y": rng.normal(state["x"], 0.7)}

    def log_transition(self, time, dt, before, after, pars):
        return stats.norm.logpdf(after["x"], pars["a"] * before["x"], 0.6)


class Decay(motes.NumpyModel):
    states, streams = ("x", "lost"), ("y",)
    defaults: ClassVar = {"rate": None}
    zero_every: ClassVar = {"lost": "data"}

    def initial(self, time, pars, rng, n):
        return {"x": np.tile([1.0, 2.0], (n, 1)), "lost": 0}

    def deriv(self, time, state, pars):
        return {"x": -pars["rate"] * state["x"], "lost": pars["rate"] * state["x"].sum(axis=1)}

    def log_density(self, time, state, observation, pars):
        return -observation["y"] * state["lost"]


def test_a_handwritten_filter_matches_the_kalman_filter():
    exact = kalman(SERIES, **AUTOREGRESSION_SYSTEM)
    run = motes.likelihood(Autoregression(), DATA, n_particles=20_000, seed=1).run({})
    assert run.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.08)
    assert_allclose(run.smoothed["x"], exact.smoothed.mean[:, 0], atol=0.04)


def test_a_handwritten_system_is_saved_and_goes_on_to_the_same_bits():
    pars = {"a": motes.PerParticle([0.1, 0.5, 0.9])}
    whole, first, second = (
        motes.system(Autoregression(), pars, n_particles=3, seed=1) for _ in "123"
    )
    first.run_to(2)
    second.set_state(first.get_state(), time=2)
    second.set_rng_state(first.get_rng_state())
    assert_array_equal(second.record([5])["x"], whole.record([5])["x"])
    assert second.observe()["y"].shape == (3,)


def test_a_handwritten_ode_has_accumulators_and_a_gradient():
    run = motes.simulate(Decay(), {"rate": 0.5}, [1, 3])
    assert_allclose(run["x"][0], np.outer(np.exp([-0.5, -1.5]), [1, 2]), rtol=1e-5)
    assert_allclose(run["lost"][0], -3 * np.diff(np.exp([0, -0.5, -1.5])), rtol=1e-5)
    lik = motes.likelihood(Decay(), {"time": [2], "y": [1]})
    assert lik.exact
    assert lik.gradient({"rate": 0.5})["rate"] == pytest.approx(-6 * np.exp(-1), rel=1e-6)


def test_a_slip_in_a_handwritten_model_is_named():
    class Slipping(Autoregression):
        def update(self, time, dt, state, pars, rng):
            return {"x": np.zeros(7)} if time else {"X": 0}

    with pytest.raises(motes.ModelError, match=r"(?s)Slipping.update\(\) must return.*mean 'x'"):
        motes.simulate(Slipping(), {}, [1])
    with pytest.raises(motes.ModelError, match=r"shape \(7,\), not \(1,\)"):
        motes.simulate(Slipping(), {}, [2], t0=1)
    with pytest.raises(motes.ModelError, match=r"Decay has no observe\(\)"):
        motes.simulate(Decay(), {"rate": 1}, [1], observe=True)


@pytest.mark.parametrize("model", [Autoregression(), motes.parse(AUTOREGRESSION)])
def test_each_part_works_alone_over_many_parameter_sets(model, backend):
    parts, a = (
        motes.Parts(model, n_particles=5000, seed=1, backend=backend),
        np.array([[0.2], [0.9]]),
    )
    pars, at_two = [{"a": 0.2}, {"a": 0.9}], {"x": 2}
    assert_allclose(parts.initial(pars)["x"].std(axis=1), 1, atol=0.04)
    after = parts.advance(at_two, pars, 4, 5)
    assert_allclose(after["x"].mean(axis=1), [0.4, 1.8], atol=0.04)
    assert_allclose(parts.observe(at_two, pars, 4)["y"].std(axis=1), 0.7, atol=0.03)
    assert_allclose(
        parts.log_density({"y": 1}, after, pars, 5), stats.norm.logpdf(1, after["x"], 0.7)
    )
    scores = parts.log_transition(at_two, after, pars, 4)
    assert_allclose(scores, stats.norm.logpdf(after["x"], 2 * a, 0.6))
    assert_allclose(parts.skeleton(at_two, pars, 4)["x"][:, :1], 2 * a)
    assert_allclose(parts.advance(at_two, pars, 0, 3, deterministic=True)["x"][:, :1], 2 * a**3)


def test_a_transition_density_is_found_through_sums_products_and_names(backend):
    text = """
    dim(n, deaths) <- 2
    deaths[] <- Binomial(n[i], 0.3)
    initial(n[]) <- 9; initial(x) <- 1; initial(age) <- 0
    update(n[]) <- n[i] - deaths[i]
    update(x) <- x * exp(0.1 - 0.5 * Normal(0, 1))
    update(age) <- age + dt
    """
    parts = motes.Parts(motes.parse(text), n_particles=2, backend=backend)
    before, after = {"n": [9, 5], "x": 2, "age": 0}, {"n": [6, 5], "x": 3, "age": [1, 2]}
    wanted = stats.binom.logpmf([3, 0], [9, 5], 0.3).sum()
    wanted += stats.lognorm.logpdf(3, 0.5, scale=2 * np.exp(0.1))
    assert_allclose(parts.log_transition(before, after, {}, 0), [wanted, -np.inf])


def test_a_shared_draw_has_no_transition_density():
    parts = motes.Parts(motes.parse(SIR))
    with pytest.raises(motes.ModelError, match="not a single draw"):
        parts.log_transition(parts.initial({}), parts.initial({}), {}, 0)


def test_the_skeleton_of_an_ode_is_its_rates(backend):
    model = motes.parse("initial(x) <- 1; r <- parameter(); deriv(x) <- r * x + time")
    parts = motes.Parts(model, n_particles=2, backend=backend)
    assert parts.skeleton({"x": 3}, {"r": motes.PerParticle([1, 2])}, 4)["x"].tolist() == [7, 10]
