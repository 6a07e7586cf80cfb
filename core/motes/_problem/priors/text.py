"""A prior written in the `~` language."""

from __future__ import annotations

import contextlib
import graphlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from motes._language.lexer import split_lines
from motes._language.parser import parse_statements
from motes._language.syntax import (
    INDEX_NAMES,
    Call,
    Index,
    Line,
    Name,
    Node,
    is_call,
    parts,
    refuse,
    walk,
)
from motes._limits import deep_recursion
from motes._problem.layout import MAX_CELLS, Cells, CellTable, Role, Variable
from motes._problem.priors import lines
from motes._problem.priors.scope import SIZES, LineScope, require_rank
from motes._problem.priors.term import Rule, Term
from motes.errors import ModelError, ParameterError, Place, suggest
from motes.method import Record


@dataclass
class _Entry:
    """All that the text says of one name."""

    place: Place
    lines: list[tuple[Name | Index, Line]] = field(default_factory=list)
    dim: Node | None = None
    per_group: bool = False

    def reads(self, layout: CellTable) -> Iterator[_Step]:
        roots = [node for left, line in self.lines for node in (left, line.right)]
        return _reads([*roots, self.dim], layout)


class _Step(NamedTuple):
    """The laying out of a name, or the finding of its size alone."""

    name: str
    size_only: bool = False


def _reads(roots: Iterable[Node | None], layout: CellTable) -> Iterator[_Step]:
    """What must come first. To ask for a size that the model gives is not to read."""
    for root in filter(None, roots):
        sized = {id(part) for n in walk(root) if is_call(n, "dim", *SIZES) for part in parts(n)}
        for node in (node for node in walk(root) if isinstance(node, Name | Index)):
            if id(node) not in sized or layout.known_shape(node.name) is None:
                yield _Step(node.name, id(node) in sized)


@dataclass
class Text(Record):
    text: str
    source: str

    def lay_out(self, layout: CellTable) -> list[Term]:
        entries = self._entries()
        found: list[Term] = []
        with deep_recursion():
            for name, size_only in _in_order(entries, layout):
                if size_only:
                    layout.promised[name] = _shape(layout, name, entries[name])
                    continue
                variable = _declare(layout, name, entries[name])
                variable.place = entries[name].place
                for left, line in entries[name].lines:
                    found += _lay_out_line(layout, variable, left, line)
                for cell in variable.cells[layout.table["role"][variable.cells] == Role.UNSET]:
                    message = f"'{layout.label(variable, cell)}' has no prior and no value."
                    hint = "Give it a prior with ~, or a value with <-."
                    raise refuse("unset", message, entries[name].place, hint)
        return found

    def refuse_unused(self, name: str, layout: CellTable) -> None:
        """Raise if this text gives a prior to `name`, which has no effect on the model."""
        if entry := self._entries().get(name):
            message = f"'{name}' is not a parameter of the model, and no parameter depends on it."
            inputs = layout.request.inputs
            hint = suggest(name, inputs, f"The model's parameters are: {', '.join(inputs)}.")
            raise refuse("unknown-name", message, entry.place, hint)

    def _entries(self) -> dict[str, _Entry]:
        entries: dict[str, _Entry] = {}
        for line in parse_statements(self.text, self.source):
            left, per_group = line.left, False
            if isinstance(left, Call) and left.function == "dim" and line.kind == "<-":
                _note_dim(entries, left, line.right)
                continue
            if isinstance(left, Call) and left.function == "||":
                left, per_group = left.args[0], True
                if not isinstance(after := line.left.args[1], Name):  # type: ignore[union-attr]
                    raise refuse("syntax", "Write name | group ~ ... here.", after.place)
            if not isinstance(left, Name | Index):
                hint = "Each line is name ~ Distribution(...), name <- value or dim(name) <- size."
                raise refuse(
                    "syntax", "A prior has no such line.", (left or line.right).place, hint
                )
            entry = entries.setdefault(left.name, _Entry(left.place))
            entry.lines.append((left, line))
            entry.per_group |= per_group
        if not entries:
            place = Place(1, 1, 1, split_lines(self.text)[0], self.source)
            raise refuse("empty", "The prior is empty.", place, "Write beta ~ Exponential(1), say.")
        return entries


