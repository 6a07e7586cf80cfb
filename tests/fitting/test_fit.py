import pickle
import tracemalloc

import numpy as np
import pytest

import motes
import motes.method
from support.fitting import (
    ARRAYS,
    LINEAR,
    LINEAR_PRIOR,
    Y,
    assert_moments,
    assert_same_draws,
    blank,
    fit,
    linear,
)

BRIEF = {"n_chains": 2, "n_draws": 20, "n_warmup": 20}
COUNTS = """
initial(x) <- 0
update(x) <- Binomial(10, p)
p <- parameter()
y <- data()
y ~ Poisson(x)
"""


def counts(y, **options):
    return motes.likelihood(motes.parse(COUNTS), {"time": [1], "y": [y]}, **options)


@pytest.mark.parametrize(
    ("options", "given", "picked"),
    [
        ({"n_particles": 16}, {"prior": LINEAR_PRIOR, **BRIEF}, "pmcmc"),
        ({"deterministic": True}, {"prior": LINEAR_PRIOR, **BRIEF}, "nuts"),
        ({"deterministic": True}, {"prior": "x0 ~ Poisson(2)", **BRIEF}, "metropolis"),
        ({"deterministic": True}, {"start": {"x0": 0}}, "optimise"),
        ({"n_particles": 16}, {"start": {"x0": 0}, "n_iterations": 2}, "if2"),
    ],
)
def test_auto_picks_by_what_the_likelihood_offers_and_says_so(options, given, picked, capsys):
    found = fit(linear(**options), progress=True, **given)
    printed = capsys.readouterr()
    assert found.method == picked and f"Picked {picked}" in found.notes[0]
    assert found.notes[0] in printed.err and not printed.out


@pytest.mark.parametrize(
    ("method", "prior", "words"),
    [
        ("nuts", LINEAR_PRIOR, r'particle filter[\s\S]*method="pmcmc".*deterministic=True'),
        ("metropolis", LINEAR_PRIOR, 'method="pmcmc"'),
        ("pmcmc", None, r"""'x0' has none[\s\S]*method="if2"""),
        ("pmcnc", LINEAR_PRIOR, "Did you mean 'pmcmc'"),
    ],
)
def test_a_method_that_cannot_serve_is_refused_with_what_to_use(method, prior, words):
    with pytest.raises(motes.FitError, match=words):
        fit(linear(), prior=prior, start={"x0": 0}, method=method)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"drfit": 1}}, "Did you mean 'drift'"),
        ({"start": {"drfit": 1}}, "Did you mean 'drift'"),
        ({"bounds": {"drfit": (0, 1)}}, "Did you mean 'drift'"),
        ({"fixed": {"drift": "one"}}, "must be a number"),
        ({"fixed": {"drift": [1, 2]}}, "'drift' must have one number"),
        ({"start": {"x0": -1}}, "strictly between 0 and inf"),
        ({"start": {"x0": [1, 2]}}, "shape"),
        ({"bounds": {"drift": (1, -1)}}, "No value of 'drift' is left"),
        ({"bounds": {"x0": 3}}, r"\(low, high\)"),
        ({"scales": {"x0": "sqrt"}}, "log, logit"),
        ({"per_group": ["x0"]}, "no groups"),
        ({"n_draws": 0}, "1 or more"),
        ({"n_draws": 10**14}, "GB of memory"),
        ({"n_draw": 10}, "Did you mean 'n_draws'"),
        ({"n_particles": 10}, "motes.likelihood"),
        ({"max_particles": -1}, "'max_particles' of pmcmc"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"seed": -1}, "seed"),
        ({"executor": 4}, "n_workers"),
        ({"prior": 3}, "not a prior"),
        ({"prior": {"x0": 3}}, "put it in fixed"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(motes.ParameterError, match=words):
        fit(linear(n_particles=8), **{"prior": "x0 ~ Exponential(1)", **options})


def test_a_parameter_that_is_neither_fitted_nor_fixed_is_named():
    with pytest.raises(motes.ParameterError, match="needs 'v'"):
        fit(blank(), prior="a ~ Normal(0, 1)")


@pytest.mark.parametrize("method", ["pmcmc", "metropolis", "hmc", "nuts"])
def test_the_model_is_never_run_out_of_bounds(method):
    seen = []

    def record(values):
        seen.append((values["x0"], values["drift"]))
        return {}

    model = motes.parse(LINEAR.replace("drift <- parameter(0)", "drift <- parameter(0, max = 0.1)"))
    options = {"n_particles": 16} if method == "pmcmc" else {"deterministic": True}
    likelihood = motes.likelihood(model, {"time": np.arange(1, 9), "y": Y}, **options)
    bounds = {"x0": (-1, 0)}
    fit(likelihood, prior=LINEAR_PRIOR, bounds=bounds, transform=record, method=method, **BRIEF)
    x0, drift = np.transpose(seen)
    assert -1 <= x0.min() <= x0.max() <= 0 and drift.max() <= 0.1


@pytest.mark.parametrize("method", ["pmcmc", "metropolis", "nuts"])
def test_a_proposal_at_which_the_model_fails_is_rejected_and_counted(method):
    likelihood = counts(9, **{"n_particles": 16} if method == "pmcmc" else {"deterministic": True})
    found = fit(likelihood, prior="p ~ Normal(0.9, 0.5)", method=method, **BRIEF | {"n_draws": 100})
    assert 0 < found.posterior["p"].min() < found.posterior["p"].max() <= 1
    assert f"{round(float(found.sample_stats['failed'].sum()))} proposals" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": "p ~ Uniform(2, 3)"}, r"200 tries[\s\S]*line 3"),
        ({"prior": "p ~ Uniform(0, 1)", "start": {"p": 1e-12}}, r"p = 1e-12[\s\S]*time 1"),
    ],
)
def test_a_start_that_cannot_be_found_is_explained(options, words):
    with pytest.raises(motes.FitError, match=words):
        fit(counts(3, n_particles=8), **options)


