"""Sort a model's lines by what each defines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from motes._language.definition import (
    Declaration,
    Definition,
    Equation,
    Reset,
    Slots,
    UserFunction,
)
from motes._language.dynamics import rewrite_flows
from motes._language.events import add_event, hold_between_events
from motes._language.extras import add_include, add_message
from motes._language.flows import read_flow
from motes._language.syntax import (
    Call,
    Index,
    Line,
    Name,
    Node,
    Number,
    String,
    is_call,
    refuse,
    require_arguments,
)
from motes._limits import MAX_RANK
from motes.errors import Place, suggest

_PARAMETER = ("default", "constant", "differentiate", "type", "rank", "min", "max")
_LEFT_SIDES = ("initial", "update", "deriv", "output", "dim", "flow", "at", "when", "config")

Includer = Callable[[str, Place], str]
"""From the name of a C file, its text."""


def collect(model: Definition, lines: list[Line], include: Includer) -> None:
    collector = _Collector(model, include)
    for line in lines:
        collector.add(line)
    collector.add_outputs()
    _find_ranks(model)
    for event in collector.events:
        add_event(model, *event)
    model.flows = [read_flow(model, *flow) for flow in collector.flows]
    rewrite_flows(model)
    hold_between_events(model)
    _match_states(model)


def _target(node: Node | None, place: Place) -> tuple[str, Slots, Place]:
    if isinstance(node, Name | Index):
        return node.name, node.slots if isinstance(node, Index) else (), node.place
    hint = "Write a name, or a name with indices such as x[] or x[1, ]."
    raise refuse("left-side", "This cannot be given a value.", node.place if node else place, hint)


class _Collector:
    def __init__(self, model: Definition, include: Includer) -> None:
        self.model, self._include = model, include
        self._kinds: dict[str, str] = {}
        self._outputs: list[Equation] = []
        self.flows: list[tuple[Call, Node]] = []
        self.events: list[tuple[str, Node, Equation]] = []

    def add(self, line: Line) -> None:
        left, right = line.left, line.right
        if left is None:
            self._bare(right)
        elif line.kind == "~":
            name, slots, place = _target(left, right.place)
            self.model.comparisons.append(Equation(name, slots, right, place))
        elif isinstance(left, Call) and left.function.isidentifier():
            self._special(left, right)
        else:
            self._plain(*_target(left, right.place), right)

    def _bare(self, node: Node) -> None:
        if isinstance(node, Call) and node.function == "print":
            add_message(self.model, node)
        elif not is_call(node, "browser"):
            hint = "A line is `name <- value`, `data ~ Distribution(...)` or a print()."
            raise refuse("syntax", "This line defines nothing.", node.place, hint)

    def _claim(self, name: str, kind: str, place: Place, *, again: bool = False) -> None:
        if name in self._kinds and not (again and self._kinds[name] == kind):
            first = self.model.places[name].line
            message = f"'{name}' is already defined, as {self._kinds[name]}, on line {first}."
            raise refuse("twice", message, place, "Remove one of them, or rename it.")
        self._kinds[name] = kind
        self.model.places.setdefault(name, place)

    def _plain(self, name: str, slots: Slots, place: Place, value: Node) -> None:
        if not isinstance(value, Call) or not is_call(value, "parameter", "data", "function"):
            self._claim(name, "an equation", place, again=True)
            self.model.equations.setdefault(name, []).append(Equation(name, slots, value, place))
        elif any(slots) or (slots and value.function == "function"):
            message = f"{value.function}() defines the whole of '{name}', not some cells of it."
            raise refuse("left-side", message, place, f"Write {name} <- {value.function}(...).")
        elif value.function == "function":
            self._claim(name, "a function", place)
            self.model.functions[name] = _function(value)
        elif value.function == "data":
            self._claim(name, "data", place)
            self.model.data[name] = Declaration(require_arguments(value, (), 0), len(slots), place)
        else:
            self._claim(name, "a parameter", place)
            self.model.parameters[name] = Declaration(_given(value), len(slots), place)

    def _special(self, left: Call, value: Node) -> None:
        if left.function not in _LEFT_SIDES:
            hint = suggest(left.function, _LEFT_SIDES, f"Use one of {', '.join(_LEFT_SIDES)}.")
            message = f"{left.function}() cannot stand on the left."
            raise refuse("left-side", message, left.place, hint)
        if left.function == "dim":
            self._dim(left, value)
            return
        if left.function == "flow":
            self.flows.append((left, value))
            return
        if left.function in ("at", "when"):
            first = "times" if left.function == "at" else "condition"
            trigger, state = require_arguments(left, (first, "variable"), 2).values()
            name, slots, place = _target(state, left.place)
            self.events.append((left.function, trigger, Equation(name, slots, value, place)))
            return
        extra = ("zero_every", "zero_offset") if left.function == "initial" else ()
        given = require_arguments(left, ("variable", *extra), 1)
        name, slots, place = _target(given["variable"], left.place)
        equation = Equation(name, slots, value, place)
        if left.function == "config":
            if name == "include":
                add_include(self.model, value, self._include)
            elif name not in ("base", "compare"):
                raise refuse("left-side", f"There is no config({name}).", place, "Remove it.")
        elif left.function == "output":
            self._outputs.append(equation)
        else:
            self._claim(name, "a state", place, again=True)
            if left.function == "initial":
                self.model.initials.setdefault(name, []).append(equation)
                self._reset(name, given, left.place)
            else:
                self._change(equation, continuous=left.function == "deriv")

    def _change(self, equation: Equation, *, continuous: bool) -> None:
        model, name = self.model, equation.name
        if name in (model.updates if continuous else model.derivs):
            hint = f"For a jump in a state that is integrated, write at(times, {name}) <- ..."
            raise refuse("mixed", "A state has update or deriv, not both.", equation.place, hint)
        (model.derivs if continuous else model.updates).setdefault(name, []).append(equation)

    def _reset(self, name: str, given: dict[str, Node], place: Place) -> None:
        every, offset = given.get("zero_every"), given.get("zero_offset")
        if isinstance(every, String) and every.value != "data":
            raise refuse("arguments", 'zero_every is a number, or "data".', every.place)
        if offset and (every is None or isinstance(every, String)):
            raise refuse("arguments", "zero_offset needs a numeric zero_every.", offset.place)
        if every:
            period = None if isinstance(every, String) else every
            self.model.resets[name] = Reset(period, offset or Number(0.0, place), place)

    def _dim(self, left: Call, value: Node) -> None:
        for arg in left.args or [left]:
            if not isinstance(arg, Name):
                hint = "Write dim(x) <- n, or dim(x, y) <- c(n, m)."
                raise refuse("left-side", "dim() on the left takes names.", arg.place, hint)
            if arg.name in self.model.dims:
                raise refuse("twice", f"'{arg.name}' already has a dim().", arg.place)
            self.model.dims[arg.name] = value

    def add_outputs(self) -> None:
        model, defined = self.model, dict(self._kinds)
        for line in self._outputs:
            name, place = line.name, line.place
            if defined.get(name) in ("a state", "data", "a function"):
                message = f"'{name}' is {defined[name]}, and cannot be an output too."
                raise refuse("twice", message, place, "Give the output another name.")
            itself = isinstance(line.value, Name) and line.value.name == name and name in defined
            if itself or (isinstance(line.value, Number) and line.value.value is True):
                if name not in defined:
                    hint = suggest(name, defined, f"Write output({name}) <- an expression.")
                    raise refuse("unknown-name", f"There is no equation '{name}'.", place, hint)
                model.outputs[name] = name
                continue
            # The old dialect lets an output take the name of the equation that it reports.
            own = f"_output_{name}" if name in defined else name
            if own != name and name in model.dims:
                model.dims[own] = Call("dim", (Name(name, place),), place)
            model.places.setdefault(own, place)
            model.equations.setdefault(own, []).append(replace(line, name=own))
            model.outputs[name] = own


def _given(call: Call) -> dict[str, Node]:
    given = require_arguments(call, _PARAMETER, 0).items()
    return {key: arg for key, arg in given if not (isinstance(arg, Name) and arg.name == "NULL")}


def _function(call: Call) -> UserFunction:
    *args, body = call.args
    names = tuple(arg.name for arg in args if isinstance(arg, Name))
    if len(set(names)) < len(args) or call.keywords:
        hint = "Write f <- function(a, b) expression."
        raise refuse("arguments", "A function's arguments are distinct names.", call.place, hint)
    return UserFunction(names, body)


def _match_states(model: Definition) -> None:
    change = "deriv" if model.continuous else "update"
    for have, lack, word in (
        (model.changes, model.initials, "initial"),
        (model.initials, model.changes, change),
    ):
        for name in have:
            if name not in lack:
                hint = suggest(name, lack.keys() - have.keys(), f"Add {word}({name}) <- ...")
                message = f"The state '{name}' has no {word}()."
                raise refuse("incomplete-state", message, have[name][0].place, hint)
    if not model.initials:
        hint = "Add initial(x) <- ... and update(x) <- ..."
        raise refuse("incomplete-state", "The model has no states.", model.start, hint)


def same_shape_as(size: Node) -> str | None:
    """`y`, if the size is `dim(y)`."""
    if isinstance(size, Call) and size.function == "dim" and len(size.args) == 1:
        return size.args[0].name if isinstance(size.args[0], Name) else None
    return None


def _find_ranks(model: Definition) -> None:
    for name, size in model.dims.items():
        if name not in model.places or name in model.functions:
            hint = suggest(name, model.places.keys() - model.dims.keys(), "Define it.")
            raise refuse("unknown-name", f"'{name}' has a dim(), but no value.", size.place, hint)
        owner, seen = name, {name}
        while owner not in model.ranks and (other := same_shape_as(model.dims[owner])):
            if other not in model.dims or other in seen:
                hint = suggest(other, model.dims.keys() - seen, f"Add dim({other}) <- ...")
                raise refuse("no-dim", f"'{other}' has no dim() of its own.", size.place, hint)
            seen.add(owner := other)
        rank = model.ranks.get(owner) or _rank(model, owner)
        if not 1 <= rank <= MAX_RANK:
            raise refuse("limit", f"An array has from 1 to {MAX_RANK} axes.", size.place)
        model.ranks.update(dict.fromkeys(seen, rank))


def _rank(model: Definition, name: str) -> int:
    size = model.dims[name]
    if not isinstance(size, Call) or size.function not in ("c", "parameter"):
        return 1
    if size.function == "c":
        return len(size.args)
    if name not in model.parameters:
        message = f"Only a parameter can take its size from the input, and '{name}' is not one."
        raise refuse("no-dim", message, size.place, f"Write dim({name}) <- n.")
    rank = _given(size).get("rank", Number(model.parameters[name].n_slots, size.place))
    if not isinstance(rank, Number) or rank.value not in range(1, MAX_RANK + 1):
        hint = f"Write dim({name}) <- parameter(rank = 1)."
        raise refuse("arguments", f"The rank is a number from 1 to {MAX_RANK}.", size.place, hint)
    return int(rank.value)
