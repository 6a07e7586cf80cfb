"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013), which also gives the evidence.

Draws from the prior meet the data one time after another, each weighted by its own particle
filter. When the weights grow uneven the draws are resampled, and moved by particle MCMC. With an
exact likelihood this is Chopin's iterated batch importance sampling.

Each draw's filter runs through all of the data in one call, and its terms are then revealed in
turn. That is valid, as later terms play no part until their time comes, and no filter need be
kept. An observation that says too much at once is revealed a fraction at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt

from motes.errors import FitError
from motes.method import Draws, Method, Problem, Record, Target, rejecting
from motes.protocols import Floats
from motes_inference._systems import groups_of, require_draws
from motes_inference._weights import effective_size, log_mean_exp, mean_and_root, pool, resample

_BATCH = 50
_FIRST_PARTICLES, _MOST_PARTICLES = 100, 10_000
_NOISE_RUNS = 20
_MOST_VARIANCE = 2.5  # of the log-likelihood
_MOST_SWEEPS = 30
_STAYED_SHARE = 0.05  # of the draws, that may be left unmoved
_TAILS = 8  # degrees of freedom of the independent proposal


@dataclass
class Populations(Record):
    """Independent populations, one for each chain, on one schedule."""

    n_particles: int
    x: Floats  # (chain, draw, cell)
    log_priors: Floats  # (chain, draw)
    sums: Floats  # (chain, draw, 1 + time): the log-likelihood up to each time
    log_evidence: Floats  # (chain,)
    seen: float = 0.0  # how many of the times are revealed
    staying: float = 0.0  # the chance that a draw has not moved since it was resampled
    n_sweeps: int = 0
    step_size: float = 1.0
    worst_staying: float = 0.0
    n_runs: int = 0
    n_failed: int = 0

    @property
    def moving(self) -> bool:
        return self.staying > _STAYED_SHARE and self.n_sweeps < _MOST_SWEEPS


class SMC2(Method):
    """The posterior and the evidence, by sequential Monte Carlo over the parameters."""

    name = "smc2"
    needs = ("prior",)

    n_draws: Annotated[int, Field(ge=10)] = 250
    """The size of each population."""
    n_chains: PositiveInt = 4
    """Populations. Their spread gives the standard error of the evidence."""

    def init(self, problem: Problem) -> Populations:
        require_draws(problem.space, self.name)
        tuned = _may_tune(problem)
        return self._from_prior(
            problem, _FIRST_PARTICLES if tuned else problem.likelihood.n_particles
        )

    def _from_prior(self, problem: Problem, n_particles: int) -> Populations:
        shape = (self.n_chains, self.n_draws)
        x = np.array([problem.space.draw(problem.rng) for _ in range(math.prod(shape))])
        state = Populations(
            n_particles, x.reshape(*shape, -1), np.empty(0), np.empty(0), np.zeros(self.n_chains)
        )
        state.log_priors, state.sums = _evaluate(problem, state, state.x)
        return state

    def step(self, problem: Problem, state: Populations) -> Populations:
        if state.moving:
            _sweep(problem, state)
            if not state.moving:
                state.worst_staying = max(state.worst_staying, state.staying)
        else:
            _reveal(problem, state)
            if (needed := _particles_needed(problem, state)) > state.n_particles:
                # Starting again costs a constant factor, and keeps the evidence free of the
                # heavy-tailed weights that an exchange of filters would bring.
                state = self._from_prior(problem, needed)
        problem.progress(state.seen, state.sums.shape[-1] - 1, "observation times")
        return state

    def done(self, state: Populations) -> bool:
        return state.n_sweeps > 0 and not state.moving and state.seen == state.sums.shape[-1] - 1

    def result(self, problem: Problem, state: Populations) -> Draws:
        n_times = state.sums.shape[-1] - 1
        if state.seen < n_times:
            raise FitError(
                f"smc2 had met only {int(state.seen)} of {n_times} times, so it has no posterior.",
                hint="Give `checkpoint=` to be able to go on after a stop.",
            )
        evidence = pool(state.log_evidence)
        return Draws(
            x=state.x,
            stats={"log_likelihood": state.sums[..., -1], "log_prior": state.log_priors},
            evidence=evidence,
            notes=tuple(_notes(problem, state)),
            warnings=tuple(_doubts(state, evidence[1])),
        )


def _may_tune(problem: Problem) -> bool:
    return problem.likelihood.chose_particles and not problem.likelihood.exact


def _filter_batch(n_particles: int, target: Target, batch: Floats) -> Floats:
    """For each row, its log prior and then its running log-likelihood. All -inf if it fails."""
    if n_particles != target.likelihood.n_particles:
        target = target.variant(n_particles=n_particles)
    space, likelihood = target.space, target.likelihood
    times = np.unique(np.concatenate([group.likelihood.times for group in groups_of(target)]))
    rows = np.zeros((len(batch), 2 + len(times)))
    for row, x in zip(rows, batch, strict=True):
        row[:2] = space.log_prior(x), -math.inf
        if row[0] > -math.inf:
            with rejecting():
                terms = likelihood.run(space.pars(space.values(x)), states=False, warn=False).terms
                row[1], row[2:] = 0, np.where(terms < math.inf, terms, -math.inf)
    rows[:, 1:] = np.cumsum(rows[:, 1:], axis=1)
    return rows


def _evaluate(problem: Problem, state: Populations, x: Floats) -> tuple[Floats, Floats]:
    flat = x.reshape(-1, x.shape[-1])
    batches = [flat[first : first + _BATCH] for first in range(0, len(flat), _BATCH)]
    rows = np.vstack(problem.map(functools.partial(_filter_batch, state.n_particles), batches))
    state.n_runs += len(rows)
    state.n_failed += int(np.isinf(rows[:, -1]).sum())
    rows = rows.reshape(*x.shape[:-1], -1)
    return rows[..., 0].copy(), rows[..., 1:].copy()


