"""Reading `flow(from, to) <- rate`: which cells it leaves, and which cell each of them goes to.

A flow has axes of its own, counted by i, j, ...: those of its source, and then any along which it
fans out. Each axis of its other ends follows one of those, or stays at one cell.
"""

from __future__ import annotations

from dataclasses import replace

from motes._language.definition import Definition, End, Flow, Slots
from motes._language.parser import formula
from motes._language.printer import show
from motes._language.syntax import (
    INDEX_NAMES,
    Builtin,
    Call,
    Index,
    Name,
    Node,
    Number,
    String,
    is_span,
    refuse,
    require_arguments,
    walk,
)
from motes.errors import ModelError, Place, suggest

_ARGUMENTS = ("from", "to", "count", "noise", "name")


def read_flow(model: Definition, left: Call, rate: Node) -> Flow:
    """Call this once all ranks are known."""
    given, place = require_arguments(left, _ARGUMENTS, 2), left.place
    source, target, count = (_cells(model, given.get(key)) for key in _ARGUMENTS[:3])
    if not (first := source or target):
        hint = "Write flow(S, I), flow(NULL, S) for arrivals, or flow(S, NULL) for departures."
        raise refuse("flow", "A flow leaves a state, or enters one.", place, hint)
    label = f"{show(given['from'])} -> {show(given['to'])}"
    stem = f"{source.name if source else 'in'}_{target.name if target else 'out'}"
    if name := given.get("name"):
        if not isinstance(name, String) or not name.value.isidentifier() or name.value[0] == "_":
            hint = 'Write name = "infection", say.'
            raise refuse("arguments", "A flow's name is one word, in quotes.", name.place, hint)
        label = stem = name.value
    axes = _Axes(model, first)
    ends = (axes.own, axes.follow(target, fans_out=True)) if source else (None, axes.own)
    counter = axes.follow(count, fans_out=False)
    for a, b in axes.matched:
        rate = Call("_matched", (rate, a, b), place)
    slots, sizes, noise = tuple(axes.slots), tuple(axes.sizes), given.get("noise")
    return Flow(label, stem, slots, sizes, (ends[0], ends[1], counter), rate, noise, place)


def _cells(model: Definition, node: Node | None) -> Index | None:
    if node is None or (isinstance(node, Name) and node.name == "NULL"):
        return None
    if not isinstance(node, Name | Index):
        hint = "Write a state such as S or S[], or NULL for the outside."
        raise refuse("flow", "This is not a state.", node.place, hint)
    name, rank = node.name, model.rank(node.name)
    if name not in model.initials:
        advice = suggest(name, model.initials, f"Add initial({name}) <- ...")
        message = f"A flow joins states, and '{name}' is not one."
        raise refuse("unknown-name", message, node.place, advice)
    if lines := model.changes.get(name):
        word = "deriv" if name in model.derivs else "update"
        message = f"'{name}' has both a flow, on line {node.place.line}, and {word}()."
        hint = "Write each change as a flow, or as an event: at() or when()."
        raise refuse("flow", message, lines[0].place, hint)
    slots = node.slots if isinstance(node, Index) else (None,) * rank
    if len(slots) != rank:
        hint = f"Write {name}[{', ' * (rank - 1)}]." if rank else f"Add dim({name}) <- ..."
        message = f"'{name}' has {rank} axes, but {len(slots)} are given here."
        raise refuse("rank" if rank else "no-dim", message, node.place, hint)
    return Index(name, slots, node.place)


def _length(name: str, axis: int, place: Place) -> Node:
    return Call("dim", (Name(name, place), Number(axis + 1, place)), place)