def _note_dim(entries: dict[str, _Entry], left: Call, size: Node) -> None:
    for name in left.args or [left]:
        if not isinstance(name, Name):
            raise refuse("syntax", "dim() takes the name of an array.", name.place)
        entry = entries.setdefault(name.name, _Entry(name.place))
        if entry.dim:
            raise refuse("twice", f"'{name.name}' has two dim() lines.", name.place)
        entry.dim = size


def _in_order(entries: dict[str, _Entry], layout: CellTable) -> list[_Step]:
    """The order written, except that each name comes after those it reads.

    Sizes are steps of their own only where that breaks a circle, since stored fits hold their
    values in this order.
    """
    reads = {
        name: [step for step in entry.reads(layout) if step.name in entries and step.name != name]
        for name, entry in entries.items()
    }
    needs = {_Step(name): [_Step(step.name) for step in steps] for name, steps in reads.items()}
    with contextlib.suppress(graphlib.CycleError):
        return _sorted(needs)
    for name, entry in entries.items():
        size = _Step(name, size_only=True)
        needs[_Step(name)] = [size, *reads[name]]
        needs[size] = [step for step in _reads([entry.dim], layout) if step in reads[name]]
    try:
        return _sorted(needs)
    except graphlib.CycleError as fault:
        cycle = list(dict.fromkeys(step.name for step in fault.args[1]))
        message = f"These depend on one another in a circle: {', '.join(cycle)}."
        raise refuse("cycle", message, entries[cycle[0]].place) from None


def _sorted(needs: dict[_Step, list[_Step]]) -> list[_Step]:
    sorter = graphlib.TopologicalSorter[_Step](dict.fromkeys(needs, ()))
    for step, others in needs.items():
        sorter.add(step, *dict.fromkeys(others))
    return list(sorter.static_order())


def _declare(layout: CellTable, name: str, entry: _Entry) -> Variable:
    request = layout.request
    if entry.per_group and not request.groups:
        raise refuse("group", f"'{name}' is per group, but the data have no groups.", entry.place)
    per_group = entry.per_group
    if all(line.kind == "<-" for _, line in entry.lines):
        read = [layout.find(other) for other, _ in entry.reads(layout) if other != name]
        per_group |= any(variable.per_group for variable in read if variable)
    shape = _shape(layout, name, entry)
    try:
        return layout.declare(name, shape, per_group)
    except ParameterError as fault:
        raise ModelError(fault.message, hint=fault.hint, place=entry.place, code="prior") from None


def _shape(layout: CellTable, name: str, entry: _Entry) -> tuple[int, ...]:
    model = layout.request.inputs.get(name)
    if entry.dim is None:
        if (shape := layout.known_shape(name)) is not None:
            return shape
        if not (model and model.rank) and all(isinstance(left, Name) for left, _ in entry.lines):
            return ()
        hint = f"Add a line such as dim({name}) <- 3."
        raise refuse("no-dim", f"The size of '{name}' is not known.", entry.place, hint)
    dim, scope = entry.dim, LineScope(layout)
    args = dim.args if isinstance(dim, Call) else ()
    if is_call(dim, "dim") and len(args) == 1 and isinstance(args[0], Name):
        shape = scope.shape(args[0])
    else:
        shape = tuple(
            int(scope.whole(n, "A size")[0]) for n in (args if is_call(dim, "c") else [dim])
        )
    if not 0 < len(shape) <= len(INDEX_NAMES) or min(shape) < 1 or math.prod(shape) > MAX_CELLS:
        message = f"An array in a prior has 1 to 8 axes and 1 to {MAX_CELLS:,} cells."
        raise refuse("limit", message, dim.place)
    if model and (model.shape not in (None, shape) or model.rank not in (0, len(shape))):
        has = f"rank {model.rank}" if model.shape is None else f"the shape {model.shape}"
        raise refuse("rank", f"In the model '{name}' has {has}, not {shape}.", dim.place)
    return shape


