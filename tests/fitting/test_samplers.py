import numpy as np
import pytest
from scipy import stats

import motes
import motes.method
from support.fitting import (
    ARRAYS,
    LINEAR,
    LINEAR_PRIOR,
    Y,
    assert_moments,
    blank,
    fit,
    linear,
    linear_posterior,
)
from support.kalman import kalman

SAMPLERS = ["pmcmc", "metropolis", "hmc", "nuts"]
# A Hamiltonian draw costs more, and is worth more.
SIZES = {
    "pmcmc": {"n_chains": 2, "n_draws": 2000},
    "metropolis": {"n_chains": 2, "n_draws": 1000},
    "hmc": {"n_chains": 1, "n_draws": 1200, "n_warmup": 150},
    "nuts": {"n_chains": 1, "n_draws": 1200, "n_warmup": 150},
}


def likelihood_for(method, y=Y):
    return linear(y, n_particles=64) if method == "pmcmc" else linear(y, deterministic=True)


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_sampler_recovers_the_exact_posterior_of_a_linear_gaussian_model(method):
    mean, covariance = linear_posterior(noise=0.5 if method == "pmcmc" else 0)
    found = fit(likelihood_for(method), prior=LINEAR_PRIOR, method=method, **SIZES[method])
    draws = np.stack([found.posterior["x0"], found.posterior["drift"]], axis=-1)
    sd = np.sqrt(np.diag(covariance))
    assert_moments(draws, mean, sd)
    correlation = np.corrcoef(draws.reshape(-1, 2).T)[0, 1]
    assert correlation == pytest.approx(covariance[0, 1] / sd.prod(), abs=0.1)
    assert not found.warnings


@pytest.mark.parametrize("method", SAMPLERS)
def test_with_no_data_a_sampler_returns_the_prior(method):
    prior = "x0 ~ Gamma(shape = 3, rate = 2); drift ~ Normal(0, 1)"
    options = {"bounds": {"drift": (-1, 2)}, "method": method, **SIZES[method]}
    found = fit(likelihood_for(method, np.array([])), prior=prior, **options)
    for name, reference in {
        "x0": stats.gamma(3, scale=0.5),
        "drift": stats.truncnorm(-1, 2),
    }.items():
        assert_moments(found.posterior[name], reference.mean(), reference.std())


@pytest.mark.parametrize("method", ["metropolis", "nuts"])
def test_narrow_tiny_and_huge_parameters_mix_together_with_no_tuning(method):
    prior = "c ~ Uniform(0.4, 0.45); b ~ Normal(1e-6, 1e-7); a ~ Normal(1e4, 1e3)"
    found = fit(blank([10_500.0]), prior=prior, fixed=ARRAYS, method=method, **SIZES[method])
    assert_moments(found.posterior["a"], 10_500, 1)
    assert_moments(found.posterior["b"], 1e-6, 1e-7)
    assert_moments(found.posterior["c"], 0.425, 0.05 / np.sqrt(12))


def test_a_prior_so_vague_that_its_draws_lie_on_a_plateau_does_not_trap_a_chain():
    prior = "a ~ Gamma(shape = 0.001, rate = 0.001)"
    found = fit(blank([10.0]), prior=prior, fixed=ARRAYS, method="metropolis", n_draws=300)
    assert_moments(found.posterior["a"], 9.9, 1)


def test_the_gradient_passes_through_simplexes_derived_values_and_a_transform():
    class Check(motes.method.Sampler):
        name = "check"

        def init(self, chain, start):
            def rise(step):
                return chain(start.x + step).log_density - chain(start.x - step).log_density

            differences = [rise(step) / 2e-4 for step in 1e-4 * np.eye(len(start.x))]
            found = chain(start.x, gradient=True).gradient
            np.testing.assert_allclose(found, differences, rtol=1e-5, atol=1e-6)
            return motes.method.State(start)

        def step(self, chain, state):
            return state, {}

    found = fit(
        blank([0.5, 2.0]),
        prior="v[] ~ Dirichlet(2); s ~ Gamma(2, 1); u ~ Beta(s, 2); w <- u * v[2]",
        fixed={"m": ARRAYS["m"]},
        transform=lambda p: {"a": p["w"] + p["s"] ** 2},
        method=Check,
        n_draws=1,
        n_warmup=0,
    )
    assert found.posterior["v"].shape == (4, 1, 3)


