"""Sequential approximate Bayesian computation, which compares summaries and needs no density.

Each generation proposes parameters near the last one's, simulates data from them, and keeps those
whose summaries are closest to the real ones, with importance weights (Beaumont, Cornuet, Marin and
Robert, 2009). Each summary is scaled by its spread in that generation (Prangle, 2017). When the
tolerance stops falling, a smaller share of more simulations is kept, down to `min_acceptance`.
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
from motes.method import Draws, Method, Problem, Record, Space
from motes.protocols import Floats
from motes_inference._summaries import Summaries, observed_summaries, simulated_gaps
from motes_inference._systems import groups_of, require_draws
from motes_inference._weights import (
    effective_size,
    log_mean_exp,
    mean_and_root,
    normalised,
    resample,
)

_BATCH = 1000
_FIRST_ACCEPTANCE = 0.25
_MOST_GENERATIONS = 40
_STALLED = 0.8  # a tolerance above this share of the last has stopped falling


@dataclass
class Generation(Record):
    x: Floats  # (draw, cell)
    log_weights: Floats
    gaps: Floats  # (draw, summary): simulated less observed
    distances: Floats
    acceptance: float  # the share that the next generation keeps
    number: int = 0
    n_simulated: int = 0
    n_failed: int = 0
    finished: bool = False


class ABC(Method):
    """An approximate posterior, from simulations whose summaries are close to the data's."""

    name = "abc"
    needs = ("prior",)

    summaries: Summaries | None = None
    """From one group's streams, each (time, *axes), to a few numbers. By default, all the data."""
    n_draws: Annotated[int, Field(ge=10)] = 1000
    n_chains: PositiveInt = 1
    min_acceptance: Annotated[float, Field(ge=1e-4, le=_FIRST_ACCEPTANCE)] = 0.02
    """The share of its simulations that the last generation keeps. Less is closer, and slower."""

    def init(self, problem: Problem) -> Generation:
        require_draws(problem.space, self.name)
        count, groups = self.n_draws * self.n_chains, groups_of(problem)
        x = np.array([problem.space.draw(problem.rng) for _ in range(count)])
        state = Generation(x, np.zeros(count), np.empty((0, 0)), np.zeros(count), _FIRST_ACCEPTANCE)
        if not any(len(group.likelihood.times) for group in groups):
            state.finished = True
            return state
        observed = observed_summaries(self.summaries, groups)
        if not len(observed) or not np.isfinite(observed).all():
            raise FitError(
                f"The summaries of the data must be finite numbers, but are {observed}.",
                hint="Missing values are NaN: use np.nanmean and its kin.",
            )
        return state

    def step(self, problem: Problem, state: Generation) -> Generation:
        count = len(state.x)
        proposed = _propose(problem, state, math.ceil(count / state.acceptance))
        batches = np.array_split(proposed, math.ceil(len(proposed) / _BATCH))
        gaps = np.vstack(problem.map(functools.partial(simulated_gaps, self.summaries), batches))
        ran = np.isfinite(gaps).all(axis=1)
        state.n_simulated += len(gaps)
        state.n_failed += int((~ran).sum())
        if ran.sum() < count:
            if state.acceptance == self.min_acceptance or not ran.any():
                raise FitError(
                    f"Only {ran.sum()} of {len(gaps)} simulations ran and gave finite summaries.",
                    hint="Narrow the prior to where the model runs, and check `summaries` on the "
                    "result of motes.simulate(..., observe=True).",
                )
            state.acceptance = max(self.min_acceptance, state.acceptance / 4)
            return state

        proposed, gaps = proposed[ran], gaps[ran]
        scales = _spreads(gaps)
        distances = np.linalg.norm(gaps / scales, axis=1)
        kept = np.argsort(distances, kind="stable")[:count]
        tolerance = distances[kept].max()
        log_weights, stalled = np.zeros(count), False
        if state.number:
            log_weights = _log_weights(problem.space, state, proposed[kept])
            stalled = tolerance > _STALLED * np.linalg.norm(state.gaps / scales, axis=1).max()
        state.x, state.log_weights = proposed[kept], log_weights
        state.gaps, state.distances = gaps[kept], distances[kept]
        state.number += 1
        last = stalled and state.acceptance == self.min_acceptance
        state.finished = bool(last or tolerance == 0 or state.number == _MOST_GENERATIONS)
        if stalled:
            state.acceptance = max(self.min_acceptance, state.acceptance / 4)
        problem.progress(state.number, None, f"generations, {state.n_simulated} simulations")
        return state

    def done(self, state: Generation) -> bool:
        return state.finished

    def result(self, problem: Problem, state: Generation) -> Draws:
        if not state.number and not state.finished:
            raise FitError("abc was stopped before its first generation, so it has no draws.")
        chosen = problem.rng.permutation(resample(state.log_weights, problem.rng))
        chosen = chosen.reshape(self.n_chains, self.n_draws)
        size = effective_size(state.log_weights)
        note = (
            f"{state.number} generations took {state.n_simulated} simulations, of which "
            f"{state.n_failed} failed. The effective sample size is {size:.0f}."
        )
        return Draws(
            x=state.x[chosen],
            stats={"distance": state.distances[chosen]},
            notes=(note,),
            warnings=tuple(_doubts(state, size)),
        )


def _propose(problem: Problem, state: Generation, count: int) -> Floats:
    rng = problem.rng
    if not state.number:
        return np.array([problem.space.draw(rng) for _ in range(count)])
    root = mean_and_root(state.x, state.log_weights)[1]
    parents = rng.choice(len(state.x), count, p=normalised(state.log_weights))
    proposed = state.x[parents] + rng.standard_normal((count, len(root))) @ root.T
    return np.asarray(proposed[problem.space.allows(proposed)])


def _log_weights(space: Space, last: Generation, x: Floats) -> Floats:
    """The prior over the density with which `_propose` offered each row."""
    mean, root = mean_and_root(last.x, last.log_weights)
    whiten = np.linalg.inv(root).T
    parents = (last.x - mean) @ whiten
    return np.array(
        [
            space.log_prior(row)
            - log_mean_exp(last.log_weights - np.square(parents - place).sum(axis=1) / 2)
            for row, place in zip(x, (x - mean) @ whiten, strict=True)
        ]
    )


def _spreads(gaps: Floats) -> Floats:
    """Each summary's median absolute deviation, or its mean one if most values are the same."""
    deviations = np.abs(gaps - np.median(gaps, axis=0))
    median, mean = np.median(deviations, axis=0), deviations.mean(axis=0)
    return np.where(median > 0, median, np.where(mean > 0, mean, np.inf))


def _doubts(state: Generation, size: float) -> Iterator[str]:
    if size < min(100, len(state.x) / 4):
        yield f"The draws are worth only {size:.0f} independent ones. Raise n_draws."
    if state.number == _MOST_GENERATIONS:
        yield (
            f"The tolerance was still falling after {state.number} generations, so the posterior "
            "may be too wide. Check that the model's observations have noise."
        )
