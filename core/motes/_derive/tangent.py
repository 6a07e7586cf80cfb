"""Forward mode in one direction, on plain statements, so that it can be differentiated again."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping

from motes._builtins.algebra import ZERO, absolute, select
from motes._derive.flow import reach
from motes._derive.partials import PARTIALS, is_active, smooth_inputs
from motes._lower.builder import Builder, Loop
from motes.ir import Draw, Expr, For, If, Load, Op, Stage, Statement, Store, Var, statements

_LINEAR = ("add", "sub", "neg")
_STEEP = ("sqrt", "log", "pow", "div")  # at 0, where a tangent of 0 must stay 0


def rewrite(
    builder: Builder, body: Iterable[Statement], simple: Callable[[Statement], None]
) -> None:
    """Write the loops and branches of `body` again, and hand its other statements to `simple`."""
    for statement in body:
        if isinstance(statement, For):
            loop = Loop(statement.counter, statement.start, statement.stop)
            with builder.repeat(loop, backward=statement.backward):
                rewrite(builder, statement.body, simple)
        elif isinstance(statement, If):
            with builder.when(statement.condition):
                rewrite(builder, statement.body, simple)
        else:
            builder.line = getattr(statement, "line", 0)
            simple(statement)


def feeds(
    body: Iterable[Statement], reads: Callable[[Expr], Iterable[Var]] = smooth_inputs
) -> Iterator[tuple[Var, Var]]:
    """Pairs of a variable and one that is worked out from it."""
    for statement in statements(body):
        if isinstance(statement, Store):
            for expr in filter(None, (statement.value, statement.cell.shift)):
                yield from ((source, statement.cell.var) for source in reads(expr))
        elif isinstance(statement, Draw):
            yield from ((x, statement.var) for arg in statement.args for x in reads(arg))


def with_tangents(
    builder: Builder, body: tuple[Statement, ...], seeds: Mapping[Var, Var]
) -> dict[Var, Var]:
    """Write `body`, with a derivative for each variable that depends on those in `seeds`."""
    tangents = dict(seeds)
    for var in sorted(reach(seeds, feeds(body)) - set(seeds), key=lambda var: var.name):
        tangents[var] = builder.local(f"d_{var.name}", Stage.VARYING, var.size)

    def derivative(node: Expr, done: dict[Expr, tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        """The value and its tangent. What a slope reads is named, so that nothing grows."""
        if not is_active(node, tangents):
            return node, ZERO
        if isinstance(node, Load):
            return node, Load(tangents[node.var], node.at, node.shift)
        assert isinstance(node, Op)
        if node not in done:
            args, rises = zip(*(derivative(arg, done) for arg in node.args), strict=True)
            if node.name in (*_LINEAR, "select"):
                lead = args[:1] if node.name == "select" else ()
                done[node] = Op(node.name, args), Op(node.name, (*lead, *rises[len(lead) :]))
            else:
                done[node] = curved(node.name, tuple(map(builder.bind, args)), rises)
        return done[node]

    def curved(name: str, args: tuple[Expr, ...], rises: tuple[Expr, ...]) -> tuple[Expr, Expr]:
        value = Op(name, args) if name == "mul" else builder.bind(Op(name, args))
        terms = []
        for slope, rise in zip(PARTIALS[name](value, *args), rises, strict=True):
            if rise != ZERO:
                slope = builder.bind(slope, "slope")
                if name in _STEEP:
                    slope = builder.bind(select(absolute(slope) < math.inf, slope, 0), "slope")
                terms.append(slope * rise)
        return value, functools.reduce(operator.add, terms, ZERO)

    def simple(store: Statement) -> None:
        assert isinstance(store, Store)
        value, cell = store.value, store.cell
        if cell.var in tangents:
            value, rise = derivative(value, {})
            builder.store(Load(tangents[cell.var], cell.at, cell.shift), rise)
        builder.store(cell, value)

    rewrite(builder, body, simple)
    return tangents