@pytest.mark.parametrize("options", [{}, {"covariance": {"n": 9, "a": 1}}])
def test_whole_numbers_are_sampled_with_learnt_or_given_proposals(options):
    prior = "n ~ Poisson(3); a ~ Normal(n, 1)"
    found = fit(blank([6.0]), prior=prior, fixed=ARRAYS, n_chains=2, n_draws=3000, **options)
    counts = np.arange(30)
    weights = stats.poisson(3).pmf(counts) * stats.norm(counts, np.sqrt(2)).pdf(6)
    exact = stats.rv_discrete(values=(counts, weights / weights.sum()))
    assert found.method == "metropolis"
    assert_moments(found.posterior["n"], exact.mean(), exact.std())


@pytest.mark.parametrize("boundaries", ["reflect", "reject"])
def test_a_correlated_walk_at_the_bounds_leaves_a_uniform_prior_uniform(boundaries):
    found = fit(
        blank(),
        prior="a ~ Uniform(0, 1); b ~ Uniform(0, 1)",
        fixed=ARRAYS,
        method="metropolis",
        covariance=[[0.3, 0.25], [0.25, 0.3]],
        boundaries=boundaries,
        n_chains=1,
        n_draws=8000,
    )
    a, b = (found.posterior[name].values for name in "ab")
    assert_moments(a, 0.5, 12**-0.5)
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.1
    assert (found.sample_stats["acceptance_rate"].mean() > 0.999) == (boundaries == "reflect")


@pytest.mark.parametrize("method", ["pmcmc", "nuts"])
def test_groups_seen_at_different_times_share_some_parameters_and_not_others(method):
    times = {"north": [1, 2, 3], "south": [2, 5], "west": [1]}
    y = {"north": [2.0, 3.0, 2.5], "south": [-1.0, -2.0], "west": [0.5]}
    data = motes.read_data({group: {"time": times[group], "y": y[group]} for group in y})
    noise = 0.5 if method == "pmcmc" else 0
    options = {"n_particles": 64} if noise else {"deterministic": True}
    found = fit(
        motes.likelihood(motes.parse(LINEAR), data, **options),
        prior="x0 ~ Normal(0, 2); mu ~ Normal(0, 1); drift | group ~ Normal(mu, 0.5)",
        method=method,
        **SIZES[method],
    )
    # The cells are x0, mu and the three drifts.
    prior = np.diag([4, 0, 0.25, 0.25, 0.25]) + np.outer(*[[0, 1, 1, 1, 1]] * 2)
    precision, pull = np.linalg.inv(prior), np.zeros(5)
    for cell, group in enumerate(y, 2):
        t = np.array(times[group])
        design = np.zeros((len(t), 5))
        design[:, 0], design[:, cell] = 0.7**t, (1 - 0.7**t) / 0.3
        shared = 0.7 ** np.abs(t[:, None] - t) * (1 - 0.49 ** np.minimum.outer(t, t)) / 0.51
        weight = np.linalg.inv(np.eye(len(t)) + noise**2 * shared)
        precision += design.T @ weight @ design
        pull += design.T @ weight @ y[group]
    covariance = np.linalg.inv(precision)
    draws = np.dstack([found.posterior[name] for name in ("x0", "mu", "drift")])
    assert_moments(draws, covariance @ pull, np.sqrt(np.diag(covariance)))
    assert list(found.posterior["group"]) == list(y)


