"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), with no tuning.

A filter's estimate of the likelihood is unbiased, so a chain that keeps its last estimate until it
accepts another has the exact posterior, with any number of particles. The work for each independent
draw is least when the log-likelihood has a variance of about 1 (Pitt and others, 2012).

Most proposals run the filter on the same random numbers as the current point. A draw is a quantile,
so the two estimates then share part of their error, which cancels when they are compared (compare
Deligiannidis, Doucet and Pitt, 2018).
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from motes.errors import FitError
from motes.method import Chain, Need, Point, State, Target
from motes.protocols import Floats
from motes_inference._adaptive import Walk, first_proposals, sweep
from motes_inference._surface import Surface, replicated, scatter
from motes_inference.metropolis import Metropolis

_BEST_VARIANCE = 0.6  # at the centre of the posterior; it is larger further out
_TOO_NOISY = 2.2  # as a standard deviation
_FEWEST_PARTICLES, _FIRST_PARTICLES, _TILE = 64, 256, 32
_REUSE = 0.8  # the share of proposals that keep the random numbers
_MOST_CLIMBS = 6


@dataclass
class ParticleWalk(Walk):
    n_particles: int = 0
    words: NDArray[np.uint64] | None = None  # the filter's random state, as it was for `point`


class Pmcmc(Metropolis):
    """Particle MCMC, which tunes its proposals and its number of particles."""

    name: ClassVar[str] = "pmcmc"
    needs: ClassVar[tuple[Need, ...]] = ()

    max_particles: int = Field(
        20_000,
        ge=1,
        description="The most that it may choose, if the user gave none.",
    )

    def start(self, chain: Chain) -> Point:
        """The deterministic fit or a draw from the prior: whichever the filter likes best."""
        if chain.likelihood.exact:
            return super().start(chain)
        found = []
        # The twin is only a guide, and handwritten code may fail in any way on fractional counts.
        with contextlib.suppress(Exception):
            mode = Surface(_twin(chain)).best_start()
            found = [point for _ in range(3) if (point := chain(mode.x)).log_density > -math.inf]
        try:
            found += [chain.start() for _ in range(3 if found else 10)]
        except FitError:
            if not found:
                raise
        return max(found, key=lambda point: point.log_density)

    def init(self, chain: Chain, start: Point) -> State:
        if chain.likelihood.exact or self.covariance is not None:
            return super().init(chain, start)
        blocks = chain.space.blocks
        mode, covariance, noise = _first_approximation(chain, start)
        start = start if chain.start_given else scatter(chain, mode, covariance)
        walk = ParticleWalk(start, *first_proposals(blocks, mode.x, covariance), history=[])
        walk.noise, walk.n_particles = noise, chain.likelihood.n_particles
        if chain.likelihood.chose_particles and chain.n_warmup:
            # The start may be far out, where any number of particles would seem too few.
            noise = replicated(chain.variant(n_particles=_FIRST_PARTICLES), mode.x, 10)[1]
            wanted = min(_FIRST_PARTICLES * noise**2 / _BEST_VARIANCE, walk.n_particles)
            self._set_particles(chain, walk, wanted, noise * math.sqrt(_FIRST_PARTICLES))
        return walk

    def step(self, chain: Chain, state: Any) -> tuple[State, Mapping[str, float]]:
        if not isinstance(state, ParticleWalk):
            return super().step(chain, state)
        if chain.warming_up and chain.iteration in _checks(chain.n_warmup):
            self._check_noise(chain, state)
        # Groups that move on their own each have random numbers of their own.
        plain = chain.warming_up or state.point.by_group is not None
        chance = (sweep if plain else _correlated_sweep)(chain, _filter(chain, state), state)
        return state, {"acceptance_rate": chance, "n_particles": state.n_particles}

    def warnings(self, states: Sequence[Any]) -> Sequence[str]:
        walks = [state for state in states if isinstance(state, ParticleWalk)]
        if not walks or (noise := float(np.median([walk.noise for walk in walks]))) < _TOO_NOISY:
            return ()
        count = max(walk.n_particles for walk in walks)
        return [
            f"With {count} particles the log-likelihood has a standard deviation of {noise:.1f}, "
            f"so the chains will stick. Give the likelihood n_particles={count * noise**2:.0f} or "
            "so, or give the model more observation noise."
        ]

    def _check_noise(self, chain: Chain, walk: ParticleWalk) -> None:
        rows = np.array([*walk.history[len(walk.history) * 2 // 3 :], walk.point.x])
        distances = ((rows - rows.mean(axis=0)) ** 2 / (rows.var(axis=0) + 1e-300)).sum(axis=1)
        noise = replicated(_filter(chain, walk), rows[distances.argmin()], 16)[1]
        # Two measures that agree are better together. If not, the chain has moved on.
        agree = walk.noise / 1.6 < noise < 1.6 * walk.noise
        walk.noise = math.hypot(noise, walk.noise) / math.sqrt(2) if agree else noise
        if chain.likelihood.chose_particles:
            wanted = walk.n_particles * min(walk.noise**2 / _BEST_VARIANCE, 8)
            self._set_particles(chain, walk, wanted, walk.noise * math.sqrt(walk.n_particles))

    def _set_particles(self, chain: Chain, walk: ParticleWalk, wanted: float, noise: float) -> None:
        """`noise` is what one particle would have, were the variance inversely as their number."""
        count = min(_TILE * math.ceil(max(wanted, _FEWEST_PARTICLES) / _TILE), self.max_particles)
        walk.n_particles, walk.noise = count, noise / math.sqrt(count)
        if (again := _filter(chain, walk)(walk.point.x)).log_density > -math.inf:
            walk.point = again


def _correlated_sweep(chain: Chain, target: Target, walk: ParticleWalk) -> float:
    """The chain is on the parameters and the random numbers together, and may move either way."""
    words, likelihood = walk.words, target.likelihood
    if words is None or chain.rng.random() >= _REUSE:
        shape = likelihood.get_rng_state().shape if words is None else words.shape
        words = chain.rng.integers(2**64, size=shape, dtype=np.uint64)
    likelihood.set_rng_state(words)
    chance = sweep(chain, target, walk)
    if not walk.stalled:
        walk.words = words
    return chance


@functools.cache
def _checks(n_warmup: int) -> list[int]:
    """The steps at which to measure the noise."""
    return [int(share * n_warmup) for share in (0.1, 0.25, 0.45, 0.7)]


def _filter(chain: Chain, walk: ParticleWalk) -> Target:
    chosen = chain.likelihood.chose_particles
    return chain.variant(n_particles=walk.n_particles) if chosen else chain


def _twin(chain: Chain) -> Target:
    return chain.variant(deterministic=True, n_particles=None)


def _first_approximation(chain: Chain, start: Point) -> tuple[Point, Floats, float]:
    """A mode, a covariance and the noise there.

    They are the twin's, unless the filter can climb well above that. It often can where the twin
    has had to put all of the process noise down to the observations.
    """
    mode, covariance = _deterministic_fit(chain, start)
    for _ in range(_MOST_CLIMBS):
        noise = replicated(chain, mode.x, 8)[1]
        surface = Surface(chain, noise=min(noise, _TOO_NOISY))
        higher = chain(surface.climb(mode).x)
        if higher.log_density < mode.log_density + 1 + len(mode.x) / 2 + min(noise, _TOO_NOISY):
            break
        mode, covariance = higher, None
    return mode, np.diag(surface.widths(mode) ** 2) if covariance is None else covariance, noise


def _deterministic_fit(chain: Chain, start: Point) -> tuple[Point, Floats | None]:
    """The twin's mode and covariance, if the filter finds that mode about as good as the start."""
    with contextlib.suppress(Exception):
        surface = Surface(_twin(chain))
        if (point := surface.at(start.x)).log_density > -math.inf:
            mode = surface.climb(point)
            seen = max((chain(mode.x) for _ in range(3)), key=lambda one: one.log_density)
            if seen.log_density > start.log_density - 5:
                # With no noise in its process, the twin is too sure of itself.
                return seen, 2 * surface.covariance(mode)
    return start, None
