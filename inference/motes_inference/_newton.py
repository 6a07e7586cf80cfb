"""The slope and curvature of a filter's log-likelihood, as a check on where a search ended.

A search that has stopped moving has not thereby arrived. Measured in the coordinates that make the
peak round, the slope says how much is left to gain, however narrow a ridge is, and a step of
Newton's method goes to fetch it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from motes.method import Target, peak_shape
from motes.protocols import Floats
from motes_inference._surface import replicated
from motes_inference._widths import bounded

_MOST_STEPS = 10
_LONGEST_STEP = 4.0  # in standard deviations
_WIDEST = 1.0  # a standard deviation on the log or logit scale
_MOST_RESHAPED = 12  # cells; a curvature costs three filters for each of their number squared
_NOISIEST = 4.0  # past this, no slope shows
_REPLICATES = 8


class Checked(NamedTuple):
    """The place after the last step, and the log-likelihood gained and still to gain."""

    x: Floats
    gained: float
    left: float


def newton(target: Target, x: Floats, root: Floats, *, reshape: bool) -> Checked:
    """Go on from `x`, along the rows of `root`, each about a standard deviation long.

    With `reshape` they are only a guess, and the curvature is measured too.
    """
    centre, noise = replicated(target, x, _REPLICATES)
    first, left = centre.log_likelihood, 0.0
    widest = np.where(bounded(target.space), _WIDEST, np.inf)

    def changes(offsets: Floats) -> Floats:
        found = [target(centre.x + offset).log_likelihood for offset in offsets]
        return np.subtract(found, centre.log_likelihood)

    for _ in range(_MOST_STEPS):
        if first == -math.inf or noise > _NOISIEST or not len(root):
            break
        if reshape and len(root) <= _MOST_RESHAPED:
            root = peak_shape(changes, root, target.rng, noise=noise, widest=widest)
        reach, count = min(0.2 + noise, 1.5), min(math.ceil(20 * noise + 0.1), 12)
        steps = np.repeat(reach * root, count, axis=0)
        # Where the model fails on one side, the other will do, since the curvature is known.
        sides = [side * (changes(side * steps) + reach**2 / 2) / reach for side in (1, -1)]
        slope = np.ma.masked_invalid(np.reshape(sides, (2, -1, count))).mean(axis=(0, 2)).filled(0)
        # Noise alone would give the slope some length.
        left = (slope @ slope - len(root) * noise**2 / (2 * count * reach**2)) / 2
        if left < 0.03:
            break
        step = slope @ root * min(2 * left / (slope @ slope), _LONGEST_STEP / math.hypot(*slope))
        for share in (1, 1 / 3, 1 / 9):
            there, its_noise = replicated(target, centre.x + share * step, _REPLICATES)
            if there.log_likelihood > centre.log_likelihood - noise / math.sqrt(_REPLICATES / 2):
                centre, noise = there, its_noise
                break
        else:
            break
        if left < 0.15:
            break
    return Checked(centre.x, centre.log_likelihood - first, left)


def doubts(left: float) -> Iterator[str]:
    if left > 2:
        yield (
            "The likelihood still slopes at the estimate: its curvature suggests a maximum about "
            f"{left:.1f} higher. The search may be on a curved ridge. Fit again with "
            "start=best.estimate, or write the model with less tightly linked parameters."
        )
