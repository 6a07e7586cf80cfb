"""Exact fits of many unknowns, by the Gaussian and guided filters."""

import concurrent.futures

import numpy as np
import pytest
from scipy import stats

import motes
from motes_inference import delayed
from support.fitting import fit

# The hidden counts are independent, so they can be summed over, and the posterior found on a grid.
MODEL = motes.parse("""
level <- parameter(); dim(level, x, y) <- 5
initial(x[]) <- 0
update(x[]) <- Poisson(level[i])
y <- data()
y[] ~ Poisson(x[i])
""")
PRIOR = "level[] ~ LogNormal(3, 1)"
RNG = np.random.default_rng(1)
Y = RNG.poisson(RNG.poisson([4, 8, 15, 30, 60], (4, 5)))
DATA = {"time": np.arange(1, 5), "y": Y}


def exact_moments():
    grid, x = np.linspace(-1, 5, 601)[:, None], np.arange(300)
    chances = stats.poisson.pmf(x, np.exp(grid)) @ stats.poisson.pmf(Y[:, None], x[:, None])
    terms = np.log(chances).sum(axis=0)
    weights = np.exp(terms + stats.norm.logpdf(grid, 3, 1))
    weights /= weights.sum(axis=0)
    mean = (weights * grid).sum(axis=0)
    return mean, np.sqrt((weights * (grid - mean) ** 2).sum(axis=0))


@pytest.mark.parametrize("moves", ["jumps", "no-U-turn steps"])
def test_either_kind_of_move_gives_the_exact_posterior(moves, monkeypatch):
    if moves != "jumps":
        monkeypatch.setattr(delayed, "_LEAST_GAIN", np.inf)
        monkeypatch.setattr(delayed, "_would_fly", lambda chain, walk: True)
    likelihood = motes.likelihood(MODEL, DATA, filter="guided")
    found = fit(likelihood, prior=PRIOR, min_ess=200, n_chains=2)
    assert found.method == "delayed" and not found.warnings
    assert bool(found.sample_stats["n_steps"].any()) == (moves != "jumps")
    logs, (mean, sd) = np.log(found.posterior["level"]), exact_moments()
    assert (np.abs(logs.mean(["chain", "draw"]) - mean) < 0.25 * sd).all()
    np.testing.assert_allclose(logs.std(["chain", "draw"]), sd, rtol=0.15)


def test_a_checkpoint_an_executor_and_a_saved_fit_all_give_the_same_draws(tmp_path):
    likelihood = motes.likelihood(MODEL, DATA, filter="guided")
    options = {"prior": PRIOR, "n_chains": 2, "n_warmup": 40}
    whole = fit(likelihood, n_draws=40, **options)
    fit(likelihood, n_draws=15, checkpoint=tmp_path / "part", **options).save(tmp_path / "fit.nc")
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        resumed = fit(
            likelihood, n_draws=40, checkpoint=tmp_path / "part", executor=pool, **options
        )
    with pytest.warns(motes.MotesWarning):  # that there are few draws
        extended = motes.load_fit(tmp_path / "fit.nc").extend(25, progress=False, n_workers=1)
    for other in (resumed, extended):
        np.testing.assert_array_equal(other.posterior["level"], whole.posterior["level"])


def test_an_untuned_fit_of_a_linear_gaussian_model_needs_no_particles():
    model = motes.parse("""
    a <- parameter(); initial(x) <- 0; update(x) <- Normal(a * x, 1); y <- data(); y ~ Normal(x, 1)
    """)
    likelihood = motes.likelihood(model, {"time": [1, 2, 3], "y": [1, 2, 1]})
    found = fit(likelihood, prior="a ~ Normal(0, 0.5)", n_draws=20, n_chains=1)
    assert (found.likelihood.filter, found.method) == ("gaussian", "nuts")
