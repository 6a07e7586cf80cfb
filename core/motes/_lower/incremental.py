"""Keeping equations up to date as a few cells change, by working out only what those reach."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Container, Iterator, Mapping

from motes._builtins.algebra import FALSE, TRUE, as_number, clamp, select, unequal
from motes._language.definition import Equation
from motes._language.flows import span_of
from motes._language.graph import nodes_of
from motes._language.syntax import (
    INDEX_NAMES,
    Builtin,
    Call,
    Index,
    Name,
    Node,
    Number,
    is_span,
    walk,
)
from motes._lower.frame import Frame
from motes._lower.indexing import Axis, Visit, find_axis
from motes._lower.scope import Cell, Scope
from motes.ir import Affine, Expr, Load, Var

Region = tuple[Expr | None, ...]
"""For each axis of an array, one index, which may be out of range; or None for all of them."""

Changes = dict[str, dict[Region, Expr]]
"""For each variable, the regions that may have changed, and the condition under which each has."""

FEW_CELLS = 4  # an array this small is quicker to work out whole than to index by particle


class Within(Frame):
    """A frame that works out the equations `own`, and takes the rest from `stored` or `outer`."""

    def __init__(
        self, outer: Frame, time: Expr, own: Container[str], stored: Mapping[str, Var]
    ) -> None:
        super().__init__(outer.lowering, outer.builder, time, outer.span)
        self._outer, self._own, self._stored = outer, own, stored

    def is_fused(self, name: str) -> bool:
        return False

    def _work_out(self, name: str) -> Var | Expr:
        if name in self._stored:
            return self._stored[name]
        return super()._work_out(name) if name in self._own else self._outer._find(name)


def note_change(changes: Changes, name: str, region: Region, condition: Expr) -> None:
    regions = changes.setdefault(name, {})
    before = regions.get(region, FALSE)
    regions[region] = condition if before == condition else before | condition


def locate(scope: Scope, name: str, region: Region) -> Cell:
    """The cell at these indices, moved into range."""
    cell = Cell()
    for index, length in zip(region, scope.frame.shape(name), strict=True):
        assert index
        cell = cell * length + Cell(Affine(), _position(scope, index, length))
    return cell


def _position(scope: Scope, index: Expr, length: int) -> Expr:
    return scope.builder.bind(clamp(index, 1, length) - 1, "position")


def catch_up(
    frame: Callable[[], Frame],
    name: str,
    changes: Changes,
    then: Callable[[Cell | None], None],
) -> None:
    """Work out again the cells of `name` that `changes` reach, and add those to the changes.

    `frame` makes a frame in which it is stored. `then` is told each cell, or None for all.
    """
    now = frame()
    builder, var, shape = now.builder, now.array(name), now.shape(name)
    lines, reads = now.lowering.model.equations[name], now.lowering.graph.equations[name]
    regions, whole = _reached(now, name, changes), (None,) * len(shape)
    if not regions:
        return
    if math.prod(shape) <= FEW_CELLS or name in reads.names:
        before = builder.local("before", var.stage)
        if not shape:
            builder.store(Load(before), Load(var))
        now.fill(var, lines, reads_itself=name in reads.names)
        then(None)
        changes[name] = {whole: TRUE if shape else unequal(Load(var), Load(before))}
        return
    changes[name] = regions
    for region, condition in regions.items():
        # A cell is worked out whether or not it has changed, which costs less than asking.
        with builder.when(condition if None in region else TRUE):
            now = frame()
            if region == whole:
                now.fill(var, lines)
                then(None)
                continue
            for line in lines:
                builder.line = line.place.line
                with _each_within(Scope(now), line, region) as (scope, visit):
                    value, cell = as_number(scope.value(line.value)), visit.cell.of(var)
                    builder.store(cell, select(visit.wanted, value, cell))
                    then(visit.cell)


def _reached(frame: Frame, name: str, changes: Changes) -> dict[Region, Expr]:
    found: Changes = {}
    for line in frame.lowering.model.equations[name]:
        # A line for one cell reaches no other, whatever it reads.
        fixed = [
            Scope(frame).number(slot)
            if slot and not is_span(slot) and not _has_index(slot)
            else None
            for slot in line.slots
        ]
        for read, slots in _reads(frame, line):
            for changed, condition in changes.get(read, {}).items():
                region = list(fixed)
                for slot, index in zip(slots, changed, strict=False):
                    if index and (follows := _follows(slot)) and not region[follows[0]]:
                        region[follows[0]] = index - follows[1] if follows[1] else index
                note_change(found, name, tuple(region), condition)
    return found.get(name, {})


def _has_index(node: Node) -> bool:
    return any(isinstance(inner, Builtin) for inner in walk(node))


def _reads(frame: Frame, line: Equation) -> Iterator[tuple[str, tuple[Node | None, ...]]]:
    """Each variable that the line reads, with its indices where those are the line's own."""
    for node in (inner for root in nodes_of([line]) for inner in walk(root)):
        if isinstance(node, Name | Index):
            yield node.name, node.slots if isinstance(node, Index) else ()
        elif isinstance(node, Call) and node.function == "_call":
            called = Call("_call", node.args[:1], node.place)
            yield from ((name, ()) for name in frame.lowering.graph.reads([called]).names)


def _follows(slot: Node | None) -> tuple[int, float] | None:
    """The axis and offset of an index such as `i + 1`."""
    match slot:
        case Builtin(name) if name in INDEX_NAMES:
            return INDEX_NAMES.index(name), 0
        case Call("+" | "-" as sign, (Builtin(name), Number(by))) if name in INDEX_NAMES:
            return INDEX_NAMES.index(name), by if sign == "+" else -by
    return None


@contextlib.contextmanager
def _each_within(scope: Scope, line: Equation, region: Region) -> Iterator[tuple[Scope, Visit]]:
    """The cells on the left of a line that lie in a region."""
    visit, shape = Visit(Cell()), scope.frame.shape(line.name)
    with contextlib.ExitStack() as loops:
        for axis, (slot, index) in enumerate(zip(line.slots, region, strict=True)):
            if index is None:
                found = find_axis(scope, line.name, axis, slot)
                position = loops.enter_context(scope.builder.loop(found.start, found.stop))
                visit = visit.along(found, position, shape[axis])
            else:
                found = Axis(Affine(), Affine(1), _position(scope, index, shape[axis]))
                visit = visit.along(found, Affine(), shape[axis])
                if slot:
                    low, high = map(scope.number, span_of(slot, slot))
                    inside = (low <= visit.indices[-1]) & (visit.indices[-1] <= high)
                    visit = Visit(visit.cell, visit.indices, visit.wanted & inside)
            scope = Scope(scope.frame, visit.bound, visit.wanted, shape, visit.cell)
        yield scope, visit
