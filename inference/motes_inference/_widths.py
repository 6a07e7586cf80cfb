"""How far each parameter can move before the likelihood notices, which sets every step size."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from motes.method import Space, Target
from motes.protocols import Floats

Mask = NDArray[np.bool_]

_TRIES = 10
_NOISE_RUNS = 4
_LONGEST_BOUNDED_STEP = 3.0


def bounded(space: Space) -> Mask:
    """The cells on a log or logit scale, where a step of 1 is large whatever the units."""
    return np.isfinite(space.low) | np.isfinite(space.high)


def rough_widths(space: Space, x: Floats) -> Floats:
    """A guess that costs nothing."""
    return np.where(bounded(space) | (x == 0), 1.0, np.abs(x))


def measure_widths(target: Target, x: Floats, cells: Mask, guess: Floats | None = None) -> Floats:
    """For each of `cells`, the standard deviation of a normal that bends as the likelihood does.

    The other cells keep their guess, and so does one that the likelihood does not respond to.
    """
    widths = rough_widths(target.space, x)
    if not cells.any():
        return widths
    first_steps = 0.1 * widths if guess is None else 2 * guess
    runs = np.array(
        [target(x).log_likelihood for _ in range(1 if target.likelihood.exact else _NOISE_RUNS)]
    )
    runs = runs[np.isfinite(runs)]
    if not len(runs):
        return widths
    clear = max(0.5, 4 * float(runs.std()))
    for cell in np.flatnonzero(cells):
        width = _width(target, x, int(cell), first_steps[cell], float(runs.mean()), clear)
        if width is not None:
            widths[cell] = width
    return widths


def _width(
    target: Target, x: Floats, cell: int, step: float, centre: float, clear: float
) -> float | None:
    """Seek a step whose bend stands `clear` of the noise, yet is small enough to be local."""
    longest = _LONGEST_BOUNDED_STEP if bounded(target.space)[cell] else math.inf
    too_short, too_long, width = 0.0, math.inf, None
    for _ in range(_TRIES):
        step = min(step, longest)
        shift = step * (np.arange(len(x)) == cell)
        sides = target(x + shift).log_likelihood + target(x - shift).log_likelihood
        bend = abs(centre - sides / 2)
        if bend >= clear:
            too_long, width = step, step / math.sqrt(2 * min(bend, 25 * clear))
            if bend <= 25 * clear:
                break
        elif step == longest:
            break
        else:
            too_short = step
        if too_short and too_long < math.inf:
            step = math.sqrt(too_short * too_long)
        else:
            step *= float(np.clip(math.sqrt(4 * clear / max(bend, 1e-9)), 0.05, 30))
    return width
