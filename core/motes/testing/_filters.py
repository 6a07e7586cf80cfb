"""What any filter must do, on a linear Gaussian model whose answers are known."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np

import motes
from motes.filter import Filter
from motes.testing._contract import hold, require

_MODEL = """
a <- parameter()
initial(x) <- Normal(0, 1)
update(x) <- a * x + Normal(0, 0.6)
y <- data()
y ~ Normal(x, 0.8)
"""
_DATA: dict[str, list[float]] = {
    "time": [1, 2, 3, 4, 5, 6],
    "y": [1.2, 0.4, np.nan, 1.6, -0.3, 0.5],
}
_PARS = {"a": 0.7}


def _kalman(a: float) -> tuple[float, list[float]]:
    """The log-likelihood, and the filtered means."""
    mean, variance, total, means = 0.0, 1.0, 0.0, []
    for y in _DATA["y"]:
        mean, variance = a * mean, a * a * variance + 0.36
        if y == y:
            spread = variance + 0.64
            total -= 0.5 * (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread)
            mean, variance = mean + variance / spread * (y - mean), variance * 0.64 / spread
        means.append(mean)
    return total, means


def _it_gives_the_kalman_likelihood(likelihood: motes.Likelihood) -> None:
    runs, exact = likelihood.replicate(_PARS, 20), _kalman(**_PARS)[0]
    allowed = 4.5 * runs.standard_error + (0.1 if likelihood.approximate else 1e-6)
    require(abs(runs.log_likelihood - exact) < allowed, f"{runs.log_likelihood}, not {exact}")


def _it_gives_the_kalman_states(likelihood: motes.Likelihood) -> None:
    filtered: Any = likelihood.run(_PARS).filtered
    np.testing.assert_allclose(filtered["x"], _kalman(**_PARS)[1], atol=0.15)


def _a_full_run_agrees_with_a_call(likelihood: motes.Likelihood) -> None:
    result = likelihood.replace().run(_PARS)
    np.testing.assert_allclose(result.log_likelihood, likelihood.replace()(_PARS), atol=1e-8)


def _a_seed_repeats_it_in_a_copy(likelihood: motes.Likelihood) -> None:
    first, state = likelihood.replace(), likelihood.replace().get_rng_state()
    copy, value = pickle.loads(pickle.dumps(first)), first(_PARS)
    require(copy(_PARS) == value, "a pickled copy gave another value")
    first.set_rng_state(state)
    require(first(_PARS) == value, "it has randomness or memory that set_rng_state misses")
    require(not first.exact or first(_PARS) == value, "it is not noisy, but two calls differed")


def _it_goes_on_from_a_snapshot(likelihood: motes.Likelihood) -> None:
    early = likelihood.run(_PARS, save_at=[2])
    total = early.terms[:2].sum() + likelihood.run(_PARS, start=early.saved[2]).log_likelihood
    np.testing.assert_allclose(total, _kalman(**_PARS)[0], atol=0.4)


def _its_gradient_is_that_of_its_value(likelihood: motes.Likelihood) -> None:
    if likelihood.differentiable:
        rise = likelihood({"a": 0.701}) - likelihood({"a": 0.699})
        np.testing.assert_allclose(likelihood.gradient(_PARS)["a"], rise / 0.002, rtol=1e-3)


def check_filter(filter: str | type[Filter], *, n_particles: int = 1000) -> None:
    """Hold a filter to the Kalman filter, and to the rules about seeds, runs and gradients.

    Args:
        filter: Its name, or its class.
        n_particles: Enough for it to be accurate on a model with one state.

    Example:
        >>> from motes.testing import check_filter
        >>> check_filter("bootstrap")
    """
    model = motes.parse(_MODEL)
    likelihood = motes.likelihood(model, _DATA, filter=filter, n_particles=n_particles, seed=1)
    promises = (
        _it_gives_the_kalman_likelihood,
        _it_gives_the_kalman_states,
        _a_full_run_agrees_with_a_call,
        _a_seed_repeats_it_in_a_copy,
        _it_goes_on_from_a_snapshot,
        _its_gradient_is_that_of_its_value,
    )
    hold(f"The filter '{likelihood.filter}'", likelihood, promises)
