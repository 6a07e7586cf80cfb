"""Paths and simulated data, against the Kalman smoother and closed forms."""

import numpy as np
import pytest

import motes
from support.kalman import kalman
from support.results import AUTOREGRESSION, SERIES, Y, assert_moments, autoregression, fit_of

N = 600


def smoothed(drift):
    run = kalman(Y, transition=0.8, drift=drift, noise=0.25, error=0.49, mean=0, covariance=1)
    return run.smoothed.mean[:, 0], run.smoothed.sd[:, 0] ** 2


@pytest.fixture(scope="module")
def fit():
    return fit_of(autoregression(), {"drift": np.repeat([0.1, 0.7], N // 2)})


def test_each_draws_path_follows_the_kalman_smoother_at_that_draws_parameters(fit):
    paths = fit.trajectories(n_draws=None)
    assert paths["x"].dims == ("draw", "time")
    np.testing.assert_array_equal(paths["time"], SERIES["time"])
    np.testing.assert_array_equal(paths["drift"], fit.posterior["drift"][0])
    for drift in (0.1, 0.7):
        assert_moments(paths["x"].values[paths["drift"] == drift], *smoothed(drift))


def test_predictive_data_add_the_noise_of_observation_to_the_paths(fit):
    data = fit.posterior_predictive(n_draws=None, variables=["y", "x"])
    assert_moments((data["y"] - data["x"]).values, 0, 0.49)
    mean, variance = smoothed(0.7)
    assert_moments(data["y"].values[data["drift"] == 0.7], mean, variance + 0.49)


def test_predictive_data_made_afresh_have_not_seen_the_real_data(fit):
    data = fit.posterior_predictive(afresh=True, n_draws=2000)
    decay = 0.8 ** SERIES["time"]
    variance = decay**2 + 0.25 * (1 - decay**2) / 0.36 + 0.49
    assert_moments(data["y"].values[data["drift"] == 0.7], 0.7 * (1 - decay) / 0.2, variance)


def test_the_prior_predictive_is_the_same_before_and_after_a_fit(fit):
    before = motes.prior_predictive(fit.likelihood, prior="drift ~ Normal(0, 1)", n_draws=N, seed=1)
    decay = 0.8 ** SERIES["time"]
    variance = decay**2 + 0.25 * (1 - decay**2) / 0.36 + 0.49 + ((1 - decay) / 0.2) ** 2
    assert_moments(before["y"].values, 0, variance)
    assert before.identical(fit.prior_predictive(n_draws=N))


SURVEY = """
initial(p[, ]) <- 0.1 * i + 0.01 * j
update(p[, ]) <- p[i, j]
scale <- parameter()
tests <- data()
positive <- data()
positive[, ] ~ Binomial(tests, scale * p[i, j])
dim(p, positive) <- c(2, 3)
"""


def test_simulated_data_have_the_shape_of_the_data_and_read_the_tests_done(backend):
    data = {"time": [1, 2, 4], "tests": [10, 10**7, 0], "positive": np.zeros((3, 2, 3))}
    data["positive"][1] = np.nan
    likelihood = motes.likelihood(motes.parse(SURVEY), data, backend=backend)
    fit = fit_of(likelihood, {"scale": [0.5, 1.0]}, prior="scale ~ Uniform(0, 1)")
    shares = 0.1 * np.array([[1], [2]]) + 0.01 * np.array([1, 2, 3])
    for made in (fit.prior_predictive(n_draws=2), fit.posterior_predictive(n_draws=2)):
        assert made["positive"].shape == (2, 3, 2, 3)
        expected = made["scale"].values[:, None, None] * shares
        np.testing.assert_allclose(made["positive"][:, 1] / 1e7, expected, atol=1e-3)
        assert not made["positive"][:, 2].any()

    ahead = fit.forecast([5, 6], given={"tests": [0, 10**7]}, n_draws=2)
    assert not ahead["positive"][:, 0].any()
    np.testing.assert_allclose(ahead["positive"][1, 1] / 1e7, shares, atol=1e-3)


def test_a_deterministic_fit_still_predicts_noisy_data():
    fit = fit_of(autoregression(deterministic=True, n_particles=None), {"drift": [0.3]})
    data = fit.posterior_predictive(n_draws=N)
    assert_moments(data["y"].values, 0.3 * (1 - 0.8 ** SERIES["time"]) / 0.2, 0.49)


def test_groups_keep_their_own_parameters_and_times():
    data = {"east": {"time": [1, 3], "y": [9.0, 9.0]}, "west": {"time": [2], "y": [-9.0]}}
    likelihood = autoregression(data, deterministic=True, n_particles=None)
    draws = {"drift": [[1, -1], [2, -2]]}
    paths = fit_of(likelihood, draws, per_group=["drift"]).trajectories(n_draws=None)
    assert paths["x"].dims == ("group", "draw", "time")
    np.testing.assert_allclose(paths["x"].sel(group="east", draw=1), [2, np.nan, 4.88])
    np.testing.assert_allclose(paths["x"].sel(group="west", draw=0), [np.nan, -1.8, np.nan])
    np.testing.assert_array_equal(paths["drift"].sel(group="west"), [-1, -2])


def test_prior_draws_at_which_the_model_fails_are_left_out_and_counted():
    model = motes.parse(AUTOREGRESSION.replace("a * x + drift, 0.5", "a * x, drift"))
    likelihood = motes.likelihood(model, SERIES)
    with pytest.warns(motes.MotesWarning, match=r"failed at \d+ of 40 draws"):
        data = motes.prior_predictive(likelihood, prior="drift ~ Normal(1, 1)", n_draws=40, seed=1)
    assert 20 < data.sizes["draw"] < 40
    assert (data["drift"] > 0).all()


def test_draws_at_which_the_data_are_impossible_are_left_out_and_counted():
    model = motes.parse(AUTOREGRESSION.replace("Normal(x, 0.7)", "Uniform(0, drift)"))
    likelihood = motes.likelihood(model, SERIES, n_particles=10)
    with pytest.warns(motes.MotesWarning, match="1 of 2 draws"):
        paths = fit_of(likelihood, {"drift": [1, 3]}).trajectories(n_draws=None)
    assert list(paths["drift"]) == [3]
    with pytest.raises(motes.FitError, match="at any draw"):
        fit_of(likelihood, {"drift": [1]}).trajectories(n_draws=1)


def test_a_prior_that_is_only_a_density_cannot_be_simulated():
    with pytest.raises(motes.FitError, match="cannot be drawn from"):
        motes.prior_predictive(autoregression(), prior=lambda _: 0.0, bounds={"a": (0, 1)})
