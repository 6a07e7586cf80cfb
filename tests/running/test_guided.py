"""The gaussian and guided filters, against the Kalman filter and a very large bootstrap filter."""

import dataclasses

import numpy as np
import pytest

import motes
from motes.testing import check_filter
from support.kalman import kalman

COUPLED = motes.parse("""
a <- parameter(0.7); q <- parameter(0.5); r <- parameter(0.2)
dim(x, y) <- 3
initial(x[]) <- Normal(1, 2)
update(x[1:2]) <- a * x[i] + 0.2 * x[i + 1] + Normal(0.1, q)
update(x[3]) <- a * x[3] + Normal(0.1, q)
y <- data()
y[] ~ Normal(x[i], r)
""")
Y = np.random.default_rng(1).normal(0.5, 0.8, (12, 3))
Y[3], Y[7, 1] = np.nan, np.nan
SERIES = {"time": np.arange(1, 13), "y": Y}


def exactly(a=0.7, q=0.5, r=0.2, y=Y):
    one = np.eye(3)
    transition = a * one + 0.2 * np.eye(3, k=1)
    moments = {"mean": np.ones(3), "covariance": 4 * one, "drift": 0.1}
    return kalman(y, transition=transition, noise=q * q * one, error=r * r * one, **moments)


def assert_same_mean(values, others):
    """Each is log-likelihoods, whose exponentials must have one mean."""
    top = max(np.max(values), np.max(others))
    a, b = np.exp(np.subtract(values, top)), np.exp(np.subtract(others, top))
    error = np.hypot(a.std() / len(a) ** 0.5, b.std() / len(b) ** 0.5)
    assert error < 0.05 * b.mean(), "too noisy to show a bias"
    assert abs(a.mean() - b.mean()) < 4 * error + 1e-9


@pytest.mark.parametrize("name", ["gaussian", "guided"])
def test_they_keep_the_contract(name):
    check_filter(name)


@pytest.mark.parametrize("name", ["gaussian", "guided"])
def test_on_a_linear_gaussian_model_they_are_the_kalman_filter(name, backend):
    likelihood = motes.likelihood(COUPLED, SERIES, filter=name, backend=backend, seed=1)
    for pars in ({"a": 0.7}, {"a": -0.3, "q": 1.5, "r": 0.01}):
        run, truth = likelihood.run(pars), exactly(**pars)
        np.testing.assert_allclose(likelihood(pars), truth.log_likelihood, atol=1e-7)
        np.testing.assert_allclose(run.terms, truth.terms, atol=1e-7)
        np.testing.assert_allclose(run.predicted["x"], truth.predicted.mean, atol=1e-7)
        np.testing.assert_allclose(run.filtered["x"], truth.filtered.mean, atol=1e-7)
    assert not likelihood.approximate and not run.notes


def test_guided_trajectories_are_draws_from_the_kalman_smoother():
    likelihood = motes.likelihood(COUPLED, SERIES, filter="guided", n_particles=2000, seed=1)
    paths, truth = likelihood.run({}, n_trajectories=2000).trajectories["x"], exactly().smoothed
    assert (np.abs(paths.mean("trajectory") - truth.mean) < 0.15 * truth.sd).all()
    np.testing.assert_allclose(paths.std("trajectory"), truth.sd, rtol=0.12)


def test_groups_add_up_and_a_run_goes_on_from_a_snapshot():
    data = motes.read_data({"one": SERIES, "other": {"time": SERIES["time"], "y": -Y}})
    likelihood = motes.likelihood(COUPLED, data, filter="guided", n_particles=2000, seed=1)
    each = exactly(a=0.5), exactly(y=-Y)
    pars = {"one": {"a": 0.5}, "other": {}}
    np.testing.assert_allclose(likelihood(pars), sum(one.log_likelihood for one in each))
    later = likelihood.run(pars, start=likelihood.run(pars, save_at=[6]).saved[6])
    np.testing.assert_allclose(later.terms, each[0].terms[6:] + each[1].terms[6:], atol=0.15)


