"""`NumpyModel` and `load_c`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from motes._handwritten.ensemble import VectorisedEnsemble
from motes._model import AnyModel
from motes._plugins import choose_backend
from motes._run.ensemble import Ensemble
from motes._run.options import Options
from motes._run.parameters import Pars
from motes._run.randomness import Randomness
from motes.errors import ModelError
from motes.protocols import Floats, Parameter

State = Mapping[str, Floats]


class NumpyModel(AnyModel):
    """Subclass this, name the `states` and `streams`, and write the methods that the model has.

    It needs `initial`, and `update` or `deriv`. Each state is an array whose first axis is the
    particles. A parameter is a number or an array; if each particle has its own, as in IF2, it too
    has the particles first. Take all random numbers from `rng`, a NumPy `Generator`.

    Example:
        >>> import motes
        >>> class Walk(motes.NumpyModel):
        ...     states = ("x",)
        ...     def initial(self, time, pars, rng, n):
        ...         return {"x": 0}
        ...     def update(self, time, dt, state, pars, rng):
        ...         return {"x": rng.normal(state["x"], dt**0.5)}
        >>> motes.simulate(Walk(), {}, [1, 2, 3], n_particles=10)["x"].shape
        (10, 3)
    """

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Each parameter's default, None if it has none, or a `motes.protocols.Parameter`."""

    zero_every: ClassVar[Mapping[str, float | str]] = {}
    """For each accumulator, the time between resets, or "data"."""

    states: tuple[str, ...] = ()

    def initial(
        self, time: float, pars: Pars, rng: np.random.Generator, n: int
    ) -> Mapping[str, Any]:
        """Give the initial states.

        Args:
            time: The starting time.
            pars: The parameters, by name.
            rng: The source of all random numbers.
            n: The number of particles.

        Returns:
            Every state, by name. One number serves for all of the particles.

        Example:
            >>> class Walk(motes.NumpyModel):
            ...     def initial(self, time, pars, rng, n):
            ...         return {"x": rng.normal(size=n)}
        """
        raise self._lacks("initial")

    def update(
        self, time: float, dt: float, state: State, pars: Pars, rng: np.random.Generator
    ) -> Mapping[str, Any]:
        """Take one step in discrete time.

        Args:
            time: The time of `state`.
            dt: The length of the step.
            state: Each state, as an array whose first axis is the particles.
            pars: The parameters, by name.
            rng: The source of all random numbers.

        Returns:
            Every state at `time + dt`, by name.

        Example:
            >>> class Walk(motes.NumpyModel):
            ...     def update(self, time, dt, state, pars, rng):
            ...         return {"x": rng.normal(state["x"], dt**0.5)}
        """
        raise self._lacks("update")

    def deriv(self, time: float, state: State, pars: Pars) -> Mapping[str, Any]:
        """Give the right side of an ODE.

        Args:
            time: The time of `state`.
            state: Each state, as an array whose first axis is the particles.
            pars: The parameters, by name.

        Returns:
            Every state's rate of change, by name.

        Example:
            >>> class Decay(motes.NumpyModel):
            ...     def deriv(self, time, state, pars):
            ...         return {"x": -pars["rate"] * state["x"]}
        """
        raise self._lacks("deriv")

    def log_density(self, time: float, state: State, observation: State, pars: Pars) -> Any:
        """Compare the particles with one time's data.

        Args:
            time: The time of `state`.
            state: Each state, as an array whose first axis is the particles.
            observation: Values by data stream, with NaN for a missing one. If all are missing, this
                is not called.
            pars: The parameters, by name.

        Returns:
            The log density of the data, for each particle.

        Example:
            >>> class Walk(motes.NumpyModel):
            ...     def log_density(self, time, state, observation, pars):
            ...         return -0.5 * (observation["y"] - state["x"]) ** 2
        """
        raise self._lacks("log_density")

    def observe(
        self, time: float, state: State, pars: Pars, rng: np.random.Generator
    ) -> Mapping[str, Any]:
        """Simulate one time's data.

        Args:
            time: The time of `state`.
            state: Each state, as an array whose first axis is the particles.
            pars: The parameters, by name.
            rng: The source of all random numbers.

        Returns:
            A draw of each data stream, for each particle.

        Example:
            >>> class Walk(motes.NumpyModel):
            ...     def observe(self, time, state, pars, rng):
            ...         return {"y": rng.normal(state["x"])}
        """
        raise self._lacks("observe")

    def log_transition(
        self, time: float, dt: float, before: State, after: State, pars: Pars
    ) -> Any:
        """Give the density of one step in discrete time.

        Args:
            time: When the step begins.
            dt: Its length.
            before: The states at `time`.
            after: The states at `time + dt`.
            pars: The parameters, by name.

        Returns:
            The log density, for each particle.

        Example:
            >>> class Walk(motes.NumpyModel):
            ...     def log_transition(self, time, dt, before, after, pars):
            ...         return -0.5 * (after["x"] - before["x"]) ** 2 / dt
        """
        raise self._lacks("log_transition")

    def _lacks(self, method: str) -> ModelError:
        hint = "Write it; help(motes.NumpyModel) gives its arguments."
        return ModelError(f"{self.name} has no {method}() method, which this needs.", hint=hint)

    def _has(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(NumpyModel, method)

    def __getattr__(self, name: str) -> Any:
        # These have defaults that follow from the class, and a subclass may set any of them.
        match name:
            case "name":
                return type(self).__name__
            case "continuous":
                return self._has("deriv") and not self._has("update")
            case "stochastic":
                return not self.continuous
            case "_compares":
                return self._has("log_density")
            case "parameters":
                return {key: _describe(key, value) for key, value in self.defaults.items()}
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def parameter_shapes(self, pars: Pars | None = None) -> dict[str, tuple[int, ...]]:
        """Find the shapes of the array parameters.

        Args:
            pars: Values that take the place of the defaults.

        Returns:
            The shape of each parameter that is an array, by name.

        Example:
            >>> motes.NumpyModel().parameter_shapes({"rates": [1, 2, 3]})
            {'rates': (3,)}
        """
        values = {name: about.default for name, about in self.parameters.items()} | dict(pars or {})
        return {name: np.shape(value) for name, value in values.items() if np.ndim(value)}

    def _backend(self, asked: str) -> str:
        return "numpy"

    def _ensemble(self, pars: Pars, options: Options, randomness: Randomness) -> Ensemble:
        return VectorisedEnsemble(self, pars, options, randomness)


def _describe(name: str, default: Any) -> Parameter:
    if isinstance(default, Parameter):
        return default
    return Parameter(name, default, required=default is None, rank=np.ndim(default))


def load_c(path: str | os.PathLike[str], *, allow_native: bool = False) -> NumpyModel:
    """Compile a system written in C, as the manual's page on systems describes.

    Args:
        path: The C file.
        allow_native: It must be True, since C can do anything on this computer.

    Returns:
        A model, for `simulate`, `system` and `likelihood`.

    Example:
        >>> import motes
        >>> motes.load_c("sir.c")  # add allow_native=True for a file that you trust
        Traceback (most recent call last):
        motes.errors.ModelError: Running a system written in C is not allowed here...
    """
    if not allow_native:
        hint = "C can do anything on this computer. If you trust it, pass allow_native=True."
        raise ModelError(
            "Running a system written in C is not allowed here.", hint=hint, code="native"
        )
    backend: Any = choose_backend("c")
    model: NumpyModel = backend.load_system(path)
    return model
