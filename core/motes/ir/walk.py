"""Ways to visit the IR."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

from motes.ir.expressions import Const, Expr, External, Load, Op, Search
from motes.ir.operations import OPERATIONS
from motes.ir.statements import Call, Check, Draw, For, If, Program, Recall, Statement, Store, While


def is_condition(expr: Expr) -> bool:
    """Whether `expr` is a condition rather than a double."""
    if isinstance(expr, Const):
        return isinstance(expr.value, bool)
    return isinstance(expr, Op) and OPERATIONS[expr.name].is_condition


def children(expr: Expr) -> tuple[Expr, ...]:
    """The expressions directly inside `expr`."""
    if isinstance(expr, Op | External):
        return expr.args
    if isinstance(expr, Search):
        return (expr.value,)
    return (expr.shift,) if isinstance(expr, Load) and expr.shift else ()


def subexpressions(expr: Expr) -> Iterator[Expr]:
    """`expr` and everything inside it, parents first."""
    pending = [expr]
    while pending:
        yield (node := pending.pop())
        pending.extend(reversed(children(node)))


def operands(statement: Statement) -> tuple[Expr, ...]:
    """The expressions that a statement itself evaluates, leaving out its body."""
    match statement:
        case Store(cell, value):
            return (*children(cell), value)
        case Draw(args=args, where=where):
            return (*args, where) if where else args
        case Check(condition, _, values):
            return (condition, *values)
        case If(condition) | While(condition):
            return (condition,)
        case Recall(time=time):
            return (time,)
    return ()


def statements(body: Iterable[Statement]) -> Iterator[Statement]:
    """Every statement of `body`, those inside loops and `If` too, in the order written."""
    for statement in body:
        yield statement
        if isinstance(statement, For | If | While):
            yield from statements(statement.body)


def routines(program: Program) -> list[str]:
    """The names of the kernels that others call, in the program's order."""
    every = (s for kernel in program.kernels.values() for s in statements(kernel.body))
    called = {statement.kernel for statement in every if isinstance(statement, Call)}
    return [name for name in program.kernels if name in called]


def needs_loops(program: Program) -> bool:
    """Whether only a backend that `has_loops` can run this program."""
    if program.continuous and not program.kernels.keys().isdisjoint(("update", "fire")):
        return True
    return any(
        isinstance(s, While | Call) or (isinstance(s, If) and s.condition.varies)
        for kernel in program.kernels.values()
        for s in statements(kernel.body)
    )


def distinct(expr: Expr) -> Iterator[Expr]:
    """As `subexpressions`, but a part that is used several times comes once."""
    pending, seen = [expr], {expr}
    while pending:
        yield (node := pending.pop())
        for child in children(node):
            if child not in seen:
                seen.add(child)
                pending.append(child)


def with_children(expr: Expr, new: Sequence[Expr]) -> Expr:
    """`expr` with other expressions directly inside it."""
    if isinstance(expr, Op | External):
        return type(expr)(expr.name, tuple(new))
    if isinstance(expr, Search):
        return Search(expr.knots, new[0])
    return Load(expr.var, expr.at, new[0]) if isinstance(expr, Load) and new else expr


def mapped(body: Iterable[Statement], change: Callable[[Expr], Expr]) -> tuple[Statement, ...]:
    """The statements, with `change` applied to every node, children first, and to every target."""

    def expr(node: Expr) -> Expr:
        return change(with_children(node, [expr(child) for child in children(node)]))

    def cell(node: Load) -> Load:
        return cast(Load, expr(node))

    def statement(old: Statement) -> Statement:
        match old:
            case Store():
                return Store(cell(old.cell), expr(old.value), old.line)
            case Check():
                return Check(expr(old.condition), old.site, tuple(map(expr, old.values)), old.line)
            case For():
                return replace(old, body=mapped(old.body, change))
            case If() | While():
                return type(old)(expr(old.condition), mapped(old.body, change))
            case Draw():
                return replace(old, var=cell(Load(old.var)).var, args=tuple(map(expr, old.args)))
            case Recall():
                return Recall(cell(Load(old.var)).var, expr(old.time), old.line)
        return old

    return tuple(map(statement, body))
