"""Nested loops that walk their arrays in order run as one loop, which is quicker to compile."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from motes.ir import Affine, Count, For, Load, Statement, Store, operands, statements
from motes.ir.walk import distinct


def merged(loop: For) -> tuple[For, set[str]]:
    """The loop to run, and the outer counters that it stands for, which are to be taken as 0."""
    if len(loop.body) != 1 or not isinstance(loop.body[0], For):
        return loop, set()
    inner, absorbed = merged(loop.body[0])
    ends = (loop.start, loop.stop, inner.start, inner.stop)
    length = inner.stop.base - inner.start.base
    if length < 1 or loop.backward != inner.backward or any(end.terms for end in ends):
        return loop, set()
    for form in _forms(inner.body):
        factors = dict(form.terms)
        if factors.get(loop.counter, 0) != length * factors.get(inner.counter, 0):
            return loop, set()
    start, stop = inner.start + loop.start * length, inner.start + loop.stop * length
    return replace(inner, start=start, stop=stop), {loop.counter, *absorbed}


def _forms(body: Iterable[Statement]) -> Iterator[Affine]:
    for statement in statements(body):
        if isinstance(statement, For):
            yield from (statement.start, statement.stop)
        elif isinstance(statement, Store):
            yield statement.cell.at
        for operand in operands(statement):
            for node in distinct(operand):
                if isinstance(node, Load | Count):
                    yield node.at if isinstance(node, Load) else node.value
