"""The no-U-turn sampler (Hoffman and Gelman, 2014), with multinomial sampling (Betancourt, 2017).

A path doubles, forward or backward at random, until its ends begin to close on each other. The next
point is drawn from the whole path, in proportion to its density.

Where the posterior bends too sharply for the tuned step, a leap is cut into shorter ones, after
Bou-Rabee, Carpenter, Kleppe and Liu (2025). So a funnel or a narrow arm is entered, not missed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from motes.method import Chain, Point
from motes.protocols import Floats
from motes_inference._hamiltonian import DIVERGENCE, Flight, Hamiltonian, Phase, leapfrog

# In units of the metric. Tuning needs only draws that differ, and a path this long forgets its
# start for half the cost of one that runs until it turns.
_TUNING_LENGTH = 2.2
_PIECES = (1, 2, 4, 8, 16)  # into which a leap may be cut
_ROUGH = 2.0  # the change of energy at which it is


class _Path(NamedTuple):
    """`near` and `far` are its ends, in the direction in which it is growing."""

    near: Phase
    far: Phase
    momentum: Floats  # summed over its points
    log_weight: float
    chosen: Point


@dataclass
class _Builder:
    chain: Chain
    factor: Floats
    energy: float
    n_leaps: int = 0
    n_steps: int = 0  # gradients, of which a leap that is cut takes several
    chances: float = 0.0
    diverging: bool = False

    def grow(self, phase: Phase, step: float, depth: int) -> _Path | None:
        """The next `2 ** depth` points, or None if they diverge or turn back."""
        if depth:
            first = self.grow(phase, step, depth - 1)
            second = first and self.grow(first.far, step, depth - 1)
            if not first or not second or _turns(first, second):
                return None
            return self.join(
                first, second, float(np.logaddexp(first.log_weight, second.log_weight))
            )
        self.n_leaps += 1
        for tried, pieces in enumerate(_PIECES):
            there = self._leap(phase, step, pieces)
            if not tried:  # the step is tuned as if no leap were cut
                self.chances += math.exp(min(self.energy - there.energy, 0.0))
            if _is_smooth(phase, there):
                break
        log_weight = self.energy - there.energy
        self.diverging = log_weight < -DIVERGENCE
        # The way back must be cut alike, or the path could not be retraced.
        shortcuts = (self._leap(there, -step, fewer) for fewer in _PIECES if fewer < pieces)
        if self.diverging or any(_is_smooth(there, back) for back in shortcuts):
            return None
        return _Path(there, there, there.momentum, log_weight, there.point)

    def _leap(self, phase: Phase, step: float, pieces: int) -> Phase:
        for _ in range(pieces):
            if phase.point.gradient is not None:
                phase = leapfrog(self.chain, self.factor, phase, step / pieces)
                self.n_steps += 1
        return phase

    def join(self, first: _Path, second: _Path, log_rival: float) -> _Path:
        """The second's point is chosen with the chance of its weight over the rival weight."""
        taken = self.chain.rng.random() < math.exp(min(second.log_weight - log_rival, 0.0))
        return _Path(
            first.near,
            second.far,
            first.momentum + second.momentum,
            float(np.logaddexp(first.log_weight, second.log_weight)),
            second.chosen if taken else first.chosen,
        )


def _is_smooth(first: Phase, last: Phase) -> bool:
    return abs(last.energy - first.energy) < _ROUGH


def _turns(first: _Path, second: _Path) -> bool:
    """Whether the two together turn back, or either does with the next point of the other."""
    spans = (
        (first.near, second.far, first.momentum + second.momentum),
        (first.near, second.near, first.momentum + second.near.momentum),
        (first.far, second.far, first.far.momentum + second.momentum),
    )
    return any(a.momentum @ total <= 0 or b.momentum @ total <= 0 for a, b, total in spans)


class Nuts(Hamiltonian):
    """The no-U-turn sampler: the best choice when the likelihood has a gradient."""

    name: ClassVar[str] = "nuts"

    max_depth: int = Field(10, ge=1, le=20, description="The most times that a path may double.")

    def fly(self, chain: Chain, flight: Flight, first: Phase) -> tuple[Point, dict[str, float]]:
        builder = _Builder(chain, flight.factor, first.energy)
        path = _Path(first, first, first.momentum, 0.0, first.point)
        step, depth, turned = flight.step_size, 0, False
        deepest = self.max_depth
        if 0.1 * chain.n_warmup < chain.iteration < chain.n_warmup:
            deepest = min(deepest, max(round(math.log2(1 + _TUNING_LENGTH / step)), 2))
        while depth < deepest and not turned:
            if chain.rng.random() < 0.5:
                path, step = path._replace(near=path.far, far=path.near), -step
            if (more := builder.grow(path.far, step, depth)) is None:
                break
            turned, depth = _turns(path, more), depth + 1
            path = builder.join(path, more, path.log_weight)
        flight.n_cut_short += depth == self.max_depth and not turned and not chain.warming_up
        return path.chosen, {
            "acceptance_rate": builder.chances / builder.n_leaps,
            "diverging": builder.diverging,
            "n_steps": builder.n_steps,
            "tree_depth": depth,
        }

    def doubts(self, states: Sequence[Flight]) -> Sequence[str]:
        if (count := sum(flight.n_cut_short for flight in states)) < 10:
            return ()
        return [
            f"{count} paths were cut short at max_depth={self.max_depth}, which slows mixing. "
            "Raise max_depth or n_warmup, or write the model with less tightly linked parameters."
        ]
