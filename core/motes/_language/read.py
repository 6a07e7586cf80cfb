"""From a model's text to a checked definition."""

from __future__ import annotations

from dataclasses import replace

from motes._language.collect import Includer, collect, same_shape_as
from motes._language.definition import Context, Definition, End, Equation, UserFunction
from motes._language.dialect import guess_dialect, has_old_spelling, translate
from motes._language.dynamics import show_flows
from motes._language.events import check_triggers
from motes._language.graph import Graph
from motes._language.lexer import split_lines
from motes._language.odin1 import keep_old_meaning
from motes._language.parser import parse_statements
from motes._language.printer import show_line
from motes._language.resolve import Resolver
from motes._language.syntax import Call, Node, Number, cell_of, is_call, refuse
from motes._limits import deep_recursion
from motes.errors import Place, suggest


def read_model(
    text: str, source: str, include: Includer, dialect: str = "auto", dynamics: str = "binomial"
) -> Graph:
    lines = parse_statements(text, source)
    with deep_recursion():
        start = Place(1, 1, 1, split_lines(text[:500])[0], source)
        model = Definition(start, guess_dialect(lines) if dialect == "auto" else dialect, dynamics)
        collect(model, translate(lines, model.dialect), include)
        may_name_time = model.old or has_old_spelling(lines) or "time" in model.initials
        if "time" in model.places and not may_name_time:
            hint = "Give this another name."
            raise refuse("twice", "'time' is the model's clock.", model.places["time"], hint)
        if "dt" in model.initials and model.stepped and not model.old:
            hint = "Give this state another name."
            raise refuse("twice", "'dt' is the length of a step.", model.places["dt"], hint)
        _resolve(model)
        graph = Graph(model)
        if model.old:
            keep_old_meaning(graph)
            graph = Graph(model)
        if _carry_outputs(graph):
            graph = Graph(model)
        _check_data(graph)
        _check_draws(graph)
        check_triggers(graph)
    return graph


def write_out_flows(text: str, model: Definition) -> str:
    """The model's text, with the equations that its flows became in the place of those."""
    lines, fresh = (
        parse_statements(text, ""),
        Definition(model.start, model.dialect, model.dynamics),
    )
    collect(fresh, translate(lines, model.dialect), lambda name, _: model.includes[name])
    own = [show_line(line) for line in lines if not is_call(line.left, "flow")]
    return "\n".join([*own, "", "# The flows", *show_flows(fresh), ""])


def _resolve(model: Definition) -> None:
    resolver = Resolver(model)

    def plain(node: Node) -> Node:
        return resolver.value(node, Context())

    for name, declared in (model.parameters | model.data).items():
        if declared.n_slots:
            resolver.require_rank(name, declared.n_slots, declared.place)
        for key in declared.arguments.keys() & {"default", "min", "max"}:
            declared.arguments[key] = plain(declared.arguments[key])
    for name, size in model.dims.items():
        if isinstance(size, Call) and size.function == "c":
            model.dims[name] = replace(size, args=tuple(map(plain, size.args)))
        elif not same_shape_as(size) and getattr(size, "function", "") != "parameter":
            model.dims[name] = Call("c", (plain(size),), size.place)
    for name, reset in model.resets.items():
        every = reset.every and plain(reset.every)
        model.resets[name] = replace(reset, every=every, offset=plain(reset.offset))
    for name, function in model.functions.items():
        body = resolver.value(function.body, Context(arguments=function.args))
        model.functions[name] = UserFunction(function.args, body)
    for table in (model.equations, model.initials, model.derivs, model.updates):
        for name, lines in list(table.items()):
            table[name] = [resolver.line(line) for line in lines]
            if len(lines) > 1 and not model.rank(name):
                message = f"'{name}' is already given a value on line {lines[0].place.line}."
                raise refuse("twice", message, lines[1].place, "Remove one, or rename it.")

    def resolved(end: End | None) -> End | None:
        return end and replace(end, axes=tuple((axis, by and plain(by)) for axis, by in end.axes))

    for number, flow in enumerate(model.flows):
        source, target, counter = map(resolved, flow.ends)
        model.flows[number] = replace(flow, ends=(source, target, counter))
    model.events = [replace(event, line=resolver.line(event.line)) for event in model.events]
    for line in model.comparisons:
        if line.name not in model.data:
            hint = suggest(line.name, model.data, f"Add {line.name} <- data().")
            message = f"The left side of ~ is data, and '{line.name}' is not."
            raise refuse("data", message, line.place, hint)
    model.comparisons = [resolver.line(line, comparing=True) for line in model.comparisons]


def _carry_outputs(graph: Graph) -> bool:
    """Keep in a hidden state each output that exists only within a step. Say if there are any."""
    model, random = graph.model, graph.random()
    carried = [
        (name, source)
        for name, source in model.outputs.items()
        if model.stepped and (source in random or (name[0] == "_" and not model.continuous))
    ]
    for name, source in carried:
        place, slots = model.places[source], (None,) * model.rank(source)
        model.outputs[name] = state = f"_last_{name}"
        model.declare(state, place, like=source)
        if model.counts_steps and name[0] != "_":
            model.drawn_outputs.add(name)
        model.initials[state] = [Equation(state, slots, Number(0.0, place), place)]
        model.updates[state] = [Equation(state, slots, cell_of(source, slots, place), place)]
    return bool(carried)


def _check_data(graph: Graph) -> None:
    model = graph.model
    for reads in graph.with_equations([*graph.dynamics(), *graph.functions.values()]):
        for name in sorted(reads.names.keys() & model.data.keys()):
            message = f"'{name}' is data, which only ~ lines and the equations for them may read."
            hint = "To drive a model with a known series, pass it as a parameter to interpolate(). "
            hint += "To use data in a function, pass them as an argument."
            raise refuse("data", message, reads.names[name], hint)


def _check_draws(graph: Graph) -> None:
    if graph.model.continuous:
        for reads in graph.with_equations([graph.derivs, graph.outputs]):
            if reads.draw:
                message = "Nothing that a deriv() or output() reads may draw at random."
                hint = "For noise in the dynamics, draw in the update() of a state, and read that."
                raise refuse("draw", message, reads.draw, hint)