def test_pmcmc_chooses_enough_particles_for_the_variance_that_it_aims_at():
    sharp = motes.parse(LINEAR.replace("Normal(x, 1)", "Normal(x, 0.1)"))
    y = 2 + 0.6 * np.sin(np.arange(20.0))
    likelihood = motes.likelihood(sharp, {"time": np.arange(1, 21), "y": y}, filter="bootstrap")
    found = fit(likelihood, prior=LINEAR_PRIOR, n_chains=1, n_draws=100, n_warmup=300)
    centre = {name: float(draws.mean()) for name, draws in found.posterior.items()}
    assert found.likelihood.n_particles == found.sample_stats["n_particles"].max() != 1000
    assert 0.3 < np.var([found.likelihood(centre) for _ in range(100)]) / 0.6 < 2.5


def test_pmcmc_keeps_the_particles_it_is_given_and_says_if_they_are_too_few():
    sharp = motes.parse(LINEAR.replace("Normal(x, 1)", "Normal(x, 0.05)"))
    likelihood = motes.likelihood(sharp, {"time": np.arange(1, 9), "y": Y}, n_particles=8)
    found = fit(likelihood, prior=LINEAR_PRIOR, n_chains=2, n_draws=300, n_warmup=100)
    assert (found.sample_stats["n_particles"] == 8).all()
    said = " ".join(found.warnings)
    assert "Give the likelihood n_particles=" in said and "stuck" in said and "R-hat" in said


def test_pmcmc_gives_the_same_draws_on_two_backends():
    model = motes.parse("""
    initial(I) <- 20
    update(I) <- I + Poisson(growth * I) - Binomial(I, 1 - exp(-loss))
    growth <- parameter()
    loss <- parameter()
    y <- data()
    y ~ NegativeBinomial(size = 10, mu = I)
    """)
    data = {"time": [1, 2, 3, 4], "y": [31, 40, 72, 95]}
    options = {"prior": "growth ~ Exponential(1); loss ~ Gamma(2, 4)", "n_chains": 1}
    reference, other = (
        fit(motes.likelihood(model, data, backend=name), n_draws=50, n_warmup=50, **options)
        for name in ("numpy", "c")
    )
    assert other.posterior.equals(reference.posterior)


def test_pmcmc_is_not_misled_by_a_deterministic_twin_that_ignores_a_parameter():
    model = motes.parse(LINEAR.replace("0.5)", "noise)") + "noise <- parameter()")
    y = 4 * np.sin(2.0 * np.arange(12))
    likelihood = motes.likelihood(model, {"time": np.arange(1, 13), "y": y}, n_particles=200)
    found = fit(likelihood, prior="noise ~ Exponential(2)", n_chains=2, n_draws=1500)
    grid, known = (
        np.linspace(0.5, 8, 40),
        {"transition": 0.7, "error": 1, "mean": 0, "covariance": 0},
    )
    weights = np.exp([kalman(y, noise=sd**2, **known).log_likelihood - 2 * sd for sd in grid])
    mean = np.average(grid, weights=weights)
    assert_moments(found.posterior["noise"], mean, np.sqrt(np.cov(grid, aweights=weights, ddof=0)))


def test_nuts_enters_the_neck_of_a_funnel():
    # It is in the likelihood, where motes cannot reparametrise it. By construction v ~ N(0, 2).
    funnel = motes.parse("""
        v <- parameter(); x <- parameter(); initial(s) <- 0; update(s) <- s
        y <- data()
        y ~ LogDensity(-v^2 / 8 - x^2 / (2 * exp(v)) - v / 2)
    """)
    likelihood = motes.likelihood(funnel, {"time": [1], "y": [0]})
    prior = "v ~ Normal(0, 1000); x ~ Normal(0, 1000)"
    found = fit(likelihood, prior=prior, method="nuts", n_chains=1, n_draws=4000)
    assert (found.posterior["v"] < -3).mean() == pytest.approx(stats.norm.cdf(-1.5), abs=0.03)
    assert not found.sample_stats["diverging"].any()
