"""Calls that reuse a bound job, or take many sets of parameters at once, change no result."""

import numpy as np
import pytest
import xarray as xr

import motes

WALK = """
sd <- parameter(1, min = 0); drift <- parameter(); dim(drift, x) <- 2
initial(x[]) <- Normal(0, 1); update(x[]) <- Normal(x[i] + drift[i], sd)
"""
PULSE = """
start <- parameter(2); rate <- parameter(1, min = 0)
dim(knots, on) <- 2; knots[1] <- 0; knots[2] <- start; on[2] <- 1
initial(x) <- 1; deriv(x) <- interpolate(knots, on, "constant") - rate * x
y <- data(); y ~ Normal(x, 1)
"""


def test_a_repeated_simulation_is_that_of_a_fresh_system():
    model, times, results = motes.parse(WALK), np.array([0.0, 2, 5]), []
    calls = [
        ({"drift": [1, 2], "sd": 1}, 1),
        ({"drift": [1, 2], "sd": 1}, 1),
        ({"drift": [0, 3], "sd": 2}, 2),
        ({"drift": [0, 3]}, 2),
        ({"drift": motes.PerParticle([[1, 2], [3, 4]])}, 2),
        ({"drift": motes.PerParticle([[5, 6], [3, 4]])}, 3),
        ({"drift": [5, 6]}, 3),
    ]
    for pars, seed in calls:
        results.append(motes.simulate(model, pars, times, n_particles=2, seed=seed))
    for (pars, seed), result in zip(calls, results, strict=True):
        wanted = motes.system(model, pars, n_particles=2, seed=seed).record(times)["x"]
        assert (result["x"] == wanted).all()
        assert result.attrs["seed"] == seed


def test_changing_one_result_leaves_the_next_alone():
    model = motes.parse(WALK)
    first, second = (motes.simulate(model, {"drift": [1, 2]}, [1, 2], seed=1) for _ in "12")
    wanted = first.copy(deep=True)
    second["x"].values[:] = 0
    second["time"].attrs["unit"], second.attrs["note"], second["more"] = "day", "mine", 3
    xr.testing.assert_identical(first, wanted)
    xr.testing.assert_identical(motes.simulate(model, {"drift": [1, 2]}, [1, 2], seed=1), wanted)


def test_a_repeated_simulation_still_checks_its_parameters_and_follows_its_knots():
    model = motes.parse(PULSE)
    ends = [motes.simulate(model, {"start": s, "rate": 0}, [5])["x"].item() for s in (2, 4, 9)]
    np.testing.assert_allclose(ends, [4, 2, 1])
    with pytest.raises(motes.ParameterError, match="at least 0"):
        motes.simulate(model, {"start": 9, "rate": -1}, [5])


@pytest.mark.parametrize("name", ["rate", "start"])
def test_many_sets_of_parameters_give_what_each_gives_alone(name):
    lik = motes.likelihood(motes.parse(PULSE), {"time": [1, 3, 6], "y": [0.5, 1, 2]}, backend="c")
    for low in (0.1, 0.2):
        sets = [{"rate": 1.0, "start": 2.0} | {name: x} for x in np.linspace(low, 3, 41)]
        assert lik(sets).tolist() == [lik(own) for own in sets]
    with pytest.raises(motes.ParameterError, match=r"but is -1\."):
        lik([*sets[1:], {"rate": -1.0, "start": 2.0}])
