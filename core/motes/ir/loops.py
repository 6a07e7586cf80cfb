"""Which loops may take their turns side by side: those whose turns do not touch one another."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator

from motes.ir.expressions import Affine, Count, Expr, Load, Op, Var
from motes.ir.statements import Call, Draw, For, If, Kernel, Statement, Store, While
from motes.ir.walk import distinct, mapped, operands, statements, subexpressions

Uses = Counter[Var]


def turns(loop: For) -> int | None:
    """None if that depends on an outer loop."""
    return None if loop.start.terms or loop.stop.terms else loop.stop.base - loop.start.base


def written(statement: Statement) -> list[Load]:
    """The cell that a statement sets, if any."""
    if isinstance(statement, Store):
        return [statement.cell]
    return [Load(statement.var)] if isinstance(statement, Draw) else []


def accesses(body: Iterable[Statement]) -> Iterator[Load]:
    """Every cell that is read or written, as often as it is."""
    for statement in statements(body):
        yield from written(statement)
        for operand in operands(statement):
            yield from (node for node in subexpressions(operand) if isinstance(node, Load))


def uses(kernel: Kernel) -> Uses:
    """How often each variable is read or written."""
    return Counter(cell.var for cell in accesses(kernel.body))


def running_totals(loop: For) -> set[Var]:
    """The varying scalars to which the loop adds a term at each turn, and does nothing else."""
    counts = Counter(cell.var for cell in accesses(loop.body))
    return {
        s.cell.var
        for s in loop.body
        if isinstance(s, Store) and isinstance(s.value, Op) and s.value.name == "add"
        if s.value.args[0] == s.cell and counts[s.cell.var] == 2
        if s.cell.var.space == "local" and s.cell.var.size == 1 and s.cell.var.varies
    }


def count(body: Iterable[Statement], kind: type) -> int:
    """How many statements of a kind are run, where all loops have a fixed number of turns."""
    return sum(
        (turns(s) or 0) * count(s.body, kind) if isinstance(s, For) else isinstance(s, kind)
        for s in body
    )


def is_independent(loop: For, in_kernel: Uses, totals: Container[Var] = ()) -> bool:
    """Apart from any running `totals`, that is."""
    inside = list(statements([loop]))
    lengths = {s.counter: turns(s) for s in inside if isinstance(s, For)}
    if None in lengths.values() or any(isinstance(s, If | While | Call) for s in inside):
        return False
    if any(isinstance(s, Draw) and s.where for s in inside):
        return False
    touched = list(accesses(loop.body))
    for cell in {cell for statement in inside for cell in written(statement)}:
        own = [other for other in touched if other.var == cell.var]
        if cell.var in totals:
            continue
        if cell.var.space == "local" and cell.var.size == 1:
            if len(own) < in_kernel[cell.var]:
                return False
        elif cell.shift or set(own) != {cell} or not _is_distinct(cell.at, loop.counter, lengths):
            return False
    return True


def _is_distinct(at: Affine, counter: str, lengths: dict[str, int | None]) -> bool:
    """Whether each turn of the loop has cells of its own, as the digits of a number do."""
    reach = 0
    for stride, name in sorted((abs(f), c) for c, f in at.terms if c in lengths):
        if stride <= reach:
            return False
        reach += stride * ((lengths[name] or 1) - 1)
    return counter in dict(at.terms)


def merged(loop: For) -> For:
    """Nested loops that walk their arrays in order, as one loop."""
    if len(loop.body) != 1 or not isinstance(loop.body[0], For):
        return loop
    inner = merged(loop.body[0])
    ends = (loop.start, loop.stop, inner.start, inner.stop)
    length = inner.stop.base - inner.start.base
    if length < 1 or loop.backward != inner.backward or any(end.terms for end in ends):
        return loop
    if any(turns(s) is None for s in statements(inner.body) if isinstance(s, For)):
        return loop
    for form in _forms(inner.body):
        factors = dict(form.terms)
        if factors.get(loop.counter, 0) != length * factors.get(inner.counter, 0):
            return loop
    start, stop = inner.start + loop.start * length, inner.start + loop.stop * length

    def without_outer(form: Affine) -> Affine:
        return Affine(form.base, tuple(term for term in form.terms if term[0] != loop.counter))

    return For(inner.counter, start, stop, reindexed(inner.body, without_outer), inner.backward)


def reindexed(
    body: Iterable[Statement], change: Callable[[Affine], Affine]
) -> tuple[Statement, ...]:
    """With every index and count changed, though not the ends of loops."""

    def node(old: Expr) -> Expr:
        if isinstance(old, Load):
            return Load(old.var, change(old.at), old.shift)
        return Count(change(old.value)) if isinstance(old, Count) else old

    return mapped(body, node)


def _forms(body: Iterable[Statement]) -> Iterator[Affine]:
    for statement in statements(body):
        if isinstance(statement, Store):
            yield statement.cell.at
        for operand in operands(statement):
            for node in distinct(operand):
                if isinstance(node, Load | Count):
                    yield node.at if isinstance(node, Load) else node.value
