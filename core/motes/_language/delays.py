"""Reading the past: `delay`, `convolve`, and the weights of a distribution of delays."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from motes._language.definition import Context, Definition, Equation, Past
from motes._language.parser import formula
from motes._language.syntax import (
    INDEX_NAMES,
    Builtin,
    Call,
    Index,
    Name,
    Node,
    Number,
    String,
    cell_of,
    refuse,
    require_arguments,
    rewrite,
    walk,
)

WEIGHTS = ("gamma_weights", "lognormal_weights")


class Resolving(Protocol):
    model: Definition

    def value(self, node: Node, context: Context) -> Node: ...

    def row(self, node: Node, context: Context) -> Index: ...


def delay(resolver: Resolving, call: Call, context: Context) -> Node:
    given, place = require_arguments(call, ("what", "by", "default"), 2), call.place
    line = _own_line(call, context)
    lag = resolver.value(given.pop("by"), context)
    if any(isinstance(n, Builtin) and n.name in INDEX_NAMES for n in walk(lag)):
        hint = "Write a line for each cell that has a lag of its own."
        raise refuse("arguments", "One delay() has one lag.", lag.place, hint)
    what, *default = (_delayed(resolver, node, context) for node in given.values())
    model, time = resolver.model, Builtin("time", place)
    if model.continuous:
        if model.old:  # there a default reads the earlier time
            then = Call("-", (time, lag), place)
            default = [rewrite(x, lambda n: then if _is_time(n) else n) for x in default]
        return Call("delay", (what, lag, time, *default), place)
    line = replace(line, value=what, place=place)
    if model.old:
        lag = formula("trunc(lag) * dt", lag.place, lag=lag, dt=Builtin("dt", place))
        if not default:
            return _held_at_first(model, line, lag)
    return Call("_past", (_add_past(model, line, lag, *default),), place)


def _is_time(node: Node) -> bool:
    return isinstance(node, Builtin) and node.name == "time"


def _held_at_first(model: Definition, line: Equation, lag: Node) -> Node:
    """The old dialect's discrete delay, which gives its first step's value until the lag is up."""
    place, zero = line.place, Number(0.0, line.place)
    state = _add_past(model, line, lag, zero)
    age, first = model.add_hidden("age", place), model.add_hidden("first", place, like=line.name)
    now, held = (cell_of(x, line.slots, place) for x in (model.pasts[state.name].source, first))
    held = formula("if (age == 0) now else held", place, age=age, now=now, held=held)
    model.initials[age] = [Equation(age, (), zero, place)]
    model.updates[age] = [Equation(age, (), formula("age + 1", place, age=age), place)]
    model.initials[first] = [replace(line, name=first, value=zero)]
    model.updates[first] = [replace(line, name=first, value=held)]
    past, dt = Call("_past", (state,), place), Builtin("dt", place)
    text = "if (age * dt < lag) held else past"
    return formula(text, place, age=age, dt=dt, lag=lag, held=held, past=past)


def convolve(resolver: Resolving, call: Call, context: Context) -> Node:
    given, place = require_arguments(call, ("x", "weights", "first", "default"), 2), call.place
    line, model = _own_line(call, context), resolver.model
    first, weights = _first(model, call, given), resolver.row(given["weights"], context)
    if None not in weights.slots:
        hint = "Write the name of a vector, or leave one index empty, as in w[i, ]."
        raise refuse("rank", "The weights must be a whole row of an array.", weights.place, hint)
    axis = Number(weights.slots.index(None) + 1, place)
    n = Call("_size", (String(weights.name, place), axis), place)
    lag = formula("max(n - 1 + first, 0) * dt", place, n=n, first=first, dt=Builtin("dt", place))
    what, *default = (resolver.value(given[k], context) for k in ("x", "default") if k in given)
    state = _add_past(model, replace(line, value=what, place=place), lag, *default)
    present = () if first.value else (cell_of(model.pasts[state.name].source, line.slots, place),)
    return Call("_convolve", (state, weights, first, *present), place)


def weights(resolver: Resolving, call: Call, context: Context) -> Node:
    """The chance of each delay, when its start and its end are both known only to the step.

    That is the second difference of the area under the distribution function.
    """
    given, place = require_arguments(call, ("mean", "sd", "first"), 2), call.place
    line, model = _own_line(call, context), resolver.model
    if not line.slots or line.slots[-1] is not None:
        message = f"{call.function}() fills the whole of an array's last axis."
        raise refuse("misplaced", message, place, f"Write w[] <- {call.function}(mean, sd).")
    outer = replace(context, n_indices=context.n_indices - 1)
    mean, sd = (resolver.value(given[key], outer) for key in ("mean", "sd"))
    *row, k = (Builtin(index, place) for index in INDEX_NAMES[: context.n_indices])
    area, mass = (model.add_hidden(kind, place, like=line.name) for kind in ("area", "mass"))
    axes = (Number(axis + 1, place) for axis in range(context.n_indices))
    *sizes, n = (Call("_size", (String(line.name, place), axis), place) for axis in axes)
    model.dims[area] = Call("c", (*sizes, formula("n + 2", place, n=n)), place)

    first, dt = _first(model, call, given), Builtin("dt", place)
    end = formula("(k - 2 + first) * dt", place, k=k, first=first, dt=dt)
    value = Call("_area", (String(call.function, place), end, mean, sd), place)
    model.equations[area] = [Equation(area, line.slots, value, place)]
    a, b, c = (Index(area, (*row, formula(f"k + {by}", place, k=k)), place) for by in range(3))
    difference = formula("max(a - 2 * b + c, 0)", place, a=a, b=b, c=c)
    model.equations[mass] = [Equation(mass, line.slots, difference, place)]
    total = Call("_reduce", (String("sum", place), Index(mass, (*row, None), place)), place)
    return Call("/", (Index(mass, (*row, k), place), total), place)


def _own_line(call: Call, context: Context) -> Equation:
    if context.line is None or context.n_indices != len(context.line.slots):
        message = f"{call.function}() stands on the right of an equation."
        raise refuse("misplaced", message, call.place)
    return context.line


def _first(model: Definition, call: Call, given: dict[str, Node]) -> Number:
    if model.continuous:
        hint = "In continuous time, pass through a chain of compartments, or use delay()."
        message = f"{call.function}() counts steps, and needs a model with no deriv()."
        raise refuse("misplaced", message, call.place, hint)
    first = given.get("first", Number(0.0, call.place))
    if not isinstance(first, Number) or first.value % 1:
        message = "'first' is a whole number of steps, 0 or more, written out."
        raise refuse("arguments", message, first.place)
    return first


def _delayed(resolver: Resolving, node: Node, context: Context) -> Node:
    """`y <- delay(x, lag)` delays the whole of an array."""
    if not (context.bare and isinstance(node, Name) and resolver.model.rank(node.name)):
        return resolver.value(node, context)
    cell = cell_of(node.name, (None,) * context.n_indices, node.place)
    return Call("_alike", (resolver.value(cell, context),), node.place)


def _add_past(model: Definition, line: Equation, lag: Node, default: Node | None = None) -> Name:
    """A hidden state that has the last values of `line`, back to `lag`."""

    def hidden(kind: str, value: Node) -> str:
        name = model.add_hidden(kind, line.place, like=line.name)
        model.equations[name] = [replace(line, name=name, value=value)]
        return name

    before, source = hidden("before", default) if default else None, hidden("delayed", line.value)
    state = model.add_hidden("past", line.place, like=line.name)
    model.pasts[state] = Past(source, lag, before, line.place)
    return Name(state, line.place)
