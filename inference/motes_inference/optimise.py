"""Maximum likelihood where the likelihood has no noise.

Each round measures how wide the likelihood is in each parameter, and climbs in those units: by
BFGS, on exact gradients or else on differences, and then by Nelder and Mead's simplex if the
gradients are not exact or lead nowhere. Rounds go on until one gains nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from pydantic import PositiveInt

from motes.method import Maximum, Problem, Target
from motes.protocols import Floats
from motes_inference._search import Maximiser, Search, maximum
from motes_inference._widths import Mask, bounded, measure_widths

_NO_GAIN = 1e-7
_STEPS_A_ROUND = 100
_FINE, _COARSE = 1e-3, 1.0  # steps of a difference, in widths
_LONGEST_BOUNDED_STEP = 1.0  # further, and a step may land where the scale has gone flat


class Optimise(Maximiser):
    """Maximum likelihood for a deterministic model, with gradients where there are any."""

    name = "optimise"
    needs = ("exact",)

    n_iterations: PositiveInt = 50
    """The most rounds in each search."""

    def begin(self, x: Floats, free: Mask, widths: Floats | None = None) -> Search:
        return Search(x=x, free=free, widths=widths)

    def step(self, problem: Problem, state: list[Search]) -> list[Search]:
        state = self.advance(problem, state)
        problem.progress(sum(search.finished for search in state), len(state), "searches")
        return state

    def climb(self, target: Target, search: Search) -> None:
        if not len(search.path):
            search.log_likelihood = target(search.x).log_likelihood
            search.record(search.log_likelihood)
        before = search.log_likelihood
        if search.free.any() and before > -math.inf:
            search.widths = measure_widths(target, search.x, search.free, search.widths)
            widths = search.widths if target.has_gradient else _past_stairs(target, search)
            surface = _Surface(target, search, widths)
            level = _bfgs(surface)
            if not (level and target.has_gradient) and search.log_likelihood < before + 0.01:
                _simplex(surface)
            if not target.has_gradient and search.log_likelihood < before + 0.01:
                _try_next_stairs(target, search, widths)
        search.record(search.log_likelihood)
        search.settled = not search.log_likelihood > before + _NO_GAIN
        search.finished = search.settled or len(search.path) > self.n_iterations

    def result(self, problem: Problem, state: list[Search]) -> Maximum:
        for search in state:
            if not len(search.path):
                search.log_likelihood = problem(search.x).log_likelihood
        return maximum(state, "log_likelihood", ())


def _past_stairs(target: Target, search: Search) -> Floats:
    """The widths, each doubled until a step of it makes a difference, as an integer's may not."""
    assert search.widths is not None
    widths = search.widths.copy()
    for cell in np.flatnonzero(search.free):
        for factor in 2.0 ** np.arange(6):
            shift = factor * widths * (np.arange(len(widths)) == cell)
            sides = [target(search.x + side * shift).log_likelihood for side in (-1, 1)]
            if search.log_likelihood not in sides:
                widths[cell] *= factor
                break
    return widths


def _try_next_stairs(target: Target, search: Search, widths: Floats) -> None:
    """Move each integer up and down by one and fit the rest again, which a ridge may call for."""
    for cell, side in itertools.product(np.flatnonzero(search.free), (-1, 1)):
        own = np.arange(len(widths)) == cell
        for doublings in range(16):
            point = target(search.x + side * _FINE * 2**doublings * widths * own)
            if point.log_likelihood != search.log_likelihood:
                break
        if doublings and point.log_likelihood > -math.inf:
            trial = Search(x=point.x, free=search.free & ~own, log_likelihood=point.log_likelihood)
            if trial.free.any():
                _bfgs(_Surface(target, trial, widths))
            if trial.log_likelihood > search.log_likelihood:
                search.x, search.log_likelihood = trial.x, trial.log_likelihood


class _Surface:
    """The log-likelihood at a shift `z` of the free cells, in widths. The search keeps the best."""

    def __init__(self, target: Target, search: Search, widths: Floats) -> None:
        self._target, self._search, self._origin = target, search, search.x
        self._widths = widths[search.free]
        self.size = len(self._widths)
        # The first round's differences are long enough to see over the stairs of an integer.
        self._difference = _COARSE if len(search.path) == 1 else _FINE
        self.longest = np.where(bounded(target.space), _LONGEST_BOUNDED_STEP / widths, np.inf)[
            search.free
        ]

    @property
    def best(self) -> Floats:
        return np.asarray((self._search.x - self._origin)[self._search.free] / self._widths)

    def _x(self, z: Floats) -> Floats:
        x = self._origin.copy()
        x[self._search.free] += self._widths * z
        return x

    def height(self, z: Floats) -> float:
        point = self._target(self._x(z))
        if point.log_likelihood > self._search.log_likelihood:
            self._search.x, self._search.log_likelihood = point.x, point.log_likelihood
        return point.log_likelihood

    def slope(self, z: Floats) -> Floats:
        target = self._target
        exact = target(self._x(z), gradient=True).gradient if target.has_gradient else None
        if exact is None:
            return _differences(self.height, z, self._difference)
        slope: Floats = exact[self._search.free] * self._widths
        if target.space.has_prior:
            # A prior gives the bounds, and no more.
            slope -= _differences(lambda at: target.space.log_prior(self._x(at)), z, _FINE)
        return slope


def _differences(height: Callable[[Floats], float], z: Floats, step: float) -> Floats:
    shifts = step * np.eye(len(z))
    rises = np.array([height(z + shift) - height(z - shift) for shift in shifts])
    return np.where(np.isfinite(rises), rises, 0) / (2 * step)


def _bfgs(surface: _Surface) -> bool:
    """Climb, and say whether the end is level. Unlike SciPy's, this backs away from failures."""
    z, inverse = np.zeros(surface.size), np.eye(surface.size)
    height, slope = surface.height(z), surface.slope(z)
    for _ in range(_STEPS_A_ROUND):
        step = inverse @ slope
        if slope @ step < _NO_GAIN / 10:
            return True
        step /= max(1.0, (np.abs(step) / surface.longest).max())
        for _ in range(20):
            reached = surface.height(z + step)
            if reached > height + 1e-4 * (slope @ step):
                break
            step /= 3
        else:
            return False
        z, height, before = z + step, reached, slope
        slope = surface.slope(z)
        change = before - slope
        if (bend := step @ change) > 0:
            turn = np.eye(surface.size) - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        else:
            inverse *= 2
    return False


def _simplex(surface: _Surface) -> None:
    from scipy.optimize import minimize

    corners = surface.best + np.vstack([np.zeros(surface.size), np.eye(surface.size)])
    options = {
        "initial_simplex": corners,
        "adaptive": surface.size > 2,
        "maxfev": _STEPS_A_ROUND * surface.size,
        "xatol": 1e-3,
        "fatol": _NO_GAIN,
    }
    with np.errstate(invalid="ignore"):
        minimize(lambda z: -surface.height(z), corners[0], method="Nelder-Mead", options=options)
