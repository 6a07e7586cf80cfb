"""Indices and ranges. Each is proved to be in range, or is checked and then clamped."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from motes._builtins.algebra import TRUE, absolute, affine, clamp, counted, rounded
from motes._language.definition import Equation, Slots
from motes._language.syntax import INDEX_NAMES, Call, Index, Node, is_span
from motes._lower.builder import span
from motes._lower.constants import Constants, NotGiven, Shape
from motes._lower.scope import Cell, Scope
from motes.errors import ModelError, MotesError, ParameterError, Place, SimulationError
from motes.ir import Affine, Const, Expr, Op, Stage

_NEARLY_WHOLE = 1e-8


@dataclass(frozen=True)
class Axis:
    """The positions, from 0, to visit: a range, moved by `shift`, or masked to lie in `ends`."""

    start: Affine
    stop: Affine
    shift: Expr | None = None
    ends: tuple[Expr, Expr] | None = None


@dataclass(frozen=True)
class Visit:
    """One cell of an array, its indices from 1, and whether it is among those asked for."""

    cell: Cell
    indices: tuple[Expr, ...] = ()
    wanted: Expr = TRUE

    def along(self, axis: Axis, position: Affine, length: int) -> Visit:
        index, wanted = counted(position + 1), self.wanted
        if axis.ends:
            wanted = wanted & (axis.ends[0] <= index) & (index <= axis.ends[1])
        indices = (*self.indices, index + axis.shift if axis.shift else index)
        return Visit(self.cell * length + Cell(position, axis.shift), indices, wanted)

    @property
    def bound(self) -> dict[str, Expr]:
        return dict(zip(INDEX_NAMES, self.indices, strict=False))


def _range_ends(slot: Node | None) -> tuple[Node, ...]:
    return slot.args if isinstance(slot, Call) and slot.function == ":" else ()


def _outside(
    kind: type[MotesError], label: str, axis: int, shape: Shape, place: Place
) -> Callable[[tuple[float, ...]], MotesError]:
    def error(values: tuple[float, ...]) -> MotesError:
        asked = ":".join(f"{value:.12g}" for value in values)
        along = f" on axis {axis + 1}" if len(shape) > 1 else ""
        message = (
            f"The index {asked} is outside {label}, which runs from 1 to {shape[axis]}{along}."
        )
        if any(value % 1 > _NEARLY_WHOLE for value in values if math.isfinite(value)):
            message = f"The index {asked} of {label} is not a whole number."
        hint = "Narrow the range on the left, guard it with an if, or change the dim()."
        return kind(message, hint=hint, place=place, code="index")

    return error


def _whole(value: Expr) -> tuple[Expr, Expr]:
    """The nearest whole number, and whether `value` is near enough to it."""
    if affine(value) or (isinstance(value, Op) and value.name in ("round", "floor", "trunc")):
        return value, TRUE
    return rounded(value), absolute(value - rounded(value)) < _NEARLY_WHOLE


def find_axis(scope: Scope, name: str, axis: int, slot: Node | None) -> Axis:
    shape, builder = scope.frame.shape(name), scope.builder
    length, loops = shape[axis], builder.position.loops
    if slot is None:
        return Axis(Affine(), Affine(length))
    values = [scope.number(node, "index") for node in _range_ends(slot) or (slot,)]
    (low, low_whole), (high, high_whole) = _whole(values[0]), _whole(values[-1])
    first, last = affine(low), affine(high)
    label = scope.frame.lowering.model.label(name.removeprefix("_output_").removeprefix("_net_"))
    if first and last and low_whole == high_whole == TRUE:
        least, most = span(first, loops)[0], span(last, loops)[1]
        if any(loop.empty for loop in loops) or (low > high) == TRUE:
            return Axis(Affine(), Affine(len(values) == 1))
        if least >= 1 and most <= length:
            return Axis(first + -1, last)
        certain = scope.guard == TRUE and all(loop.rectangular for loop in loops)
        if certain and (len(values) == 1 or not first.terms + last.terms):
            worst = (least, most) if len(values) == 2 else (least if least < 1 else most,)
            raise _outside(ModelError, label, axis, shape, slot.place)(worst)
    inside = (low >= 1) & (high <= length)
    inside = low_whole & high_whole & (inside | (low > high) if len(values) == 2 else inside)
    early = max(inside.stage, scope.guard.stage) <= Stage.SHARED
    error = _outside(ParameterError if early else SimulationError, label, axis, shape, slot.place)
    scope.demand(inside, error, *values, early=True)
    if len(values) == 2 or not length:
        return Axis(Affine(), Affine(length), ends=(low, high))
    return Axis(Affine(), Affine(1), builder.bind(clamp(low, 1, length) - 1, "position"))


def one_cell(scope: Scope, node: Index) -> Visit:
    visit = Visit(Cell())
    for axis, (slot, length) in enumerate(
        zip(node.slots, scope.frame.shape(node.name), strict=True)
    ):
        found = find_axis(scope, node.name, axis, slot)
        visit = visit.along(found, found.start, length)
    return visit


def find_axes(scope: Scope, node: Index) -> list[Axis]:
    return [find_axis(scope, node.name, axis, slot) for axis, slot in enumerate(node.slots)]


@contextlib.contextmanager
def each_cell(scope: Scope, axes: Sequence[Axis], shape: Shape) -> Iterator[Visit]:
    visit = Visit(Cell())
    with contextlib.ExitStack() as loops:
        for axis, length in zip(axes, shape, strict=True):
            position = loops.enter_context(scope.builder.loop(axis.start, axis.stop))
            visit = visit.along(axis, position, length)
        yield visit


@contextlib.contextmanager
def each_target(scope: Scope, name: str, slots: Slots) -> Iterator[tuple[Scope, Visit]]:
    """The cells on the left of a line. A later index may depend on the earlier ones."""
    visit, shape, guard = Visit(Cell()), scope.frame.shape(name), scope.guard
    with contextlib.ExitStack() as loops:
        for axis, slot in enumerate(slots):
            found = find_axis(scope, name, axis, slot)
            position = loops.enter_context(scope.builder.loop(found.start, found.stop))
            visit = visit.along(found, position, shape[axis])
            scope = Scope(scope.frame, visit.bound, guard & visit.wanted, shape, visit.cell)
        yield scope, visit


@dataclass(frozen=True)
class Row:
    """Cells of an array along one axis."""

    first: Cell
    stride: int
    length: int

    def __getitem__(self, position: Cell) -> Cell:
        return self.first + position * self.stride


def fixed_range(axis: Axis, place: Place) -> tuple[Affine, int]:
    length = axis.stop + axis.start * -1
    if length.terms or axis.ends or axis.shift:
        message = "This range must have a fixed length, within its array."
        raise ModelError(message, place=place, code="index")
    return axis.start, max(length.base, 0)


def find_row(scope: Scope, node: Index) -> Row:
    shape, axes = scope.frame.shape(node.name), find_axes(scope, node)
    along = next(n for n, slot in enumerate(node.slots) if is_span(slot))
    visit = Visit(Cell())
    for axis, length in zip(axes, shape, strict=True):
        visit = visit.along(replace(axis, ends=None), axis.start, length)
    return Row(visit.cell, math.prod(shape[along + 1 :]), fixed_range(axes[along], node.place)[1])


def times_filled(lines: Sequence[Equation], constants: Constants) -> NDArray[np.int8] | None:
    """For each cell, whether the lines fill it never, once, or more; None if that is not fixed."""
    counts = np.zeros(constants.shape(lines[0].name), dtype=np.int8)
    for line in lines:
        cuts = []
        for slot in line.slots:
            try:
                ends = [round(constants.value(end)) for end in _range_ends(slot) or [slot] if end]
            except (NotGiven, MotesError, ValueError, OverflowError):
                return None
            cuts.append(slice(max(ends[0] - 1, 0), max(ends[-1], 0)) if ends else slice(None))
        counts[tuple(cuts)] = np.minimum(counts[tuple(cuts)] + 1, 2)
    return counts


def constant_whole(value: Expr) -> int | None:
    form = affine(value) if isinstance(value, Const) else None
    return form.base if form else None
