"""The kernels that run a model: its start, its steps, and its reports."""

from __future__ import annotations

import math
from dataclasses import replace

from motes._builtins.algebra import counted, select
from motes._lower import events
from motes._lower.builder import Builder
from motes._lower.comparing import compare_kernel
from motes._lower.frame import Frame
from motes._lower.layout import Timing, Walk, column
from motes._lower.lowering import Lowered, Lowering
from motes.backend import Column
from motes.ir import (
    Affine,
    Clock,
    Expr,
    For,
    If,
    Kernel,
    Load,
    Stage,
    Statement,
    Store,
    Var,
    operands,
    statements,
)
from motes.ir.expressions import apply
from motes.ir.walk import distinct


def running(lowering: Lowering) -> Lowered:
    kernels = {"initial": _initial(lowering), "begin": begin_kernel(lowering)}
    if lowering.model.continuous:
        span = Load(lowering.layout.run_start), Load(lowering.layout.run_end)
        # No knot falls inside a segment, and its end belongs to the piece that it started in.
        kernels["deriv"] = _rates(lowering.frame(Clock(), span, column(Column.START)))
        kernels |= events.solver_kernels(lowering)
    if lowering.model.stepped:
        builder = lowering.builder()
        with events.around_update(lowering, builder):
            _update(lowering.step_frame(builder))
        kernels["update"] = builder.kernel()
    kernels["record"] = _record(lowering)
    kernels["compare"] = compare_kernel(lowering)
    return lowering.finish(kernels)


def skeleton(lowering: Lowering) -> Lowered:
    """A continuous model's rates of change, as a report."""
    return lowering.finish({"rates": _rates(lowering.report_frame())})


def _initial(lowering: Lowering) -> Kernel:
    model, layout = lowering.model, lowering.layout
    start = Load(layout.run_start)
    frame = lowering.frame(column(Column.START), (start, start))
    frame.starting, builder = True, frame.builder
    if layout.failed:
        builder.store(Load(layout.failed), 0)
    for name, walk in layout.walks.items():
        _perturb(builder, walk, walk.initial_sd, layout.parameters[name])
    if layout.delays:
        builder.store(Load(layout.states["_held"], Affine(layout.n_integrated)), frame.time)
    for name in lowering.graph.initial_order:
        if name in model.pasts:
            _fill_past(frame, name)
        elif name in model.initials:
            again = name in lowering.graph.initials[name].names
            frame.fill(layout.states[name], model.initials[name], reads_itself=again)
    for name in model.initials if layout.delays else ():
        with builder.loop(0, (var := layout.states[name]).size) as at:
            builder.store(Load(layout.states["_held"], at + var.start), Load(var, at))
    events.at_start(lowering, builder)
    return builder.kernel()


def _fill_past(frame: Frame, name: str) -> None:
    """Before the start, the states are held at their initial values."""
    lowering, builder = frame.lowering, frame.builder
    past, (lag, *shape) = lowering.model.pasts[name], frame.shape(name)
    with builder.loop(0, lag) as age:
        then = Frame(lowering, builder, frame.time - counted(age + 1) * frame.dt)
        with builder.loop(0, math.prod(shape)) as at:
            value = then.cell(past.default or past.source, at)
            builder.store(Load(frame.array(name), age * math.prod(shape) + at), value)


def _perturb(builder: Builder, walk: Walk, sd: Var, natural: Var) -> None:
    """Take a step on the unbounded scale, without leaving the natural one.

    Only the symmetry and variance of a step matter, so each is the cheapest that has them. On a
    log or logit scale it is `2 atanh(v)` for a uniform `v`, which is a factor of (1 + v) / (1 - v).
    """
    with builder.loop(0, natural.size) as at, builder.when(Load(sd, at) > 0):
        x, low, high = (Load(var, at) for var in (natural, walk.low, walk.high))
        reach, u = math.sqrt(3) * Load(sd, at), 2 * builder.draw("uniform") - 1
        v = builder.bind(apply("tanh", reach / 2) * u, "step")
        with builder.when(low > -math.inf):
            with builder.when(high < math.inf):
                above, below = (x - low) * (1 + v), (high - x) * (1 - v)
                builder.store(x, apply("min", low + (high - low) * above / (above + below), high))
            with builder.when(high >= math.inf):
                builder.store(x, low + (x - low) * (1 + v) / (1 - v))
        with builder.when(low <= -math.inf):
            with builder.when(high < math.inf):
                builder.store(x, high - (high - x) * (1 + v) / (1 - v))
            with builder.when(high >= math.inf):
                builder.store(x, x + reach * u)


