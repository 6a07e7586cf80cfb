import numpy as np
import pytest
from scipy import stats

import motes
from motes_inference._mcap import adjusted
from support import drifting
from support.drifting import QUIETLY

Y = drifting.series(20, x0=5)
START = {"drift": 0.0, "x0": 1.0}


def profile(lik, **options):
    options = {"parameter": "drift", "start": START, **QUIETLY, **options}
    return motes.fit(lik, method="profile", **options)


def least_squares_interval(sigma, level=0.95):
    design, covariance = drifting.linear_form(len(Y), sigma)
    weighted = np.linalg.solve(covariance, design).T
    spread = np.linalg.inv(weighted @ design)
    return stats.norm.interval(level, (spread @ weighted @ Y)[0], np.sqrt(spread[0, 0]))


@pytest.fixture(scope="module")
def exact():
    return drifting.likelihood(Y, deterministic=True)


@pytest.mark.parametrize("bounds", [{}, {"drift": (-1, None)}, {"drift": (None, 4)}])
def test_an_exact_profile_gives_the_least_squares_interval_on_any_scale(exact, bounds):
    found, want = profile(exact, level=0.9, bounds=bounds), least_squares_interval(0, 0.9)
    assert found.interval == pytest.approx(want, abs=1e-4)
    assert found.estimate == pytest.approx(np.mean(want), abs=1e-3)
    assert found.drop == pytest.approx(stats.chi2.ppf(0.9, 1) / 2)


def test_a_noisy_profile_gives_nearly_the_kalman_interval_with_a_deeper_cut():
    found = profile(drifting.likelihood(Y, n_particles=200), n_starts=1, n_points=16)
    low, high = least_squares_interval(0.7)
    assert found.interval == pytest.approx((low, high), abs=0.06 * (high - low))
    assert stats.chi2.ppf(0.95, 1) / 2 < found.drop < 2.3
    assert (found.points["standard_error"] > 0).all()


def test_an_interval_that_reaches_a_bound_ends_there_with_a_warning(exact):
    low, high = least_squares_interval(0)
    bound = low + 0.25 * (high - low)
    with pytest.warns(motes.MotesWarning, match="runs to the bound"):
        found = profile(exact, start={**START, "drift": 3}, bounds={"drift": (bound, None)})
    assert found.interval == pytest.approx((bound, high), abs=1e-3)


def test_the_values_that_are_given_are_the_ones_held(exact):
    values = np.linspace(0, 2, 7)
    found = profile(exact, values=values)
    assert all(np.isclose(found.points["value"], value).any() for value in values)
    assert found.interval == pytest.approx(least_squares_interval(0), abs=1e-3)


def test_a_wrong_name_or_value_is_refused(exact):
    with pytest.raises(motes.ParameterError, match="Did you mean 'drift'"):
        profile(exact, parameter="drfit")
    with pytest.raises(motes.ParameterError, match="cannot hold drift at -2"):
        profile(exact, values=range(-2, 5), bounds={"drift": (-1, None)})


def test_the_adjustment_keeps_the_coverage_that_noise_would_take_away():
    rng, values = np.random.default_rng(1), np.linspace(-4, 4, 24)
    peaks, noises = [], []
    for _ in range(60):
        smooth = adjusted(values, rng.normal(-(values**2) / 2, 1.0), 0.95)
        peaks.append(smooth.peak)
        noises.append(smooth.noise)
    # The statistical variance of this peak is 1, so `noise` should be the variance of the peaks.
    assert 0.5 < np.mean(noises) / np.var(peaks) < 2
