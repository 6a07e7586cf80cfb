"""Parallel tempering, for a posterior with several modes.

Each chain is a ladder of walkers, whose likelihoods are raised to powers from 1 down to 0. The hot
ones cross between modes, and swaps hand their finds down to the first, whose draws are kept. Swaps
alternate between even and odd pairs, and warm-up spaces the powers so that all pairs swap as often
(Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022). Each walker shapes its steps by which ones
are accepted (after Vihola, 2012), so that they suit one mode and not the gap between two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from motes.method import Chain, Point, Sampler, Space, State
from motes.protocols import Floats
from motes_inference._widths import rough_widths

_FIRST_RUNGS, _FEWEST_RUNGS, _MOST_RUNGS = 8, 4, 32
_LEAST_POWER = 1e-4  # above 0; a prior that cannot be drawn from may be improper, so it stops here
_RESPACE_AT = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8)  # shares of the warm-up
_ACCEPTANCE = 0.25
_PRIOR_DRAWS = 50


@dataclass
class Ladder(State):
    walkers: list[Point]  # coldest first
    powers: Floats
    roots: Floats  # (rung, cell, cell): a step is this times standard normals
    refusals: Floats  # for each pair, the summed chances that a swap is refused
    n_swaps: int = 0


class Tempering(Sampler):
    """Parallel tempering, for a posterior with several modes."""

    name = "tempering"

    n_rungs: Annotated[int, Field(ge=2, le=1000)] | None = None
    """Walkers in each chain. By default, as many as it takes for most swaps to be accepted."""

    def default_warmup(self, space: Space) -> int:
        return 900 + 100 * space.size

    def init(self, chain: Chain, start: Point) -> Ladder:
        space, count = chain.space, self.n_rungs or _FIRST_RUNGS
        powers, spreads = np.geomspace(1, _LEAST_POWER, count), rough_widths(space, start.x)
        if space.can_draw:
            powers[-1] = 0
            draws = np.array([space.draw(chain.rng) for _ in range(_PRIOR_DRAWS)])
            spreads = np.subtract(*np.quantile(draws, [0.84, 0.16], axis=0)) / 2 + 1e-300
        roots = np.tile(np.diag(spreads / math.sqrt(space.size)), (count, 1, 1))
        return Ladder(start, [start] * count, powers, roots, np.zeros(count - 1))

    def step(self, chain: Chain, state: Ladder) -> tuple[Ladder, Mapping[str, float]]:
        chances = [_walk(chain, state, rung) for rung in range(len(state.walkers))]
        swap_rate = _swap(chain, state)
        if chain.warming_up and chain.iteration in {int(s * chain.n_warmup) for s in _RESPACE_AT}:
            self._respace(state)
        state.point = state.walkers[0]
        return state, {"acceptance_rate": chances[0], "swap_rate": swap_rate}

    def _respace(self, state: Ladder) -> None:
        if state.n_swaps < 10:
            return
        barrier = np.append(0, np.cumsum(state.refusals / state.n_swaps + 1e-3))
        count = self.n_rungs or int(np.clip(2.5 * barrier[-1] + 2, _FEWEST_RUNGS, _MOST_RUNGS))
        places = np.interp(np.linspace(0, barrier[-1], count), barrier, np.arange(len(barrier)))
        # Powers are spaced by ratio, except that the last may be 0.
        offset = state.powers[-2] / 10
        logs = np.interp(places, np.arange(len(barrier)), np.log(state.powers + offset))
        state.powers = np.concatenate([[1], np.exp(logs[1:-1]) - offset, state.powers[-1:]])
        nearest = np.rint(places).astype(int)
        state.walkers, state.roots = [state.walkers[rung] for rung in nearest], state.roots[nearest]
        state.refusals, state.n_swaps = np.zeros(count - 1), 0

    def warnings(self, states: Sequence[Ladder]) -> Sequence[str]:
        return list(_doubts(states))


def _walk(chain: Chain, state: Ladder, rung: int) -> float:
    """One Metropolis step of one walker. Returns the chance that it had."""
    rng, here, power = chain.rng, state.walkers[rung], state.powers[rung]
    if power == 0:
        fresh = chain(chain.space.draw(rng))
        if fresh.log_density > -math.inf:
            state.walkers[rung] = fresh
        return 1.0
    noise = rng.standard_normal(len(here.x))
    step = state.roots[rung] @ noise
    there, chance = chain(here.x + step), 0.0
    if there.log_density > -math.inf:
        gain = power * (there.log_likelihood - here.log_likelihood)
        chance = math.exp(min(0, there.log_prior - here.log_prior + gain))
    if rng.random() < chance:
        state.walkers[rung] = there
    if chain.warming_up:
        # Quick at first, to find the scale of each cell, then slow enough to settle.
        rate = min(1.0, 0.4 * len(noise)) * (1 - chain.iteration / chain.n_warmup) ** 2
        stretch = math.expm1(rate * (chance - _ACCEPTANCE * _ceiling(chain, here, power)))
        state.roots[rung] += stretch * np.outer(step, noise) / (noise @ noise)
    return chance


def _ceiling(chain: Chain, here: Point, power: float) -> float:
    """The chance of a step of no length. A filter's noise holds it below 1 for any step."""
    if chain.likelihood.exact:
        return 1.0
    return math.exp(min(0, power * (chain(here.x).log_likelihood - here.log_likelihood)))


def _swap(chain: Chain, state: Ladder) -> float:
    """Offer swaps to every other pair. Returns the mean chance over all pairs."""
    walkers = state.walkers
    log_likelihoods = np.array([walker.log_likelihood for walker in walkers])
    chances = np.exp(np.minimum(0, -np.diff(state.powers) * np.diff(log_likelihoods)))
    for rung in range(chain.iteration % 2, len(chances), 2):
        if chain.rng.random() < chances[rung]:
            walkers[rung], walkers[rung + 1] = walkers[rung + 1], walkers[rung]
    state.refusals += 1 - chances
    state.n_swaps += 1
    return float(chances.mean())


def _doubts(states: Sequence[Ladder]) -> Iterator[str]:
    worst = max(state.refusals.max() / max(state.n_swaps, 1) for state in states)
    if worst > 0.95:
        yield (
            f"One pair of rungs swapped only {1 - worst:.1%} of the time, so modes may have been "
            "missed. Raise n_warmup, or set n_rungs higher."
        )
