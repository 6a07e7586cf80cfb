"""The numbers that must be known before a model is compiled: sizes, periods, lags and defaults."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from motes._builtins.algebra import as_number
from motes._builtins.functions import CALLABLE, REDUCTIONS
from motes._language.collect import same_shape_as
from motes._language.definition import Definition
from motes._language.syntax import Builtin, Call, Index, Name, Node, Number, String, refuse
from motes._limits import MAX_CELLS
from motes.errors import ModelError, ParameterError, Place
from motes.ir import OPERATIONS, Const
from motes.protocols import Floats

Shape = tuple[int, ...]


class NotGiven(Exception):
    """A constant depends on the parameter `name`, which has no value here."""

    def __init__(self, name: str) -> None:
        self.name = name


class Constants:
    """Works out expressions of numbers, sizes and the parameters in `given`.

    `measured` has the shapes of the parameters that are sized by their input.
    """

    def __init__(
        self,
        model: Definition,
        given: Mapping[str, Floats],
        measured: Mapping[str, Shape] | None = None,
        dt: float | None = None,
    ) -> None:
        self.model, self.given, self.measured, self._dt = model, given, measured or {}, dt
        self._values: dict[str, float] = {}
        self._shapes: dict[str, Shape] = {}
        self._open: set[tuple[str, str]] = set()

    def _fault(self, message: str, place: Place, hint: str | None = None) -> Exception:
        kind = ParameterError if self.given or self.measured else ModelError
        return kind(message, hint=hint, place=place, code="size")

    def _enter(self, kind: str, name: str, place: Place) -> None:
        if (kind, name) in self._open:
            raise refuse("cycle", f"The {kind} of '{name}' depends on itself.", place)
        if len(self._open) > 200:
            raise refuse("limit", "This ends a chain of more than 200 sizes or constants.", place)
        self._open.add((kind, name))

    def shape(self, name: str) -> Shape:
        if name in self.model.dims and name not in self._shapes:
            size = self.model.dims[name]
            self._enter("size", name, size.place)
            try:
                self._shapes[name] = self._shape(name, size)
            finally:
                self._open.remove(("size", name))
        return self._shapes.get(name, ())

    def _shape(self, name: str, size: Node) -> Shape:
        assert isinstance(size, Call)
        if other := same_shape_as(size):
            return self.shape(other)
        if size.function == "parameter":
            if name not in self.measured:
                raise NotGiven(name)
            return self.measured[name]
        lengths = [self.value(arg) for arg in size.args]
        for length, arg in zip(lengths, size.args, strict=True):
            if not (0 <= length < math.inf and abs(length - round(length)) < 1e-8):
                message = f"The size of '{name}' must be a whole number, but is {length:g}."
                raise self._fault(message, arg.place)
        if (n_cells := math.prod(max(length, 1) for length in lengths)) > MAX_CELLS:
            message = f"'{name}' has {n_cells:.3g} cells, and the limit is {MAX_CELLS:,}."
            raise self._fault(message, size.place, "Reduce its dim().")
        return tuple(round(length) for length in lengths)

    def _parameter(self, name: str) -> Floats:
        if name not in self.given:
            raise NotGiven(name)
        return self.given[name]

    def named(self, name: str, place: Place) -> float:
        if name in self.model.parameters:
            return float(self._parameter(name))
        if name not in self.model.equations:
            raise _not_constant(f"'{name}'", place)
        if name not in self._values:
            self._enter("value", name, place)
            try:
                self._values[name] = self.value(self.model.equations[name][0].value)
            finally:
                self._open.remove(("value", name))
        return self._values[name]

    def value(self, node: Node, bound: Mapping[str, float] | None = None) -> float:
        match node:
            case Number(value):
                return float(value)
            case Name(name, place):
                return self.named(name, place)
            case Builtin(name) if bound and name in bound:
                return bound[name]
            case Builtin("dt") if self._dt:
                return self._dt
            case Index():
                return float(self._cells(node, bound).item())
            case Call("_size", (String(name), Number(axis))):
                return float(
                    self.shape(name)[int(axis) - 1] if axis else math.prod(self.shape(name))
                )
            case Call("_reduce", (String(name), Index() as cells)):
                return _reduced(name, list(self._cells(cells, bound).flat))
            case Call("if", (condition, if_true, if_false)):
                return self.value(if_true if self.value(condition, bound) else if_false, bound)
            case Call("_call", (String(name), *args)):
                function = self.model.functions[name]
                pairs = zip(function.args, args, strict=True)
                return self.value(function.body, {f"_{k}": self.value(v, bound) for k, v in pairs})
            case Call(name, args) if name in REDUCTIONS:
                return _reduced(name, [self.value(arg, bound) for arg in args])
            case Call(name, args) if name in CALLABLE:
                result = as_number(CALLABLE[name]([Const(self.value(a, bound)) for a in args]))
                assert isinstance(result, Const)
                return result.value
        raise _not_constant("This", node.place)

    def _cells(self, node: Index, bound: Mapping[str, float] | None) -> Floats:
        if node.name not in self.model.parameters or not self.model.rank(node.name):
            raise _not_constant(f"'{node.name}'", node.place)
        array, cuts = self._parameter(node.name), []
        if array.ndim != len(node.slots):
            raise self._fault(f"'{node.name}' must have {len(node.slots)} axes.", node.place)
        for slot, length in zip(node.slots, array.shape, strict=True):
            ends = slot.args if isinstance(slot, Call) and slot.function == ":" else (slot, slot)
            low, high = (self.value(end, bound) if end else None for end in ends)
            if low is None or high is None:
                cuts.append(slice(None))
            elif low > high:
                cuts.append(slice(0))
            elif 1 <= low <= high <= length and low % 1 == high % 1 == 0:
                cuts.append(slice(int(low) - 1, int(high)))
            else:
                raise self._fault(f"This index is outside '{node.name}'.", node.place)
        return array[tuple(cuts)]


def _reduced(name: str, values: list[float]) -> float:
    operation, start = REDUCTIONS[name]
    with np.errstate(all="ignore"):
        return float(functools.reduce(OPERATIONS[operation].evaluate, values, start))


def _not_constant(subject: str, place: Place) -> ModelError:
    message = f"{subject} cannot be known before the run, as it must be here."
    hint = (
        "Sizes, periods, lags and dt come from numbers, parameters and scalar equations of those."
    )
    return refuse("not-constant", message, place, hint)
