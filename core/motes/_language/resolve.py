"""Settle what each name and call means, and refuse those that mean nothing.

Afterwards arguments are in a fixed order, and these calls have appeared:

    _size(array, axis)        axis 0 is the number of cells
    _reduce(operation, cells)
    _call(function, ...)      a user's function, whose arguments are builtins that start with _
    _external(function, ...)  an included C function
    _count(value)             cut to a whole number, where the old dialect draws
    _alike(cell)              of an array that must have the shape of the one being filled
    _past(state)              a discrete delay, at the cell being filled
    _convolve(state, weights, first, present value if first is 0)
    _rate(value, flow)        checked; `flow` is a position in the model's flows
    _matched(value, a, b)     the value, once two lengths are found to be equal
    _whole(value)             rounded, unless the run is deterministic
    _jumped(state)            after a step of Gillespie's method, at the cell being filled
    _area(function, end, mean, sd)   under the distribution function behind some weights
"""

from __future__ import annotations

import math
from dataclasses import replace

from motes._builtins.distributions import DISTRIBUTIONS, SPLITS
from motes._builtins.functions import CALLABLE, FUNCTIONS, REDUCTIONS
from motes._language import delays
from motes._language.definition import Context, Definition, Equation, Slots
from motes._language.syntax import (
    INDEX_NAMES,
    Builtin,
    Call,
    Index,
    Name,
    Node,
    Number,
    String,
    is_call,
    is_span,
    match_arguments,
    refuse,
    require_arguments,
    wrong_arguments,
)
from motes.errors import ModelError, Place, suggest

_SIZES = {"length": 0, "nrow": 1, "ncol": 2}
_MODES = ("constant", "linear", "spline")
_OF_THE_PAST = {
    "delay": delays.delay,
    "convolve": delays.convolve,
    **dict.fromkeys(delays.WEIGHTS, delays.weights),
}
_MISPLACED = {
    "parameter": "stands alone on the right of a line: name <- parameter()",
    "data": "stands alone on the right of a line: name <- data()",
    "function": "stands alone on the right of a line: name <- function(a) ...",
    "LogDensity": "stands alone on the right of a ~",
    "c": "gives the sizes in a dim(); fill an array by lines such as x[1] <- 2",
    ":": "gives cells on the left of a line, or in sum(), prod(), min() and max()",
    **dict.fromkeys(SPLITS, "stands alone on the right of an array's line: n[] <- ..."),
}


