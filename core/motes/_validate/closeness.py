"""When two results are the same: equal counts, and reals equal to rounding."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from motes.protocols import Floats

Values = Mapping[str, Floats]
"""By name, arrays of shape (particle, time, *own axes)."""
Flags = NDArray[np.bool_]

_PERTURBATION = 1e-12  # thousands of times the rounding of one operation
_NEGLIGIBLE = 1e-3  # a share of the tolerance, as an absolute difference


class Cell(NamedTuple):
    row: int
    particle: int
    variable: str
    found: float
    expected: float


def differs(found: Floats, expected: Floats, tolerance: float) -> Flags:
    with np.errstate(all="ignore"):
        allowed = tolerance * (np.abs(expected) + _NEGLIGIBLE)
        if np.all((expected == np.floor(expected)) & (np.abs(expected) < 2.0**53)):
            allowed = np.minimum(allowed, 0.5)
        close = (np.abs(found - expected) <= allowed) & np.isfinite(expected)
    same: Flags = close | (found == expected) | (np.isnan(found) & np.isnan(expected))
    return ~same


def differing(found: Values, expected: Values, tolerance: float) -> dict[str, Flags]:
    """For each variable that differs somewhere, where it does."""
    flags = {name: differs(found[name], expected[name], tolerance) for name in expected}
    return {name: wrong for name, wrong in flags.items() if wrong.any()}


def errs_as_much(other: Floats, found: Floats, expected: Floats) -> Flags:
    with np.errstate(all="ignore"):
        return np.isfinite(found) & (np.abs(other - expected) >= np.abs(found - expected))


def first_cell(flags: Mapping[str, Flags], found: Values, expected: Values) -> Cell | None:
    """The earliest that is flagged: by time, then the model's order of variables, then particle."""
    cells = []
    for name, wrong in flags.items():
        if wrong.any():
            by_time = wrong.swapaxes(0, 1)
            row, particle, *own = map(int, np.unravel_index(by_time.argmax(), by_time.shape))
            label = f"{name}[{', '.join(str(k + 1) for k in own)}]" if own else name
            at = (particle, row, *own)
            cells.append(
                Cell(row, particle, label, float(found[name][at]), float(expected[name][at]))
            )
    return min(cells, key=lambda cell: cell.row, default=None)


def perturbed(state: Mapping[str, Floats], generator: np.random.Generator) -> dict[str, Any]:
    """The state with far more than rounding error, but for short numbers, which carry none."""
    moved = dict(state)
    for name, values in state.items():
        if not name.startswith("_"):
            with np.errstate(all="ignore"):
                exact = (values == np.floor(values)) | (values == values.astype(np.float32))
            noise = generator.choice([-1, 1], values.shape) * generator.uniform(1, 2, values.shape)
            moved[name] = np.where(exact, values, values * (1 + _PERTURBATION * noise))
    return moved
