"""Exact MCMC for many unknowns: the Gaussian likelihood moves, and the guided filter decides.

The Gaussian likelihood has no noise and has a gradient, so it gives the posterior's modes and their
shapes. A few runs of the guided filter then move each shape to where the exact posterior lies. With
much data it is nearly right, and proposals drawn from it are taken often, at the price of one
guided filter each. Where the posterior is far from normal, the chain takes no-U-turn steps on the
Gaussian posterior, and accepts each by the ratio of the two likelihoods: delayed acceptance
(Christen and Fox, 2005). Either way the chain is pseudo-marginal, and has the exact posterior.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from motes.errors import MotesError
from motes.method import Chain, Need, Point, Problem, Space, State, Target, stepped_cells
from motes.protocols import Floats
from motes_inference._adaptive import accept
from motes_inference._hamiltonian import Flight
from motes_inference._modes import Mode, Modes, find_modes
from motes_inference._surface import square_root
from motes_inference.nuts import Nuts
from motes_inference.pmcmc import ParticleWalk, Pmcmc

_TRIAL = 0.4  # the share of warm-up in which proposals from the normal shape are on trial
# A jump that is taken gains about 2. A no-U-turn step costs as much as some 25 filters.
_LEAST_GAIN = 0.25
_FEWEST_CELLS = 5  # below this a random walk will do
_COMPARISONS = 24
_MOST_SHIFTS, _LONGEST_SHIFT = 4, 4.0  # in standard deviations
_NUTS = Nuts.model_validate({})


@dataclass
class DelayedWalk(ParticleWalk):
    shape: Mode | None = None
    flight: Flight | None = None  # on the Gaussian posterior, once jumps have been given up


class _Gaussian:
    """A chain whose density is that of the Gaussian likelihood."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._target = chain, chain.variant(filter="gaussian", n_particles=None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._chain, name)

    def __call__(self, x: Any, *, gradient: bool = False) -> Point:
        return self._target(x, gradient=gradient)


