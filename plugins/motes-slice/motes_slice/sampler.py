"""Slice sampling by stepping out and shrinking (Neal, 2003), one cell at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt

from motes.method import Chain, Point, Sampler, Space, State
from motes.protocols import Floats


@dataclass
class SliceState(State):
    widths: Floats


class Slice(Sampler):
    """Slice sampling, for an exact likelihood."""

    name = "slice"
    needs = ("exact",)

    max_steps_out: PositiveInt = 20

    def default_warmup(self, space: Space) -> int:
        return 200

    def init(self, chain: Chain, start: Point) -> SliceState:
        return SliceState(start, np.ones(chain.space.size))

    def step(self, chain: Chain, state: SliceState) -> tuple[SliceState, Mapping[str, float]]:
        for cell, axis in enumerate(np.diag(state.widths)):
            state.point, distance = self._along(chain, state.point, axis)
            if chain.warming_up:
                state.widths[cell] *= (4 * abs(distance) + 1e-3) ** 0.2
        return state, {}

    def _along(self, chain: Chain, point: Point, axis: Floats) -> tuple[Point, float]:
        """A draw from the slice through `point`, and how many times `axis` it lies away."""
        rng = chain.rng
        level = point.log_density - rng.exponential()
        low = -rng.random()
        high = low + 1
        n_down = rng.integers(self.max_steps_out)
        for _ in range(n_down):
            if chain(point.x + low * axis).log_density < level:
                break
            low -= 1
        for _ in range(self.max_steps_out - 1 - n_down):
            if chain(point.x + high * axis).log_density < level:
                break
            high += 1
        while True:
            distance = rng.uniform(low, high)
            proposal = chain(point.x + distance * axis)
            if proposal.log_density >= level:
                return proposal, distance
            low, high = (distance, high) if distance < 0 else (low, distance)
