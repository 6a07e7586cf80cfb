"""The map between the bounded cells of a layout and the unbounded vector that methods move."""

from __future__ import annotations

from typing import Any

import numpy as np

from motes._builtins.transforms import Bounds, log_jacobian, natural, unbounded
from motes._problem.layout import Cells, CellTable, Role, Variable
from motes.errors import ModelError, ParameterError
from motes.protocols import Floats


class Scales:
    """Log, logit, integer and stick-breaking scales. Callers silence NumPy's warnings."""

    def __init__(self, layout: CellTable) -> None:
        table = layout.table
        self.slices: dict[str, slice] = {}
        self._simplexes: list[tuple[Cells, Cells]] = []  # (row, k) cells, (row, k - 1) of x
        parts = [np.empty(0, np.intp)]
        labels: list[str] = []
        for name, variable in layout.variables.items():
            cells = variable.cells[table["role"][variable.cells] == Role.FITTED]
            if not cells.size:
                continue
            first = len(labels)
            if variable.simplex:
                rows = _simplex_rows(variable, cells)
                cells = rows[:, :-1].ravel()
                self._simplexes.append((rows, first + np.arange(cells.size).reshape(len(rows), -1)))
            parts.append(cells)
            labels += [layout.label(variable, cell) for cell in cells]
            self.slices[name] = slice(first, len(labels))
        self.cells, self.labels = np.concatenate(parts), tuple(labels)
        self.integer = table["integer"][self.cells]
        low, high = table["low"][self.cells], table["high"][self.cells]
        self.low = np.where(self.integer, np.ceil(low) - 0.5, low)
        self.high = np.where(self.integer, np.floor(high) + 0.5, high)
        for _, shares in self._simplexes:
            self.low[shares], self.high[shares] = 0, 1
        for cell in np.flatnonzero(self.low >= self.high):
            place = next(v.place for v in layout.variables.values() if self.cells[cell] in v.cells)
            raise (ModelError if place else ParameterError)(
                f"No value of '{labels[cell]}' is left to fit: it must be at least {low[cell]:g} "
                f"and at most {high[cell]:g}.",
                hint="The prior, bounds= and the model's min and max all bind. To hold a "
                "parameter at one value, put it in fixed.",
                place=place,
            )
        self.slots = np.array([layout.slots.get(cell, cell) for cell in self.cells.tolist()])
        self.standardised = self.slots != self.cells
        self.low[self.standardised], self.high[self.standardised] = -np.inf, np.inf
        self.bounds, self._whole = Bounds(self.low, self.high), np.flatnonzero(self.integer)
        self.plain = not self._simplexes and not self._whole.size

    def fill(self, x: Floats, flat: Floats) -> Any:
        """Set the fitted cells of `flat` from `x` or its rows. Gives the log Jacobian of that."""
        z, total = self.bounds(natural, x).T, self.bounds(log_jacobian, x).sum(axis=-1)
        if self._whole.size:
            whole = self._whole
            z[whole] = np.clip(np.rint(z[whole].T), self.low[whole] + 0.5, self.high[whole] - 0.5).T
        flat[self.slots] = z
        for rows, shares in self._simplexes:
            left = np.exp(-np.cumsum(np.logaddexp(0, x.T[shares]), axis=1))
            flat[rows[:, 1:-1]] *= left[:, :-1]
            flat[rows[:, -1]] = left[:, -1]
            total = total + np.log(left[:, :-1]).sum(axis=(0, 1))
        return total

    def position(self, flat: Floats) -> Any:
        """The `x` that fills these fitted cells."""
        z = flat[self.slots]
        for rows, shares in self._simplexes:
            left = np.cumsum(flat[rows[:, ::-1]], axis=1)[:, ::-1]
            z[shares] /= left[:, :-1]
        return self.bounds(unbounded, z.T)

    def simplex_cells(self) -> Cells:
        return np.concatenate([np.empty(0, np.intp), *(r.ravel() for r, _ in self._simplexes)])


def _simplex_rows(variable: Variable, fitted: Cells) -> Cells:
    if fitted.size < variable.cells.size or variable.shape[-1:] < (2,):
        raise ParameterError(
            f"'{variable.name}' is a simplex, so it needs two or more cells along its last axis, "
            "and all of them fitted."
        )
    return fitted.reshape(-1, variable.shape[-1])
