"""Metropolis-Hastings for an exact likelihood, with learnt proposals or the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from motes.method import Chain, Need, Point, Problem, Space, State
from motes.protocols import Floats
from motes_inference._adaptive import Walk, default_warmup, first_proposals, sweep
from motes_inference._jumping import JumpingSampler
from motes_inference._modes import Mode, Modes
from motes_inference._reflecting import proposal_factor, walk_step


@dataclass
class GivenWalk(State):
    factor: Floats


class Metropolis(JumpingSampler):
    """Adaptive Metropolis-Hastings, for any exact likelihood."""

    name: ClassVar[str] = "metropolis"
    needs: ClassVar[tuple[Need, ...]] = ("exact",)

    covariance: Any = Field(
        None,
        description="Of a random walk on the natural scale, in place of learnt proposals: a "
        "matrix, or variances by name.",
    )
    boundaries: Literal["reflect", "reject"] = Field(
        "reflect", description="What that walk does at a bound."
    )

    @field_validator("covariance")
    @classmethod
    def _as_plain(cls, covariance: Any) -> Any:
        if isinstance(covariance, Mapping):
            return {name: np.asarray(value).tolist() for name, value in covariance.items()}
        return np.asarray(covariance).tolist()

    def default_warmup(self, space: Space) -> int:
        return default_warmup(space.blocks)

    def explore(self, problem: Problem) -> Modes | None:
        own_way = self.covariance is not None and problem.start_given
        return None if own_way else super().explore(problem)

    def init(self, chain: Chain, start: Point) -> State:
        if self.covariance is not None:
            return GivenWalk(start, proposal_factor(chain.space, self.covariance))
        return super().init(chain, start)

    def begin(self, chain: Chain, start: Point, mode: Mode) -> State:
        proposals = first_proposals(chain.space.blocks, mode.point.x, mode.covariance)
        return Walk(start, *proposals, history=[])

    def move(self, chain: Chain, state: Any) -> Mapping[str, float]:
        if isinstance(state, GivenWalk):
            chance = walk_step(chain, state, state.factor, reflect=self.boundaries == "reflect")
        else:
            chance = sweep(chain, chain, state)
        return {"acceptance_rate": chance}
