import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import motes
from motes._likelihood.ancestry import Ancestry
from support.kalman import kalman
from support.models import AUTOREGRESSION, AUTOREGRESSION_SYSTEM, CASES, SERIES, SIR

MODEL = motes.parse(AUTOREGRESSION)
DATA = {"time": np.arange(1, 11), "y": SERIES}
EXACT = kalman(SERIES, **AUTOREGRESSION_SYSTEM)


def likelihood(data=DATA, **options):
    return motes.likelihood(MODEL, data, **{"n_particles": 200, "seed": 1} | options)


@pytest.mark.parametrize("resample_below", [1, 0.5])
def test_terms_states_and_paths_match_the_kalman_filter(backend, resample_below):
    lik = likelihood(n_particles=20_000, backend=backend, resample_below=resample_below)
    run = lik.run({}, n_trajectories=400)
    assert_allclose(run.terms, EXACT.terms, atol=0.04)
    assert run.terms.sum() == pytest.approx(run.log_likelihood)
    for kind in ("predicted", "filtered", "smoothed"):
        assert_allclose(getattr(run, kind)["x"], getattr(EXACT, kind).mean[:, 0], atol=0.04)
    assert_allclose(run.trajectories["x"].mean("trajectory"), EXACT.smoothed.mean[:, 0], atol=0.1)
    assert_allclose(run.trajectories["x"].std("trajectory"), EXACT.smoothed.sd[:, 0], rtol=0.15)


@pytest.mark.parametrize("resample_below", [1, 0.5])
def test_the_fused_filter_is_the_reference_filter(backend, resample_below):
    fused, plain = (
        likelihood(backend=name, resample_below=resample_below) for name in (backend, "numpy")
    )
    first, second = fused.run({}, states=False), plain.run({})
    assert_allclose(first.terms, second.terms, atol=1e-10)
    assert_allclose(first.ess, second.ess)
    assert_allclose(first.final.state["x"], second.final.state["x"], atol=1e-10)
    assert fused({"a": 0.5}) == pytest.approx(plain({"a": 0.5}), abs=1e-10)
    assert fused({}) == pytest.approx(plain({}), abs=1e-10)


def test_replicates_come_with_an_honest_standard_error():
    replicates = likelihood().replicate({}, 200)
    assert 0.005 < replicates.standard_error < 0.03
    assert abs(replicates.log_likelihood - EXACT.log_likelihood) < 3.5 * replicates.standard_error


def test_a_filter_goes_on_when_new_data_arrive():
    whole, early, late = likelihood(), likelihood({k: v[:6] for k, v in DATA.items()}), likelihood()
    run, first = whole.run({}, save_at=[6]), early.run({})
    assert_array_equal(run.saved[6].state["x"], first.final.state["x"])
    late.set_rng_state(early.get_rng_state())
    second = late.run({}, start=first.final)
    assert second.times.tolist() == [7, 8, 9, 10]
    assert first.log_likelihood + second.log_likelihood == pytest.approx(run.log_likelihood)


def test_one_row_no_rows_and_a_row_at_the_start(backend):
    at_start = likelihood({"time": [0], "y": [0.4]}, n_particles=20_000, backend=backend)
    assert at_start({}) == pytest.approx(stats.norm.logpdf(0.4, 0, np.sqrt(1.49)), abs=0.02)
    for options in ({}, {"deterministic": True}):
        empty = likelihood({"time": [], "y": []}, backend=backend, **options)
        assert empty({}) == empty.run({}).log_likelihood == 0


def test_groups_may_be_observed_at_different_times():
    data = {"north": DATA, "south": {"time": [3, 7], "y": [1.0, -1.0]}}
    lik, pars = likelihood(data, n_particles=20_000), {"south": {"a": 0.2}, "north": {}}
    gaps = [np.nan, np.nan, 1, np.nan, np.nan, np.nan, -1]
    south = kalman(gaps, **AUTOREGRESSION_SYSTEM | {"transition": 0.2}).log_likelihood
    parts = [part(own) for part, own in zip(lik.split(), [{}, {"a": 0.2}], strict=True)]
    assert lik(pars) == sum(parts) == pytest.approx(EXACT.log_likelihood + south, abs=0.08)
    run = lik.run(pars)
    assert run.groups["south"].log_likelihood == pytest.approx(south, abs=0.04)
    assert run.terms.sum() == pytest.approx(run.log_likelihood)


