"""Forecasts and scenarios, against the Kalman filter and closed forms."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest

import motes
from support.kalman import kalman
from support.results import SERIES, Y, assert_moments, autoregression, fit_of

# A count that is reset by each report, and whose rate of growth is a parameter.
COUNTER = """
initial(total) <- 0
initial(new, zero_every = "data") <- 0
update(total) <- total + rate * dt
update(new) <- new + rate * dt
output(double) <- 2 * rate
rate <- parameter()
y <- data()
y ~ Normal(new, 1)
"""


def exact(drift, ahead=0):
    y = np.concatenate([Y, np.full(ahead, np.nan)])
    return kalman(y, transition=0.8, drift=drift, noise=0.25, error=0.49, mean=0, covariance=1)


def counter(data, draws=(1, 2), **options):
    return fit_of(motes.likelihood(motes.parse(COUNTER), data, dt=0.5, **options), {"rate": draws})


@pytest.fixture(scope="module")
def fit():
    return fit_of(autoregression(), {"drift": np.repeat([-0.1, 0.7], 400)})


def test_a_forecast_runs_each_draw_on_from_its_filtered_state(fit):
    forecast = fit.forecast([8, 9, 12], n_draws=None)
    for drift in (-0.1, 0.7):
        truth, own = exact(drift, 4).filtered, forecast.isel(draw=forecast["drift"].values == drift)
        mean, variance = truth.mean[[7, 8, 11], 0], truth.sd[[7, 8, 11], 0] ** 2
        assert_moments(own["x"].values, mean, variance)
        assert_moments(own["y"].values, mean, variance + 0.49)


@pytest.mark.parametrize("filter", ["gaussian", "guided"])
def test_a_forecast_starts_from_the_state_that_its_own_filter_finds(filter):
    likelihood = autoregression(filter=filter, n_particles=None)
    best = fit_of(likelihood, {"drift": [0.3]})
    forecast = best.forecast([8, 10], n_draws=400, parameter_uncertainty=False)
    truth = exact(0.3, 2)
    assert_moments(
        forecast["x"].values, truth.filtered.mean[[7, 9], 0], truth.filtered.sd[[7, 9], 0] ** 2
    )
    paths = best.trajectories(n_draws=100)["x"].values
    assert_moments(paths, truth.smoothed.mean[:8, 0], truth.smoothed.sd[:8, 0] ** 2)


def test_draws_that_share_one_run_through_the_data_are_as_if_each_had_its_own():
    fitted = counter({"time": [1, 2, 4], "y": [2, 2, 4]}, draws=[2])
    shared = fitted.forecast([6, 8], n_draws=3, parameter_uncertainty=False)
    assert shared.equals(fitted.forecast([6, 8], n_draws=3))
    assert shared["total"].values.tolist() == [[12, 16]] * 3


def test_a_forecast_from_a_maximum_carries_the_uncertainty_of_the_estimate():
    # The log-likelihood is quadratic in the drift, and the forecast's mean is linear in it.
    below, middle, above = (exact(drift).log_likelihood for drift in (-1, 0, 1))
    variance = 1 / (2 * middle - below - above)
    top = (above - below) / 2 * variance
    best = motes.fit(
        autoregression(n_particles=500), method="if2", start={"drift": 0}, seed=1, n_workers=1
    )
    drift = best.estimate["drift"]
    assert drift == pytest.approx(top, abs=variance**0.5 / 2)
    ahead = exact(drift, 20).filtered
    slope = exact(drift + 1, 20).filtered.mean[-1, 0] - ahead.mean[-1, 0]

    forecast = best.forecast([28], n_draws=500)
    assert_moments(forecast["drift"].values, drift, variance)
    spread = ahead.sd[-1, 0] ** 2
    assert_moments(forecast["x"].values, ahead.mean[-1, 0], spread + slope**2 * variance)
    certain = best.forecast([28], n_draws=500, parameter_uncertainty=False)
    assert_moments(certain["x"].values, ahead.mean[-1, 0], spread)


def test_scenarios_share_their_random_numbers_and_differ_only_by_their_changes(fit):
    scenarios = {"same": {}, "pushed": {10: {"drift": lambda pars: pars["drift"] + pars["a"]}}}
    forecast = fit.forecast([9, 10, 11, 12], scenarios=scenarios, n_draws=20)
    assert forecast["y"].dims == ("scenario", "draw", "time")
    effect = forecast["y"].sel(scenario="pushed") - forecast["y"].sel(scenario="same")
    np.testing.assert_allclose(effect, np.tile([0, 0, 0.8, 1.44], (20, 1)), atol=1e-12)
    alone = fit.forecast([9, 10, 11, 12], n_draws=20)
    np.testing.assert_array_equal(alone["y"], forecast["y"].sel(scenario="same"))


def test_a_change_between_two_reports_does_not_reset_their_count(backend):
    fit = counter({"time": [2, 4], "y": [2, 2]}, backend=backend)
    scenarios = {"as now": {}, "steps": {"rate": 10, 7.5: {"rate": 100}, 7: {"rate": 0}}}
    forecast = fit.forecast([4, 6, 8], scenarios=scenarios, n_draws=None)
    np.testing.assert_allclose(forecast["new"].sel(scenario="as now"), [[2, 2, 2], [4, 4, 4]])
    np.testing.assert_allclose(forecast["new"].sel(scenario="steps"), [[2, 20, 60], [4, 20, 60]])
    np.testing.assert_allclose(forecast["total"].sel(scenario="steps", time=8), [84, 88])
    np.testing.assert_allclose(forecast["double"].sel(scenario="as now", time=8), [2, 4])


def test_dated_groups_go_on_from_their_own_last_days_with_their_own_changes():
    data = {
        "east": {"date": ["2024-03-01", "2024-03-02"], "y": [1, 1]},
        "west": {"date": ["2024-03-04"], "y": [4]},
    }
    scenarios = {
        "stop": {"rate": 0},
        "west": {"2024-03-06": {"rate": 3, "west": {"rate": 5}}},
        "by name": {"rate": {"east": 2}},
    }
    dates = pd.date_range("2024-03-05", periods=3)
    forecast = counter(data, [1]).forecast(dates, scenarios=scenarios, n_draws=1)
    assert forecast["total"].dims == ("scenario", "group", "draw", "time")
    np.testing.assert_array_equal(forecast["time"], dates)
    expected = [[[2, 2, 2], [4, 4, 4]], [[5, 6, 9], [5, 6, 11]], [[8, 10, 12], [5, 6, 7]]]
    np.testing.assert_allclose(forecast["total"].isel(draw=0), expected)


@pytest.mark.parametrize(
    "dynamics",
    [
        "deriv(x) <- -rate * delay(x, 1.5)",
        "update(x) <- Normal(x - rate * delay(x, 2), 1e-9)",
        "deriv(x) <- -rate * delay(x, 1.5) + z\nderiv(z) <- 0\ninitial(z) <- Normal(0, 1e-9)",
    ],
    ids=["ode", "stochastic", "ode with a random start"],
)
def test_the_past_of_a_delay_is_carried_into_predictions(dynamics):
    model = motes.parse(
        f"initial(x) <- 1\n{dynamics}\npast <- delay(x, 1)\noutput(past) <- TRUE\n"
        "rate <- parameter()\ny <- data()\ny ~ Normal(past, 1e-4)"
    )
    whole = motes.simulate(model, [{"rate": 0.2}, {"rate": 0.3}], range(1, 9)).isel(particle=0)
    likelihood = motes.likelihood(model, {"time": [1, 2, 3, 4], "y": whole["past"].values[0, :4]})
    fit = fit_of(likelihood, {"rate": [0.2, 0.3]})
    forecast = fit.forecast(range(5, 9), n_draws=None, n_particles=4)
    np.testing.assert_allclose(forecast["x"], whole["x"][:, 4:], atol=1e-4)
    afresh = model.continuous and model.stochastic
    if afresh:
        with pytest.raises(motes.FitError, match="afresh=True"):
            fit.posterior_predictive(n_draws=None, n_particles=4)
    replicated = fit.posterior_predictive(afresh=afresh, n_draws=None, n_particles=4)
    np.testing.assert_allclose(replicated["y"], whole["past"][:, :4], atol=1e-3)


def test_a_fitted_knot_that_particles_cannot_each_have_is_run_draw_by_draw():
    model = motes.parse(
        'initial(x) <- 0\nderiv(x) <- r\nr <- interpolate(knots, rates, "constant")\n'
        "knots[] <- (i - 1) * switch\nrates[] <- i\ndim(knots, rates) <- 2\n"
        "switch <- parameter()\ny <- data()\ny ~ Normal(x, 1)"
    )
    fit = fit_of(motes.likelihood(model, SERIES), {"switch": [2, 5]})
    np.testing.assert_allclose(fit.forecast([10], n_draws=None)["x"], [[18], [15]])


class Drifting(motes.NumpyModel):
    """It takes one drift at a time, as code that was written for particle MCMC may."""

    states, streams, defaults = ("x",), ("y",), MappingProxyType({"drift": None})

    def initial(self, time, pars, rng, n):
        return {"x": np.zeros(n)}

    def update(self, time, dt, state, pars, rng):
        return {"x": state["x"] + float(pars["drift"])}

    def log_density(self, time, state, observation, pars):
        return -((state["x"] - observation["y"]) ** 2)


def test_a_handwritten_model_forecasts_and_is_given_again_on_loading(tmp_path):
    fit = fit_of(motes.likelihood(Drifting(), SERIES, n_particles=3), {"drift": [1, 2]})
    np.testing.assert_allclose(fit.trajectories(n_draws=2)["x"][:, -1], [8, 16])
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(motes.ParameterError, match="model="):
        motes.load_fit(tmp_path / "fit.nc")
    loaded = motes.load_fit(tmp_path / "fit.nc", model=Drifting())
    forecast = loaded.forecast([10], scenarios={"stop": {9: {"drift": 0}}}, n_draws=2)
    np.testing.assert_allclose(forecast["x"].squeeze(), [9, 18])


def test_a_forecast_has_the_same_bits_wherever_it_runs(fit):
    options = {"scenarios": {"up": {"drift": lambda pars: 2 * pars["drift"]}}, "n_draws": 12}
    here = fit.forecast([9, 11], **options)
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawn)):
        with executor:
            assert fit.forecast([9, 11], executor=executor, **options).identical(here)
    assert not fit.forecast([9, 11], seed=2, **options).equals(here)
    assert here.attrs["seed"] == fit.seed


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (range(1, 30), {}, "cannot begin at 1: the data end at 8"),
        ([10, 9], {}, "9 follows 10"),
        ([], {}, "one or more"),
        ([np.nan], {}, "finite"),
        ([9.5], {}, "9.5"),
        (["2024-01-01"], {}, "no dates"),
        ([9], {"n_draws": 0}, "n_draws"),
        ([9], {"n_draws": 10**13}, "memory"),
        ([9], {"variables": ["X"]}, "Did you mean 'x'"),
        ([9], {"scenarios": {"drift": 1}}, "not a dict of changes"),
        ([9], {"scenarios": {"up": {"drfit": 1}}}, "(?s)Scenario 'up'.*Did you mean 'drift'"),
        ([9], {"scenarios": {"up": {3: {"drift": 1}}}}, "changes drift at 3, but the data end"),
        ([9], {"scenarios": {"up": {"soon": {"drift": 1}}}}, "'soon' is not a time"),
        ([9], {"scenarios": {"up": {"drift": lambda pars: pars["b"]}}}, "reads 'b'"),
        ([9], {"scenarios": {"up": {"drift": "high"}}}, "drift"),
        ([9], {"given": {"z": 1}}, "not a stream"),
        ([9], {"given": {"y": [1, 2]}}, "2 rows"),
    ],
)
def test_a_mistaken_request_is_refused_with_its_cause(fit, times, options, message):
    with pytest.raises(motes.MotesError, match=message):
        fit.forecast(times, **{"n_draws": 2, **options})


def test_with_no_data_a_forecast_starts_from_the_initial_state():
    fit = counter({name: values[:0] for name, values in SERIES.items()})
    np.testing.assert_allclose(fit.forecast([3], n_draws=None)["total"], [[3], [6]])
    with pytest.raises(motes.ParameterError, match="no rows"):
        fit.trajectories()
