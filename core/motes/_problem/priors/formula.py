"""An IR expression over cells of a layout, evaluated on NumPy for all of a line's cells at once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from motes._builtins.evaluator import ON_ARRAYS, Evaluator
from motes._problem.layout import Cells
from motes.ir import Const, Expr, External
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
    """Argument `k` reads the cells `inputs[k]`: one for each of the line's, or one for all."""

    def __init__(self, expression: Expr, inputs: Sequence[Cells | int], size: int) -> None:
        self._evaluator, self._inputs, self.size = Evaluator(expression), inputs, size
        self.nodes = self._evaluator.nodes

    @property
    def reads(self) -> Cells:
        each = (np.ravel(self._inputs[k]) for _, k in self._evaluator.loads)
        return np.concatenate([np.empty(0, np.intp), *each])

    def __call__(self, flat: Any, row: int | None = None, operations: Any = ON_ARRAYS) -> Any:
        """The value for each cell of the line, or for the one at `row`."""

        def read(index: int) -> Any:
            cells = self._inputs[index]
            return flat[cells if row is None or isinstance(cells, int) else cells[row]]

        return self._evaluator(read, operations)[0]

    def draw(
        self, flat: Floats, rng: np.random.Generator, size: tuple[int, int], row: int | None = None
    ) -> Floats:
        """Draws of shape (cell, candidate)."""
        draws = {name: functools.partial(draw, rng, size) for name, draw in _DRAWS.items()}
        try:
            found = self(flat[:, None], row, {**ON_ARRAYS, **draws})
        except ValueError:  # arguments that are not valid
            found = np.nan
        return np.broadcast_to(np.asarray(found, dtype=float), size)
