import numpy as np
import pytest

import motes
from support import drifting
from support.drifting import QUIETLY

Y = drifting.series(seed=3, x0=8)
START = {"a": 0.1, "drift": -1.0, "sigma": 3.0, "x0": 2.0}


def if2(lik, **options):
    return motes.fit(lik, method="if2", **{"n_starts": 1, **QUIETLY, **options})


@pytest.fixture(scope="module")
def best():
    return if2(drifting.likelihood(Y, n_particles=500), start=START, n_starts=2)


@pytest.fixture(scope="module")
def top():
    return drifting.exact_maximum(Y, list(START))[1]


def test_it_finds_the_kalman_maximum_from_far_away(best, top):
    assert drifting.exact(Y, **START) < top - 30
    assert drifting.exact(Y, **best.estimate) > top - 0.2
    assert not best.warnings


def test_it_reports_the_unperturbed_likelihood_with_its_error_apart_from_the_trace(best):
    assert 0 < best.standard_error < 0.3
    assert abs(best.log_likelihood - drifting.exact(Y, **best.estimate)) < 4 * best.standard_error
    assert list(best.trace_stats) == ["perturbed_log_likelihood"]
    assert best.trace["x0"].dims == ("start", "iteration")
    assert best.start_stats["log_likelihood"].shape == (2,)


def test_it_finds_which_parameters_are_initial_values(best):
    assert "Perturbed only at the start, as initial values: x0." in best.notes


def test_it_follows_a_narrow_ridge_and_newtons_method_finishes_the_climb():
    # Far from 0, the coefficient and the drift can hardly be told apart.
    y, fixed = drifting.series(40, 2, a=0.9, drift=10, x0=100), {"x0": 100}
    top = drifting.exact_maximum(y, ["a", "drift"], **fixed)[1]
    start = {"a": 0.0, "drift": 100.0}
    best = if2(drifting.likelihood(y, n_particles=300), start=start, fixed=fixed)
    swarm = {name: float(best.starts[name][0]) for name in start}
    assert drifting.exact(y, **start, **fixed) < top - 8
    assert drifting.exact(y, **swarm, **fixed) > top - 1.5
    assert drifting.exact(y, **best.estimate, **fixed) > top - 0.2
    assert not best.warnings


@pytest.mark.filterwarnings("ignore:The best search was still climbing")
def test_a_search_that_ends_on_a_slope_says_so(monkeypatch):
    monkeypatch.setattr("motes_inference._newton._MOST_STEPS", 1)
    lik = drifting.likelihood(Y, n_particles=100)
    with pytest.warns(motes.MotesWarning, match="still slopes"):
        if2(lik, start={"drift": 0}, fixed={"x0": 8}, step_sd={"drift": 1e-5})


def test_it_works_through_a_transform(top):
    def transform(values):
        return {"a": 1 - values["decay"], "drift": values["decay"] * values["level"], "x0": 8}

    lik = drifting.likelihood(Y[:15], n_particles=100)
    start = {"decay": 0.9, "level": 0.5}
    best = if2(lik, start=start, bounds={"decay": (0, 1)}, transform=transform, n_iterations=40)
    top = drifting.exact_maximum(Y[:15], ["a", "drift"], x0=8)[1]
    assert drifting.exact(Y[:15], **transform(best.estimate)) > top - 0.3


def test_it_fits_a_parameter_for_each_group_beside_a_shared_one():
    groups = {"low": drifting.series(20, 2, drift=-2), "high": drifting.series(30, 3, drift=3)}
    data = {name: drifting.table(y) for name, y in groups.items()}
    lik = motes.likelihood(motes.parse(drifting.TEXT), data, dt=1, n_particles=200)
    best = if2(lik, start={"drift": 0.0, "sigma": 2.0}, per_group=["drift"], n_iterations=40)
    sigma = best.estimate["sigma"]
    for name, drift in zip(lik.groups, best.estimate["drift"], strict=True):
        want = drifting.exact_maximum(groups[name], ["drift"], sigma=sigma)[0]["drift"]
        assert drift == pytest.approx(want, abs=0.1)
    assert 0.3 < sigma < 1.1


def test_parameters_of_very_different_sizes_need_no_tuning():
    text = drifting.TEXT.replace("a * x + drift", "1e6 * a * x + 1e-4 * drift")
    best = if2(
        drifting.likelihood(Y, text, n_particles=300),
        start={"a": 1e-7, "drift": 0},
        fixed={"x0": 8},
    )
    a, drift = 1e6 * best.estimate["a"], 1e-4 * best.estimate["drift"]
    top = drifting.exact_maximum(Y, ["a", "drift"], x0=8)[1]
    assert drifting.exact(Y, a=a, drift=drift, x0=8) > top - 0.2


