"""What any method that draws from a posterior must do."""

from __future__ import annotations

import math
import random
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import motes
from motes.method import Method, Sampler
from motes.testing._contract import hold, require, require_same

if TYPE_CHECKING:
    from motes import Fit

# A line, seen with noise of variance 1. With `shake`, 0.36 of that is hidden in the state.
_LINE = """
a <- parameter()
b <- parameter()
edge <- parameter(Inf)
initial(x) <- 0
update(x) <- a + b * time + {shake} + (if (a > edge) log(-a) else 0)
y <- data()
y ~ Normal(x, {sd})
"""
_DATA = {"time": [1, 2, 3, 4], "y": [1.2, 0.9, 2.6, 2.4]}
_PRIOR = "a ~ Normal(0, 2)\nb ~ Normal(0, 2)"
_FEWEST_EFFECTIVE = 50
_ALLOWED = 4.5  # standard errors


@dataclass(frozen=True)
class _Subject:
    kind: type[Sampler | Method]
    options: Mapping[str, Any]

    @property
    def has_chains(self) -> bool:
        return issubclass(self.kind, Sampler)

    def fit(self, *, data: Any = _DATA, prior: str = _PRIOR, **changes: Any) -> Fit:
        if "stochastic" in self.kind.needs:
            text, size = _LINE.format(shake="Normal(0, 0.6)", sd=0.8), {"n_particles": 50}
        else:
            text, size = _LINE.format(shake=0, sd=1), {}
        run: dict[str, Any] = {"dt": 1, "seed": 1, **size}
        likelihood = motes.likelihood(motes.parse(text), data, **run)
        sizes = {"n_draws": 1000, "n_chains": 2} if self.has_chains else {}
        options: dict[str, Any] = {"seed": 1, **sizes, **self.options, **changes}
        fit: Fit = motes.fit(
            likelihood, prior=prior, method=self.kind, n_workers=1, progress=False, **options
        )
        require(isinstance(fit, motes.Fit), f"it gave a {type(fit).__name__}, not draws")
        return fit

    def brief(self, n_draws: int = 20, **changes: Any) -> Fit:
        if self.has_chains:
            changes["n_warmup"] = 30
        if self.has_chains or "n_draws" in self.kind.model_fields:
            changes["n_draws"] = n_draws
        return self.fit(**changes)


def check_sampler(method: str | type[Sampler | Method], **options: Any) -> None:
    """Test a `Sampler`, or a `Method` that returns `Draws`, on posteriors that are known exactly.

    It must also reject proposals at which the model fails, repeat from a seed, and resume.

    Args:
        method: The name of an installed method, or its class.
        **options: For `motes.fit`: the method's own, or a larger `n_draws` if it mixes slowly.

    Raises:
        AssertionError: With each promise of the contract that the method broke.

    Example:
        >>> import motes.testing
        >>> motes.testing.check_sampler("metropolis")
    """
    if isinstance(method, str):
        known = motes.methods()
        require(method in known, f"No method '{method}' is installed, only: {', '.join(known)}.")
        method = known[method]
    promises = [
        _it_recovers_a_known_posterior,
        _it_returns_the_prior_when_there_are_no_data,
        _it_rejects_proposals_at_which_the_model_fails,
        _a_seed_repeats_it_and_global_generators_are_untouched,
        _its_state_survives_a_checkpoint,
    ]
    if issubclass(method, Sampler):
        promises.append(_a_chain_that_is_extended_is_the_same_as_a_longer_one)
    hold(f"The method '{method.name}'", _Subject(method, options), promises)


def _require_moments(fit: Fit, moments: Mapping[str, tuple[float, float]]) -> None:
    table = fit.summary()
    for name, (mean, sd) in moments.items():
        draws = fit.posterior[name].values
        size = draws.size / 3
        if "ess_bulk" in table:
            size = min(table["ess_bulk"][name], table["ess_tail"][name], draws.size)
        require(size >= _FEWEST_EFFECTIVE, f"{name} has only {size:.0f} effective draws")
        allowed = _ALLOWED * sd / math.sqrt(size)
        found = f"{name} has mean {draws.mean():.4g} and sd {draws.std():.4g}"
        require(
            abs(draws.mean() - mean) < allowed and abs(draws.std() - sd) < allowed,
            f"{found}, not {mean:.4g} and {sd:.4g}",
        )


def _it_recovers_a_known_posterior(subject: _Subject) -> None:
    design = np.column_stack([np.ones(4), np.arange(4)])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 4)
    means, sds = covariance @ design.T @ _DATA["y"], np.sqrt(np.diag(covariance))
    _require_moments(subject.fit(), {"a": (means[0], sds[0]), "b": (means[1], sds[1])})


def _it_returns_the_prior_when_there_are_no_data(subject: _Subject) -> None:
    prior = "a ~ Uniform(0.4, 0.45)\nb ~ Gamma(shape = 4, scale = 1e4)"
    fit = subject.fit(data={"time": [], "y": []}, prior=prior)
    _require_moments(fit, {"a": (0.425, 0.05 / math.sqrt(12)), "b": (4e4, 2e4)})


def _it_rejects_proposals_at_which_the_model_fails(subject: _Subject) -> None:
    draws = subject.brief(50, fixed={"edge": 1.0}).posterior["a"].values
    require(draws.max() <= 1, f"it kept a = {draws.max():.4g}, where the model fails above 1")
    require(np.ptp(draws, axis=1).all(), "a chain never moved")


def _a_seed_repeats_it_and_global_generators_are_untouched(subject: _Subject) -> None:
    def global_states() -> str:
        return repr((random.getstate(), np.random.get_state()))

    before = global_states()
    first, again, other = (subject.brief(seed=seed).posterior for seed in (1, 1, 2))
    require(global_states() == before, "it drew from a global generator, not from `rng`")
    require_same(again, first)
    require(not other.equals(first), "two seeds gave the same draws")


def _its_state_survives_a_checkpoint(subject: _Subject) -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, resumed = (subject.brief(checkpoint=Path(folder) / "run") for _ in range(2))
    require_same(resumed.posterior, first.posterior)


def _a_chain_that_is_extended_is_the_same_as_a_longer_one(subject: _Subject) -> None:
    extended = subject.brief(20).extend(20, n_workers=1, progress=False)
    require_same(extended.posterior, subject.brief(40).posterior)
