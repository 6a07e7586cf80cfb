"""`Model`: a model in the language, read and checked."""

from __future__ import annotations

import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from motes._builtins.distributions import DISTRIBUTIONS, SPLITS
from motes._language.read import read_model
from motes._language.source import read_text
from motes._language.syntax import Call, refuse
from motes._lower.kernels import running
from motes._markup import model_html
from motes._plugins import choose_backend
from motes._run.compiled import CompiledEnsemble
from motes._run.compiler import Compiler, parameter_shapes
from motes._run.options import Options, read_options
from motes.errors import ModelError, Place

if TYPE_CHECKING:
    from motes._run.ensemble import Ensemble
    from motes._run.parameters import Pars
    from motes._run.randomness import Randomness
    from motes.ir import Program
    from motes.protocols import Parameter


class AnyModel(ABC):
    """What `simulate`, `system` and `likelihood` need of a model, however it was written."""

    name: str
    parameters: Mapping[str, Parameter]
    states: tuple[str, ...]
    outputs: tuple[str, ...] = ()
    streams: tuple[str, ...] = ()
    count_streams: tuple[str, ...] = ()
    continuous: bool
    stochastic: bool
    _compares: bool

    @abstractmethod
    def parameter_shapes(self, pars: Pars | None = None) -> dict[str, tuple[int, ...]]:
        """Of each array parameter whose size follows from `pars` and the defaults."""

    @abstractmethod
    def _backend(self, asked: str) -> str: ...

    @abstractmethod
    def _ensemble(self, pars: Pars, options: Options, randomness: Randomness) -> Ensemble: ...

    def _step(self, options: Options) -> float | None:
        """The length of a step, if there is one and the parameters have no say in it."""
        return None if self.continuous else options.dt or 1.0


def require_model(model: Any) -> AnyModel:
    if not isinstance(model, AnyModel):
        hint = "Use motes.load(path), motes.parse(text), or an instance of a motes.NumpyModel."
        raise ModelError(f"{model!r:.60} is not a model.", hint=hint)
    return model


def load(path: str | os.PathLike[str], *, allow_native: bool = False) -> Model:
    """Read a model file. With `allow_native`, it may include C, which can do anything."""
    file = Path(path)

    class Beside(dict[str, str]):
        def __missing__(self, name: str) -> str:
            return read_text(file.parent / name)

    return _read(read_text(file), file.name, allow_native, Beside())


def parse(
    text: str,
    *,
    name: str = "model",
    allow_native: bool = False,
    includes: Mapping[str, str] | None = None,
) -> Model:
    """Read a model from text. `includes` has the text of each C file that it includes."""
    if not isinstance(text, str):
        hint = "For a file, use motes.load(path)."
        raise ModelError(f"A model's text is a str, not {type(text).__name__}.", hint=hint)
    return _read(text, name, allow_native, includes or {})


def _read(text: str, name: str, allow_native: bool, files: Mapping[str, str]) -> Model:
    def include(file: str, place: Place) -> str:
        if not allow_native:
            hint = "C can do anything on this computer. If you trust it, pass allow_native=True."
            raise refuse("native", "This model includes C, which is not allowed here.", place, hint)
        try:
            return files[file]
        except KeyError:
            hint = f"Pass includes={{'{file}': its text}}."
            raise refuse("native", f"The text of '{file}' was not given.", place, hint) from None
        except ModelError as fault:
            raise refuse("native", fault.message, place, fault.hint) from None

    return Model(text, name, Compiler(read_model(text, name, include)))


@functools.lru_cache(maxsize=16)
def _unpickled(text: str, name: str, includes: tuple[tuple[str, str], ...]) -> Model:
    # A worker is sent the same model many times, and should compile it once.
    return _read(text, name, True, dict(includes))


class Model(AnyModel):
    """Made by `load` or `parse`. `streams` are the names of its data."""

    def __init__(self, text: str, name: str, compiler: Compiler) -> None:
        self.text, self.name, self._compiler = text, name, compiler
        model, graph = compiler.model, compiler.graph
        self.includes = dict(model.includes)
        self.parameters = MappingProxyType(compiler.parameters)
        self.states = tuple(name for name in model.initials if name[0] != "_")
        self.outputs = tuple(name for name in model.outputs if name[0] != "_")
        self.streams, self._compares = tuple(model.data), bool(model.comparisons)
        counted = (line.name for line in model.comparisons if _counts(line.value))
        self.count_streams = tuple(dict.fromkeys(counted))
        self.continuous = model.continuous
        self.stochastic = any(reads.draw for reads in graph.in_use())

    def parameter_shapes(self, pars: Pars | None = None) -> dict[str, tuple[int, ...]]:
        return parameter_shapes(self._compiler, pars or {})

    def notes(self, pars: Pars | None = None) -> list[str]:
        """What looks like a slip: unused equations, and cells never filled or filled twice."""
        from motes._lower.notes import find_notes

        values = self._compiler.read(pars or {}, partial=True)
        return find_notes(self._compiler.graph, self._compiler.constants(values))

    def ir(
        self, pars: Pars | None = None, *, dt: float | None = None, deterministic: bool = False
    ) -> Program:
        """The program that backends are given. Only the parameters that set sizes are needed."""
        options = read_options({"dt": dt, "deterministic": deterministic})
        prepared = self._compiler.prepare(pars or {}, options, 1, sizes_only=True)
        return prepared.specialisation.lowered(running).program

    def code(
        self,
        backend: str,
        pars: Pars | None = None,
        *,
        dt: float | None = None,
        deterministic: bool = False,
    ) -> str:
        """The code that a backend generates."""
        return choose_backend(backend).source(self.ir(pars, dt=dt, deterministic=deterministic))

    def _backend(self, asked: str) -> str:
        return choose_backend("c" if asked == "auto" and self.includes else asked).name

    def _ensemble(self, pars: Pars, options: Options, randomness: Randomness) -> Ensemble:
        return CompiledEnsemble(self._compiler, pars, options, randomness)

    def _step(self, options: Options) -> float | None:
        return None if self._compiler.model.sets_dt else super()._step(options)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.text, self.name, tuple(self.includes.items()))

    def __repr__(self) -> str:
        def shown(parameter: Parameter) -> str:
            default = "" if parameter.required else f" = {parameter.default:g}"
            return parameter.name + "[]" * bool(parameter.rank) + default

        kind = "stochastic" if self.stochastic else "deterministic"
        rows = {
            "states": self.states,
            "outputs": self.outputs,
            "parameters": [shown(parameter) for parameter in self.parameters.values()],
            "data": self.streams,
        }
        listed = "".join(f"\n  {key}: {', '.join(names)}" for key, names in rows.items() if names)
        time = "continuous" if self.continuous else "discrete"
        return f"<motes.Model {self.name}: {kind}, in {time} time{listed}>"

    def _repr_html_(self) -> str:
        return model_html(self)


def _counts(distribution: Any) -> bool:
    name = distribution.function if isinstance(distribution, Call) else ""
    return name in SPLITS or (name in DISTRIBUTIONS and DISTRIBUTIONS[name][0].discrete)
