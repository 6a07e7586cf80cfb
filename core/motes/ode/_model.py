"""The model's own kernels, made into routines that run at each particle's own time."""

from __future__ import annotations

import math
from dataclasses import replace

from motes._derive.flow import assignments, inputs, reach, relocated
from motes._lower.builder import table_cell
from motes._lower.layout import column
from motes.backend import Column
from motes.ir import (
    Check,
    Clock,
    Expr,
    Kernel,
    Load,
    Op,
    Stage,
    Statement,
    Store,
    Var,
    operands,
    statements,
)
from motes.ir.expressions import apply
from motes.ir.walk import distinct
from motes.ode._workspace import Workspace

_MOST_VALUES = 4  # that a check can show


def at_own_time(work: Workspace, name: str, piece: Load | None = None) -> None:
    """The kernel reads `now` for its clock, and unless it makes jumps, `trial` for the state.

    `piece` stands in for the segment's start, by which the rates look up their inputs.
    """
    kernel, replaced = work.kernels[name], dict[Expr, Expr]({Clock(): work.now})
    if piece:
        replaced[column(Column.START)] = piece
    body = relocated(kernel.body, {}, replaced)
    sources = [work.now.var, *([piece.var] if piece else [])]
    timely = reach(sources, assignments(body, inputs, through_conditions=True))
    moved = {var: replace(var, stage=Stage.VARYING) for var in kernel.locals if var in timely}
    if name != "fire":
        read = (var for s in statements(body) for expr in operands(s) for var in inputs(expr))
        for var in (var for var in read if var.space == "state" and var.start < work.n):
            moved[var] = replace(var, space="result", start=work.trial.start + var.start)
    locals_ = tuple(moved.get(var, var) for var in kernel.locals)
    with work.kernel(name, Kernel((), locals_, kernel.n_results)) as builder:

        def show_time(statement: Statement) -> bool:
            if not isinstance(statement, Check) or len(statement.values) == _MOST_VALUES:
                return False
            work.timed_sites.add(statement.site)
            builder.emit(replace(statement, values=(*statement.values, work.now)))
            return True

        builder.replay(relocated(body, moved), show_time)


def add_margins(work: Workspace) -> Var:
    """Make `watch` also give, for each comparison in it, a value that is 0 where that flips."""
    kernel, size = work.kernels["watch"], 0
    margins: list[tuple[Var, int]] = []
    with work.kernel("watch", kernel) as builder:

        def measure(statement: Statement) -> bool:
            nonlocal size
            exprs = () if isinstance(statement, Check) else operands(statement)
            for node in (node for expr in exprs for node in distinct(expr)):
                if node.varies and (margin := _margin(node)):
                    at, count = table_cell(builder.position.loops)
                    margins.append((builder.local("margin", Stage.VARYING, count), size))
                    builder.emit(Store(Load(margins[-1][0], at), margin))
                    size += count
            return False

        with builder.at(replace(builder.top, body=[])) as body:
            builder.replay(kernel.body, measure)
        every = work.names.place("margins", "result", size)
        for var, _ in margins:
            builder.fill(var, lambda _: 0)
        builder.top.body.extend(body)
        for var, first in margins:
            with builder.loop(0, var.size) as at:
                builder.store(Load(every, at + first), Load(var, at))
    return every


def _margin(node: Expr) -> Expr | None:
    match node:
        case Op("lt" | "le", (left, right)):
            return left - right
        case Op("mod", (value, period)):
            return apply("sin", math.pi * value / period)
        case Op("floor" | "ceil" | "trunc", (value,)):
            return apply("sin", math.pi * value)
        case Op("round", (value,)):
            return apply("cos", math.pi * value)
    return None
