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
    """

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Each parameter's default, None if it has none, or a `motes.protocols.Parameter`."""

    zero_every: ClassVar[Mapping[str, float | str]] = {}
    """For each accumulator, the time between resets, or "data"."""

    states: tuple[str, ...] = ()

    def initial(
        self, time: float, pars: Pars, rng: np.random.Generator, n: int
    ) -> Mapping[str, Any]:
        """Every state, for `n` particles. One number serves for all of them."""
        raise self._lacks("initial")

    def update(
        self, time: float, dt: float, state: State, pars: Pars, rng: np.random.Generator
    ) -> Mapping[str, Any]:
        """Every state, at `time + dt`."""
        raise self._lacks("update")

    def deriv(self, time: float, state: State, pars: Pars) -> Mapping[str, Any]:
        """Every state's rate of change."""
        raise self._lacks("deriv")

    def log_density(self, time: float, state: State, observation: State, pars: Pars) -> Any:
        """For each particle. A missing value is NaN; if all are missing, this is not called."""
        raise self._lacks("log_density")

    def observe(
        self, time: float, state: State, pars: Pars, rng: np.random.Generator
    ) -> Mapping[str, Any]:
        """A draw of each stream, for each particle."""
        raise self._lacks("observe")

    def log_transition(
        self, time: float, dt: float, before: State, after: State, pars: Pars
    ) -> Any:
        """For each particle, the log density of the step from `before` to `after`."""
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
    """Compile a system written in C. It can do anything, so `allow_native` must be True."""
    if not allow_native:
        hint = "C can do anything on this computer. If you trust it, pass allow_native=True."
        raise ModelError(
            "Running a system written in C is not allowed here.", hint=hint, code="native"
        )
    backend: Any = choose_backend("c")
    model: NumpyModel = backend.load_system(path)
    return model
