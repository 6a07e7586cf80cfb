"""`Parts`: each piece of a model on its own, for those who build methods of their own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from motes._docstrings import with_run_options
from motes._model import AnyModel
from motes._run.groups import ParticleSystem
from motes._run.options import RunOptions
from motes._simulation.settling import settle_options
from motes._simulation.simulate import open_system
from motes.errors import ModelError, ParameterError, suggest
from motes.protocols import Floats

State = Mapping[str, Any]


@with_run_options
class Parts:
    """Each piece of a model on its own: its start, steps, observations, densities and skeleton.

    States are by (particle, *axes), and a value without the first axis serves every particle.
    For many parameter sets at once, give `PerParticle` values; or give a list of dicts, which
    puts an axis for them first. Each call draws afresh, and the same calls repeat under a seed.

    Args:
        model: From `motes.load` or `motes.parse`, or a `NumpyModel`.
        n_particles: How many particles each call works on.
        {run_options}
    """

    def __init__(
        self, model: AnyModel, *, n_particles: int = 1, **options: Unpack[RunOptions]
    ) -> None:
        self._options = settle_options(model, options, "n_particles")
        self.model = model._under(self._options)
        self.n_particles, self.seed = n_particles, self._options.seed
        self._seeds = np.random.Generator(np.random.PCG64(self.seed))

    def _system(
        self, pars: Any, state: State | None = None, time: Any = None, *, mean: bool = False
    ) -> ParticleSystem:
        seed, deterministic = int(self._seeds.integers(2**63)), self._options.deterministic or mean
        options = replace(self._options, seed=seed, deterministic=deterministic)
        system = open_system(self.model, pars, self.n_particles, options)
        system.reset()
        if state is not None:
            system.set_state(self._whole(state), time=time)
        return system

    def _whole(self, state: State) -> State:
        for name in self.model.states:
            if name not in state:
                hint = suggest(name, state, "Give every state.")
                raise ParameterError(f"The state '{name}' has no value.", hint=hint)
        return state

    def initial(self, pars: Any) -> dict[str, Floats]:
        """Draw the states at `t0`.

        Args:
            pars: The parameters.

        Returns:
            Every state, by name.

        Example:
            >>> motes.Parts(model, n_particles=2).initial(pars)["I"]
            array([10., 10.])
        """
        return self._system(pars).get_state()

    def advance(
        self, state: State, pars: Any, start: Any, end: Any, *, deterministic: bool = False
    ) -> dict[str, Floats]:
        """Run states from one time to another.

        Args:
            state: Every state, by name.
            pars: The parameters.
            start: The time of those states.
            end: The time to reach.
            deterministic: Replace each draw by its mean.

        Returns:
            Every state at `end`.

        Example:
            >>> parts = motes.Parts(model, seed=1)
            >>> later = parts.advance(parts.initial(pars), pars, 0, 5)
        """
        system = self._system(pars, state, start, mean=deterministic)
        system.run_to(end)
        return system.get_state()

    def observe(
        self, state: State, pars: Any, time: Any, *, given: Any = None
    ) -> dict[str, Floats]:
        """Draw data from states.

        Args:
            state: Every state, by name.
            pars: The parameters.
            time: The time of those states.
            given: Other data that the `~` lines read, such as the number of tests.

        Returns:
            A draw of each data stream, for each particle.

        Example:
            >>> parts = motes.Parts(model, seed=1)
            >>> list(parts.observe(parts.initial(pars), pars, 0))
            ['cases']
        """
        return self._system(pars, state, time).observe(given)

    def log_density(self, observation: Any, state: State, pars: Any, time: Any) -> Floats:
        """Compare states with one time's data.

        Args:
            observation: Values by data stream.
            state: Every state, by name.
            pars: The parameters.
            time: The time of those states.

        Returns:
            The log density of the data, for each particle.

        Example:
            >>> parts = motes.Parts(model, seed=1)
            >>> parts.log_density({"cases": 0}, parts.initial(pars), pars, 0)
            array([-0.1])
        """
        return self._system(pars, state, time).log_density(observation)

    def log_transition(self, before: State, after: State, pars: Any, time: Any) -> Floats:
        """Find the density of one step of a model in discrete time.

        Args:
            before: Every state at `time`.
            after: Every state at `time + dt`.
            pars: The parameters.
            time: When the step begins.

        Returns:
            The log density, for each particle. A state that cannot vary scores 0 or -inf.

        Example:
            >>> walk = motes.parse("initial(x) <- 0; update(x) <- Normal(x, 1)")
            >>> motes.Parts(walk).log_transition({"x": 0}, {"x": 1}, {}, 0).round(2)
            array([-1.42])
        """
        if self.model.continuous:
            raise ModelError("A model in continuous time has no transition density.")
        system = self._system(pars, before, time)
        reached = self._system(pars, after, time)._ensembles
        scores = system._each(lambda own, other: own.log_transition(other.get_state()), reached)
        return np.asarray(system._stacked(scores))

    def skeleton(self, state: State, pars: Any, time: Any) -> dict[str, Floats]:
        """Evaluate the deterministic skeleton.

        Args:
            state: Every state, by name.
            pars: The parameters.
            time: The time of those states.

        Returns:
            The rates of change; or in discrete time the next states, with each draw at its mean.

        Example:
            >>> parts = motes.Parts(model, seed=1)
            >>> parts.skeleton(parts.initial(pars), pars, 0)["S"].round()
            array([985.])
        """
        system = self._system(pars, state, time, mean=True)
        if self.model.continuous:
            return dict(system._stacked(system._each(lambda ensemble: ensemble.rates())))
        system._each(lambda ensemble: ensemble.run_to(ensemble.time + ensemble.grid.dt))
        return system.get_state()
