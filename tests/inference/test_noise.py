"""A filter whose noise varies over the posterior: it is small only where `r` is large."""

import numpy as np

import motes
from support.fitting import fit

MODEL = """
r <- parameter()
initial(x) <- 0
update(x) <- Normal(0, 1)
y <- data()
y ~ Normal(x, r)
"""


def sample(y, prior, n_particles=None, **options):
    data = {"time": np.arange(1, len(y) + 1), "y": y}
    likelihood = motes.likelihood(
        motes.parse(MODEL), data, n_particles=n_particles, filter="bootstrap"
    )
    return fit(likelihood, prior=prior, method="pmcmc", n_chains=2, **options)


Y = np.random.default_rng(1).normal(0, 1.1, 40)


def test_noise_at_the_edge_of_the_posterior_is_named_though_the_centre_is_quiet():
    said = " ".join(sample(Y, "r ~ Uniform(0, 2)", 64).warnings)
    assert "too noisy where r is low" in said and "the chains will stick" not in said


def test_the_same_filter_is_not_warned_of_if_the_prior_keeps_out_of_the_noise():
    assert not sample(Y, "r ~ Uniform(0.5, 2)", 64).warnings


def test_chosen_particles_are_raised_for_the_edge():
    counts = sample(Y, "r ~ Uniform(0, 2)", n_draws=10).warmup_stats["n_particles"]
    assert counts[:, -1].max() > 2 * counts[:, int(0.89 * counts.shape[1])].max()