@pytest.mark.parametrize("method", ["pmcmc", "metropolis", "hmc", "nuts"])
def test_each_chain_begins_at_its_start_and_warm_up_is_kept_apart(method):
    starts = [{"x0": 9.0, "drift": -3.0}, {"x0": -9.0}]
    likelihood = linear(n_particles=16) if method == "pmcmc" else linear(deterministic=True)
    found = fit(
        likelihood, prior=LINEAR_PRIOR, start=starts, method=method, **BRIEF | {"n_warmup": 60}
    )
    assert list(found.warmup["x0"][:, 0]) == [9, -9] and found.warmup["drift"][0, 0] == -3
    assert (found.warmup.sizes["draw"], found.posterior.sizes["draw"]) == (60, 20)
    assert found.posterior["x0"].min() > -6


def test_a_seed_or_a_generator_repeats_a_fit_and_a_fit_with_none_records_its_own():
    likelihood = linear(n_particles=16)

    def run(seed):
        return fit(likelihood, prior=LINEAR_PRIOR, seed=seed, transform=lambda values: {}, **BRIEF)

    unseeded = run(None)
    assert_same_draws(unseeded, run(unseeded.seed))
    assert_same_draws(run(np.random.default_rng(3)), run(np.random.default_rng(3)))
    assert_same_draws(unseeded, pickle.loads(pickle.dumps(unseeded)))
    first, second = run(1).posterior["x0"], run(2).posterior["x0"]
    assert not first.equals(second) and not np.array_equal(first[0], first[1])


def test_thinning_keeps_every_nth_step():
    options = {"prior": LINEAR_PRIOR, "method": "metropolis", "n_chains": 1, "n_warmup": 23}
    whole = fit(linear(deterministic=True), n_draws=50, **options)
    thinned = fit(linear(deterministic=True), n_draws=10, thin=5, **options)
    np.testing.assert_array_equal(thinned.posterior["x0"], whole.posterior["x0"][:, ::5])


def test_memory_follows_the_draws_that_are_kept_and_not_the_steps():
    class Still(motes.method.Sampler):
        name = "still"

        def init(self, chain, start):
            return motes.method.State(start)

        def step(self, chain, state):
            return state, {"acceptance_rate": 0.5}

    def peak(thin):
        tracemalloc.start()
        fit(likelihood, method=Still, n_chains=1, n_draws=2, n_warmup=0, thin=thin, **options)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    likelihood, options = blank(), {"prior": "a ~ Normal(0, 1)", "fixed": ARRAYS}
    peak(1)
    assert peak(20_000) < peak(1) + 200_000


def test_doubts_are_given_as_warnings_at_the_users_line():
    with pytest.warns(motes.MotesWarning, match="n_draws") as caught:
        motes.fit(linear(n_particles=16), prior=LINEAR_PRIOR, seed=1, progress=False, **BRIEF)
    assert caught[0].filename == __file__


def test_a_handwritten_model_with_an_array_and_no_deterministic_form_is_fitted():
    class Coin(motes.NumpyModel):
        states, streams, defaults = ("x",), ("y",), {"means": None}

        def initial(self, time, pars, rng, n):
            return {"x": pars["means"][rng.binomial(1, 0.5, n)]}

        def update(self, time, dt, state, pars, rng):
            return state

        def log_density(self, time, state, observation, pars):
            return -0.5 * (state["x"] - observation["y"]) ** 2

    likelihood = motes.likelihood(Coin(), {"time": [1], "y": [2.0]}, n_particles=20)
    prior = "dim(means) <- 2; means[] ~ Normal(0, 1)"
    found = fit(likelihood, prior=prior, n_chains=1, n_draws=1500)
    assert_moments(found.posterior["means"], 0.5, 1, within=0.2)


def test_fixed_values_may_differ_by_group():
    data = motes.read_data({group: {"time": [1], "y": [1.0]} for group in ("north", "south")})
    likelihood = motes.likelihood(motes.parse(LINEAR), data, deterministic=True)
    for fixed in ({"x0": {"south": 10, "north": 0}}, [{"x0": 0}, {"x0": 10}]):
        best = fit(likelihood, start={"drift": 0}, per_group=["drift"], fixed=fixed)
        np.testing.assert_allclose(best.estimate["drift"], [1, -6], atol=1e-3)
