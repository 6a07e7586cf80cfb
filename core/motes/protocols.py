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
    """Marks a parameter's value as one for each particle, along the first axis of `values`."""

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
        """Go back to the starting time, and draw initial states. The random streams go on."""

    def run_to(self, time: float) -> None:
        """Move every particle on to `time`."""

    def get_state(self) -> dict[str, Floats]:
        """A copy of every state."""

    def set_state(self, state: Mapping[str, ArrayLike], *, time: float | None = None) -> None:
        """Set the states named. A value without the particle axis goes to every particle."""

    def set_pars(self, pars: Any) -> None:
        """Change the parameters named, and keep the rest. A value may be `PerParticle`."""

    def log_density(self, observation: Any) -> Floats:
        """For each particle, the log density of one time's data. What is absent or NaN adds 0."""

    def reorder(self, index: ArrayLike) -> None:
        """Give slot `i` the state and own parameters of particle `index[i]`. Streams stay put."""

    def get_rng_state(self) -> NDArray[np.uint64]:
        """A copy of the random streams."""

    def set_rng_state(self, state: ArrayLike) -> None:
        """Go back to what `get_rng_state` gave."""


@runtime_checkable
class Observing(Protocol):
    """A system that can simulate its data."""

    def observe(self, given: Any = None) -> dict[str, Floats]:
        """Draw each stream. `given` holds data that the distributions read, such as tests done."""
