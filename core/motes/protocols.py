"""What an inference method may ask of a model, whichever backend or hand wrote it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Observing", "Parameter", "PerParticle", "System"]

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class PerParticle:
    """Marks a parameter's value as one for each particle, along the first axis of `values`.

    Example:
        >>> own = {"beta": motes.PerParticle([0.0, 0.5])}
        >>> motes.simulate(model, own, [5], n_particles=2)["S"].values[0]
        array([990.])
    """

    values: ArrayLike


@dataclass(frozen=True)
class Parameter:
    """What a model says about one of its parameters."""

    name: str
    default: Any = None  # None if a value must be given, or follows from other parameters
    required: bool = True
    rank: int = 0
    type: Literal["real", "integer", "logical"] = "real"
    min: float = -np.inf
    max: float = np.inf
    sets_size: bool = False  # such a parameter is fixed for a system's life


@runtime_checkable
class System(Protocol):
    """Particles of one model, at one time.

    States are arrays of shape (particle, *own axes), after a leading group axis if there are
    groups. Anything else that a run needs to go on, such as the past of a delay, is among them
    under a name that starts with an underscore.
    """

    @property
    def time(self) -> float:
        """The time that the particles have reached."""

    @property
    def n_particles(self) -> int:
        """In each group."""

    def reset(self) -> None:
        """Go back to the starting time, and draw initial states. The random streams go on.

        Example:
            >>> motes.system(model, pars).reset()
        """

    def run_to(self, time: float) -> None:
        """Move every particle on.

        Args:
            time: The time to reach.

        Example:
            >>> system = motes.system(model, pars)
            >>> system.run_to(5)
            >>> system.time
            5.0
        """

    def get_state(self) -> dict[str, Floats]:
        """Copy the particles' states.

        Returns:
            An array by (particle, *own axes) for each state, by name.

        Example:
            >>> motes.system(model, pars, n_particles=2).get_state()["I"]
            array([10., 10.])
        """

    def set_state(self, state: Mapping[str, ArrayLike], *, time: float | None = None) -> None:
        """Set some of the states, and keep the rest.

        Args:
            state: Values by name. One without the particle axis goes to every particle.
            time: The time that the particles are then at. By default it stays as it is.

        Example:
            >>> motes.system(model, pars, n_particles=2).set_state({"I": [5, 20]}, time=3)
        """

    def set_pars(self, pars: Any) -> None:
        """Change some of the parameters, and keep the rest.

        Args:
            pars: Values by name. A value may be `PerParticle`.

        Example:
            >>> motes.system(model, pars).set_pars({"beta": 0.1})
        """

    def log_density(self, observation: Any) -> Floats:
        """Compare each particle with one time's data.

        Args:
            observation: Values by data stream. One that is absent or NaN adds 0.

        Returns:
            The log density of the data, for each particle.

        Example:
            >>> motes.system(model, pars, n_particles=2).log_density({"cases": 0})
            array([-0.1, -0.1])
        """

    def reorder(self, index: ArrayLike) -> None:
        """Resample the particles. The random streams stay put.

        Args:
            index: Slot `i` gets the state and own parameters of particle `index[i]`, from 0.

        Example:
            >>> motes.system(model, pars, n_particles=3).reorder([0, 0, 2])
        """

    def get_rng_state(self) -> NDArray[np.uint64]:
        """Copy the state of the random streams.

        Returns:
            An array for `set_rng_state`.

        Example:
            >>> motes.system(model, pars).get_rng_state().dtype
            dtype('uint64')
        """

    def set_rng_state(self, state: ArrayLike) -> None:
        """Go back to an earlier state, so that the same random numbers come again.

        Args:
            state: What `get_rng_state` gave.

        Example:
            >>> system = motes.system(model, pars)
            >>> system.set_rng_state(system.get_rng_state())
        """


@runtime_checkable
class Observing(Protocol):
    """A system that can simulate its data."""

    def observe(self, given: Any = None) -> dict[str, Floats]:
        """Draw each stream. `given` holds data that the distributions read, such as tests done."""
