"""Posteriors with several modes, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import motes
from support.fitting import assert_moments, assert_same_draws, fit

GRID = np.linspace(-8, 8, 16_001)
# Two roots, of which the negative one is three times as wide.
LOPSIDED = "if (a > 0) 3 * a else -a"


def seen(expression, y, noise=0.0, **options):
    """One observation of a function of `a` and `b`, with a standard deviation of 0.2 in all."""
    drawn = f"Normal(0, {noise})" if noise else "0"
    model = motes.parse(f"""
    a <- parameter(); b <- parameter(0)
    initial(x) <- 0
    update(x) <- ({expression}) + {drawn} + 0 * b
    y <- data()
    y ~ Normal(x, {np.sqrt(0.04 - noise**2)})
    """)
    return motes.likelihood(model, {"time": [1], "y": [y]}, **options)


def lopsided_weights(prior):
    weights = prior.pdf(GRID) * stats.norm(np.where(GRID > 0, 3 * GRID, -GRID), 0.2).pdf(3)
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("metropolis", {}),
        ("metropolis", {"start": {"a": 1.0}}),
        ("nuts", {"n_warmup": 100}),
        ("pmcmc", {}),
    ],
)
def test_modes_of_different_widths_are_sampled_in_their_shares_and_named(method, options):
    likelihood = seen(LOPSIDED, 3, 0.1, n_particles=32) if method == "pmcmc" else seen(LOPSIDED, 3)
    found = fit(likelihood, prior="a ~ Normal(0, 3)", method=method, n_chains=2, **options)
    a, weights = found.posterior["a"].values, lopsided_weights(stats.norm(0, 3))
    assert np.mean(a < 0) == pytest.approx(weights[GRID < 0].sum(), abs=0.05)
    assert a[a < 0].std() == pytest.approx(0.2, rel=0.15)
    assert a[a > 0].std() == pytest.approx(0.2 / 3, rel=0.15)
    assert np.array_equal(found.sample_stats["mode"] == 0, a < 0)
    assert any("2 separate modes" in note for note in found.notes) and not found.warnings


@pytest.mark.parametrize("start", [None, {"a": -3.0}])
def test_a_mode_that_holds_no_mass_is_left_in_silence_even_from_a_start_there(start):
    found = fit(seen(LOPSIDED, 3), prior="a ~ Normal(1, 0.6)", method="metropolis", start=start)
    assert_moments(found.posterior["a"], 1, 0.066)
    assert not found.warnings and not found.notes
    assert start is None or (found.warmup["a"][:, 0] == -3).all()


def test_a_curved_ridge_is_one_mode():
    prior = "a ~ Normal(0, 1); b ~ Normal(0, 1)"
    found = fit(seen("b - a^2", -1), prior=prior, method="metropolis", n_draws=4, n_warmup=0)
    assert not any("separate modes" in note for note in found.notes)


def test_more_modes_than_a_search_can_count_are_admitted():
    options = {"method": "metropolis", "n_chains": 1, "n_draws": 10, "n_warmup": 10}
    found = fit(seen("sin(a)", 1), prior="a ~ Uniform(0, 600)", **options)
    assert any("rugged" in warning for warning in found.warnings)


def test_too_few_jumps_to_trust_the_shares_are_admitted():
    options = {"method": "metropolis", "n_chains": 2, "n_draws": 20, "n_warmup": 0}
    found = fit(seen(LOPSIDED, 3), prior="a ~ Normal(0, 3)", **options)
    assert any("seldom jumped" in warning for warning in found.warnings)


def test_a_fit_with_several_modes_extends_as_if_unbroken():
    options = {"prior": "a ~ Normal(0, 3)", "n_chains": 2, "n_warmup": 40}
    likelihood = seen(LOPSIDED, 3, 0.1, n_particles=16)
    with pytest.warns(motes.MotesWarning):
        longer = fit(likelihood, n_draws=30, **options).extend(30, n_workers=1, progress=False)
    assert_same_draws(longer, fit(likelihood, n_draws=60, **options))
