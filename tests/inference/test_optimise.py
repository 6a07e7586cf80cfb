import numpy as np
import pytest

import motes
from support import drifting
from support.drifting import QUIETLY

Y = drifting.series(20, x0=8, sigma=0)
START = {"a": 0.1, "drift": -1.0, "x0": 2.0}


def optimise(text=drifting.TEXT, y=Y, **options):
    lik = drifting.likelihood(y, text, deterministic=True)
    return motes.fit(lik, method="optimise", **QUIETLY, **options)


@pytest.fixture(scope="module")
def top():
    return drifting.exact_maximum(Y, list(START), sigma=0)


@pytest.mark.parametrize(
    "prior", [None, "a ~ Beta(2, 30)\ndrift ~ Normal(-1, 0.1)\nx0 ~ Normal(0, 1)"]
)
def test_it_finds_the_kalman_maximum_whatever_the_prior(top, prior):
    best = optimise(start=START, prior=prior)
    assert best.estimate == pytest.approx(top[0], rel=1e-3)
    assert best.log_likelihood == pytest.approx(top[1], abs=1e-6)
    assert best.standard_error == 0


def test_parameters_of_very_different_sizes_need_no_tuning(top):
    text = drifting.TEXT.replace("a * x + drift", "1e6 * a * x + 1e-4 * drift")
    best = optimise(text, start={"a": 1e-7, "drift": 0, "x0": 2})
    assert best.log_likelihood == pytest.approx(top[1], abs=1e-6)


def test_it_fits_an_integer_with_no_gradient():
    best = optimise(start=START, scales={"x0": "integer"})
    tops = {x0: drifting.exact_maximum(Y, ["a", "drift"], sigma=0, x0=x0)[1] for x0 in range(6, 12)}
    assert best.estimate["x0"] == max(tops, key=tops.get)
    assert best.log_likelihood == pytest.approx(max(tops.values()), abs=1e-5)


def test_a_maximum_beyond_a_bound_is_found_at_the_bound():
    best = optimise(start={"drift": -1}, bounds={"drift": (None, 0.25)}, fixed={"x0": 8})
    assert 0.2499 < best.estimate["drift"] <= 0.25


def test_it_backs_away_from_where_the_model_fails(top):
    text = drifting.TEXT.replace("a * x", "(if (a > 0.75) log(-a) else a) * x")
    assert optimise(text, start=START).log_likelihood == pytest.approx(top[1], abs=1e-6)


def test_it_keeps_the_higher_of_two_peaks_and_says_that_the_searches_disagree():
    text = "w <- parameter()\ninitial(x) <- 0\nupdate(x) <- 3 * sin(w * (time + 1))\n"
    text += "y <- data()\ny ~ Normal(x, 1)"
    with pytest.warns(motes.MotesWarning, match="Only one of 2 searches"):
        best = optimise(text, 3 * np.sin(np.arange(1, 21)), start=[{"w": 2.0}, {"w": 1.05}])
    assert best.estimate["w"] == pytest.approx(1, abs=1e-4)


def test_it_looks_past_the_peak_nearest_a_lone_start_unless_told_not_to():
    text = "w <- parameter(min = 0.5, max = 2.5)\ninitial(x) <- 0\ny <- data()\ny ~ Normal(x, 1)\n"
    problem = text + "update(x) <- 3 * sin(w * (time + 1))", 3 * np.sin(np.arange(1, 21))
    best = optimise(*problem, start={"w": 2.0})
    assert best.estimate["w"] == pytest.approx(1, abs=1e-4) and not best.warnings
    assert optimise(*problem, start={"w": 2.0}, n_starts=1).estimate["w"] > 1.5


def test_a_particle_filter_is_refused():
    with pytest.raises(motes.FitError, match="if2"):
        motes.fit(drifting.likelihood(Y), method="optimise", start=START)


def test_a_search_ends_at_the_first_round_that_gains_less_than_the_tolerance():
    loose, tight = (optimise(start=[START], tolerance=gain) for gain in (0.1, 1e-7))
    *earlier, last = np.diff(loose.trace_stats["log_likelihood"].values[0])
    assert min(earlier) > 0.1 >= last
    assert loose.log_likelihood < tight.log_likelihood
