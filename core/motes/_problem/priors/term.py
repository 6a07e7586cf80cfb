"""What every kind of prior provides."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from motes._problem.layout import Cells, CellTable
from motes._problem.priors.formula import Formula
from motes._problem.priors.scope import LineScope
from motes.errors import FitError
from motes.ir import Expr
from motes.protocols import Floats

_MOST_CANDIDATES = 2**20


class Term:
    """One factor of a prior, or one rule for derived values. Terms act in order.

    `flat` is the layout's vector of cells. Except in `draw`, it may have a column for each point.
    """

    can_draw = True
    in_turn = False  # whether each of its cells reads those before it
    # For a line of text: the cells that it sets, or None if it is a density, and its formula.
    written: tuple[Any, Formula] | None = None

    def derive(self, flat: Floats) -> None:
        """Set the derived cells."""

    def invert(self, flat: Floats) -> None:
        """From the fitted values, set the cells that `x` would fill."""
        self.derive(flat)

    def log_density(self, flat: Floats) -> Any:
        return 0.0

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        """Set the fitted and derived cells. A value out of bounds has the whole draw made again."""
        self.derive(flat)


class Prior(Protocol):
    def lay_out(self, layout: CellTable) -> list[Term]: ...


def draw_within(layout: CellTable, cells: Cells, candidates: Callable[[int], Floats]) -> Floats:
    """For each of some independent cells, the first of its `candidates(n)` that is in bounds.

    `candidates` gives n draws for each cell, as (cell, n).
    """
    table = layout.table[cells.reshape(-1, 1)]
    found = np.full(cells.size, np.nan)
    count = spent = 1
    while (missing := np.isnan(found)).any():
        if spent > _MOST_CANDIDATES:
            cell = cells.ravel()[missing][0]
            variable = next(v for v in layout.variables.values() if cell in v.cells)
            raise FitError(
                f"The prior of '{layout.label(variable, cell)}' has almost no weight between its "
                f"bounds, {layout.table['low'][cell]:g} and {layout.table['high'][cell]:g}.",
                hint="Check the prior against bounds= and the model's min and max.",
            )
        drawn = np.where(table["integer"], np.rint(drawn := candidates(count)), drawn)
        on_edge = (drawn == table["low"]) | (drawn == table["high"])
        inside = ((drawn > table["low"]) & (drawn < table["high"])) | (on_edge & table["integer"])
        first = np.where(inside, drawn, np.nan)[np.arange(cells.size), inside.argmax(axis=1)]
        found[missing] = first[missing]
        spent += count
        count = min(8 * count, max(8, _MOST_CANDIDATES // cells.size))
    return found.reshape(cells.shape)


class Rule(Term):
    """`cells <- formula`."""

    def __init__(self, scope: LineScope, cells: Cells, value: Expr) -> None:
        self._cells, self._formula = cells, scope.formula(value)
        self.written = self._cells, self._formula
        self.in_turn = bool(np.isin(self._formula.reads, cells).any())

    def derive(self, flat: Floats) -> None:
        if not self.in_turn:
            flat[self._cells] = self._formula(flat)
            return
        for row, cell in enumerate(self._cells):
            flat[cell] = self._formula(flat, row)
