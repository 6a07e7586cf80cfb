"""Which loops can run as an axis of arrays: those whose turns do not touch one another."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from motes import ir


def turns(loop: ir.For) -> int | None:
    """None if that depends on an outer loop."""
    return None if loop.start.terms or loop.stop.terms else loop.stop.base - loop.start.base


def _written(statement: ir.Statement) -> list[ir.Load]:
    if isinstance(statement, ir.Store):
        return [statement.cell]
    return [ir.Load(statement.var)] if isinstance(statement, ir.Draw) else []


def accesses(body: Iterable[ir.Statement]) -> Iterator[ir.Load]:
    for statement in ir.statements(body):
        yield from _written(statement)
        for operand in ir.operands(statement):
            yield from (node for node in ir.subexpressions(operand) if isinstance(node, ir.Load))


def count(body: Iterable[ir.Statement], kind: type) -> int:
    """How many statements of a kind are run, where all loops have a fixed number of turns."""
    return sum(
        (turns(s) or 0) * count(s.body, kind) if isinstance(s, ir.For) else isinstance(s, kind)
        for s in body
    )


def is_independent(loop: ir.For, uses: Counter[ir.Var]) -> bool:
    """`uses` counts the accesses to each variable in the whole kernel."""
    inside = list(ir.statements([loop]))
    lengths = {s.counter: turns(s) for s in inside if isinstance(s, ir.For)}
    if None in lengths.values() or any(isinstance(s, ir.If | ir.While | ir.Call) for s in inside):
        return False
    if any(isinstance(s, ir.Draw) and s.where for s in inside):
        return False
    touched = list(accesses(loop.body))
    for cell in {cell for statement in inside for cell in _written(statement)}:
        own = [other for other in touched if other.var == cell.var]
        if cell.var.space == "local" and cell.var.size == 1:
            if len(own) < uses[cell.var]:
                return False
        elif cell.shift or set(own) != {cell} or not _is_distinct(cell.at, loop.counter, lengths):
            return False
    return True


def _is_distinct(at: ir.Affine, counter: str, lengths: dict[str, int | None]) -> bool:
    """Whether each turn of the loop has cells of its own, as the digits of a number do."""
    reach = 0
    for stride, name in sorted((abs(f), c) for c, f in at.terms if c in lengths):
        if stride <= reach:
            return False
        reach += stride * ((lengths[name] or 1) - 1)
    return counter in dict(at.terms)
