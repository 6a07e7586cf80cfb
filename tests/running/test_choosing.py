"""filter="auto", and what a filter says when it collapses."""

import warnings

import numpy as np
import pytest

import motes

TOWNS = motes.parse("""
n <- parameter(12); growth <- parameter(1.05)
dim(x, y) <- n
initial(x[]) <- 500
update(x[]) <- Poisson(growth * x[i])
y <- data()
y[] ~ Poisson(4 * x[i])
""")


def towns(n=12, n_times=20):
    times = np.arange(1, n_times + 1)
    run = motes.simulate(TOWNS, {"n": n}, times, observe=True, seed=2)
    return {"time": times, "y": run["y"].values[0]}


def test_auto_guides_where_much_is_observed_and_reaches_a_variance_under_one():
    likelihood = motes.likelihood(TOWNS, towns(), filter="auto", seed=1)
    assert np.var([likelihood({}) for _ in range(30)]) < 1
    assert likelihood.filter == "guided" and likelihood.n_particles <= 64
    assert "Picked the guided filter, with" in likelihood.note


def test_auto_keeps_the_bootstrap_filter_where_that_is_quick():
    likelihood = motes.likelihood(TOWNS, towns(1, 4), filter="auto", seed=1)
    assert np.var([likelihood({"n": 1}) for _ in range(100)]) < 1.5
    assert likelihood.filter == "bootstrap"


def test_auto_says_why_a_python_comparison_is_not_guided_and_guided_refuses_it():
    options = {"compare": lambda state, seen, pars: -0.001 * (state["x"][:, 0] - 520) ** 2}
    likelihood = motes.likelihood(TOWNS, towns(1, 4), filter="auto", seed=1, **options)
    assert np.isfinite(likelihood({"n": 1})) and "the comparison is Python" in likelihood.note
    with pytest.raises(motes.FitError, match="the comparison is Python"):
        likelihood.replace(filter="guided")


def test_a_state_too_large_for_the_recursion_gets_the_bootstrap_filter_and_a_message():
    data, pars = towns(3000, 2), {"n": 3000}
    likelihood = motes.likelihood(TOWNS, data, filter="guided", n_particles=32, seed=1)
    with pytest.warns(motes.MotesWarning, match="bootstrap filter.*too large.*3,000 random cells"):
        found = likelihood(pars)
    assert found == motes.likelihood(TOWNS, data, n_particles=32, seed=1)(pars)
    with pytest.raises(motes.FitError, match="too large"):
        likelihood.replace(filter="gaussian")(pars)


def test_a_number_of_particles_alone_means_the_bootstrap_filter_even_in_a_fit():
    likelihood = motes.likelihood(TOWNS, towns(12, 3), n_particles=50)
    options = {"n_draws": 5, "n_warmup": 5, "n_chains": 1, "seed": 1, "progress": False}
    with pytest.warns(motes.MotesWarning) as said:
        fit = motes.fit(likelihood, prior="growth ~ Normal(1.05, 0.01)", **options)
    assert (fit.likelihood.filter, fit.method) == ("bootstrap", "pmcmc")
    assert any("The filter collapsed" in str(warning.message) for warning in said)


def test_a_collapse_is_named_and_the_standard_error_owns_up_to_it():
    likelihood = motes.likelihood(TOWNS, towns(), n_particles=100, seed=1)
    with pytest.warns(motes.MotesWarning, match=r"collapsed at \d+ of 20 .* time \d+"):
        likelihood.run({})
    with pytest.warns(motes.MotesWarning, match='too low.*filter="auto"'):
        runs = likelihood.replicate({})
    short = likelihood.replace(filter="guided").replicate({}).log_likelihood - runs.log_likelihood
    assert 20 < short < 4 * runs.standard_error


def test_a_sound_filter_gives_no_warning():
    likelihood = motes.likelihood(TOWNS, towns(), filter="guided", seed=1)
    with warnings.catch_warnings(action="error"):
        assert not likelihood.run({}).collapse
        assert likelihood.replicate({}).standard_error < 0.2
