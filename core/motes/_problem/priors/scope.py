"""From the right side of a prior's line to an IR expression."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from motes._builtins.algebra import as_condition, as_number, select
from motes._builtins.distributions import DISTRIBUTIONS
from motes._builtins.evaluator import argument
from motes._builtins.functions import CALLABLE, FUNCTIONS, REDUCTIONS
from motes._language.syntax import (
    INDEX_NAMES,
    Call,
    Index,
    Name,
    Node,
    Number,
    is_span,
    refuse,
    require_arguments,
    wrong_arguments,
)
from motes._problem.layout import MAX_CELLS, Cells, CellTable, Role, Variable
from motes._problem.priors.formula import Formula
from motes.errors import suggest
from motes.ir import Const, Expr, Load
from motes.ir.expressions import apply
from motes.protocols import Floats

_MAX_READS = 10_000_000  # of cells, by one reduction
SIZES = {"length": None, "nrow": 0, "ncol": 1}


class LineScope:
    """The cells that one line sets: their `indices` (axis, cell) from 1, and the group of each."""

    def __init__(
        self, layout: CellTable, indices: Cells | None = None, groups: Cells | None = None
    ) -> None:
        self.layout = layout
        self.indices = np.empty((0, 1), np.intp) if indices is None else indices
        self.groups = groups
        self.size = self.indices.shape[1]
        self.names: set[str] = set()
        self.own_reads: list[Cells] = []  # of the array being set, as (cell of the line, read)
        self._inputs: list[Cells | int] = []

    def formula(self, expression: Expr) -> Formula:
        return Formula(expression, self._inputs, self.size)

    def load(self, cells: Cells) -> Expr:
        """The value of one cell for each of the line's."""
        table = self.layout.table[cells]
        if cells.size and (table["role"] == Role.CONSTANT).all() and len(set(table["value"])) == 1:
            return Const(float(table["value"][0]))
        self._inputs.append(int(cells[0]) if cells.size and np.ptp(cells) == 0 else cells)
        return argument(len(self._inputs) - 1)

    def constants(self, values: ArrayLike) -> Expr:
        return self.load(self.layout.add_constants(values))

    def known(self, expression: Expr) -> Floats | None:
        """The value for each cell, if it reads nothing that is fitted."""
        formula, table = self.formula(expression), self.layout.table
        if (table["role"][formula.reads] != Role.CONSTANT).any():
            return None
        return np.broadcast_to(formula(table["value"]), self.size).astype(float)

    def extreme(self, expression: Expr | float, side: str) -> Floats:
        """A bound on the expression's value for each cell. `side` is "low" or "high"."""
        if not isinstance(expression, Expr):
            return np.full(self.size, float(expression))
        if (value := self.known(expression)) is not None:
            return value
        if isinstance(expression, Load):
            cells = self._inputs[expression.at.base]
            return np.broadcast_to(self.layout.table[side][cells], self.size).copy()
        return np.full(self.size, -math.inf if side == "low" else math.inf)

    def whole(self, node: Node, what: str) -> Cells:
        value = self.known(self.number(node))
        if value is None:
            raise refuse("index", f"{what} cannot depend on a fitted value.", node.place)
        if not ((value == np.rint(value)) & (np.abs(value) < 2**53)).all():
            raise refuse("index", f"{what} must be a whole number.", node.place)
        return value.astype(np.intp)

    def span(self, slot: Node | None, name: str, length: int) -> tuple[Cells, Cells]:
        """The first and last index, from 1, that a slot takes along an axis of `length`."""
        if slot is None:
            return np.ones(self.size, np.intp), np.full(self.size, length)
        ends = slot.args if isinstance(slot, Call) and slot.function == ":" else (slot, slot)
        first, last = (self.whole(end, "An index") for end in ends)
        for index in (first[first <= last], last[first <= last]):
            for bad in index[(index < 1) | (index > length)]:
                message = f"Index {bad} is outside '{name}', which runs from 1 to {length}."
                raise refuse(
                    "index", message, slot.place, "Give the end cells a line of their own."
                )
        return first, last

    def number(self, node: Node) -> Expr:
        return as_number(self._value(node))

    def array(self, node: Name | Index) -> Cells:
        """The cells of an array or a part of one, as (cell of the line, *axes), padded by -1."""
        variable = self.variable(node)
        slots = node.slots if isinstance(node, Index) else (None,) * len(variable.shape)
        require_rank(node, len(slots), variable.shape)
        spans = [self.span(s, node.name, n) for s, n in zip(slots, variable.shape, strict=True)]
        lengths = [int((last - first + 1).max(initial=0)) for first, last in spans]
        if self.size * math.prod(lengths) > _MAX_READS or math.prod(lengths) > MAX_CELLS:
            hint = "Give the sum a name of its own, or use smaller arrays."
            raise refuse("limit", "This line reads too many cells.", node.place, hint)
        column = (-1, *[1] * len(spans))
        index, inside = [], np.ones((self.size, *lengths), bool)
        if variable.per_group and self.groups is not None:
            index.append(self.groups.reshape(column))
        for (first, last), steps in zip(spans, np.indices(lengths, sparse=True), strict=True):
            index.append(first.reshape(column) + steps - 1)
            inside &= index[-1] < last.reshape(column)
        cells = np.full(inside.shape, -1)
        picked = tuple(np.broadcast_to(along, inside.shape)[inside] for along in index)
        cells[inside] = variable.cells[picked]
        if (self.layout.table["role"][variable.cells] == Role.UNSET).any():
            self.own_reads.append(cells.reshape(self.size, -1).copy())
        return cells

    def shape(self, node: Name) -> tuple[int, ...]:
        known = None if node.name in self.layout.variables else self.layout.known_shape(node.name)
        return self._find(node).shape if known is None else known

    def _find(self, node: Name | Index) -> Variable:
        layout = self.layout
        variable = layout.find(node.name)
        if variable is None:
            known = [*layout.variables, *layout.request.fixed, *layout.request.inputs]
            hint = "Give it a prior, define it with <-, or put it in fixed."
            hint = suggest(node.name, [n for n in known if n != node.name], hint) or hint
            raise refuse("unknown-name", f"'{node.name}' has no value here.", node.place, hint)
        return variable

    def variable(self, node: Name | Index) -> Variable:
        variable = self._find(node)
        if variable.per_group and self.groups is None:
            message = f"'{node.name}' differs by group, and this line is for all groups."
            raise refuse("group", message, node.place, "Write the left side as name | group.")
        self.names.add(node.name)
        return variable

    def _value(self, node: Node) -> Expr:
        if isinstance(node, Number):
            return Const(float(node.value))
        if isinstance(node, Call):
            return self._call(node)
        if not isinstance(node, Name | Index):
            raise refuse("type", "A prior has numbers here, not text.", node.place)
        if isinstance(node, Name):
            if node.name in INDEX_NAMES[: len(self.indices)]:
                return self.constants(self.indices[INDEX_NAMES.index(node.name)])
            if node.name == "pi" and not self.layout.find("pi"):
                return Const(math.pi)
        slots = node.slots if isinstance(node, Index) else (None,) * len(self.variable(node).shape)
        if any(map(is_span, slots)):
            hint = f"Pick one cell, as in {node.name}[i], or use sum()."
            raise refuse("rank", f"This is many cells of '{node.name}'.", node.place, hint)
        return self.load(self.array(node).reshape(self.size))

    def _call(self, call: Call) -> Expr:
        name = call.function
        if name == "if" and len(call.args) == 3:
            return select(as_condition(self._value(call.args[0])), *map(self.number, call.args[1:]))
        if name in REDUCTIONS:
            return self._reduction(call)
        if name in SIZES:
            return self._size(call)
        if name in CALLABLE:
            function = CALLABLE[name]
            given = require_arguments(call, function.args, len(function.args) - function.n_optional)
            if tuple(given) != function.args[: len(given)]:
                raise wrong_arguments(call, [function.args])
            return function([self._value(arg) for arg in given.values()])
        if name in DISTRIBUTIONS or name == "Dirichlet":
            hint = f"Write name ~ {name}(...), on a line of its own."
            raise refuse("draw", f"{name} stands only on the right of ~.", call.place, hint)
        near = suggest(name, [*FUNCTIONS, *REDUCTIONS, *SIZES], "It has the functions of numbers.")
        raise refuse("unknown-function", f"A prior cannot use '{name}' here.", call.place, near)

    def _size(self, call: Call) -> Expr:
        (array,) = require_arguments(call, ("x",), 1).values()
        axis = SIZES[call.function]
        shape = self.shape(array) if isinstance(array, Name) else ()
        if len(shape) <= (axis or 0):
            message = f"{call.function}() takes the name of an array that has this axis."
            raise refuse("arguments", message, call.place)
        return Const(float(math.prod(shape) if axis is None else shape[axis]))

    def _reduction(self, call: Call) -> Expr:
        operation, neutral = REDUCTIONS[call.function]
        if not call.args or call.keywords:
            raise wrong_arguments(call, [("x",)])
        terms: list[Expr] = []
        for arg in call.args:
            if isinstance(arg, Index) or (isinstance(arg, Name) and self.layout.find(arg.name)):
                cells = self.array(arg)
                cells = cells.reshape(self.size, math.prod(cells.shape[1:]))
                cells[cells < 0] = self.layout.add_constants(neutral)
                terms += map(self.load, cells.T)
            else:
                terms.append(self.number(arg))
        while len(terms) > 1:
            paired = [
                apply(operation, *pair) for pair in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = paired + terms[2 * len(paired) :]
        return terms[0] if terms else Const(neutral)


def require_rank(node: Name | Index, n_indices: int, shape: tuple[int, ...]) -> None:
    if n_indices != len(shape):
        has = f"has the shape {shape}" if shape else "is one number"
        message = f"'{node.name}' {has}, so it takes {len(shape)} indices, not {n_indices}."
        example = f"{node.name}[{', '.join(INDEX_NAMES[: len(shape)])}]" if shape else node.name
        raise refuse("rank", message, node.place, f"Write {example}, say.")
