"""Flows rewritten as ordinary equations, for each of the three kinds of dynamics.

This comes before names are resolved, so the result can be shown as a model in its own right.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from motes._builtins.distributions import SPLITS
from motes._language.definition import Definition, End, Equation, Flow, Slots
from motes._language.flows import cell_at, minus, plus, seen_from, span_of
from motes._language.graph import Graph, nodes_of
from motes._language.parser import formula
from motes._language.printer import show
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
    is_call,
    is_span,
    refuse,
    rewrite,
)
from motes._limits import MAX_RANK
from motes.errors import Place

DYNAMICS = ("binomial", "ode", "gillespie")

_NO_STEPS = 2.0**50

Amount = Callable[[Slots], Node]
"""From some of a flow's own cells, how much moves through them."""


def rewrite_flows(model: Definition) -> None:
    if model.dynamics == "binomial":
        _balance(model, _binomial(model))
        _round_people(model)
        return
    if model.dynamics == "ode":
        _balance(model, {flow: _mean_field(model, flow) for flow in model.flows})
        return
    model.flows = [replace(flow, total=_total_rate(model, flow)) for flow in model.flows]
    for name in model.moved:
        place = model.places[name]
        value = Call("_jumped", (String(name, place),), place)
        model.updates[name] = [Equation(name, (None,) * model.rank(name), value, place)]


def free_step(graph: Graph) -> float | None:
    """The default `dt` of a jump process that can stop at any time, as nothing else takes steps.

    If its rates move only at knots, it need take no steps at all.
    """
    model = graph.model
    if not model.flows or model.dynamics != "gillespie" or model.sets_dt or model.pasts:
        return None
    stepping = model.changes.keys() - model.held - set(model.moved)
    if stepping or any(event.kind == "when" for event in model.events):
        return None
    behind = graph.behind(flow.total for flow in model.flows)
    roots = nodes_of(line for name in behind for line in model.equations.get(name, ()))
    reads = graph.reads(rewrite(root, _without_held_inputs) for root in roots)
    return 1.0 if reads.builtins or reads.draw else _NO_STEPS


def _without_held_inputs(node: Node) -> Node:
    match node:
        case Call("interpolate", (_, values, String("constant"), *_)):
            return values
    return node


def show_flows(model: Definition) -> Iterator[str]:
    """The lines that `rewrite_flows` made."""

    def shown(line: Equation, pattern: str = "{}") -> str:
        left = (
            Index(line.name, line.slots, line.place) if line.slots else Name(line.name, line.place)
        )
        return f"{pattern.format(show(left))} <- {show(line.value)}"

    places = {flow.place for flow in model.flows}
    for name, lines in model.equations.items():
        if lines[0].place in places:
            yield from map(shown, lines)
            if isinstance(size := model.dims.get(name), Call):
                yield f"dim({name[1:]}) <- {show(size if size.args[1:] else size.args[0])}"
    if model.dynamics != "gillespie":
        pattern = "deriv({})" if model.dynamics == "ode" else "update({})"
        yield from (shown(model.changes[name][0], pattern) for name in model.moved)
        return
    for flow in model.flows:
        ends = zip(flow.ends, "-++", strict=True)
        steps = ", ".join(f"{show(cell_at(end, flow.place))} {sign} 1" for end, sign in ends if end)
        yield f"# At the rate {show(cell_of(flow.total, flow.slots, flow.place))}: {steps}"


def _new(model: Definition, stem: str, sizes: tuple[Node, ...], place: Place) -> str:
    """A hidden variable whose name, without its underscore, is free too."""
    name, number = f"_{stem}", 1
    while name in model.places or name[1:] in model.places:
        name = f"_{stem}_{(number := number + 1)}"
    model.places[name] = place
    if len(sizes) > MAX_RANK:
        raise refuse("limit", f"This flow needs more than {MAX_RANK} axes.", place)
    if sizes:
        model.dims[name], model.ranks[name] = Call("c", sizes, place), len(sizes)
    return name


def _fill(model: Definition, name: str, slots: Slots, value: Node) -> None:
    model.equations.setdefault(name, []).append(Equation(name, slots, value, model.places[name]))


def _over(model: Definition, flow: Flow, kind: str, value: Node) -> str:
    """A new variable that has `value` in each of the flow's cells."""
    name = _new(model, f"{kind}_{flow.stem}", flow.sizes, flow.place)
    _fill(model, name, flow.slots, value)
    return name


def _read(name: str, place: Place) -> Amount:
    def amount(slots: Slots) -> Node:
        cells = Index(name, slots, place) if slots else Name(name, place)
        return Call("sum", (cells,), place) if any(map(is_span, slots)) else cells

    return amount


def _indices(n: int, place: Place) -> Slots:
    return tuple(Builtin(index, place) for index in INDEX_NAMES[:n])


def _rate(model: Definition, flow: Flow) -> Node:
    place = flow.place
    rate: Node = Call("_rate", (flow.rate, Number(model.flows.index(flow), place)), place)
    if flow.noise and model.dynamics != "ode":
        noise = formula("GammaWhiteNoise(sd) / dt", place, sd=flow.noise, dt=Builtin("dt", place))
        rate = Call(
            "*", (rate, cell_of(_over(model, flow, "noise", noise), flow.slots, place)), place
        )
    return rate


def _people(end: End, place: Place) -> Node:
    return cell_of(end.state, end.axes, place)


def _total_rate(model: Definition, flow: Flow) -> str:
    rate = _rate(model, flow)
    if flow.source:
        rate = Call("*", (rate, _people(flow.source, flow.place)), flow.place)
    return _over(model, flow, "rate", rate)


