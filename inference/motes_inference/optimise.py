"""Maximum likelihood where the likelihood has no noise.

Each round measures how wide the likelihood is in each parameter, and climbs in those units: by
BFGS, on exact gradients or else on differences, and then by Nelder and Mead's simplex if the
gradients are not exact or lead nowhere. Rounds go on until one gains nothing.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from motes.method import Maximum, Point, Problem, Target, stepped_cells
from motes.protocols import Floats
from motes_inference._modes import find_modes
from motes_inference._search import Maximiser, Search, maximum
from motes_inference._surface import Surface
from motes_inference._widths import Mask

_NO_GAIN, _POLISHED = 1e-7, 0.01
_SIMPLEX_STEPS = 100  # for each cell
_FINE = 1e-3  # of a width: a step that changes the likelihood unless it is a staircase


class Optimise(Maximiser):
    """Maximum likelihood for a deterministic model, with gradients where there are any."""

    name = "optimise"
    needs = ("exact",)

    n_iterations: PositiveInt = 50
    """The most rounds in each search."""
    tolerance: PositiveFloat = _NO_GAIN
    """A search ends when a round gains less log-likelihood than this."""

    def init(self, problem: Problem) -> list[Search]:
        searches = super().init(problem)
        if self.n_starts is not None or problem.n_starts > 1:
            return searches
        # Nothing says that the peak nearest the start is the highest.
        peaks = find_modes(problem, prior=False, n_climbs=8)
        top = peaks.found[0].point
        if not any(p.given and p.point.log_density > top.log_density - 0.01 for p in peaks.found):
            searches.append(self.begin(top.x, searches[0].free))
        return [replace(search, rugged=not peaks.settled) for search in searches]

    def begin(self, x: Floats, free: Mask, widths: Floats | None = None) -> Search:
        return Search(x=x, free=free, widths=widths)

    def climb(self, target: Target, search: Search) -> None:
        if not len(search.path):
            search.log_likelihood = target(search.x).log_likelihood
            search.record(search.log_likelihood)
        before = search.log_likelihood
        if search.free.any() and before > -math.inf:
            best = _round(target, search, self.tolerance)
            search.x, search.log_likelihood = best.x, best.log_likelihood
        search.record(search.log_likelihood)
        search.settled = not search.log_likelihood > before + self.tolerance
        search.finished = search.settled or len(search.path) > self.n_iterations

    def result(self, problem: Problem, state: list[Search]) -> Maximum:
        for search in state:
            if not len(search.path):
                search.log_likelihood = problem(search.x).log_likelihood
        return maximum(state, "log_likelihood", ())


def _round(target: Target, search: Search, tolerance: float) -> Point:
    options: dict[str, Any] = {"gradient": target.has_gradient, "prior": False, "free": search.free}
    surface = Surface(target, **options)
    start = surface.at(search.x)
    widths = surface.widths(start, search.widths, search.free)
    stepped = stepped_cells(target.likelihood, target.space) & search.free
    for cell in np.flatnonzero(search.free & ~stepped).tolist():
        # Handwritten code has stairs too, which only trial can show.
        nearby = surface.nudged(start, cell, _FINE * widths[cell])
        stepped[cell] = nearby.log_density == start.log_density
    if stepped.any():
        surface = Surface(target, stepped=stepped, **options)
        widths = np.where(stepped, surface.widths(start, widths, stepped), widths)
    search.widths, best = widths, surface.ascend(start, widths, tolerance / 10)
    # What follows polishes, which a loose tolerance does not ask for.
    if tolerance < _POLISHED and best.log_density < start.log_density + _POLISHED:
        if stepped.any() or not surface.is_level(best, widths):
            best = _simplex(surface, best, widths)
        best = _next_stairs(surface, best, widths)
    return best


def _next_stairs(surface: Surface, best: Point, widths: Floats) -> Point:
    """Move each stepped cell up and down a stair and fit the rest again, as a ridge may need."""
    for cell, side in itertools.product(np.flatnonzero(surface.stepped).tolist(), (-1, 1)):
        others = surface.free & (np.arange(len(widths)) != cell)
        for doublings in range(20):
            point = surface.nudged(best, cell, side * _FINE * 2**doublings * widths[cell])
            if point.log_density == -math.inf:
                break
            if point.log_density != best.log_density:
                point = surface.bfgs(point, widths, others & ~surface.stepped, _NO_GAIN)
                if point.log_density <= best.log_density:
                    break
                best = point
    return best


def _simplex(surface: Surface, start: Point, widths: Floats) -> Point:
    from scipy.optimize import minimize

    steps = np.diag(widths)[surface.free]
    corners = np.eye(len(steps) + 1, len(steps), -1)
    options = {"initial_simplex": corners, "adaptive": len(steps) > 2, "xatol": _FINE}
    with np.errstate(invalid="ignore"):
        found = minimize(
            lambda z: -surface.at(start.x + z @ steps).log_density,
            corners[0],
            method="Nelder-Mead",
            options=options | {"maxfev": _SIMPLEX_STEPS * len(steps), "fatol": _NO_GAIN},
        )
    return surface.at(start.x + found.x @ steps)
