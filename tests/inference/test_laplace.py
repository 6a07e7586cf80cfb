"""Maximum likelihood through the Gaussian and guided filters, against quadrature."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import motes
from support.fitting import fit

# Counts so small that the Laplace approximation puts the peak in the wrong place.
MODEL = """
mu <- parameter(); s <- parameter(min = 0)
initial(x) <- 0
update(x) <- Normal(mu, s)
y <- data()
y ~ Poisson(exp(x))
"""
RNG = np.random.default_rng(1)
Y = RNG.poisson(np.exp(RNG.normal(-0.5, 1.3, 40)))
NODES, WEIGHTS = special.roots_hermitenorm(200)
START = {"mu": 2.0, "s": 0.3}


def exact(mu, s):
    chances = stats.poisson.pmf(Y[:, None], np.exp(mu + s * NODES)) @ WEIGHTS / WEIGHTS.sum()
    return np.log(chances).sum()


def best_at(s):
    return -optimize.minimize_scalar(lambda mu: -exact(mu, s), (-1, 0)).fun


@pytest.fixture(scope="module")
def likelihood():
    return motes.likelihood(motes.parse(MODEL), {"time": range(1, 41), "y": Y}, filter="guided")


@pytest.fixture(scope="module")
def top():
    return optimize.minimize_scalar(lambda s: -best_at(s), bounds=(0.3, 3))


def test_auto_reaches_the_maximum_and_reports_the_unbiased_likelihood(likelihood, top):
    best = fit(likelihood, start=START)
    assert best.method == "laplace" and not best.warnings
    assert exact(**best.estimate) > -top.fun - 0.1
    assert abs(best.log_likelihood - exact(**best.estimate)) < 4 * best.standard_error < 1


def test_a_profile_uses_the_same_filters(likelihood, top):
    found = fit(likelihood, start=START, method="profile", parameter="s", n_points=12)
    ends = [optimize.brentq(lambda s: best_at(s) + top.fun + 1.92, top.x, far) for far in (0.1, 4)]
    assert found.interval == pytest.approx(ends, abs=0.08 * np.ptp(ends))


def test_if2_walks_with_the_bootstrap_filter_and_is_judged_by_the_guided_one(likelihood, top):
    best = fit(likelihood, start=START, method="if2", n_starts=1, n_iterations=30)
    assert exact(**best.estimate) > -top.fun - 0.3