def _revealed(sums: Floats, seen: float) -> Floats:
    whole, part = int(seen), seen % 1
    if not part:
        return sums[..., whole]
    return (1 - part) * sums[..., whole] + part * sums[..., whole + 1]


def _reveal(problem: Problem, state: Populations) -> None:
    """Take in as much data as halves the effective sample size, and resample."""
    before = _revealed(state.sums, state.seen)
    before = np.where(np.isfinite(before), before, 0)

    def log_weights(seen: float) -> Floats:
        return _revealed(state.sums, seen) - before

    def even(seen: float) -> bool:
        return bool(effective_size(log_weights(seen).ravel()) >= least)

    least = np.isfinite(log_weights(state.seen)).sum() / 2
    seen, n_times = state.seen, state.sums.shape[-1] - 1
    while seen < n_times and even(int(seen) + 1):
        seen = int(seen) + 1
    if seen < n_times:
        # The draws that the next time rules out are lost however little of it is revealed.
        low, high = seen, float(int(seen) + 1)
        least = min(least, 0.8 * effective_size(log_weights(low + 1e-12 * high).ravel()))
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if even(middle) else (low, middle)
        seen = high

    for chain, weights in enumerate(log_weights(seen)):
        if weights.max() == -math.inf:
            problem.start()  # explains the failure, if it is the same everywhere
            raise FitError(
                f"All {len(weights)} draws of a population failed, or found the data impossible, "
                f"by observation {math.ceil(seen)}.",
                hint="Raise n_draws or n_particles, or narrow the prior to where the model fits.",
            )
        state.log_evidence[chain] += log_mean_exp(weights)
        parents = resample(weights, problem.rng)
        for array in (state.x, state.log_priors, state.sums):
            array[chain] = array[chain, parents]
    state.seen, state.staying, state.n_sweeps = seen, 1.0, 0


def _sweep(problem: Problem, state: Populations) -> None:
    """One Metropolis step for each draw. Half leap to anywhere in the cloud, and half walk."""
    rng, x, size = problem.rng, state.x, state.x.shape[-1]
    shape = x.shape[:-1]
    mean, root = mean_and_root(x.reshape(-1, size), np.zeros(math.prod(shape)))

    def log_leap(to: Floats) -> Floats:
        distances = np.square((to - mean) @ np.linalg.inv(root).T).sum(axis=-1)
        return np.asarray(-(_TAILS + size) / 2 * np.log1p(distances / _TAILS))

    noise = rng.standard_normal(x.shape) @ root.T
    leaps = rng.random(shape) < 0.5
    proposed = np.where(
        leaps[..., None],
        mean + noise / np.sqrt(rng.chisquare(_TAILS, (*shape, 1)) / _TAILS),
        x + state.step_size * 2.38 / math.sqrt(size) * noise,
    )
    log_priors, sums = _evaluate(problem, state, proposed)
    log_ratio = log_priors + _revealed(sums, state.seen)
    log_ratio -= state.log_priors + _revealed(state.sums, state.seen)
    log_ratio += np.where(leaps, log_leap(x) - log_leap(proposed), 0)
    taken = -rng.exponential(size=shape) < log_ratio
    state.x[taken], state.sums[taken] = proposed[taken], sums[taken]
    state.log_priors[taken] = log_priors[taken]

    # A leap renews a draw. A step of the walk renews only a share of it.
    worth = np.where(leaps, 1, min(1, 2.8 * state.step_size**2 / size))
    state.staying *= 1 - float((taken * worth).mean())
    state.n_sweeps += 1
    if not leaps.all():
        factor = math.exp(2 * (taken[~leaps].mean() - 0.15))
        state.step_size = float(np.clip(state.step_size * factor, 0.1, 1))


def _particles_needed(problem: Problem, state: Populations) -> int:
    """More than the filters have now, if their noise at a typical draw has grown too large."""
    if not _may_tune(problem) or state.n_particles >= _MOST_PARTICLES or state.seen < 1:
        return state.n_particles
    x = state.x.reshape(-1, state.x.shape[-1])
    typical = x[problem.rng.integers(len(x), size=_NOISE_RUNS)]
    pairs = _revealed(_evaluate(problem, state, np.array([typical, typical]))[1], state.seen)
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(pairs[0] - pairs[1]), nan=10, posinf=10)
    variance = float(np.median(gaps) / 0.954) ** 2  # the median gap of two standard normals
    if variance <= _MOST_VARIANCE:
        return state.n_particles
    return min(_MOST_PARTICLES, state.n_particles * int(np.clip(variance, 3, 6)))


def _notes(problem: Problem, state: Populations) -> Iterator[str]:
    if _may_tune(problem):
        yield f"Each filter had {state.n_particles} particles, chosen from their measured noise."
    if state.n_failed:
        yield (
            f"In {state.n_failed} of {state.n_runs} runs the model failed, or found the data "
            "impossible."
        )


def _doubts(state: Populations, error: float) -> Iterator[str]:
    if state.worst_staying > 0.5:
        yield (
            f"At one stage {state.worst_staying:.0%} of the draws could not be moved, so many "
            "are copies of each other. Raise n_particles if the likelihood is a filter, or n_draws."
        )
    if error > 0.5:
        yield (
            f"The populations disagree: the log evidence has a standard error of {error:.1f}. "
            "Raise n_draws."
        )
