"""Hamiltonian Monte Carlo (Duane and others, 1987; Neal, 2011)."""

from __future__ import annotations

import math
from typing import ClassVar

from pydantic import Field

from motes.method import Chain, Point
from motes_inference._hamiltonian import DIVERGENCE, Flight, Hamiltonian, Phase, chance_of, leapfrog

_MOST_LEAPS = 200
_LONGEST_FLIGHT = math.pi  # across a normal posterior and back to its far side


class Hmc(Hamiltonian):
    """Hamiltonian Monte Carlo, with paths of random length."""

    name: ClassVar[str] = "hmc"

    n_steps: int | None = Field(
        None, ge=1, description="Leapfrog steps in a path. By default they suit the step size."
    )

    def fly(self, chain: Chain, flight: Flight, first: Phase) -> tuple[Point, dict[str, float]]:
        # Paths that were all alike could go round and round to where they began.
        step = flight.step_size * chain.rng.uniform(0.8, 1.2)
        length = chain.rng.uniform(0.2, 1) * _LONGEST_FLIGHT
        count = self.n_steps or min(math.ceil(length / step), _MOST_LEAPS)
        last, taken = first, 0
        while taken < count and last.point.gradient is not None:
            last, taken = leapfrog(chain, flight.factor, last, step), taken + 1
        chance = chance_of(first, last)
        diverging = last.energy - first.energy > DIVERGENCE
        point = last.point if chain.rng.random() < chance else first.point
        return point, {"acceptance_rate": chance, "diverging": diverging, "n_steps": taken}
