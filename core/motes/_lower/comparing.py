"""The `~` lines: scoring data, simulating them, and explaining why they are impossible."""

from __future__ import annotations

import math
from collections.abc import Callable

from motes._builtins.algebra import NAN, as_number, equal, exp, select
from motes._builtins.distributions import find_form
from motes._language.graph import in_order, nodes_of
from motes._language.syntax import Call, is_call
from motes._lower.drawing import draw
from motes._lower.frame import Frame
from motes._lower.indexing import each_target
from motes._lower.lowering import Lowered, Lowering
from motes._lower.missing import present
from motes._lower.scope import Cell, Scope
from motes._lower.splitting import draw_split, each_split, is_split, split_density
from motes.ir import Expr, Kernel, Load, Op, children
from motes.ir.walk import with_children

Score = Callable[[str, Cell, Expr, Expr, Expr], None]
"""Takes a stream, a cell of it, whether its term counts, its log density, and its mean."""


def _score_lines(frame: Frame, score: Score) -> None:
    for line in frame.lowering.model.comparisons:
        call, data = line.value, frame.array(line.name)
        assert isinstance(call, Call)
        frame.builder.line = line.place.line
        if is_split(line):
            with each_split(Scope(frame), line) as row:
                if row:
                    density, counts = split_density(row, data)
                    score(line.name, row.first, counts & row.scope.guard, density, NAN)
            continue
        with each_target(Scope(frame), line.name, line.slots) as (scope, visit):
            datum = visit.cell.of(data)
            scope = scope.where(equal(datum, datum) & present(scope, [call]))
            if call.function == "LogDensity":
                score(line.name, visit.cell, scope.guard, as_number(scope.value(call.args[0])), NAN)
            else:
                score(line.name, visit.cell, scope.guard, *_density_and_mean(scope, call, datum))


def _density_and_mean(scope: Scope, call: Call, datum: Expr) -> tuple[Expr, Expr]:
    """The density sees an argument `exp(x)` as it is, so that it can take its log for nothing."""
    form, bind = find_form(call.function, call.keywords), scope.builder.bind
    seen, done = [], dict[Expr, Expr]()
    for node, name in zip(call.args, form.args, strict=True):
        value = as_number(scope.value(node))
        if isinstance(value, Op) and value.name == "exp" and value.varies:
            seen.append(exp(bind(value.args[0])))
            done[seen[-1]] = bind(seen[-1], name)
        else:
            seen.append(bind(value, name))

    def bound(node: Expr) -> Expr:
        if node not in done:
            done[node] = with_children(node, [bound(child) for child in children(node)])
        return done[node]

    mean = form.mean(*seen) if form.mean else seen[0]
    return bound(form.log_density(datum, *seen)), bound(mean)


def compare_kernel(lowering: Lowering) -> Kernel:
    frame = lowering.report_frame()
    builder, total = frame.builder, Load(frame.builder.result("log_density"))
    builder.store(total, 0)

    def score(name: str, cell: Cell, counts: Expr, density: Expr, mean: Expr) -> None:
        builder.store(total, total + select(counts, density, 0))

    _score_lines(frame, score)
    if failed := lowering.layout.failed:
        builder.store(total, select(Load(failed) > 0, -math.inf, total))
    return builder.kernel()


def explaining(lowering: Lowering) -> Lowered:
    """For each cell of the data, its own log density, and then the value that was expected."""
    frame = lowering.report_frame()
    builder, data = frame.builder, lowering.layout.data
    densities, means = ({n: builder.result(n, var.size) for n, var in data.items()} for _ in "12")
    for name in data:
        builder.fill(densities[name], lambda _: 0)
        builder.fill(means[name], lambda _: NAN)

    def score(name: str, cell: Cell, counts: Expr, density: Expr, mean: Expr) -> None:
        total = cell.of(densities[name])
        builder.store(total, total + select(counts, density, 0))
        builder.store(cell.of(means[name]), select(counts, mean, cell.of(means[name])))

    _score_lines(frame, score)
    return lowering.finish({"explain": builder.kernel()})


def observing(lowering: Lowering) -> Lowered:
    """Draw each stream, after the streams that it reads. Even a deterministic run draws these."""
    frame, model, graph = lowering.report_frame(), lowering.model, lowering.graph
    builder = frame.builder
    streams = {name: builder.result(name, var.size) for name, var in lowering.layout.data.items()}
    for name, var in streams.items():
        builder.copy(var, lowering.layout.data[name])
    frame.sources |= streams
    lines = {name: [x for x in model.comparisons if x.name == name] for name in streams}

    def needs(name: str) -> list[str]:
        return [n for n in graph.behind(graph.reads(nodes_of(lines[name])).names) if n in streams]

    for name in in_order(streams, needs):
        if lines[name]:
            builder.fill(streams[name], lambda _: NAN)
        for line in lines[name]:
            builder.line = line.place.line
            if is_split(line):
                with each_split(Scope(frame), line) as row:
                    if row:
                        draw_split(row, streams[name], mean=False, only=row.scope.guard)
            elif isinstance(line.value, Call) and not is_call(line.value, "LogDensity"):
                with each_target(Scope(frame), name, line.slots) as (scope, visit):
                    scope, cell = (
                        scope.where(present(scope, [line.value])),
                        visit.cell.of(streams[name]),
                    )
                    value = draw(scope, line.value, mean=False)
                    builder.store(cell, select(scope.guard, value, cell))
    return lowering.finish({"observe": builder.kernel()})