class Delayed(Pmcmc):
    """Delayed acceptance: exact MCMC for tens of unknowns, by the Gaussian and guided filters."""

    name: ClassVar[str] = "delayed"
    needs: ClassVar[tuple[Need, ...]] = ("guided",)
    _tile: ClassVar[int] = 8

    def default_warmup(self, space: Space) -> int:
        return 100 if len(space.blocks) == 1 else 300

    def explore(self, problem: Problem) -> Modes | None:
        """The model without its noise is cheap to search widely, and shows where else to look."""
        hints = [] if problem.guess is None else [problem.guess]
        with contextlib.suppress(MotesError):
            calm = find_modes(problem, n_rounds=2, deterministic=True, n_particles=None).found
            hints += [mode.point.x for mode in calm[:4]] if len(calm) > 1 or not hints else []
        n_climbs = min(max(24 // problem.space.size, 1), 4)
        gaussian: dict[str, Any] = {"filter": "gaussian", "n_particles": None}
        modes = find_modes(problem, n_climbs=n_climbs, n_rounds=3, hints=hints, **gaussian)
        modes.found = problem.map(_corrected, modes.found)
        return modes

    def begin(self, chain: Chain, start: Point, mode: Mode) -> State:
        # The mode's own density is the Gaussian one, which the chain must not start with.
        walk = DelayedWalk(**vars(super().begin(chain, chain(start.x), mode)), shape=mode)
        walk.keeps_shape = chain.space.size >= _FEWEST_CELLS
        for proposal in walk.proposals:
            proposal.jump_share = 0.8
        return walk

    def move(self, chain: Chain, state: Any) -> Mapping[str, float]:
        if chain.iteration == int(_TRIAL * chain.n_warmup) > 0 and _jumps_fail(state):
            state.keeps_shape = False
            if _would_fly(chain, state):
                gaussian = cast(Chain, _Gaussian(chain))
                state.flight, state.words = _NUTS.begin(gaussian, state.point, state.shape), None
        if state.flight is None:
            return self._walk(chain, state)
        return self._fly(chain, state, state.flight)

    def _walk(self, chain: Chain, walk: DelayedWalk) -> Mapping[str, float]:
        return {**super().move(chain, walk), "n_steps": 0, "diverging": False}

    def _fly(self, chain: Chain, walk: DelayedWalk, flight: Flight) -> Mapping[str, float]:
        gaussian = cast(Chain, _Gaussian(chain))
        if (flight.point.x != walk.point.x).any():  # after a jump between modes
            flight.point = gaussian(walk.point.x, gradient=True)
        if (before := flight.point).gradient is None:
            return self._walk(chain, walk)
        stats = _NUTS.move(gaussian, flight)
        found = self.evaluate(chain, walk, flight.point.x)
        weights = found.log_density - flight.point.log_density
        chance, taken = accept(chain.rng, weights - (walk.point.log_density - before.log_density))
        walk.point, flight.point = (found, flight.point) if taken else (walk.point, before)
        return {
            "acceptance_rate": chance,
            "n_particles": walk.n_particles,
            "n_steps": stats["n_steps"],
            "diverging": stats["diverging"],
        }


def _jumps_fail(walk: DelayedWalk) -> bool:
    return min(one.gains[1] / max(one.tries[1], 1) for one in walk.proposals) < _LEAST_GAIN


def _would_fly(chain: Chain, walk: DelayedWalk) -> bool:
    """Whether the Gaussian posterior has a gradient, and is a far better guide than its normal."""
    gaussian = chain.variant(filter="gaussian", n_particles=None)
    if not (
        chain.space.size >= _FEWEST_CELLS
        and gaussian.has_gradient
        and not stepped_cells(gaussian.likelihood, chain.space).any()
        and gaussian(walk.point.x, gradient=True).gradient is not None
    ):
        return False
    assert walk.shape
    normals = chain.rng.standard_normal((_COMPARISONS, chain.space.size))
    places = walk.shape.point.x + normals @ square_root(walk.shape.covariance).T
    exact = np.array([chain(x).log_density for x in places])
    by_gaussian = exact - [gaussian(x).log_density for x in places]
    by_normal = exact + np.square(normals).sum(axis=1) / 2
    return _spread(by_gaussian) < _spread(by_normal) / 2


def _spread(values: Floats) -> float:
    return float(np.subtract(*np.quantile(np.nan_to_num(values, neginf=-1e9), [0.8, 0.2])))


def _corrected(target: Target, mode: Mode) -> Mode:
    """The normal, moved to the centre of the exact posterior.

    It is off by the error of the Gaussian likelihood, and by any skew. Both show in the slope of
    the exact density, averaged over pairs of opposite draws (a step of variational inference).
    """
    root, size, centre = square_root(mode.covariance).T, target.space.size, mode.point.x
    for _ in range(_MOST_SHIFTS):
        normals = target.rng.standard_normal((4 * size + 16, size))
        up, down = ([target(centre + z @ root).log_density for z in s * normals] for s in (1, -1))
        with np.errstate(invalid="ignore"):
            rises = np.subtract(up, down) / 2
        if (count := (seen := np.isfinite(rises)).sum()) < 2 * size + 8:
            break
        slope, residual = np.linalg.lstsq(normals[seen], rises[seen])[:2]
        by_chance = size * residual.sum() / (count - size) ** 2
        length = math.hypot(*slope) + 1e-9
        slope *= max(1 - by_chance / length**2, 0) * min(_LONGEST_SHIFT / length, 1)
        centre = centre + slope.round(3) @ root  # rounded, to be the same on every backend
        if slope @ slope < 1:
            break
    if target.variant(filter="gaussian", n_particles=None)(centre).log_density == -math.inf:
        return mode
    # Its density stays that of the peak, by which the modes are weighed.
    return replace(mode, point=replace(mode.point, x=centre))