def _select(layout: CellTable, variable: Variable, left: Name | Index) -> tuple[Cells, Cells]:
    """The cells on the left as (group?, *axes), and the index of each as (axis, group?, *axes)."""
    slots = left.slots if isinstance(left, Index) else (None,) * len(variable.shape)
    require_rank(left, len(slots), variable.shape)
    part = [slice(None)] * variable.per_group
    for slot, length in zip(slots, variable.shape, strict=True):
        (first,), (last,) = LineScope(layout).span(slot, left.name, length)
        part.append(slice(first - 1, last) if first <= last else slice(0))
    key: Any = (..., *part)
    return variable.cells[key], np.indices(variable.cells.shape)[key]


def _lay_out_line(
    layout: CellTable, variable: Variable, left: Name | Index, line: Line
) -> list[Term]:
    cells, index = _select(layout, variable, left)
    if not cells.size:
        return []
    for cell in cells[layout.table["role"][cells] != Role.UNSET]:
        message = f"'{layout.label(variable, cell)}' is given twice."
        raise refuse("twice", message, left.place, "Give each cell one prior or one value.")
    right = line.right
    simplex = line.kind == "~" and is_call(right, "Dirichlet")
    if simplex and (variable.shape[-1:] < (2,) or cells.shape[-1] < variable.shape[-1]):
        message = "A Dirichlet is for the whole last axis of an array, of two or more cells."
        raise refuse("rank", message, left.place, f"Write {left.name}[] ~ Dirichlet(1), say.")
    index = (index[..., 0] if simplex else index).reshape(len(index), -1 if len(index) else 1)
    groups = index[0] if variable.per_group else None
    scope = LineScope(layout, index[variable.per_group : len(index) - simplex] + 1, groups)
    cells = cells.reshape(-1, cells.shape[-1]) if simplex else cells.ravel()
    if line.kind == "<-":
        return _derive(scope, variable, cells, left, right)
    terms: list[Term]
    if simplex and isinstance(right, Call):
        terms = [lines.dirichlet(scope, variable, cells, right)]
    else:
        terms = lines.density(scope, variable, cells, right)
    _require_filled(scope, variable, cells, left, in_turn=not simplex)
    layout.table["role"][cells] = Role.FITTED
    variable.parents |= scope.names
    return terms


def _derive(
    scope: LineScope, variable: Variable, cells: Cells, left: Name | Index, right: Node
) -> list[Term]:
    value = scope.number(right)
    _require_filled(scope, variable, cells, left, in_turn=True)
    table = scope.layout.table
    rule = Rule(scope, cells, value)
    reads = np.setdiff1d(scope.formula(value).reads, cells)
    if (table["role"][reads] != Role.CONSTANT).any():
        table["role"][cells] = Role.DERIVED
        variable.derived_from |= scope.names
        return [rule]
    rule.derive(table["value"])
    table["role"][cells] = Role.CONSTANT
    found = table[cells]
    for row in np.flatnonzero(
        ~((found["value"] >= found["low"]) & (found["value"] <= found["high"]))
    ):
        raise refuse(
            "domain",
            f"'{scope.layout.label(variable, cells[row])}' is {found['value'][row]:g}, and must be "
            f"from {found['low'][row]:g} to {found['high'][row]:g}.",
            right.place,
        )
    return []


def _require_filled(
    scope: LineScope, variable: Variable, cells: Cells, left: Name | Index, *, in_turn: bool
) -> None:
    """A line may read cells of its own array only once they have been set."""
    for read in scope.own_reads:
        unset = (read >= 0) & (scope.layout.table["role"][read] == Role.UNSET)
        if in_turn:
            unset &= ~(np.isin(read, cells) & (read < cells[:, None]))
        for cell in read[unset]:
            message = f"This line reads '{scope.layout.label(variable, cell)}' before it is set."
            raise refuse("cycle", message, left.place, "Cells are set in the order written.")
