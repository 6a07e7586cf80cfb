"""One pass of IF2: a particle filter in which each particle's parameters take a random walk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from motes.filter import Particles, Trace, run_filter
from motes.method import Space
from motes.protocols import Floats
from motes_inference._systems import MODEL_FAILURES, Part, fresh_seed
from motes_inference._weights import mean_and_root
from motes_inference._widths import Mask

_PROBE_PARTICLES = 32
_RIDGE_SHARE = 0.8


def n_observations(parts: Sequence[Part]) -> Floats:
    """For each cell, the steps that its walk takes in one pass."""
    counts = np.sum([len(part.likelihood.times) * part.cells for part in parts], axis=0)
    return np.asarray(np.maximum(1.0, counts))


def perturbed_pass(
    parts: Sequence[Part], swarm: Floats, reach: Floats, initial: Mask, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The swarm after one pass, and the log-likelihood of the perturbed model.

    Left to itself, a cell would spread by `reach` in a pass. An `initial` cell takes that in one
    step, at the start. Groups are filtered in turn, and each resamples only the cells it reads.
    """
    step_sd = np.where(initial, 0, reach / np.sqrt(n_observations(parts)))
    n_parts = np.maximum(1, np.sum([part.cells for part in parts], axis=0))
    initial_sd = np.where(initial, reach / np.sqrt(n_parts), step_sd)
    total = 0.0
    for part in parts:
        steps = step_sd * part.cells, initial_sd * part.cells
        if part.space.direct and part.likelihood.can_walk:
            moved, log_likelihood = _in_one_call(part, swarm, *steps)
        else:
            trace = Trace.empty(len(part.likelihood.times), len(swarm))
            run_filter(particles := _Swarm(part, swarm, *steps, rng), trace)
            moved, log_likelihood = particles.x, float(trace.terms.sum())
        swarm = np.where(part.cells, moved, swarm)
        total += log_likelihood
    return swarm, total


def spread_along_ridges(
    space: Space, swarm: Floats, most: Floats, rng: np.random.Generator
) -> Floats:
    """Add noise shaped like the swarm itself, with a standard deviation of at `most` in each cell.

    The walk's steps are independent, so they must be as short as a ridge is narrow. The swarm
    lies along the ridge, and so this lets it travel.
    """
    root = _RIDGE_SHARE * mean_and_root(swarm, np.zeros(len(swarm)))[1]
    root *= np.minimum(1, most / np.linalg.norm(root, axis=1))[:, None]
    moved = swarm + rng.standard_normal(swarm.shape) @ root.T
    return np.where(space.allows(moved)[:, None], moved, swarm)


def _in_one_call(
    part: Part, swarm: Floats, step_sd: Floats, initial_sd: Floats
) -> tuple[Floats, float]:
    space = part.space

    def named(cells: Floats) -> dict[str, Floats]:
        return {
            name: cells[..., where].reshape(cells.shape[:-1] + space.shapes[name])
            for name, where in space.slices.items()
        }

    low, high = named(space.low), named(space.high)
    moved, log_likelihood = part.likelihood.walk(
        part.pars(swarm[0]),
        named(swarm),
        {name: (low[name], high[name]) for name in low},
        named(step_sd),
        named(initial_sd),
    )
    return np.hstack([moved[name].reshape(len(swarm), -1) for name in low]), log_likelihood


class _Swarm(Particles):
    """A pass through any system, for the fits that `Likelihood.walk` cannot take."""

    def __init__(
        self, part: Part, x: Floats, step_sd: Floats, initial_sd: Floats, rng: np.random.Generator
    ) -> None:
        self.x, self._part, self._step_sd, self._rng = x, part, step_sd, rng
        self._perturb(initial_sd)
        self._system, self._series = part.system(self.x, len(x), fresh_seed(rng)), part.series()

    def _perturb(self, sd: Floats) -> None:
        moved, cells = self.x.copy(), np.flatnonzero(sd)
        moved[:, cells] += sd[cells] * self._rng.standard_normal((len(moved), len(cells)))
        # A derived value has bounds too. A particle that would take one past them stays put.
        self.x = np.where(self._part.space.allows(moved)[:, None], moved, self.x)

    def propose(self, row: int) -> None:
        self._perturb(self._step_sd)
        self._system.set_pars(self._part.pars(self.x))
        self._system.run_to(self._series[row][0])

    def weigh(self, row: int) -> Floats:
        return self._system.log_density(self._series[row][1])

    def uniform(self) -> float:
        return self._rng.random()

    def reorder(self, ancestors: NDArray[np.intp]) -> None:
        self._system.reorder(ancestors)
        self.x = self.x[ancestors]


def initial_value_cells(parts: Sequence[Part], x: Floats, shifts: Floats) -> Mask:
    """The cells that change the initial state when shifted, and nothing after it.

    This is found by trial, so it holds for handwritten models and through transforms too.
    """
    found = np.zeros(len(x), dtype=bool)
    for cell in map(int, np.flatnonzero(shifts)):
        shifted = x + shifts * (np.arange(len(x)) == cell)
        part = next((part for part in parts if part.cells[cell]), None)
        if part is None or not part.space.allows(shifted[None]).all():
            continue
        try:
            found[cell] = _only_the_start_differs(part, x, shifted)
        except MODEL_FAILURES:
            continue
    return found


def _only_the_start_differs(part: Part, x: Floats, shifted: Floats) -> bool:
    first, second = (part.system(at, _PROBE_PARTICLES, seed=1) for at in (x, shifted))
    start, other = first.get_state(), second.get_state()
    visible = {name: value for name, value in start.items() if not name.startswith("_")}
    if all(np.array_equal(value, other[name]) for name, value in visible.items()):
        return False
    second.set_state(visible)
    second.set_rng_state(first.get_rng_state())
    for time, observation in part.series():
        first.run_to(time)
        second.run_to(time)
        densities = first.log_density(observation), second.log_density(observation)
        if not np.array_equal(*densities, equal_nan=True):
            return False
    return True
