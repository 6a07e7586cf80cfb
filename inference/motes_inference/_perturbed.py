"""One pass of IF2: a particle filter in which each particle's parameters take a random walk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from motes.filter import Particles, Trace, run_filter
from motes.method import rejecting
from motes.protocols import Floats
from motes_inference._systems import Group, fresh_seed
from motes_inference._widths import Mask

_PROBE_PARTICLES = 32


def n_observations(groups: Sequence[Group]) -> Floats:
    """For each cell, the steps that its walk takes in one pass."""
    counts = np.sum([len(group.likelihood.times) * group.cells for group in groups], axis=0)
    return np.asarray(np.maximum(1.0, counts))


def perturbed_pass(
    groups: Sequence[Group], swarm: Floats, reach: Floats, initial: Mask, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The swarm after one pass, and the log-likelihood of the perturbed model.

    Left to itself, a cell would spread by `reach` in a pass. An `initial` cell takes that in one
    step, at the start. Groups are filtered in turn, and each resamples only the cells it reads.
    """
    step_sd = np.where(initial, 0, reach / np.sqrt(n_observations(groups)))
    n_groups = np.maximum(1, np.sum([group.cells for group in groups], axis=0))
    initial_sd = np.where(initial, reach / np.sqrt(n_groups), step_sd)
    total = 0.0
    for group in groups:
        steps = step_sd * group.cells, initial_sd * group.cells
        if group.space.direct and group.likelihood.can_walk:
            moved, log_likelihood = _in_one_call(group, swarm, *steps)
        else:
            trace = Trace.empty(len(group.likelihood.times), len(swarm))
            run_filter(particles := _Swarm(group, swarm, *steps, rng), trace)
            moved, log_likelihood = particles.x, float(trace.terms.sum())
        swarm = np.where(group.cells, moved, swarm)
        total += log_likelihood
    return swarm, total


def _in_one_call(
    group: Group, swarm: Floats, step_sd: Floats, initial_sd: Floats
) -> tuple[Floats, float]:
    space = group.space

    def named(cells: Floats) -> dict[str, Floats]:
        return {
            name: cells[..., where].reshape(cells.shape[:-1] + space.shapes[name])
            for name, where in space.slices.items()
        }

    low, high = named(space.low), named(space.high)
    moved, log_likelihood = group.likelihood.walk(
        group.pars(swarm[0]),
        named(swarm),
        {name: (low[name], high[name]) for name in low},
        named(step_sd),
        named(initial_sd),
    )
    return np.hstack([moved[name].reshape(len(swarm), -1) for name in low]), log_likelihood


class _Swarm(Particles):
    """A pass through any system, for the fits that `Likelihood.walk` cannot take."""

    def __init__(
        self, group: Group, x: Floats, step_sd: Floats, initial_sd: Floats, rng: np.random.Generator
    ) -> None:
        self.x, self._group, self._step_sd, self._rng = x, group, step_sd, rng
        self._perturb(initial_sd)
        self._system, self._series = group.system(self.x, len(x), fresh_seed(rng)), group.series()

    def _perturb(self, sd: Floats) -> None:
        moved, cells = self.x.copy(), np.flatnonzero(sd)
        moved[:, cells] += sd[cells] * self._rng.standard_normal((len(moved), len(cells)))
        # A derived value has bounds too. A particle that would take one past them stays put.
        self.x = np.where(self._group.space.allows(moved)[:, None], moved, self.x)

    def propose(self, row: int) -> None:
        self._perturb(self._step_sd)
        self._pars = self._group.pars(self.x)
        self._system.set_pars(self._pars)
        self._system.run_to(self._series[row][0])

    def weigh(self, row: int) -> Floats:
        return self._group.log_density(self._system, self._pars, self._series[row][1])

    def uniform(self) -> float:
        return self._rng.random()

    def reorder(self, ancestors: NDArray[np.intp]) -> None:
        self._system.reorder(ancestors)
        self.x = self.x[ancestors]


def initial_value_cells(groups: Sequence[Group], x: Floats, shifts: Floats) -> Mask:
    """The cells that change the initial state when shifted, and nothing after it.

    This is found by trial, so it holds for handwritten models and through transforms too.
    """
    found = np.zeros(len(x), dtype=bool)
    for cell in map(int, np.flatnonzero(shifts)):
        shifted = x + shifts * (np.arange(len(x)) == cell)
        group = next((group for group in groups if group.cells[cell]), None)
        if group is None or not group.space.allows(shifted[None]).all():
            continue
        with rejecting():
            found[cell] = _only_the_start_differs(group, x, shifted)
    return found


def _only_the_start_differs(group: Group, x: Floats, shifted: Floats) -> bool:
    first, second = (group.system(at, _PROBE_PARTICLES, seed=1) for at in (x, shifted))
    start, other = first.get_state(), second.get_state()
    visible = {name: value for name, value in start.items() if not name.startswith("_")}
    if all(np.array_equal(value, other[name]) for name, value in visible.items()):
        return False
    second.set_state(visible)
    second.set_rng_state(first.get_rng_state())
    for time, observation in group.series():
        first.run_to(time)
        second.run_to(time)
        densities = (
            group.log_density(first, group.pars(x), observation),
            group.log_density(second, group.pars(shifted), observation),
        )
        if not np.array_equal(*densities, equal_nan=True):
            return False
    return True
