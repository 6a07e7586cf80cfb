"""Every value that a prior reads or sets, as cells of one flat vector.

Where that vector has a second axis, each column is one point of the parameter space.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from motes._labels import cell_label
from motes._problem.request import SCALES, Request
from motes.errors import ParameterError, Place

Cells = NDArray[np.intp]
MAX_CELLS = 100_000  # in one fitted or derived parameter


class Role(enum.IntEnum):
    UNSET = 0
    CONSTANT = 1
    FITTED = 2
    DERIVED = 3


_CELL = np.dtype(
    [("role", "i1"), ("value", "f8"), ("low", "f8"), ("high", "f8"), ("integer", "?")], align=True
)


@dataclass
class Variable:
    name: str
    cells: Cells  # shaped as the value is, after a group axis if it is per group
    per_group: bool
    simplex: bool = False  # along the last axis
    integer: bool = False  # in every cell; known once all are laid out
    has_prior: bool = True
    place: Place | None = None  # in a written prior
    derived_from: set[str] = field(default_factory=set)
    parents: set[str] = field(default_factory=set)  # what its density reads

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape for one group."""
        return tuple(self.cells.shape[self.per_group :])


class CellTable:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.variables: dict[str, Variable] = {}
        self.promised: dict[str, tuple[int, ...]] = {}  # shapes known before their variables
        # The variables whose priors have a fitted bound or spread, and whether it is a spread.
        self.dependent: dict[str, bool] = {}
        self.slots: dict[int, int] = {}  # for a standardised cell, the one that `x` fills
        self._constants: dict[str, Variable] = {}
        self._buffer = np.zeros(64, _CELL)
        self.table = self._buffer[:0]

    def add(self, shape: tuple[int, ...]) -> Cells:
        first, end = len(self.table), len(self.table) + math.prod(shape)
        if end > len(self._buffer):
            self._buffer = np.concatenate([self.table, np.zeros(end, _CELL)])
        self.table = self._buffer[:end]
        self.table[first:] = (Role.UNSET, math.nan, -math.inf, math.inf, False)
        return np.arange(first, end).reshape(shape)

    def add_constants(self, values: ArrayLike) -> Cells:
        cells = self.add(np.shape(values))
        self.table["role"][cells], self.table["value"][cells] = Role.CONSTANT, values
        return cells

    def find(self, name: str) -> Variable | None:
        """A declared variable, a fixed value or a default of the model, in that order."""
        if found := self.variables.get(name) or self._constants.get(name):
            return found
        request = self.request
        value = request.fixed.get(name, getattr(request.inputs.get(name), "default", None))
        if value is None:
            return None
        per_group = name in request.fixed and name in request.per_group
        if per_group and len({np.shape(item) for item in value}) > 1:
            raise ParameterError(f"The prior reads '{name}', whose shape differs between groups.")
        self._constants[name] = Variable(name, self.add_constants(value), per_group)
        return self._constants[name]

    def was_read(self, name: str) -> bool:
        """Whether a prior has read this fixed value."""
        return name in self._constants

    def known_shape(self, name: str) -> tuple[int, ...] | None:
        """The shape that the model, a prior or the start gives to a parameter, for one group."""
        request = self.request
        if name in self.promised:
            return self.promised[name]
        if name in request.inputs and request.inputs[name].shape is not None:
            return request.inputs[name].shape
        if name not in request.started:
            return None
        shape = request.started[name]
        grouped = name in request.per_group and shape[:1] == (len(request.groups),)
        return shape[1:] if grouped else shape

    def declare(self, name: str, shape: tuple[int, ...], per_group: bool = False) -> Variable:
        """Make room for a parameter, within the bounds that the model and the options give."""
        request = self.request
        per_group = per_group or name in request.per_group
        shape = (len(request.groups), *shape) if per_group else shape
        if math.prod(shape) > MAX_CELLS:
            raise ParameterError(
                f"'{name}' has {math.prod(shape):,} cells, and the limit is {MAX_CELLS:,}.",
                hint="Fit a few values, and build the array from them in the model.",
            )
        return self.adopt(Variable(name, self.add(shape), per_group))

    def adopt(self, variable: Variable) -> Variable:
        request, name = self.request, variable.name
        if name in self.variables:
            raise ParameterError(f"'{name}' has two priors.", hint="Remove one.")
        if name in self._constants and name not in request.fixed:
            raise ParameterError(
                f"'{name}' is read before its prior.", hint="List that prior first."
            )
        if name in request.fixed:
            raise ParameterError(
                f"'{name}' is both fixed and fitted.",
                hint="Take it out of fixed, or else out of the prior, start and bounds.",
            )
        self.variables[name] = variable
        if model := request.inputs.get(name):
            self.narrow(variable, variable.cells, model.low, model.high)
            self.table["integer"][variable.cells] |= model.integer
        if scale := request.scales.get(name):
            self.narrow(variable, variable.cells, *SCALES[scale])
            self.table["integer"][variable.cells] |= scale == "integer"
            variable.simplex |= scale == "simplex"
        if name in request.bounds:
            self.narrow(variable, variable.cells, *request.bounds[name])
        return variable

    def narrow(self, variable: Variable, cells: Cells, low: ArrayLike, high: ArrayLike) -> None:
        try:
            low, high = (np.broadcast_to(end, cells.shape) for end in (low, high))
        except ValueError:
            raise ParameterError(
                f"The bounds of '{variable.name}' do not fit its shape, {cells.shape}."
            ) from None
        lows, highs = self.table["low"], self.table["high"]
        lows[cells], highs[cells] = np.maximum(lows[cells], low), np.minimum(highs[cells], high)

    def label(self, variable: Variable, cell: Any) -> str:
        index = np.argwhere(variable.cells == cell)[0] if variable.cells.ndim else ()
        groups = self.request.groups if variable.per_group else ()
        return cell_label(variable.name, [int(i) for i in index], groups)

    def ancestors(self, names: Any, *, through_priors: bool) -> set[str]:
        """Those of `names` that are declared, and all that they are derived or drawn from."""
        found: set[str] = set()
        pending = list(names)
        while pending:
            if (name := pending.pop()) in self.variables and name not in found:
                found.add(name)
                variable = self.variables[name]
                pending += [*variable.derived_from, *(variable.parents if through_priors else ())]
        return found
