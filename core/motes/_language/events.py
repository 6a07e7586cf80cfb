"""Jumps of a state: `at(times, x) <- value` and `when(condition, x) <- value`."""

from __future__ import annotations

from dataclasses import replace

from motes._language.definition import Definition, Equation, Event
from motes._language.graph import Graph
from motes._language.syntax import (
    INDEX_NAMES,
    Builtin,
    Call,
    Name,
    Node,
    Number,
    cell_of,
    refuse,
    walk,
)
from motes.errors import suggest


def add_event(model: Definition, kind: str, trigger: Node, line: Equation) -> None:
    """Give the trigger a name, unless it has one. Call this once all ranks are known."""
    if line.name not in model.initials:
        hint = suggest(line.name, model.initials, f"Add initial({line.name}) <- ...")
        message = f"{kind}() changes a state, and '{line.name}' is not one."
        raise refuse("unknown-name", message, line.place, hint)
    indices, place = INDEX_NAMES[: len(line.slots)], trigger.place
    per_cell = any(isinstance(node, Name) and node.name in indices for node in walk(trigger))
    shared_times = kind == "at" and not per_cell
    if shared_times and isinstance(trigger, Name) and model.rank(trigger.name):
        name = trigger.name
    elif shared_times and isinstance(trigger, Call) and trigger.function == "c":
        name = model.add_hidden("times", place)
        model.dims[name], model.ranks[name] = Number(len(trigger.args), place), 1
        model.equations[name] = [
            Equation(name, (Number(position, place),), time, place)
            for position, time in enumerate(trigger.args, start=1)
        ]
    else:
        name = model.add_hidden(kind, place, like=line.name if per_cell else None)
        model.equations[name] = [Equation(name, line.slots if per_cell else (), trigger, place)]
    model.events.append(Event("at" if kind == "at" else "when", name, per_cell, line))


def hold_between_events(model: Definition) -> None:
    """A state that only events change needs no `update` or `deriv`."""
    for line in (event.line for event in model.events):
        if line.name not in model.changes:
            model.held.add(line.name)
            slots = (None,) * model.rank(line.name)
            still = replace(line, slots=slots, value=cell_of(line.name, slots, line.place))
            if model.continuous:
                model.derivs[line.name] = [replace(still, value=Number(0.0, line.place))]
            else:
                model.updates[line.name] = [still]


def _is_instant(model: Definition, name: str) -> bool:
    match model.equations[name][0].value:
        case Call("==", (Builtin("time"), _) | (_, Builtin("time"))):
            return True
    return False


def check_triggers(graph: Graph) -> None:
    model = graph.model
    for event in model.events:
        behind = graph.behind([event.trigger])
        reads = [graph.equations[name] for name in behind if name in graph.equations]
        if draw := next((each.draw for each in reads if each.draw), None):
            message = f"The first argument of {event.kind}() may not draw at random."
            raise refuse("draw", message, draw, "Keep the draw in a state, and use when().")
        if event.kind == "when" and model.continuous and _is_instant(model, event.trigger):
            message = "In continuous time, this is true for no length of time, and never fires."
            raise refuse("arguments", message, event.line.place, "Write at(times, ...).")
        moves = any("time" in each.builtins or each.delays for each in reads)
        if event.kind == "at" and (moves or not set(behind).isdisjoint(model.states)):
            message = "The times of at() come from numbers and parameters, not states or time."
            raise refuse("not-constant", message, event.line.place, "Use when(condition, ...).")