def test_the_model_is_never_run_outside_the_bounds():
    text = drifting.TEXT.replace("sigma)", "if (drift < -1 || drift > 0.5) -1 else sigma)", 1)
    lik = drifting.likelihood(Y, text, n_particles=200)
    best = if2(lik, start={"drift": 0}, bounds={"drift": (-1, 0.5)}, fixed={"x0": 8})
    assert 0.45 < best.estimate["drift"] <= 0.5
    assert not any("rejected" in note for note in best.notes)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@pytest.mark.parametrize("transform", [None, dict])
def test_a_failure_of_the_model_does_not_end_the_search(transform):
    text = drifting.TEXT.replace("sigma)", "if (drift > 1.15) -1 else sigma)", 1)
    lik = drifting.likelihood(Y[:15], text, n_particles=100)
    best = if2(lik, start={"drift": -1}, fixed={"x0": 8}, transform=transform, n_iterations=40)
    want = drifting.exact_maximum(Y[:15], ["drift"], x0=8)[0]["drift"]
    assert best.estimate["drift"] == pytest.approx(want, abs=0.1)
    if transform:
        assert any("iterations were rejected" in note for note in best.notes)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
def test_it_finds_a_peak_that_lies_beside_the_edge_of_failure():
    text = drifting.TEXT.replace("sigma)", "if (drift > 1.1) -1 else sigma)", 1)
    best = if2(drifting.likelihood(Y, text, n_particles=200), start={"drift": -1}, fixed={"x0": 8})
    want = drifting.exact_maximum(Y, ["drift"], x0=8)[0]["drift"]
    assert best.estimate["drift"] == pytest.approx(want, abs=0.1)


def test_it_maximises_the_likelihoods_compare_and_not_the_models_own_lines():
    def compare(state, observation, pars):
        return -((observation["y"] - 5 - state["x"] - pars["x0"]) ** 2 + np.log(2 * np.pi)) / 2

    lik = drifting.likelihood(Y[:15] + 5, n_particles=100, compare=compare)
    best = if2(lik, start={"drift": -1.0}, n_iterations=20)
    top = drifting.exact_maximum(Y[:15], ["drift"])[1]
    assert drifting.exact(Y[:15], drift=float(best.starts["drift"][0])) > top - 0.3


class Handwritten(motes.NumpyModel):
    defaults, states, streams = drifting.DEFAULTS, ("x",), ("y",)

    def initial(self, time, pars, rng, n):
        return {"x": pars["x0"]}

    def update(self, time, dt, state, pars, rng):
        return {"x": rng.normal(pars["a"] * state["x"] + pars["drift"], pars["sigma"])}

    def log_density(self, time, state, observation, pars):
        return -((observation["y"] - state["x"]) ** 2 + np.log(2 * np.pi)) / 2


def test_it_works_on_a_handwritten_model():
    lik = motes.likelihood(Handwritten(), drifting.table(Y[:15]), dt=1, n_particles=200)
    best = if2(lik, start={"drift": -1.0, "x0": 2.0}, n_iterations=40)
    top = drifting.exact_maximum(Y[:15], ["drift", "x0"])[1]
    assert drifting.exact(Y[:15], **best.estimate) > top - 0.3
    assert any("as initial values: x0" in note for note in best.notes)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
def test_a_list_of_starts_and_a_fixed_schedule_are_followed():
    lik = drifting.likelihood(Y, n_particles=50)
    starts = [{"a": a, "drift": 0.0} for a in (0.2, 0.4, 0.5)]
    options = {"n_starts": None, "n_iterations": 7, "step_sd": {"a": 0}, "cooling": 0.5}
    best = if2(lik, start=starts, **options)
    assert best.trace["a"].shape == (3, 7)
    np.testing.assert_allclose(best.starts["a"], [0.2, 0.4, 0.5])
    assert best.estimate == if2(lik, start=starts, **options).estimate


def test_what_it_cannot_do_is_refused_with_the_reason():
    lik = drifting.likelihood(Y, n_particles=50)
    with pytest.raises(motes.ParameterError, match="Did you mean 'drift'"):
        if2(lik, start=START, step_sd={"drfit": 0.1})
    with pytest.raises(motes.FitError, match="optimise"):
        if2(lik.replace(deterministic=True, n_particles=1), start=START)
    with pytest.raises(motes.FitError, match="no data"):
        if2(drifting.likelihood([]), start=START)
