"""The checks on a flow: its rate, and the lengths of its two ends."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

from motes._builtins.algebra import FALSE, TRUE, ZERO, absolute, as_number, equal, rounded, select
from motes._language.definition import Flow
from motes._language.graph import nodes_of
from motes._language.printer import show
from motes._language.syntax import Builtin, Call, Index, Name, Node, Number, String, cell_of, walk
from motes._lower.scope import Scope
from motes.errors import ModelError, SimulationError
from motes.ir import Const, Expr, Stage

_SLACK = {"ode": 1e-6, "binomial": 1e-12, "gillespie": 1e-12}  # for the solver's error, or rounding
_MOST_SHOWN = 3  # values beside the rate


def rate(scope: Scope, call: Call) -> Expr:
    node, number = call.args
    assert isinstance(number, Number)
    model = scope.frame.lowering.model
    flow, value = model.flows[int(number.value)], as_number(scope.value(node))
    if value.stage > Stage.SHARED:  # or else all that follows from it is still hoisted
        value = scope.builder.bind(value, "rate")
    valid = value >= -_SLACK[model.dynamics]
    if model.dynamics != "ode":  # a solver may try an infinite rate, and then a shorter step
        valid = valid & (value < math.inf)
    states = _states_behind(scope, node) if value.varies else []
    empty: Expr = FALSE
    if states and flow.source and _divides_by_state(scope, node):
        empty = equal(scope.number(cell_of(flow.source.state, flow.source.axes, call.place)), 0)
    excused = empty
    for name in states if model.dynamics == "ode" else ():
        excused = excused | ~(_least(scope, name, call) >= 0)  # the solver has overshot
    reads = _plain_reads(node)
    shown = [*scope.bound.values(), *map(replace(scope, guard=FALSE).value, reads)][:_MOST_SHOWN]
    labels = [*scope.bound, *map(show, reads)]
    scope.demand(
        valid | excused, functools.partial(_bad_rate, flow, labels), value, *shown, early=True
    )
    if model.dynamics == "binomial":
        return select(value > 0, value, 0)
    if model.dynamics == "gillespie":
        return select((value > 0) & (value < math.inf), value, 0)
    return select(empty & ~(absolute(value) < math.inf), 0, value)


def _states_behind(scope: Scope, node: Node) -> list[str]:
    graph = scope.frame.lowering.graph
    return [
        name for name in graph.behind(graph.reads([node]).names) if name in graph.model.initials
    ]


def _divides_by_state(scope: Scope, node: Node) -> bool:
    """Then the rate may be 0 / 0 where there is nobody for it to move, which is no fault."""
    graph = scope.frame.lowering.graph
    behind = graph.behind(graph.reads([node]).names)
    lines = (line for name in behind for line in graph.model.equations.get(name, ()))
    calls = (x for root in (node, *nodes_of(lines)) for x in walk(root) if isinstance(x, Call))
    return any(
        call.function == "_call" or (call.function == "/" and _states_behind(scope, call.args[1]))
        for call in calls
    )


def _least(scope: Scope, name: str, call: Call) -> Expr:
    if name not in scope.frame.lowering.model.moved:
        return ZERO
    if not (rank := scope.frame.lowering.model.rank(name)):
        return scope.frame.scalar(name)
    cells = Index(name, (None,) * rank, call.place)
    return scope.value(Call("_reduce", (String("min", call.place), cells), call.place))


def _plain_reads(node: Node) -> list[Node]:
    """The scalars and single cells that a rate reads."""
    found: dict[str, Node] = {}
    arrays = {
        id(x)
        for c in walk(node)
        if isinstance(c, Call) and c.function in _OF_ARRAYS
        for x in walk(c)
    }
    for inner in walk(node):
        own_cell = isinstance(inner, Index) and all(isinstance(x, Builtin) for x in inner.slots)
        if (isinstance(inner, Name) or own_cell) and id(inner) not in arrays:
            found.setdefault(show(inner), inner)
    return list(found.values())[:_MOST_SHOWN]


_OF_ARRAYS = ("interpolate", "delay", "_past", "_convolve")


def _bad_rate(flow: Flow, labels: list[str], values: tuple[float, ...]) -> SimulationError:
    where = ", ".join(f"{name} = {x:.8g}" for name, x in zip(labels, values[1:], strict=False))
    message = f"The rate of the flow {flow.label} is {values[0]:.8g}"
    message += f", where {where}" * bool(where) + ". It must be finite, and 0 or more."
    hint = "If it can rightly fall to 0, write max(0, ...)."
    if math.isnan(values[0]):
        hint = "Look for 0 / 0, or the log or root of a negative number, in what it reads."
    return SimulationError(message, hint=hint, place=flow.place, code="flow")


def matched(scope: Scope, call: Call) -> Expr:
    def error(values: tuple[float, ...]) -> ModelError:
        message = f"This flow joins {values[0]:g} cells to {values[1]:g}, along one axis."
        hint = "Give the two ends the same length, or write flow(S[i], I[j]) for every pair."
        return ModelError(message, hint=hint, place=call.place, code="flow")

    lengths = [scope.number(node) for node in call.args[1:]]
    if isinstance(same := equal(*lengths), Const) and same != TRUE:
        raise error(tuple(x.value for x in lengths if isinstance(x, Const)))
    scope.demand(same, error, *lengths, early=same.stage <= Stage.SHARED)
    return scope.value(call.args[0])


def whole(scope: Scope, call: Call) -> Expr:
    value = as_number(scope.value(call.args[0]))
    return value if scope.frame.lowering.settings.deterministic else rounded(value)