@pytest.mark.parametrize("options", [{"n_particles": 30}, {"deterministic": True}])
@pytest.mark.parametrize("states", [True, False])
def test_impossible_data_are_explained(backend, options, states):
    model = motes.parse(SIR + "tests <- data(); dim(tests) <- 2; tests[] ~ Binomial(20, I / N)")
    tests = [[0, 1], [1, 0], [0, 25], [1, 1], [0, 0], [1, 1]]
    lik = motes.likelihood(model, CASES | {"tests": tests}, backend=backend, seed=1, **options)
    assert lik({}) == -np.inf
    run = lik.run({}, states=states)
    failure = run.failure
    assert (failure.time, failure.stream, failure.observed) == (3, "tests[2]", 25)
    assert 0 < failure.low <= failure.high < 2
    assert "row 3" in str(failure)
    assert run.terms.sum() == run.log_likelihood == -np.inf


def test_several_parameter_sets_each_get_a_value():
    lik = likelihood(deterministic=True)
    assert lik([{"a": 0.2}, {"a": 0.9}]).tolist() == [lik({"a": 0.2}), lik({"a": 0.9})]


def test_a_nan_density_weighs_nothing_and_is_counted(backend):
    model = motes.parse("initial(x) <- Normal(0, 1); update(x) <- x; y <- data(); y ~ Poisson(x)")
    lik = motes.likelihood(model, {"time": [1, 2], "y": [1, 1]}, backend=backend, seed=1)
    run = lik.run({}, states=False)
    assert 440 < run.n_invalid[0] < 560
    assert run.n_invalid[1] == 0
    assert np.isfinite(run.log_likelihood)
    assert (run.final.state["x"] > 0).all()


def test_after_a_failure_every_backend_still_draws_alike(backend):
    values = []
    for name in (backend, "numpy"):
        lik = motes.likelihood(motes.parse(SIR), CASES, n_particles=100, seed=1, backend=name)
        with pytest.raises(motes.SimulationError):
            lik({"gamma": -1.0})
        with pytest.raises(motes.ParameterError, match="at least 0"):
            lik({"beta": -1.0})
        values.append(lik({}))
    assert values[0] == pytest.approx(values[1], abs=1e-9)


def test_a_python_function_can_stand_for_the_tilde_lines(backend):
    def compare(state, observation, pars):
        return stats.norm.logpdf(observation["y"], state["x"], 0.7 * pars["a"] / 0.8)

    assert likelihood(compare=compare, backend=backend)({}) == pytest.approx(likelihood()({}))
    with pytest.raises(motes.ParameterError, match="compare returned shape"):
        likelihood(compare=lambda *_: np.zeros(3))({})


def test_a_likelihood_recovers_from_parameters_of_the_wrong_size():
    text = "n <- parameter(); a <- parameter(); dim(y) <- n; y <- data(); y[] ~ LogDensity(a)\n"
    model = motes.parse(text + "initial(x) <- 0; update(x) <- x")
    lik = motes.likelihood(model, {"time": [1], "y": [[0, 0]]})
    assert lik({"n": 2, "a": 1}) == 2
    with pytest.raises(motes.DataError, match="3 values"):
        lik({"n": 3, "a": 1})
    assert lik({"n": 2, "a": 5}) == 10


def test_parameters_walk_alike_on_every_backend_and_drop_invalid_particles(backend):
    swarms = []
    for name in (backend, "numpy"):
        lik = motes.likelihood(motes.parse(SIR), CASES, n_particles=200, seed=1, backend=name)
        swarm = {"beta": np.full(200, np.log(0.2)), "gamma": np.linspace(-0.2, 0.3, 200)}
        scales = {"beta": (0, np.inf), "gamma": (-np.inf, np.inf)}
        swarms.append(lik.walk({}, swarm, scales, {"beta": 0.1}, {"beta": 0.3})[0])
    assert_allclose(swarms[0]["beta"], swarms[1]["beta"])
    assert (swarms[0]["gamma"] >= 0).all()
    assert 0.3 < np.exp(swarms[0]["beta"].mean()) < 0.7


def test_the_memory_of_paths_follows_their_ancestry():
    rng, ancestry, most = np.random.default_rng(1), Ancestry(200), 0
    for time in range(2000):
        ancestry.add(np.full((200, 1), float(time)))
        ancestry.reorder(np.sort(rng.integers(200, size=200)))
        most = max(most, ancestry.n_nodes)
    assert most < 200 * 2000 / 20
    assert_array_equal(ancestry.paths(np.array([7]))[0, :, 0], np.arange(2000))
