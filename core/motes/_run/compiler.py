"""From a checked model and its parameters to programs and engines, each made only once."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

import numpy as np

from motes._language.graph import Graph
from motes._language.syntax import Call, Name, Node, String, is_call, refuse, walk
from motes._limits import deep_recursion
from motes._lower.constants import Constants, NotGiven
from motes._lower.layout import Settings
from motes._lower.lowering import Lowered, Lowering
from motes._run.calls import compile_for
from motes._run.inputs import plain_pars
from motes._run.options import Options
from motes._run.parameters import Pars, Values, read_values, shaped
from motes.backend import Backend, Engine
from motes.errors import ParameterError
from motes.protocols import Floats, Parameter

Purpose = Callable[[Lowering], Lowered]
"""Writes one kind of program. Equal purposes share their program."""

_KEPT_SPECIALISATIONS = 32


@dataclass(eq=False)
class Specialisation:
    """A model with its sizes and settings fixed."""

    graph: Graph
    constants: Constants
    settings: Settings
    _programs: dict[Purpose, Lowered] = field(default_factory=dict)
    _engines: dict[tuple[Purpose, int], tuple[Backend, Engine]] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.RLock)

    def lowered(self, purpose: Purpose) -> Lowered:
        with self._lock:
            if purpose not in self._programs:
                with deep_recursion():
                    lowering = Lowering(self.graph, self.constants, self.settings)
                    self._programs[purpose] = purpose(lowering)
            return self._programs[purpose]

    def engine(self, purpose: Purpose, backend: Backend) -> Engine:
        with self._lock:
            if (key := (purpose, id(backend))) not in self._engines:
                self._engines[key] = backend, compile_for(backend, self.lowered(purpose).program)
            return self._engines[key][1]


@dataclass(frozen=True)
class Prepared:
    """A specialisation, and values of the right shapes for it."""

    specialisation: Specialisation
    values: Values
    dt: float


class Compiler:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.model = graph, graph.model
        self._specialisations: dict[Hashable, Specialisation] = {}
        self._lock = threading.Lock()
        with deep_recursion():
            self.draws = any(reads.draw for reads in graph.in_use())
            self.fixed = self._parameters_behind(self._structural_nodes())
            self.parameters = {name: self._describe(name) for name in self.model.parameters}
            # What needs no parameters is worked out now, so that a fault in it is reported now.
            constants = Constants(self.model, {})
            for name in self.model.dims:
                with contextlib.suppress(NotGiven):
                    constants.shape(name)

    def _structural_nodes(self) -> Iterable[Node]:
        model = self.model
        yield from (size for size in model.dims.values() if is_call(size, "c"))
        yield from (past.lag for past in model.pasts.values())
        if model.sets_dt:
            yield Name("dt", model.places["dt"])
        for reset in model.resets.values():
            yield from (node for node in (reset.every, reset.offset) if node)
        bodies = [line.value for line in model.lines()] + [f.body for f in model.functions.values()]
        for node in (inner for body in bodies for inner in walk(body)):
            if isinstance(node, Call) and node.function == "periodic_spline":
                yield node.args[3]

    def _parameters_behind(self, nodes: Iterable[Node]) -> list[str]:
        behind = self.graph.behind(self.graph.reads(nodes).names)
        return [name for name in behind if name in self.model.parameters]

    def _describe(self, name: str) -> Parameter:
        given, constants = self.model.parameters[name].arguments, Constants(self.model, {})
        try:
            numbers = {
                k: constants.value(given[k]) for k in given.keys() & {"default", "min", "max"}
            }
        except NotGiven as other:
            message = f"A default or limit of '{name}' depends on the parameter '{other.name}'."
            hint = "Write it as a number, or work the value out in an equation."
            raise refuse("not-constant", message, self.model.places[name], hint) from None
        kind = given.get("type", String("real", self.model.places[name]))
        if not isinstance(kind, String) or kind.value not in ("real", "integer", "logical"):
            raise refuse("arguments", 'The type is "real", "integer" or "logical".', kind.place)
        default, low, high = numbers.get("default"), numbers.get("min"), numbers.get("max")
        parameter = Parameter(
            name,
            default,
            required=default is None,
            rank=self.model.rank(name),
            type=cast(Literal["real", "integer", "logical"], kind.value),
            min=-math.inf if low is None else low,
            max=math.inf if high is None else high,
            sets_size=name in self.fixed,
        )
        if not parameter.min <= parameter.max:
            raise refuse("arguments", "The min is above the max.", self.model.places[name])
        if default is not None:
            try:
                read_values({}, {name: parameter}, {}, 1)
            except ParameterError as fault:
                message = f"The default of {fault.message}"
                raise refuse("arguments", message, given["default"].place) from None
        return parameter

    def read(self, pars: Pars, n_particles: int = 1, *, partial: bool = False) -> Values:
        return read_values(pars, self.parameters, self.model.places, n_particles, partial=partial)

    def constants(self, values: Values) -> Constants:
        """These know the fixed parameters, and the shapes of those sized by their input."""
        given: dict[str, Floats] = {}
        for name in self.fixed:
            if name in values.own:
                message = f"'{name}' sets a size, period or lag, so all particles must share it."
                raise ParameterError(message, place=self.model.places[name])
            if name in values.common:
                value, place = values.common[name], self.model.places[name]
                given[name] = value if self.model.rank(name) else shaped(name, value, (), place)
        measured = {}
        for name, size in self.model.dims.items():
            if is_call(size, "parameter") and name in (values.common | values.own):
                shape = (
                    values.own[name].shape[1:] if name in values.own else values.common[name].shape
                )
                rank = self.model.rank(name)
                if len(shape := shape or (1,)) != rank:
                    message = f"'{name}' must have {rank} axes, but has shape {shape}."
                    raise ParameterError(message, place=size.place, code="parameter")
                measured[name] = shape
        return Constants(self.model, given, measured)

    def prepare(
        self,
        pars: Pars,
        options: Options,
        n_particles: int,
        *,
        perturbed: bool = False,
        sizes_only: bool = False,
    ) -> Prepared:
        model = self.model
        pars = plain_pars(pars, self.parameters, options)
        if "dt" in self.parameters and self.parameters["dt"].required and model.sets_dt:
            pars = {"dt": options.dt, **pars}
        values = self.read(pars, n_particles, partial=sizes_only)
        if sizes_only:
            sized = (name for name, size in model.dims.items() if is_call(size, "parameter"))
            needed = {name: self.parameters[name] for name in (*self.fixed, *sized)}
            read_values({n: pars[n] for n in needed if n in pars}, needed, model.places, 1)
        with deep_recursion():
            constants = self.constants(values)
            for name in options.coords.axes.keys() & model.dims.keys():
                options.coords.check_shape(name, constants.shape(name))
            dt = self._step(constants, options)
            lags = tuple(self._lag(name, constants, dt, options) for name in model.pasts)
            for name in (*values.common, *values.own):
                self._shape_value(name, values, constants.shape(name), given=pars.get(name))
        fit_steps = options.fit_steps and model.stepped
        settings = Settings(options.deterministic, fit_steps, tuple(values.own), perturbed, lags)
        settings = replace(settings, windowed=tuple(options.windows.lengths))
        fixed = tuple(value.tobytes() for value in constants.given.values())
        key = settings, fixed, tuple(constants.measured.values())
        with self._lock:
            found = self._specialisations.pop(key, None)
            self._specialisations[key] = found = found or Specialisation(
                self.graph, constants, settings
            )
            if len(self._specialisations) > _KEPT_SPECIALISATIONS:
                del self._specialisations[next(iter(self._specialisations))]
        return Prepared(found, values, dt)

    def _shape_value(self, name: str, values: Values, shape: tuple[int, ...], given: Any) -> None:
        place = self.model.places[name]
        if name in values.own:
            own = values.own[name]
            values.own[name] = own.reshape(len(own), *shaped(name, own[0], shape, place).shape)
        elif given is None:
            values.common[name] = np.full(shape, values.common[name])
        else:
            values.common[name] = shaped(name, values.common[name], shape, place)

    def _step(self, constants: Constants, options: Options) -> float:
        if not self.model.sets_dt:
            return options.dt or 1.0
        place = self.model.places["dt"]
        if self.model.rank("dt"):
            raise refuse("rank", "'dt' is the length of a step, and cannot be an array.", place)
        dt = constants.named("dt", place)
        if not 0 < dt < math.inf:
            raise ParameterError(f"dt must be above 0, but the model makes it {dt:g}.", place=place)
        if options.fit_steps or not math.isclose(options.dt or dt, dt, rel_tol=1e-12):
            asked = "fit_steps=True" if options.fit_steps else f"dt={options.dt:g}"
            hint = "Leave that option out, or change the parameter from which the model takes dt."
            message = f"The model sets dt to {dt:g}, but the run gives {asked}."
            raise ParameterError(message, hint=hint, place=place)
        return dt

    def _lag(self, name: str, constants: Constants, dt: float, options: Options) -> int:
        node = self.model.pasts[name].lag
        lag = Constants(self.model, constants.given, constants.measured, dt).value(node)
        if options.fit_steps:
            message = "A delay in discrete time needs equal steps, so fit_steps must be False."
            raise ParameterError(message, place=node.place)
        if not (0 <= lag / dt < 2**53 and abs(lag / dt - round(lag / dt)) < 1e-6):
            message = f"The lag, {lag:g}, must be a whole number of steps of {dt:g}."
            raise ParameterError(message, hint="Change the lag, or dt.", place=node.place)
        return round(lag / dt)


def parameter_shapes(compiler: Compiler, pars: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    constants, shapes = compiler.constants(compiler.read(pars, partial=True)), {}
    for name, parameter in compiler.parameters.items():
        with contextlib.suppress(NotGiven), deep_recursion():
            if parameter.rank:
                shapes[name] = constants.shape(name)
    return shapes
