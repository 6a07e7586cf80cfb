"""An IR expression over cells of a layout, evaluated on NumPy for all of a line's cells at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from motes._problem.layout import Cells
from motes.ir import OPERATIONS, Const, Expr, External, Load, Op
from motes.protocols import Floats

# The primitive draws. In a formula each is an `External` of this name.
_DRAWS: dict[str, Callable[..., Any]] = {
    "uniform": lambda rng, size: rng.random(size),
    "normal": lambda rng, size: rng.standard_normal(size),
    "gamma": lambda rng, size, shape: rng.standard_gamma(shape, size),
    "poisson": lambda rng, size, mean: rng.poisson(mean, size),
    "binomial": lambda rng, size, n, p: rng.binomial(_whole(n), p, size),
    "hypergeometric": lambda rng, size, *counts: rng.hypergeometric(*map(_whole, counts), size),
}


def _whole(x: Any) -> Any:
    return np.rint(x).astype(np.int64)


def primitive_draw(name: str, *args: Expr | float) -> Expr:
    return External(name, tuple(a if isinstance(a, Expr) else Const(float(a)) for a in args))


class Formula:
    """A `Load` at `k` reads the cells `inputs[k]`: one for each of the line's, or one for all."""

    def __init__(self, expression: Expr, inputs: Sequence[Cells | int]) -> None:
        self.inputs = inputs
        self.nodes: list[Expr] = []  # each after its arguments
        self._slots: list[Any] = []
        self._loads: list[tuple[int, Any]] = []
        self._steps: list[tuple[int, Any, int, Any]] = []
        self._draws: list[int] = []
        placed: dict[int, int] = {}
        pending = [expression]
        while pending:
            node = pending[-1]
            args = node.args if isinstance(node, Op | External) else ()
            if waiting := [arg for arg in args if id(arg) not in placed]:
                pending += waiting
            elif id(pending.pop()) not in placed:
                placed[id(node)] = self._place(node, [placed[id(arg)] for arg in args])

    def _place(self, node: Expr, args: list[int]) -> int:
        slot = len(self._slots)
        self.nodes.append(node)
        self._slots.append(np.array(node.value)[()] if isinstance(node, Const) else None)
        if isinstance(node, Load):
            self._loads.append((slot, self.inputs[node.at.base]))
        elif isinstance(node, Op):
            rest = args[1] if len(args) == 2 else args[1:] or None
            self._steps.append((slot, OPERATIONS[node.name].evaluate, args[0], rest))
        elif isinstance(node, External):
            self._draws.append(slot)
            self._steps.append((slot, _draw, slot, args))
            self._slots[slot] = _DRAWS[node.name]
        return slot

    @property
    def reads(self) -> Cells:
        return np.concatenate([np.empty(0, np.intp), *(np.ravel(c) for _, c in self._loads)])

    def __call__(self, flat: Floats, row: int | None = None) -> Any:
        """The value for each cell of the line, or for the one at `row`."""
        return self._run(self._loaded(flat, row))

    def draw(
        self, flat: Floats, rng: np.random.Generator, size: tuple[int, int], row: int | None = None
    ) -> Floats:
        """Draws of shape (cell, candidate)."""
        slots = self._loaded(flat[:, None], row)
        for slot in self._draws:
            slots[slot] = (slots[slot], rng, size)
        try:
            return np.broadcast_to(self._run(slots), size)
        except ValueError:  # arguments that are not valid
            return np.full(size, np.nan)

    def _loaded(self, flat: Floats, row: int | None) -> list[Any]:
        slots = self._slots.copy()
        for slot, cells in self._loads:
            slots[slot] = flat[cells if row is None or isinstance(cells, int) else cells[row]]
        return slots

    def _run(self, slots: list[Any]) -> Any:
        # A sampler may be here at every step, so the usual arities avoid building a list.
        for slot, function, first, rest in self._steps:
            if rest is None:
                slots[slot] = function(slots[first])
            elif rest.__class__ is int:
                slots[slot] = function(slots[first], slots[rest])
            else:
                slots[slot] = function(slots[first], *[slots[arg] for arg in rest])
        return slots[-1]


def _draw(source: tuple[Callable[..., Any], np.random.Generator, Any], *args: Any) -> Any:
    function, rng, size = source
    return np.asarray(function(rng, size, *args), dtype=float)
