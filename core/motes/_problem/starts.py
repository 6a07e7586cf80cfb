"""Where a method may begin: at the user's values, in the prior, or near the model's defaults."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np

from motes._problem.layout import Role
from motes._problem.space import Space
from motes.errors import FitError, ParameterError
from motes.protocols import Floats


class Starts:
    """`given` and `chosen` are on the centred scale, where no cell's place depends on another's."""

    def __init__(self, space: Space, given: Sequence[Mapping[str, Floats]]) -> None:
        self._convert, space = space.from_centred, space.centred
        self._space = space
        self.given = [_position(space, start) for start in given]  # NaN where a start is silent
        self._centre = np.zeros(space.size)
        for name, cells in space.slices.items():
            default = getattr(space.request.inputs.get(name), "default", None)
            with contextlib.suppress(ParameterError):
                if default is not None:
                    self._centre[cells] = _position(space, {name: default})[cells]

    def chosen(self, index: int) -> Floats:
        if not self.given:
            return np.full(self._space.size, np.nan)
        return self.given[index % len(self.given)]

    def candidate(self, index: int, attempt: int, rng: np.random.Generator) -> Floats:
        chosen = self.chosen(index)
        if not np.isnan(chosen).any():
            return self._convert(chosen.copy())
        return self._convert(np.where(np.isnan(chosen), self._guess(attempt, rng), chosen))

    def _guess(self, attempt: int, rng: np.random.Generator) -> Floats:
        space = self._space
        # A vague prior may hardly ever give a value that runs, so later tries look elsewhere too.
        if space.can_draw and (attempt < 50 or attempt % 2):
            try:
                return space.draw(rng)
            except FitError:
                if not space.is_hierarchical:
                    raise
        spread = min(0.2 * (1 + attempt), 2.0)
        return self._centre + spread * unit(space, self._centre) * rng.standard_normal(space.size)


def unit(space: Space, x: Floats) -> Floats:
    """A natural size of step for each cell: 1 on a log or logit scale, and else its own size."""
    free = np.isinf(space.low) & np.isinf(space.high) & (x != 0)
    return np.where(free, np.abs(x), 1.0)


def _position(space: Space, start: Mapping[str, Floats]) -> Floats:
    """The start's part of `x`. It may hold derived values too, as an earlier estimate does."""
    values = space.values(np.zeros(space.size))
    x = np.full(space.size, np.nan)
    for name in (name for name in start if name in space.shapes):
        try:
            value = np.broadcast_to(start[name], space.shapes[name])
        except ValueError:
            raise ParameterError(
                f"The start of '{name}' has the shape {start[name].shape}, and '{name}' has "
                f"{space.shapes[name]}."
            ) from None
        _check(space, name, value)
        x[space.slices[name]] = space.position({**values, name: value})[space.slices[name]]
    if start and np.isnan(x).all():
        raise ParameterError(
            f"The start gives only derived values: {', '.join(start)}.",
            hint=f"The fitted parameters are: {', '.join(space.shapes)}.",
        )
    return x


def _check(space: Space, name: str, value: Floats) -> None:
    layout = space.layout
    variable = layout.variables[name]
    for cell, number in zip(variable.cells.flat, value.flat, strict=True):
        role, _, low, high, integer = layout.table[cell]
        inside = low < number < high or (integer and np.isfinite(number) and low <= number <= high)
        if role == Role.FITTED and (not inside or (integer and number != round(number))):
            within = "a whole number from" if integer else "strictly between"
            raise ParameterError(
                f"The start of '{layout.label(variable, cell)}' is {number:g}, and must be "
                f"{within} {low:g} {'to' if integer else 'and'} {high:g}.",
                hint="The prior, bounds= and the model's min and max all bind.",
            )
    if variable.simplex and not np.allclose(value.sum(axis=-1), 1, rtol=0, atol=1e-6):
        raise ParameterError(f"'{name}' is a simplex, so its start must sum to 1.")
