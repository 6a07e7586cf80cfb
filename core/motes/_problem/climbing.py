"""A quick search for a rough mode, for what must be settled before a method begins."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from motes._problem.target import Target
from motes.method import Point
from motes.protocols import Floats

_STARTS, _ITERATIONS, _RETUNE = 10, 100, 12
_MOST_DIFFERENCED = 6  # cells; for so few, a gradient is not worth compiling


def best_start(target: Target) -> Point:
    return max((target.start(k) for k in range(_STARTS)), key=lambda point: point.log_density)


def climb(tuned_at: Callable[[Floats], Target], x: Floats) -> Point:
    """A rough mode. The target is made afresh at the best point, now and then."""
    from scipy import optimize

    target = tuned_at(x)
    best = start = target(x)
    exact, seen = target.has_gradient and len(x) > _MOST_DIFFERENCED, [start.log_density]

    def descent(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        point = target(x, gradient=exact)
        if not point.log_density > (floor := start.log_density - 10 - abs(start.log_density)):
            return -floor, np.zeros(len(x))
        best = point if point.log_density > best.log_density else best
        if point.gradient is None:
            steps = 1e-5 * np.maximum(np.abs(x), 1e-2)
            point.gradient = optimize.approx_fprime(x, lambda at: target(at).log_density, steps)
        return -point.log_density, -np.nan_to_num(point.gradient, posinf=0, neginf=0)

    def go_on(_: Floats) -> None:
        nonlocal target
        seen.append(best.log_density)
        if len(seen) > 4 and seen[-1] - seen[-5] < 0.2:
            raise StopIteration
        if len(seen) % _RETUNE == 0:
            target = tuned_at(best.x)

    if start.log_density > -math.inf:
        options = {"maxiter": _ITERATIONS, "maxcor": 40, "ftol": 0}
        with np.errstate(all="ignore"):
            optimize.minimize(
                descent, x, jac=True, method="L-BFGS-B", callback=go_on, options=options
            )
    return best
