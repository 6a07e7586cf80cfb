"""What the systems of any model must do, whichever backend or hand wrote it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import motes
from motes.protocols import Floats, PerParticle, System
from motes.testing._contract import hold, require, require_same

_N_PARTICLES = 12
_PARENTS = np.array([3, 3, 0, 11, 5, 5, 5, 1, 2, 9, 8, 3])
_ROUNDING = 1e-9
_SOLVING = 1e-4


@dataclass(frozen=True)
class _Subject:
    model: Any
    pars: Mapping[str, Any]
    middle: float
    end: float
    observation: Mapping[str, Any]
    change: Mapping[str, Any]
    run: Mapping[str, Any]

    def system(self, to: float | None = None, **changes: Any) -> System:
        options = {"n_particles": _N_PARTICLES, "seed": 1, **self.run, **changes}
        system = motes.system(self.model, self.pars, **options)
        if to is not None:
            system.run_to(to)
        return system

    def require_same_end(self, first: System, second: System) -> None:
        tolerance = _SOLVING if self.model.continuous else _ROUNDING
        require_same(self.ended(first), self.ended(second), tolerance)

    def ended(self, system: System) -> dict[str, Floats]:
        system.run_to(self.end)
        return {name: v for name, v in system.get_state().items() if not name.startswith("_")}


def check_system(
    model: Any,
    pars: Mapping[str, Any],
    *,
    times: tuple[float, float],
    observation: Mapping[str, Any] | None = None,
    change: Mapping[str, Any] | None = None,
    **run: Any,
) -> None:
    """Test that a model, such as one written in NumPy, keeps the contract of `motes.System`.

    Args:
        model: Any model that `motes.system` takes.
        pars: Its parameter values.
        times: Two times after the start, in order.
        observation: Data for the first of those times. If given, densities are checked too.
        change: Other values for some parameters, which alter the run between the two times. If
            given, parameters that differ by particle are checked too.
        **run: Options of `motes.system`, such as `dt` and `t0`.

    Raises:
        AssertionError: With each promise of the contract that the model broke.

    Example:
        >>> import motes.testing
        >>> decay = motes.parse("initial(n) <- 100; update(n) <- Binomial(n, 0.9)")
        >>> motes.testing.check_system(decay, {}, times=(1, 3))
    """
    promises = [
        _states_are_copies_with_a_row_for_each_particle,
        _a_seed_repeats_a_run,
        _stopping_on_the_way_changes_nothing,
        _its_state_and_random_state_are_all_that_a_run_depends_on,
        _reset_goes_back_to_the_start,
        _reorder_moves_whole_particles,
    ]
    if observation:
        promises.append(_densities_follow_the_particles_and_a_missing_value_adds_nothing)
    if change:
        promises.append(_each_particle_may_have_its_own_parameters)
    subject = _Subject(model, pars, *times, observation or {}, change or {}, run)
    hold(f"The model '{model.name}'", subject, promises)


def _states_are_copies_with_a_row_for_each_particle(subject: _Subject) -> None:
    system = subject.system(subject.middle)
    require(isinstance(system, System), "it lacks a member of motes.System")
    require(system.time == subject.middle, f"its time is {system.time}, not {subject.middle}")
    state = system.get_state()
    kept = {name: value.copy() for name, value in state.items()}
    for name, value in state.items():
        require(value.shape[:1] == (_N_PARTICLES,), f"'{name}' has the shape {value.shape}")
        value += 1
    require_same(system.get_state(), kept)


def _a_seed_repeats_a_run(subject: _Subject) -> None:
    first, again, other = (subject.ended(subject.system(seed=seed)) for seed in (1, 1, 2))
    require_same(again, first)
    if subject.model.stochastic and not subject.run.get("deterministic"):
        differ = any(not np.array_equal(first[name], other[name]) for name in first)
        require(differ, "two seeds gave the same run")


def _stopping_on_the_way_changes_nothing(subject: _Subject) -> None:
    subject.require_same_end(subject.system(subject.middle), subject.system())


def _its_state_and_random_state_are_all_that_a_run_depends_on(subject: _Subject) -> None:
    first, second = subject.system(subject.middle), subject.system(seed=2)
    second.set_state(first.get_state(), time=subject.middle)
    second.set_rng_state(first.get_rng_state())
    subject.require_same_end(second, first)


def _reset_goes_back_to_the_start(subject: _Subject) -> None:
    used, fresh = subject.system(subject.end), subject.system()
    used.set_rng_state(fresh.get_rng_state())
    used.reset()
    fresh.reset()
    require(used.time == fresh.time, f"its time is {used.time}, not {fresh.time}")
    subject.require_same_end(used, fresh)


def _reorder_moves_whole_particles(subject: _Subject) -> None:
    system = subject.system(subject.middle)
    before, streams = system.get_state(), system.get_rng_state()
    system.reorder(_PARENTS)
    require_same(system.get_state(), {name: value[_PARENTS] for name, value in before.items()})
    require(np.array_equal(system.get_rng_state(), streams), "the random streams moved")


def _densities_follow_the_particles_and_a_missing_value_adds_nothing(subject: _Subject) -> None:
    system = subject.system(subject.middle)
    before, densities = system.get_state(), system.log_density(subject.observation)
    require(densities.shape == (_N_PARTICLES,), f"the densities have the shape {densities.shape}")
    require(np.isfinite(densities).any(), "no particle can explain the observation")
    require_same(system.get_state(), before)
    system.reorder(_PARENTS)
    missing = {name: np.full(np.shape(v), math.nan) for name, v in subject.observation.items()}
    got = {"given": system.log_density(subject.observation), "missing": system.log_density(missing)}
    require_same(got, {"given": densities[_PARENTS], "missing": 0}, _ROUNDING)


def _each_particle_may_have_its_own_parameters(subject: _Subject) -> None:
    plain, changed, mixed = (subject.system(subject.middle) for _ in range(3))
    usual = {
        name: subject.pars.get(name, p.default) for name, p in subject.model.parameters.items()
    }
    odd = np.arange(_N_PARTICLES) % 2
    changed.set_pars(subject.change)
    mixed.set_pars(
        {
            name: PerParticle(np.array([usual[name], value])[odd])
            for name, value in subject.change.items()
        }
    )
    ends = []
    for system in (plain, changed, mixed):
        system.reorder(_PARENTS)
        ends.append(subject.ended(system))
    differ = any(not np.array_equal(ends[0][name], ends[1][name]) for name in ends[0])
    require(differ, "`change` made no difference to the run")
    slots = odd[_PARENTS], np.arange(_N_PARTICLES)
    want = {name: np.array([ends[0][name], ends[1][name]])[slots] for name in ends[0]}
    require_same(ends[2], want, _SOLVING if subject.model.continuous else _ROUNDING)