def _mean_field(model: Definition, flow: Flow) -> Amount:
    """A fixed rate is written in place, since one product is quicker than an array of them."""
    rate, place = flow.rate, flow.place
    while isinstance(rate, Call) and rate.function == "_matched":
        rate = rate.args[0]
    is_scalar = (
        isinstance(rate, Name) and rate.name in model.parameters and not model.rank(rate.name)
    )
    if flow.source and not flow.fans_out and (is_scalar or isinstance(rate, Number)):
        people = _read(flow.source.state, place)
        return lambda slots: Call("*", (_rate(model, flow), people(slots)), place)
    return _read(_total_rate(model, flow), place)


def _binomial(model: Definition) -> dict[Flow, Amount]:
    amounts: dict[Flow, Amount] = {}
    for flow in model.flows:
        place, source, dt = flow.place, flow.source, Builtin("dt", flow.place)
        exits = [x for x in model.flows if source and x.source and x.source.state == source.state]
        if source is None:
            draw = formula("Poisson(rate * dt)", place, rate=_rate(model, flow), dt=dt)
        elif len(exits) == 1 and not flow.fans_out:
            given = {"n": _people(source, place), "rate": _rate(model, flow), "dt": dt}
            draw = formula("Binomial(n, 1 - exp(-(rate * dt)))", place, **given)
        else:
            amounts |= _competing(model, source, exits) if flow is exits[0] else {}
            continue
        amounts[flow] = _read(_over(model, flow, "n", draw), place)
    return amounts


def _competing(model: Definition, source: End, exits: list[Flow]) -> dict[Flow, Amount]:
    """One draw for each cell of a compartment, with its exits side by side on a further axis."""
    place, rank = exits[0].place, len(source.axes)
    starts: list[Node] = [Number(0.0, place)]
    for flow in exits:
        starts.append(plus(starts[-1], flow.sizes[-1] if flow.fans_out else Number(1.0, place)))
    sizes, whole, one = (*exits[0].sizes[:rank], starts[-1]), (None,) * rank, Number(1.0, place)
    names = [_over(model, flow, "rate", _rate(model, flow)) for flow in exits]
    counts = _new(model, f"exits_{source.state}", sizes, place)

    def columns(flow: Flow, start: Node, slots: Slots) -> Slots:
        if not flow.fans_out:
            return (*slots, plus(start, one))
        if slots[-1] and not is_span(slots[-1]):
            return (*slots[:-1], plus(slots[-1], start))
        ends = tuple(plus(x, start) for x in span_of(slots[-1], flow.sizes[-1]))
        return (*slots[:-1], Call(":", ends, place))

    if any(flow.fans_out for flow in exits):
        table = _new(model, f"rates_{source.state}", sizes, place)
        for flow, name, start in zip(exits, names, starts, strict=False):
            column = (minus(Builtin(INDEX_NAMES[rank], place), start),) * flow.fans_out
            value = _read(name, place)((*_indices(rank, place), *column))
            _fill(model, table, columns(flow, start, flow.slots), value)
        rates: Node = Index(table, (*_indices(rank, place), None), place)
    else:
        rates = Call("c", tuple(cell_of(name, whole, place) for name in names), place)
    draw = Call("EulerMultinomial", (_people(source, place), rates), place)
    _fill(model, counts, (*whole, None), draw)

    def amount(flow: Flow, start: Node) -> Amount:
        return lambda slots: _read(counts, place)(columns(flow, start, slots))

    return {flow: amount(flow, start) for flow, start in zip(exits, starts, strict=False)}


def _balance(model: Definition, amounts: dict[Flow, Amount]) -> None:
    """Each state's update or deriv, from what enters and leaves it."""
    stepping = model.dynamics != "ode"
    for name in model.moved:
        place, whole = model.places[name], (None,) * model.rank(name)
        terms, partial = list[tuple[str, Node]](), list[tuple[Slots, str, Node]]()
        for flow in model.flows:
            for sign, end in zip("-++", flow.ends, strict=True):
                if end and end.state == name:
                    reached, own = seen_from(flow, end)
                    if any(reached):
                        partial.append((reached, sign, amounts[flow](own)))
                    else:
                        terms.append((sign, amounts[flow](own)))
        if partial:
            sizes = tuple(formula(f"dim(x, {n + 1})", place, x=name) for n in range(len(whole)))
            net = _new(model, f"net_{name}", sizes, model.flows[0].place)
            for number, (reached, sign, amount) in enumerate(partial):
                before = cell_of(net, whole, place) if number else None
                _fill(model, net, reached, _signed(before, sign, amount))
            terms.append(("+", cell_of(net, whole, place)))
        value = cell_of(name, whole, place) if stepping else None
        for sign, amount in terms:
            value = _signed(value, sign, amount)
        assert value
        (model.updates if stepping else model.derivs)[name] = [Equation(name, whole, value, place)]


def _signed(before: Node | None, sign: str, amount: Node) -> Node:
    if before:
        return Call(sign, (before, amount), amount.place)
    return amount if sign == "+" else Call("negative", (amount,), amount.place)


def _round_people(model: Definition) -> None:
    """A fraction of a person could never leave, or would leave less than nobody behind."""
    sources = {flow.source.state for flow in model.flows if flow.source}

    def rounded(line: Equation) -> Equation:
        whole_array = model.rank(line.name) and not line.slots
        if line.name not in sources or whole_array or is_call(line.value, *SPLITS):
            return line
        return replace(line, value=Call("_whole", (line.value,), line.value.place))

    for name in sources:
        model.initials[name] = [rounded(line) for line in model.initials[name]]
    model.events = [replace(event, line=rounded(event.line)) for event in model.events]