SIR = """
beta <- parameter(0.9)
initial(S) <- 60; initial(I) <- 4; initial(new, zero_every = 1) <- 0
infections <- Binomial(S, 1 - exp(-beta * I / 64 * dt))
update(S) <- S - infections
update(I) <- I + infections - Binomial(I, 1 - exp(-0.3 * dt))
update(new) <- new + infections
y <- data(); y ~ Poisson(new + 0.1)
"""
COUNTS = {"time": range(1, 9), "y": [3, 6, 7, 11, np.nan, 6, 4, 1]}
OBSERVED = "\ny <- data(); y ~ Poisson(x + 0.5)"
LANGUAGE = {
    "small counts": SIR,
    "gamma noise": "initial(x) <- 0; update(x) <- Poisson(10 * GammaWhiteNoise(0.4))" + OBSERVED,
    "gamma of small shape": "initial(x) <- 0; update(x) <- Gamma(0.4, 0.1)" + OBSERVED,
    "gamma of varying shape": "initial(x) <- 3; update(x) <- Gamma(0.2 * x + 0.3, 0.3)" + OBSERVED,
    "multinomial": """
        dim(n) <- 3; n[] <- Multinomial(x + 12, c(0.3, 0.5, 0.2))
        initial(x) <- 3; update(x) <- n[1]"""
    + OBSERVED,
    "hypergeometric": "initial(x) <- 3; update(x) <- Hypergeometric(x + 8, 15, 10) + Poisson(1)"
    + OBSERVED,
    "branch": "initial(x) <- 3; update(x) <- if (x > 7) Binomial(x, 0.7) else Poisson(0.7 * x + 1)"
    + OBSERVED,
    "jump": "initial(x) <- 3; update(x) <- if (x > 7) Binomial(x, 0.7) else Poisson(x + 2)"
    + OBSERVED,
    "delay": "born <- Poisson(0.4 * x + 3); initial(x) <- 3; update(x) <- delay(born, 1, 3)"
    + OBSERVED,
    "draw in initial": "initial(x) <- Uniform(2, 9); update(x) <- x" + OBSERVED,
    "curved ridge": "initial(x) <- Poisson(Uniform(2, 9)); update(x) <- x" + OBSERVED,
    "draw in the comparison": """
        initial(x) <- 5; update(x) <- Poisson(0.3 * x + 3)
        y <- data(); y ~ Poisson(x + Exponential(0.5))""",
    "LogDensity": """
        initial(x) <- 4; update(x) <- Normal(x, 1.5)
        y <- data(); y ~ LogDensity(-2 * log1p((y - x)^2 / 6))""",
    "event": "initial(x) <- 3; update(x) <- Poisson(x + 2); at(6, x) <- floor(x / 3)" + OBSERVED,
    "flows": """
        initial(S) <- 60; initial(I) <- 4; initial(x, zero_every = 1) <- 0
        flow(S, I, count = x, noise = 0.2) <- 0.9 * I / 64; flow(I, NULL) <- 0.3"""
    + OBSERVED,
}


def runs(text, n_runs, **options):
    likelihood = motes.likelihood(motes.parse(text), COUNTS, dt=0.5, seed=1, **options)
    return likelihood.replicate({}, n_runs, warn=False).values


class Widened(motes.filters()["guided"]):
    """Its proposals are twice as wide, so that no weight is both rare and large."""

    def _steer(self, twin, mode):
        factors = dataclasses.replace(mode.factors, root=2 * mode.factors.root)
        super()._steer(twin, dataclasses.replace(mode, factors=factors))


def rare_weights(kind, reason):
    return pytest.param(kind, "guided", marks=pytest.mark.xfail(strict=True, reason=reason))


@pytest.mark.parametrize(
    ("kind", "guide"),
    [
        *((kind, "guided") for kind in LANGUAGE if kind not in ("curved ridge", "jump")),
        rare_weights("curved ridge", "it bends out of a normal guide, so a finite mean is 3% low"),
        rare_weights("jump", "the guide does not see across it, and the weights are too uneven"),
        ("curved ridge", Widened),
    ],
)
def test_the_guided_mean_is_that_of_a_very_large_bootstrap_filter(kind, guide):
    guided = runs(LANGUAGE[kind], 400, filter=guide, n_particles=256)
    assert_same_mean(guided, runs(LANGUAGE[kind], 12, n_particles=50_000))