class _Axes:
    """`matched` has pairs of lengths that must be equal."""

    def __init__(self, model: Definition, first: Index) -> None:
        self._model, self._indices = model, [x for x in INDEX_NAMES if x not in model.places]
        self.slots: list[Node | None] = []
        self.sizes: list[Node] = []
        self.matched: list[tuple[Node, Node]] = []
        for axis, slot in enumerate(first.slots):
            if slot and self._index(slot) != axis and self._has_index(slot):
                hint = f"Leave it empty, or write {INDEX_NAMES[axis]}, one cell or a range."
                raise refuse("flow", "This does not say which cells flow.", slot.place, hint)
            self._add(None if self._index(slot) == axis else slot, first, axis)
        self.own = End(first.name, tuple((axis, None) for axis in range(len(first.slots))))
        self._n_own = len(self.slots)

    def _add(self, slot: Node | None, cells: Index, axis: int) -> None:
        self.slots.append(slot)
        self.sizes.append(_length(cells.name, axis, cells.place))

    def _index(self, node: Node | None) -> int | None:
        named = isinstance(node, Name) and node.name in self._indices
        return INDEX_NAMES.index(node.name) if isinstance(node, Name) and named else None

    def _has_index(self, node: Node) -> bool:
        return any(self._index(inner) is not None for inner in walk(node))

    def follow(self, cells: Index | None, *, fans_out: bool) -> End | None:
        if cells is None:
            return None
        axes = tuple(self._along(cells, axis, fans_out) for axis in range(len(cells.slots)))
        followed = [index for index, _ in axes if index is not None]
        if len(set(followed)) < len(followed):
            raise _unclear(cells)
        return End(cells.name, axes)

    def _along(self, cells: Index, axis: int, fans_out: bool) -> tuple[int | None, Node | None]:
        slot = cells.slots[axis]
        if slot is None or (is_span(slot) and not self._has_index(slot)):
            index = axis
        elif (named := self._index(slot)) is not None:
            index, slot = named, None
        elif not self._has_index(slot):
            return None, slot
        else:
            return self._shifted(slot)
        if index < len(self.slots):
            return index, self._in_step(index, slot, cells, axis)
        if not fans_out or index != self._n_own or index != len(self.slots):
            raise _unclear(cells)
        self._add(slot, cells, axis)
        return index, None

    def _shifted(self, slot: Node) -> tuple[int, Node]:
        match slot:
            case Call("+" | "-" as sign, (named, by)) if not self._has_index(by):
                if (index := self._index(named)) is not None and index < len(self.slots):
                    return index, by if sign == "+" else Call("negative", (by,), by.place)
        raise _unclear(slot)

    def _in_step(self, index: int, slot: Node | None, cells: Index, axis: int) -> Node | None:
        """The offset that takes the first cell of the flow's axis to the first of `slot`."""
        own, place, whole = self.slots[index], cells.place, _length(cells.name, axis, cells.place)
        if slot is None:
            self.matched += [(self.sizes[index], whole)] if own is None else []
            return None
        (low, high), (start, end) = (span_of(x, self.sizes[index]) for x in (own, slot))
        lengths = (formula("b - a + 1", place, a=a, b=b) for a, b in ((low, high), (start, end)))
        self.matched.append((next(lengths), next(lengths)))
        return plus(start, Call("negative", (low,), place))


def _unclear(node: Node) -> ModelError:
    hint = (
        "An index here is empty, a range, one cell, or i, j, ... plus or minus a number. One axis "
        "may be new: for any other pattern, write flow(S[i], S[j]) <- a rate for each pair."
    )
    return refuse("flow", "This does not say where each cell goes.", node.place, hint)


def span_of(slot: Node | None, size: Node) -> tuple[Node, Node]:
    """The first and last cell of a slot."""
    if isinstance(slot, Call) and slot.function == ":":
        return slot.args[0], slot.args[1]
    return (slot, slot) if slot else (Number(1.0, size.place), size)


def plus(node: Node, by: Node | None) -> Node:
    """The sum, as a person would write it."""
    if by is None:
        return node
    if isinstance(node, Call) and node.function in "+-" and isinstance(node.args[1], Number):
        last = _literal(node.args[1]) or 0
        if (step := _literal(by)) is not None:
            return plus(
                node.args[0], _written(step + (last if node.function == "+" else -last), by)
            )
    a, b = _literal(node), _literal(by)
    if a is not None and b is not None:
        return _written(a + b, node)
    if 0 in (a, b):
        return by if a == 0 else node
    if isinstance(by, Call) and by.function == "negative":
        return Call("-", (node, by.args[0]), node.place)
    return Call("+", (node, by), node.place)


def minus(node: Node, by: Node | None) -> Node:
    if isinstance(by, Call) and by.function == "negative":
        return plus(node, by.args[0])
    return plus(node, by and Call("negative", (by,), by.place))


def _literal(node: Node) -> float | None:
    match node:
        case Number(value):
            return value
        case Call("negative", (Number(value),)):
            return -value
    return None


def _written(value: float, near: Node) -> Node:
    number = Number(abs(value), near.place)
    return number if value >= 0 else Call("negative", (number,), near.place)


def cell_at(end: End, place: Place) -> Node:
    """The cell of `end` for the flow's own cell i, j, ..."""
    slots = tuple(
        by if index is None else plus(Builtin(INDEX_NAMES[index], place), by)
        for index, by in end.axes
    )
    return Index(end.state, slots, place) if slots else Name(end.state, place)


def seen_from(flow: Flow, end: End) -> tuple[Slots, Slots]:
    """The cells of `end` that the flow reaches, and its own cells for the one at i, j, ..."""
    reached, own = list[Node | None](), list(flow.slots)
    for axis, (index, by) in enumerate(end.axes):
        if index is None:
            reached.append(by)
            continue
        slot, own[index] = own[index], minus(Builtin(INDEX_NAMES[axis], flow.place), by)
        if slot and not is_span(slot):
            reached.append(plus(slot, by))
        elif slot or by:
            ends = tuple(plus(x, by) for x in span_of(slot, flow.sizes[index]))
            reached.append(
                replace(slot, args=ends) if isinstance(slot, Call) else Call(":", ends, flow.place)
            )
        else:
            reached.append(None)
    return tuple(reached), tuple(own)