class Resolver:
    def __init__(self, model: Definition) -> None:
        self.model = model

    def line(self, line: Equation, *, comparing: bool = False) -> Equation:
        rank = self.model.rank(line.name)
        bare = bool(rank) and not line.slots and is_call(line.value, "interpolate", "delay")
        slots = (None,) * rank if bare else line.slots
        self.require_rank(line.name, len(slots), line.place)
        slots = tuple(self._slot(slot, Context(None, axis)) for axis, slot in enumerate(slots))
        context = Context(replace(line, slots=slots), rank, bare=bare)
        return replace(line, slots=slots, value=self._right(line.value, context, comparing))

    def _right(self, node: Node, context: Context, comparing: bool) -> Node:
        if isinstance(node, Call) and node.function in SPLITS and context.n_indices:
            size, weights = require_arguments(node, SPLITS[node.function], 2).values()
            outer = replace(context, n_indices=context.n_indices - 1)
            args = (self.value(size, outer), self._vector(weights, context))
            return Call(node.function, args, node.place)
        if comparing and isinstance(node, Call) and node.function == "LogDensity":
            value = self.value(require_arguments(node, ("value",), 1)["value"], context)
            return Call(node.function, (value,), node.place)
        if comparing and not is_call(node, *DISTRIBUTIONS):
            name = node.function if isinstance(node, Call) else ""
            hint = suggest(name, [*DISTRIBUTIONS, "LogDensity"], "Write y ~ Poisson(x), say.")
            message = f"The right side of ~ is a distribution{name and f', and {name} is not one'}."
            raise refuse("unknown-function", message, node.place, hint)
        return self.value(node, context)

    def require_rank(self, name: str, n_slots: int, place: Place) -> None:
        rank, shown = self.model.rank(name), name.removeprefix("_output_")
        if rank == n_slots:
            return
        if not rank:
            hint = f"Add dim({shown}) <- ..., or remove the brackets."
            raise refuse("no-dim", f"'{shown}' has indices, but no dim().", place, hint)
        hint = f"Write {shown}[{', '.join(INDEX_NAMES[:rank])}] for a cell, with empty indices on "
        hint += f"the left of a line, or sum({shown}) for its total."
        wanted = f"{rank} {'index' if rank == 1 else 'indices'}"
        raise refuse("rank", f"'{shown}' is an array, and needs {wanted}.", place, hint)

    def value(self, node: Node, context: Context) -> Node:
        match node:
            case Name():
                return self._name(node, context)
            case Index():
                cells = self._cells(node, context)
                if any(map(is_span, cells.slots)):
                    hint = f"Index each axis, as with i or j, or take sum({node.name}[...])."
                    message = f"This is several cells of '{node.name}', where one is needed."
                    raise refuse("rank", message, node.place, hint)
                return cells
            case Call():
                return self._call(node, context)
            case String():
                raise refuse("syntax", "Text cannot stand for a number.", node.place)
        return node

    def _name(self, node: Name, context: Context) -> Node:
        name, place = node.name, node.place
        if name in context.arguments:
            return Builtin(f"_{name}", place)
        if name in INDEX_NAMES[: context.n_indices]:
            if name in self.model.places:
                message = f"'{name}' could be this array's index, or the model's own '{name}'."
                raise refuse("twice", message, place, f"Give the model's '{name}' another name.")
            return Builtin(name, place)
        if name in self.model.places:
            self.require_rank(self._variable(node), 0, place)
            return node
        if name == "pi":
            return Number(math.pi, place)
        if name in (("time", "t", "dt") if self.model.stepped else ("time", "t")):
            return Builtin("dt" if name == "dt" else "time", place)
        if name == "step" and self.model.stepped:
            steps = Call("/", (Builtin("time", place), Builtin("dt", place)), place)
            return Call("round", (steps,), place)
        raise self._unknown(name, place)

    def _unknown(self, name: str, place: Place) -> ModelError:
        known = [*(n for n in self.model.places if not n.startswith("_")), "time", "pi"]
        hint = suggest(name, known, f"Define it, or add {name} <- parameter().")
        if name in INDEX_NAMES:
            hint = "i, j, k, ... count along the axes of the array on the left, whose own indices "
            hint += "are empty or ranges: x[] <- y[i]."
        elif name == "dt":
            hint = "A model with deriv() has no fixed step."
        return refuse("unknown-name", f"'{name}' is not defined.", place, hint)

    def _variable(self, node: Name | Index) -> str:
        if node.name not in self.model.places:
            raise self._unknown(node.name, node.place)
        if node.name in self.model.functions:
            hint = f"Call it: {node.name}(...)."
            raise refuse("unknown-name", f"'{node.name}' is a function.", node.place, hint)
        return node.name

    def _array(self, node: Node, call: Call) -> str:
        if not isinstance(node, Name) or not self.model.rank(self._variable(node)):
            name = f", and '{node.name}' has no dim()" if isinstance(node, Name) else ""
            message = f"{call.function}() needs the name of an array here{name}."
            raise refuse("no-dim", message, node.place)
        return node.name

    def _slot(self, slot: Node | None, context: Context) -> Node | None:
        if isinstance(slot, Call) and slot.function == ":":
            return replace(slot, args=tuple(self.value(arg, context) for arg in slot.args))
        return slot and self.value(slot, context)

    def _cells(self, node: Name | Index, context: Context) -> Index:
        if node.name in context.arguments:
            raise refuse("rank", "A function's argument is one number.", node.place)
        rank = self.model.rank(self._variable(node))
        slots: Slots = node.slots if isinstance(node, Index) else (None,) * rank
        self.require_rank(node.name, len(slots), node.place)
        return Index(node.name, tuple(self._slot(slot, context) for slot in slots), node.place)

    def _is_several(self, node: Node, context: Context) -> bool:
        if isinstance(node, Name):
            return node.name not in context.arguments and bool(self.model.rank(node.name))
        return isinstance(node, Index) and any(map(is_span, node.slots))

    def _vector(self, node: Node, context: Context) -> Node:
        """A row of numbers: `c(...)`, cells along one axis, or an expression of the last index."""
        if isinstance(node, Call) and node.function == "c":
            outer = replace(context, n_indices=max(context.n_indices - 1, 0))
            return replace(node, args=tuple(self.value(arg, outer) for arg in node.args))
        if isinstance(node, Name | Index) and self._is_several(node, context):
            return self.row(node, replace(context, n_indices=max(context.n_indices - 1, 0)))
        return self.value(node, context)

    def row(self, node: Node, context: Context) -> Index:
        cells = self._cells(node, context) if isinstance(node, Name | Index) else None
        if cells is None or sum(map(is_span, cells.slots)) != 1:
            hint = "Write the name of a vector, or leave one index empty, as in rate[i, ]."
            raise refuse("rank", "This must be one row of an array.", node.place, hint)
        return cells

    def _call(self, call: Call, context: Context) -> Node:
        name, model = call.function, self.model

        def values(*nodes: Node) -> tuple[Node, ...]:
            return tuple([self.value(node, context) for node in nodes])

        if name in model.functions or name in model.externals:
            own = model.functions.get(name)
            names = own.args if own else tuple(f"x{n + 1}" for n in range(model.externals[name]))
            args = values(*require_arguments(call, names, len(names)).values())
            kind = "_call" if own else "_external"
            return Call(kind, (String(name, call.place), *args), call.place)
        if name == "_jumped":
            return call
        if name in ("if", "_count", "_alike", "_rate", "_matched", "_whole"):
            return replace(call, args=values(*call.args))
        if name in CALLABLE:
            names = CALLABLE[name].args
            given = require_arguments(call, names, len(names) - CALLABLE[name].n_optional)
            # An argument that was skipped is a centre, whose default is 0.
            last = max(map(names.index, given))
            ordered = [given.get(key, Number(0.0, call.place)) for key in names[: last + 1]]
            return Call(name, values(*ordered), call.place)
        if name in DISTRIBUTIONS:
            given = _distribution_arguments(call)
            args = values(*given.values())
            if name == "GammaWhiteNoise":
                return Call(name, (*args, Builtin("dt", call.place)), call.place, ("sd", "dt"))
            return Call(name, args, call.place, tuple(given))
        if name in REDUCTIONS:
            return self._reduction(call, context)
        if name in (*_SIZES, "dim"):
            return self._size(call)
        if name in _OF_THE_PAST:
            return _OF_THE_PAST[name](self, call, context)
        if name in ("interpolate", "periodic_spline"):
            special: Node = getattr(self, f"_{name}")(call, context)
            return special
        if name in _MISPLACED:
            shown = "A range" if name == ":" else f"{name}()"
            raise refuse("misplaced", f"{shown} {_MISPLACED[name]}.", call.place)
        known = [*FUNCTIONS, *DISTRIBUTIONS, *REDUCTIONS, *_SIZES, *_MISPLACED, *model.functions]
        known += [*model.externals, *_OF_THE_PAST, "interpolate", "periodic_spline"]
        hint = suggest(name, known, f"To define it, write {name} <- function(x) ...")
        if name in model.places:
            hint = f"For a cell, write {name}[...]; for a product, write {name} * (...)."
        raise refuse("unknown-function", f"There is no function '{name}'.", call.place, hint)

    def _reduction(self, call: Call, context: Context) -> Node:
        if call.keywords or not call.args:
            raise wrong_arguments(call, [("x",)])
        if len(call.args) > 1 and call.function in ("min", "max"):
            return replace(call, args=tuple([self.value(arg, context) for arg in call.args]))
        (cells,) = require_arguments(call, ("x",), 1).values()
        if isinstance(cells, Name | Index) and self._is_several(cells, context):
            args = (String(call.function, call.place), self._cells(cells, context))
            return Call("_reduce", args, call.place)
        if isinstance(cells, Name | Index):
            return self.value(cells, context)
        hint = "Fill an array with the expression first, and then reduce that array."
        message = f"{call.function}() takes an array, or cells of one."
        raise refuse("arguments", message, cells.place, hint)

    def _size(self, call: Call) -> Node:
        names = ("x", "axis") if call.function == "dim" else ("x",)
        given = require_arguments(call, names, len(names))
        array = self._array(given["x"], call)
        axis = given.get("axis") or Number(_SIZES[call.function], call.place)
        first = 0 if call.function == "length" else 1
        if not isinstance(axis, Number) or axis.value not in range(
            first, self.model.rank(array) + 1
        ):
            message = f"'{array}' has no such axis: its rank is {self.model.rank(array)}."
            raise refuse("rank", message, axis.place)
        return Call("_size", (String(array, call.place), axis), call.place)

    def _periodic_spline(self, call: Call, context: Context) -> Node:
        given = require_arguments(call, ("time", "period", "coefficients", "degree"), 3)
        degree = given.get("degree", Number(3.0, call.place))
        time, period, degree = (
            self.value(x, context) for x in (given["time"], given["period"], degree)
        )
        row = self.row(given["coefficients"], context)
        return Call(call.function, (time, period, row, degree), call.place)

    def _interpolate(self, call: Call, context: Context) -> Node:
        given = require_arguments(call, ("time", "value", "mode"), 2)
        knots, values = (self._array(given[key], call) for key in ("time", "value"))
        mode = given.get("mode", String("spline", call.place))
        if not isinstance(mode, String) or mode.value not in _MODES:
            hint = suggest(getattr(mode, "value", ""), _MODES)
            message = 'The mode is "constant", "linear" or "spline".'
            raise refuse("arguments", message, mode.place, hint)
        if self.model.rank(knots) != 1:
            raise refuse("rank", f"The times, '{knots}', must be a vector.", given["time"].place)
        if self.model.rank(values) not in (1, context.n_indices + 1):
            message = f"'{values}' must have one axis more than what it fills, for the times."
            raise refuse("rank", message, given["value"].place)
        time_axis = Number(self.model.rank(values) - 1 if context.bare else 0, call.place)
        args = (given["time"], given["value"], mode, time_axis, Builtin("time", call.place))
        return Call(call.function, args, call.place)


def _distribution_arguments(call: Call) -> dict[str, Node]:
    forms = [tuple(a for a in form.args if a != "dt") for form in DISTRIBUTIONS[call.function]]
    for names in forms:
        given = match_arguments(call, names)
        if given is not None and len(given) == len(names):
            return given
    raise wrong_arguments(call, forms)
