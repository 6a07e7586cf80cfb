"""Which variables of a program depend on which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

from motes._derive.partials import smooth_inputs
from motes._lower.lowering import Lowered
from motes.ir import (
    Check,
    Expr,
    External,
    If,
    Load,
    Op,
    Recall,
    Search,
    Stage,
    Statement,
    Store,
    Var,
    While,
    is_condition,
    mapped,
    operands,
    statements,
)
from motes.ir.walk import distinct

_JUMPING = frozenset(("floor", "ceil", "trunc", "round", "mod"))


def inputs(expr: Expr) -> Iterator[Var]:
    for node in distinct(expr):
        if isinstance(node, Load | Search):
            yield node.var if isinstance(node, Load) else node.knots


def assignments(
    body: Iterable[Statement],
    reads: Callable[[Expr], Iterable[Var]],
    *,
    through_conditions: bool = False,
) -> Iterator[tuple[Var, Var]]:
    """Pairs of a variable and one whose stores read it, or perhaps lie in a block that tests it."""
    for outer in statements(body):
        if isinstance(outer, Store) or (through_conditions and isinstance(outer, If | While)):
            stored = [s.cell.var for s in statements([outer]) if isinstance(s, Store)]
            yield from ((x, var) for expr in operands(outer) for x in reads(expr) for var in stored)


def links(lowered: Lowered, reads: Callable[[Expr], Iterable[Var]]) -> Iterator[tuple[Var, Var]]:
    """Pairs of a variable and one that it feeds, in any kernel and at any time."""
    integrated = [
        v for v in lowered.layout.states.values() if v.start < lowered.program.n_integrated
    ]
    for name, kernel in lowered.program.kernels.items():
        yield from assignments(kernel.body, reads)
        for statement in statements(kernel.body):
            if isinstance(statement, Recall):
                yield from ((state, statement.var) for state in integrated)
            elif name == "deriv" and isinstance(statement, Store):
                var = statement.cell.var
                fed = integrated if var.space == "result" else ()
                yield from ((var, state) for state in fed if state.start == var.start)


def reach(seeds: Iterable[Var], pairs: Iterable[tuple[Var, Var]]) -> set[Var]:
    onward = defaultdict(list)
    for source, target in pairs:
        onward[source].append(target)
    found, pending = set[Var](), list(seeds)
    while pending:
        if (var := pending.pop()) not in found:
            found.add(var)
            pending += onward[var]
    return found


def active_variables(lowered: Lowered, wrt: Iterable[str]) -> set[Var]:
    return reach((lowered.layout.parameters[name] for name in wrt), links(lowered, smooth_inputs))


def awkward_parameters(lowered: Lowered) -> set[str]:
    """Those that the chain rule would get wrong: they feed included C, or move the time of an
    event, or of a jump in a rate."""
    seeds: list[Var] = []
    for name, kernel in lowered.program.kernels.items():
        for statement in statements(kernel.body):
            exprs = () if isinstance(statement, Check) else operands(statement)
            for node in (node for expr in exprs for node in distinct(expr)):
                jumps = is_condition(node) or isinstance(node, Search)
                jumps |= isinstance(node, Op) and node.name in _JUMPING
                in_rate = (
                    name in ("deriv", "watch", "stops") and node.stage > Stage.SHARED and jumps
                )
                if in_rate or isinstance(node, External):
                    seeds += inputs(node)
            if isinstance(statement, Recall):
                seeds += inputs(statement.time)
    behind = reach(seeds, ((target, source) for source, target in links(lowered, inputs)))
    return {name for name, var in lowered.layout.parameters.items() if var in behind}


def relocated(
    body: Iterable[Statement], moved: Mapping[Var, Var], replaced: Mapping[Expr, Expr] | None = None
) -> tuple[Statement, ...]:
    """The statements, with some of their variables moved, and some of their leaves replaced."""

    def change(node: Expr) -> Expr:
        if isinstance(node, Load) and node.var in moved:
            return Load(moved[node.var], node.at, node.shift)
        return replaced.get(node, node) if replaced else node

    return mapped(body, change)
