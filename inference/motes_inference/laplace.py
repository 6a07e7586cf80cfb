"""Maximum likelihood for a stochastic model, through its Laplace approximation.

The Gaussian likelihood has no noise and has a gradient, so `optimise` can climb it along any ridge.
Its peak is near the true one, and has much the same shape. Newton's method then crosses the gap on
the guided filter, which is unbiased, and which also gives the log-likelihood that is reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from motes.method import Maximum, Problem, Target, stepped_cells
from motes.protocols import Floats
from motes_inference import _newton
from motes_inference._modes import find_modes
from motes_inference._search import Maximiser, Search, highest, judge, maximum
from motes_inference._surface import Surface, replicated, square_root
from motes_inference._widths import Mask

_GAUSSIAN: dict[str, Any] = {"filter": "gaussian", "n_particles": None}
_MOST_PEAKS = 3
_NOISE, _MOST_PARTICLES = 0.3, 4096  # the standard deviation to aim at, and the most to pay for it


@dataclass(kw_only=True)
class Corrected(Search):
    left: float = 0.0  # the log-likelihood that Newton's method saw still to gain


class Laplace(Maximiser):
    """Maximum likelihood by the Gaussian likelihood's gradient, corrected by the guided filter."""

    name = "laplace"
    needs = ("guided",)

    n_iterations: PositiveInt = 20
    """The most rounds in each search."""
    n_replicates: Annotated[int, Field(ge=2)] = 10
    """Guided filters behind each log-likelihood that is reported."""

    def init(self, problem: Problem) -> list[Search]:
        peaks = find_modes(
            problem,
            prior=False,
            n_climbs=self.n_starts or min(max(24 // problem.space.size, 1), 4),
            n_rounds=3,
            hints=[] if problem.guess is None else [problem.guess],
            **_GAUSSIAN,
        )
        # The approximation may rank them wrongly, so the guided filter judges several.
        best = [peak for rank, peak in enumerate(peaks.found) if rank < _MOST_PEAKS or peak.given]
        everything = np.ones(problem.space.size, dtype=bool)
        return [Corrected(x=p.point.x, free=everything, rugged=not peaks.settled) for p in best]

    def begin(self, x: Floats, free: Mask, widths: Floats | None = None) -> Search:
        return Corrected(x=x, free=free, widths=widths)

    def climb(self, target: Target, search: Search) -> None:
        assert isinstance(search, Corrected)
        gaussian, stepped = (
            target.variant(**_GAUSSIAN),
            stepped_cells(target.likelihood, target.space),
        )
        surface = Surface(
            gaussian, gradient=gaussian.has_gradient, prior=False, free=search.free, stepped=stepped
        )
        point = start = surface.at(search.x)
        if start.log_density > -math.inf:
            search.widths = surface.widths(start, search.widths, search.free)
            point = surface.ascend(start, search.widths, 1e-3)
        search.x = point.x
        search.record(point.log_likelihood)
        search.settled = not point.log_density > start.log_density + 0.1
        search.finished = search.settled or len(search.path) >= self.n_iterations
        if not search.finished:
            return
        guided = _precise(target, search.x)
        if search.free.any() and point.log_density > -math.inf:
            root = np.zeros((search.free.sum(), len(search.x)))
            root[:, search.free] = square_root(
                surface.covariance(point)[search.free][:, search.free]
            ).T
            search.x, _, search.left = _newton.newton(guided, search.x, root, reshape=False)
        search.log_likelihood, search.standard_error = judge(guided, search.x, self.n_replicates)

    def result(self, problem: Problem, state: list[Search]) -> Maximum:
        searches = [replace(search) for search in state]
        for search in (search for search in searches if not search.finished):
            search.log_likelihood, search.standard_error = judge(
                problem, search.x, self.n_replicates
            )
        best = highest(searches)
        assert isinstance(best, Corrected)
        return maximum(searches, "gaussian_log_likelihood", list(_newton.doubts(best.left)))


def _precise(target: Target, x: Floats) -> Target:
    """The guided filter, with enough particles to show a slope, unless their number was set."""
    count = target.likelihood.n_particles
    if target.likelihood.chose_particles and (noise := replicated(target, x, 8)[1]) > _NOISE:
        return target.variant(
            n_particles=min(count * math.ceil((noise / _NOISE) ** 2), _MOST_PARTICLES)
        )
    return target
