"""The map between the bounded cells of a layout and the unbounded vector that methods move."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from motes._problem.layout import Cells, Layout, Role, Variable
from motes.errors import ModelError, ParameterError
from motes.protocols import Floats


class Scales:
    """Log, logit, integer and stick-breaking scales. Callers silence NumPy's warnings."""

    def __init__(self, layout: Layout) -> None:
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
        self._sort_cells()

    def _sort_cells(self) -> None:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        self._log, self._logit = np.flatnonzero(below != above), np.flatnonzero(below & above)
        self._edge = np.where(below, self.low, self.high)[self._log]
        self._sign = np.where(below, 1.0, -1.0)[self._log]
        self._floor, self._ceiling = self.low[self._logit], self.high[self._logit]
        self._width = self._ceiling - self._floor
        self._log_width = float(np.log(self._width).sum())
        self._is_log = (below != above).astype(float)
        self._all_positive = bool(np.all((self.low == 0) & ~above))
        self._whole = np.flatnonzero(self.integer)
        self.plain = not self._simplexes and not self._whole.size

    def natural(self, x: ArrayLike) -> Floats:
        if self._all_positive:
            return np.exp(x, dtype=float)
        z = np.array(x, dtype=float)
        if self._log.size:
            z[..., self._log] = self._edge + self._sign * np.exp(z[..., self._log])
        if self._logit.size:
            inside = self._floor + self._width / (1 + np.exp(-z[..., self._logit]))
            z[..., self._logit] = np.minimum(inside, self._ceiling)
        return z

    def unbounded(self, natural: ArrayLike) -> Floats:
        x = np.array(natural, dtype=float)
        x[..., self._log] = np.log(self._sign * (x[..., self._log] - self._edge))
        inside = x[..., self._logit]
        x[..., self._logit] = np.log(inside - self._floor) - np.log(self._ceiling - inside)
        return x

    def log_jacobian(self, x: Floats) -> Floats:
        total: Floats = x @ self._is_log
        if self._logit.size:
            size = np.abs(x[..., self._logit])
            total = total + self._log_width - (size + 2 * np.log1p(np.exp(-size))).sum(axis=-1)
        return total

    def fill(self, x: Floats, flat: Floats) -> Floats:
        """Set the fitted cells of `flat` from `x` or its rows. Gives the log Jacobian of that."""
        z, total = self.natural(x).T, self.log_jacobian(x)
        if self._whole.size:
            whole = self._whole
            z[whole] = np.clip(np.rint(z[whole].T), self.low[whole] + 0.5, self.high[whole] - 0.5).T
        flat[self.cells] = z
        for rows, shares in self._simplexes:
            left = np.exp(-np.cumsum(np.logaddexp(0, x.T[shares]), axis=1))
            flat[rows[:, 1:-1]] *= left[:, :-1]
            flat[rows[:, -1]] = left[:, -1]
            total = total + np.log(left[:, :-1]).sum(axis=(0, 1))
        return total

    def position(self, flat: Floats) -> Floats:
        """The `x` that fills these fitted cells."""
        z = flat[self.cells]
        for rows, shares in self._simplexes:
            left = np.cumsum(flat[rows[:, ::-1]], axis=1)[:, ::-1]
            z[shares] /= left[:, :-1]
        return self.unbounded(z.T)

    def simplex_cells(self) -> Cells:
        return np.concatenate([np.empty(0, np.intp), *(r.ravel() for r, _ in self._simplexes)])


def _simplex_rows(variable: Variable, fitted: Cells) -> Cells:
    if fitted.size < variable.cells.size or variable.shape[-1:] < (2,):
        raise ParameterError(
            f"'{variable.name}' is a simplex, so it needs two or more cells along its last axis, "
            "and all of them fitted."
        )
    return fitted.reshape(-1, variable.shape[-1])
