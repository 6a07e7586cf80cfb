"""What the bounds and sizes of the cells say of a step's length, before any is measured."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from motes.method import Space
from motes.protocols import Floats

Mask = NDArray[np.bool_]


def bounded(space: Space) -> Mask:
    """The cells on a log or logit scale, where a step of 1 is large whatever the units."""
    return np.isfinite(space.low) | np.isfinite(space.high)


def rough_widths(space: Space, x: Floats) -> Floats:
    """A guess that costs nothing."""
    return np.where(bounded(space) | (x == 0), 1.0, np.abs(x))
