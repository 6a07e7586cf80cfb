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

from motes.method import Chain, Need, Point, Problem, State, Target
from motes.protocols import Floats
from motes_inference._adaptive import Walk, first_proposals, sweep
from motes_inference._modes import Mode, Modes, find_modes
from motes_inference._surface import TOO_NOISY, replicated
from motes_inference.metropolis import Metropolis

_BEST_VARIANCE = 0.6  # at the centre of the posterior; it is larger further out
_EDGE_NOISE = 1.5, 2.0  # the aim at the edge of the posterior, once it is past the second
_FIRST_PARTICLES = 256
_REUSE = 0.8  # the share of proposals that keep the random numbers
_MOST_EDGES = 24


@dataclass
class ParticleWalk(Walk):
    n_particles: int = 0
    words: NDArray[np.uint64] | None = None  # the filter's random state, as it was for `point`
    edge_noise: float = 0.0  # the most at any edge of the posterior
    edge: str = ""  # where that is, in words


class Pmcmc(Metropolis):
    """Particle MCMC, which tunes its proposals and its number of particles."""

    name: ClassVar[str] = "pmcmc"
    needs: ClassVar[tuple[Need, ...]] = ()
    _tile: ClassVar[int] = 32  # particles come in multiples of this, and two at the least

    max_particles: int = Field(
        20_000,
        ge=1,
        description="The most that it may choose, if the user gave none.",
    )

    def explore(self, problem: Problem) -> Modes | None:
        """The filter's modes. Those of the deterministic twin are cheap, and show it the way."""
        if problem.likelihood.exact or (self.covariance is not None and problem.start_given):
            return super().explore(problem)
        twins: list[Mode] = []
        # The twin is only a guide, and handwritten code may fail in any way on fractional counts.
        with contextlib.suppress(Exception):
            twin: dict[str, Any] = {"deterministic": True, "n_particles": None}
            twins = find_modes(problem, gradient=False, n_climbs=8, n_rounds=2, **twin).found[:4]
        hints, fewer = [mode.point.x for mode in twins], dict[str, Any]()
        if problem.likelihood.chose_particles and hints:
            quick = problem.variant(n_particles=_FIRST_PARTICLES)
            fewer = (
                {"n_particles": _FIRST_PARTICLES} if replicated(quick, hints[0], 8)[1] < 1.5 else {}
            )
        modes = find_modes(problem, n_climbs=4, n_rounds=3, hints=hints, **fewer)
        # Noise alone stops a climb short, so a lone arrival is no sign of ruggedness.
        modes.settled |= len(modes.found) == 1
        for mode in modes.found:
            _borrow_shape(problem.variant(**fewer), mode, twins)
        return modes

    def begin(self, chain: Chain, start: Point, mode: Mode) -> State:
        if chain.likelihood.exact:
            return super().begin(chain, start, mode)
        x, most = mode.point.x, chain.likelihood.n_particles
        proposals = first_proposals(chain.space.blocks, x, mode.covariance)
        walk = ParticleWalk(start, *proposals, history=[], n_particles=most)
        if chain.likelihood.chose_particles and chain.n_warmup:
            # The start may be far out, where any number of particles would seem too few.
            first = 8 * self._tile
            noise = replicated(chain.variant(n_particles=first), x, 10)[1]
            wanted = min(first * noise**2 / _BEST_VARIANCE, most)
            self._set_particles(chain, walk, wanted, noise * math.sqrt(first))
        else:
            walk.noise = replicated(chain, x, 8)[1]
        return walk

    def move(self, chain: Chain, state: Any) -> Mapping[str, float]:
        if not isinstance(state, ParticleWalk):
            return super().move(chain, state)
        if chain.warming_up and chain.iteration in (checks := _checks(chain.n_warmup)):
            (self._check_edges if chain.iteration > checks[-2] else self._check_noise)(chain, state)
        # Groups that move on their own each have random numbers of their own.
        plain = chain.warming_up or state.point.by_group is not None
        chance = (sweep if plain else _correlated_sweep)(chain, _filter(chain, state), state)
        return {"acceptance_rate": chance, "n_particles": state.n_particles}

    def evaluate(self, chain: Chain, state: Any, x: Floats) -> Point:
        if not isinstance(state, ParticleWalk):
            return chain(x)
        target = _filter(chain, state)
        if state.words is not None:
            target.likelihood.set_rng_state(state.words)
        return target(x)

    def doubts(self, states: Sequence[Any]) -> Sequence[str]:
        if not (walks := [state for state in states if isinstance(state, ParticleWalk)]):
            return ()
        count = max(walk.n_particles for walk in walks)
        if (noise := float(np.median([walk.noise for walk in walks]))) >= TOO_NOISY:
            return [
                f"With {count} particles the log-likelihood has a standard deviation of "
                f"{noise:.1f}, so the chains will stick. Give the likelihood "
                f"n_particles={count * noise**2:.0f} or so, or give the model more "
                "observation noise."
            ]
        edge = sorted(walks, key=lambda walk: walk.edge_noise)[len(walks) // 2]
        if edge.edge_noise < _EDGE_NOISE[1]:
            return ()
        return [
            f"The filter is too noisy {edge.edge}: with {edge.n_particles} particles the "
            f"log-likelihood there has a standard deviation of {edge.edge_noise:.1f}. The chains "
            "seldom go further, so the posterior may be cut short on that side. Try "
            'filter="guided", far more particles, or an observation model with heavier tails.'
        ]

    def _check_edges(self, chain: Chain, walk: ParticleWalk) -> None:
        """A chain keeps out of where the filter is noisy, so nothing else would show that."""
        rows = np.array([*walk.history[len(walk.history) // 3 :], walk.point.x])
        x, walk.edge_noise, walk.edge = noisiest_edge(_filter(chain, walk), rows)
        for _ in range(2 * chain.likelihood.chose_particles):
            if walk.edge_noise > _EDGE_NOISE[1] and walk.n_particles < self.max_particles:
                wanted = walk.n_particles * (walk.edge_noise / _EDGE_NOISE[0]) ** 2
                self._set_particles(chain, walk, wanted, walk.noise * math.sqrt(walk.n_particles))
                walk.edge_noise = replicated(_filter(chain, walk), x, 24)[1]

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
        count = min(self._tile * math.ceil(max(wanted / self._tile, 2)), self.max_particles)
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
    """The steps at which to measure the noise: at the centre, and last at the edges."""
    return [int(share * n_warmup) for share in (0.1, 0.25, 0.45, 0.7, 0.9)]


def _filter(chain: Chain, walk: ParticleWalk) -> Target:
    chosen = chain.likelihood.chose_particles
    return chain.variant(n_particles=walk.n_particles) if chosen else chain


def noisiest_edge(target: Target, rows: Floats) -> tuple[Floats, float, str]:
    """Of the draws in `rows` that are lowest or highest in some cell, the one of most noise.

    It comes with the standard deviation of the log-likelihood there, and its place in words.
    """
    space, ends = target.space, [*rows.argmin(axis=0), *rows.argmax(axis=0)]
    edges = target.rng.permutation(len(ends))[:_MOST_EDGES].tolist()
    rough = sorted((replicated(target, rows[ends[edge]], 4)[1], edge) for edge in edges)
    # The largest of many rough measures is too large, so the suspects are measured afresh.
    fresh = [
        (replicated(target, rows[ends[e]], 20)[1], e) for noise, e in rough[-2:] if noise > 1.2
    ]
    noise, edge = max(fresh or rough)
    x, cell = rows[ends[edge]], edge % space.size
    low = space.natural(x)[cell] < space.natural(rows.mean(axis=0))[cell]
    return x, noise, f"where {space.labels[cell]} is {'low' if low else 'high'}"


def _borrow_shape(target: Target, mode: Mode, twins: Sequence[Mode]) -> None:
    """Take the nearest twin's place and correlations, unless the filter climbed well above it.

    It often does where the twin has had to put all of the process noise down to the observations.
    """
    if twin := min(twins, key=lambda twin: mode.distance(twin.point.x), default=None):
        size, (seen, noise) = target.space.size, replicated(target, twin.point.x, 4)
        level = seen.log_density > mode.point.log_density - 1 - size / 2 - min(noise, TOO_NOISY)
        if level and min(mode.distance(seen.x), twin.distance(mode.point.x)) < 10 + 3 * size:
            # With no noise in its process, the twin is too sure of itself.
            mode.point, mode.covariance = seen, 2 * twin.covariance