class Misled(motes.filters()["guided"]):
    """It always steers by the path that suits quite other parameters."""

    def _mode(self, twin):
        return self.series.memory.get("mode") or super()._mode(twin)


@pytest.mark.parametrize("model", ["linear", "counts"])
def test_a_poor_guide_adds_noise_and_no_bias(model):
    if model == "linear":
        options, wrong = {"model": COUPLED, "data": SERIES}, {"a": 0.55, "q": 0.6, "r": 0.25}
        truth = [exactly().log_likelihood]
    else:
        options, wrong = {"model": motes.parse(SIR), "data": COUNTS, "dt": 0.5}, {"beta": 0.45}
        truth = runs(SIR, 12, n_particles=50_000)
    good, poor = (
        motes.likelihood(**options, filter=kind, n_particles=256, seed=1)
        .replace(near=wrong)
        .replicate({}, 800)
        .values
        for kind in ("guided", Misled)
    )
    assert poor.var() > 2 * good.var()
    assert_same_mean(poor, truth)


@pytest.mark.parametrize("kind", ["flows", "gamma of varying shape"])
def test_a_seed_repeats_it_on_every_backend_and_number_of_threads(kind, backend):
    options = {"filter": "guided", "n_particles": 200}
    one, two = (runs(LANGUAGE[kind], 2, backend=backend, n_threads=n, **options) for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    np.testing.assert_allclose(one, runs(LANGUAGE[kind], 2, backend="numpy", **options), atol=1e-7)


LARGE_SIR = motes.parse(SIR.replace("60", "6000").replace("<- 4", "<- 400").replace("64", "6400"))
LARGE_COUNTS = {"time": range(1, 7), "y": [390, 560, 740, 850, 840, 700]}


def test_the_gaussian_likelihood_is_near_the_true_one_has_its_gradient_and_says_what_it_is():
    gaussian = motes.likelihood(LARGE_SIR, LARGE_COUNTS, dt=0.5, filter="gaussian", seed=1)
    true = gaussian.replace(filter="bootstrap", n_particles=20_000).replicate({"beta": 0.9})
    assert abs(gaussian({"beta": 0.9}) - true.log_likelihood) < 0.1
    rise = gaussian({"beta": 0.9501}) - gaussian({"beta": 0.9499})
    np.testing.assert_allclose(gaussian.gradient({"beta": 0.95})["beta"], rise / 2e-4, rtol=1e-3)
    assert gaussian.exact and gaussian.approximate
    assert "approximate" in repr(gaussian) and "approximate" in gaussian.run({}).notes[0]


@pytest.mark.parametrize("name", ["gaussian", "guided"])
def test_they_follow_each_streams_window(name):
    text = """
    initial(total{}) <- 0; update(total) <- total + Normal(1, 0.5)
    y <- data(); y ~ Normal(total, 0.3)"""
    data = {"time": [2, 4, 8], "y": [2.5, 1.4, 2.2]}
    model = motes.parse(text.format(', zero_every = "data"'))
    found = motes.likelihood(model, data, filter=name, windows={"y": 2}, seed=1)({})
    variance = 2 * 0.5**2 + 0.3**2
    squares = np.square(np.subtract(data["y"], 2)).sum()
    np.testing.assert_allclose(found, -squares / 2 / variance - 1.5 * np.log(2 * np.pi * variance))


def test_impossible_data_give_minus_infinity_and_are_named():
    model = motes.parse(
        "initial(x) <- 9; update(x) <- Binomial(x, 0.9); y <- data(); y ~ Binomial(x, 0.5)"
    )
    likelihood = motes.likelihood(model, {"time": [1, 2], "y": [4, 12]}, filter="guided", seed=1)
    assert likelihood({}) == -np.inf and likelihood.run({}).failure.time == 2