def begin_kernel(lowering: Lowering) -> Kernel:
    builder, layout = lowering.builder(), lowering.layout
    with events.around_resets(lowering, builder):
        for name in layout.resets:
            with builder.when(layout.cue(name) > 0):
                builder.fill(layout.states[name], lambda _: 0)
    with builder.when(column(Timing.FRESH) > 0):
        for name, walk in layout.walks.items():
            _perturb(builder, walk, walk.step_sd, layout.parameters[name])
    return builder.kernel()


def _update(frame: Frame) -> None:
    model, layout, builder = frame.lowering.model, frame.lowering.layout, frame.builder
    sources = [model.equations[past.source] for past in model.pasts.values()]
    frame.prepare([line for lines in (*model.updates.values(), *sources) for line in lines])
    blocks = []
    for name in (name for name in model.states if name not in model.derivs):
        state, block = layout.states[name], list[Statement]()
        new = builder.local(f"next_{name}", Stage.VARYING, state.size)
        with builder.at(replace(builder.top, body=block)):
            if name in model.pasts:
                _shift_past(frame, name, new)
            else:
                frame.fill(new, model.updates[name], own=False)
        blocks.append((state, new, block))

    # All updates take effect together. A state that no later line reads can change in place.
    read_later: set[Var] = set()
    in_place: set[Var] = set()
    for state, new, block in reversed(blocks):
        loads = {x for s in statements(block) for e in operands(s) for x in _loads(e)}
        stores = [s.cell for s in statements(block) if isinstance(s, Store) and s.cell.var == new]
        own = {Load(new, x.at, x.shift) for x in loads if x.var in (state, new)}
        once = len(stores) == 1 and own <= {stores[0]} and all(x.var != new for x in loads)
        if state.size > 1 and state not in read_later and once:
            in_place.add(new)
        read_later |= {x.var for x in loads}
    for state, new, block in blocks:
        builder.top.body.extend(_redirected(block, new, state) if new in in_place else block)
    for state, new, _ in blocks:
        if new not in in_place:
            builder.copy(state, new)
    builder.locals = [var for var in builder.locals if var not in in_place]


def _loads(expr: Expr) -> list[Load]:
    return [node for node in distinct(expr) if isinstance(node, Load)]


def _redirected(
    block: list[Statement] | tuple[Statement, ...], old: Var, new: Var
) -> list[Statement]:
    def changed(statement: Statement) -> Statement:
        if isinstance(statement, For | If):
            return replace(statement, body=tuple(_redirected(statement.body, old, new)))
        if isinstance(statement, Store) and statement.cell.var == old:
            return replace(statement, cell=Load(new, statement.cell.at, statement.cell.shift))
        return statement

    return [changed(statement) for statement in block]


def _shift_past(frame: Frame, name: str, new: Var) -> None:
    builder, width = frame.builder, math.prod(frame.shape(name)[1:])
    with builder.loop(0, min(width, new.size)) as at:
        builder.store(Load(new, at), frame.cell(frame.lowering.model.pasts[name].source, at))
    with builder.loop(width, new.size) as at:
        builder.store(Load(new, at), Load(frame.array(name), at + -width))


def _rates(frame: Frame) -> Kernel:
    model, builder = frame.lowering.model, frame.builder
    for name in model.initials:
        rate = builder.result(f"rate_of_{name}", frame.lowering.layout.states[name].size)
        if name in model.derivs:
            frame.fill(rate, model.derivs[name], own=False)
        else:
            builder.fill(rate, lambda _: 0)
    longest = Load(builder.result("longest_step"))
    builder.store(longest, math.inf)
    for lag in frame.lags:
        # A step must not need a past that it has not yet made.
        builder.store(longest, apply("min", longest, select(lag > 0, 0.999 * lag, math.inf)))
    return builder.kernel()


def _record(lowering: Lowering) -> Kernel:
    frame, model = lowering.report_frame(), lowering.model
    builder, results = frame.builder, lowering.results.setdefault("record", {})
    for name, source in ({name: name for name in model.states} | model.outputs).items():
        results[name] = builder.result(name, math.prod(frame.shape(source)))
        with builder.loop(0, results[name].size) as at:
            builder.store(Load(results[name], at), frame.cell(source, at))
    return builder.kernel()
