"""A wide search for the modes of a posterior, or the peaks of a likelihood.

Climbs begin at draws from the prior: at the highest, and at those furthest from any higher one.
Ends that no valley parts are one mode, whose mass is that of its normal approximation. The search
goes on until every mode that matters has been reached again, since one that was reached only once
suggests others that were missed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motes.errors import FitError
from motes.method import Point, Problem, Record, Target, stepped_cells
from motes.protocols import Floats
from motes_inference._surface import Surface
from motes_inference._widths import Mask, bounded, rough_widths

MATTERS = 0.02  # a share of the mass
_NEGLIGIBLE = 1e-3  # low enough to allow for the error of a normal approximation
_VALLEY = 2.0  # a chain crosses a shallower one unaided
_DRAWS_A_CLIMB = 10
_MOST_MODES = 32


@dataclass
class Mode(Record):
    """A peak, and the normal distribution that approximates it."""

    point: Point
    covariance: Floats
    n_climbs: int = 1  # that ended here
    given: bool = False  # whether a start of the user's leads here

    def distance(self, x: Floats) -> float:
        """Squared, in standard deviations."""
        offset = x - self.point.x
        return float(offset @ np.linalg.solve(self.covariance, offset))


@dataclass
class Modes(Record):
    """What a search found, heaviest first. It is `settled` if it had stopped finding more."""

    found: list[Mode]
    n_climbs: int
    settled: bool
    by_mass: bool = True  # or else by height, as a likelihood's peaks are

    def weigh(self, mode: Mode) -> float:
        volume = float(np.linalg.slogdet(mode.covariance)[1]) / 2
        return mode.point.log_density + (volume if self.by_mass else 0)

    @property
    def shares(self) -> Floats:
        masses = np.array([self.weigh(mode) for mode in self.found])
        weights = np.exp(masses - masses.max())
        return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class _Terrain:
    """How to make the same surface wherever a climb runs."""

    variant: dict[str, Any]
    gradient: bool
    prior: bool
    stepped: Mask

    def surface(self, target: Target) -> Surface:
        target = target.variant(**self.variant)
        gradient = self.gradient and target.has_gradient
        return Surface(target, gradient=gradient, prior=self.prior, stepped=self.stepped)


def find_modes(
    problem: Problem,
    *,
    gradient: bool = True,
    prior: bool = True,
    n_climbs: int | None = None,
    n_rounds: int = 8,
    hints: Sequence[Floats] = (),
    **variant: Any,
) -> Modes:
    """The modes of `problem.variant(**variant)` that hold any mass, or that a given start leads to.

    Each round has `n_climbs`, and the first climbs from each of `hints` too. Gradients are used if
    `gradient` allows and there are any. Without `prior` these are the peaks of the likelihood, and
    a prior only says where to look.
    """
    space = problem.space
    terrain = _Terrain(variant, gradient, prior, stepped_cells(problem.likelihood, space))
    surface, count = terrain.surface(problem), n_climbs or min(max(160 // space.size, 4), 16)
    known = [point for x in hints if (point := surface.at(x)).log_density > -math.inf]
    found: list[Point] = []
    try:
        found += (surface.target.start(index) for index in range(problem.n_starts or count))
    except FitError:
        if not found and not known:
            raise
    given = list({point.x.tobytes(): point for point in found[: problem.n_starts]}.values())
    # Climbs that held a cell at different values would seem to end on different modes.
    centre = np.median([point.x for point in known[:1] or found], axis=0)
    spare = [point.x for point in found[problem.n_starts :]]
    modes, ends = Modes([], 0, settled=False, by_mass=prior), list[float]()
    for _ in range(n_rounds):
        starts = [*given, *known, *_spread_starts(surface, centre, spare, count)] or found[:1]
        climbed = problem.map(functools.partial(_climb, terrain), starts)
        ends += [end.log_density for end in climbed]
        for place in np.argsort([-end.log_density for end in climbed], kind="stable"):
            # Only a far wider mode could make up for so low a peak.
            if place < len(given) or climbed[place].log_density > max(ends) - 15 - 2 * space.size:
                _file(surface, modes.found, climbed[place]).given |= bool(place < len(given))
        modes.found.sort(key=modes.weigh, reverse=True)
        modes.n_climbs, modes.settled = len(ends), _is_settled(modes, ends)
        if modes.settled:
            break
        given, known, spare, found = [], [], [], []
    ranked = enumerate(zip(modes.found, modes.shares, strict=True))
    modes.found = [
        mode
        for rank, (mode, share) in ranked
        if mode.given or not rank or (share > _NEGLIGIBLE and rank < _MOST_MODES)
    ]
    return modes


def _climb(terrain: _Terrain, target: Target, start: Point) -> Point:
    return terrain.surface(target).climb(start)


def _spread_starts(
    surface: Surface, centre: Floats, spare: list[Floats], count: int
) -> list[Point]:
    """Among `spare` and fresh draws: in turn the highest, and the furthest from any higher one."""
    space, rng, n_draws = surface.target.space, surface.target.rng, _DRAWS_A_CLIMB * count
    try:
        draws = [space.draw(rng) for _ in range(n_draws)]
    except FitError:
        middle = np.where(np.isfinite(space.high - space.low), 0, centre)
        spreads = np.where(bounded(space), 1.5, rough_widths(space, centre))
        draws = list(middle + spreads * rng.standard_normal((n_draws, space.size)))
    points = [surface.at(np.where(surface.free, x, centre)) for x in [*spare, *draws]]
    points = sorted((p for p in points if p.log_density > -math.inf), key=lambda p: -p.log_density)
    if len(points := points[: max(count, len(points) // 2)]) <= count:
        return points
    x = np.array([point.x for point in points])
    x = x / (x.std(axis=0) + 1e-300)
    gaps = [np.square(x[:k] - x[k]).sum(axis=1).min(initial=math.inf) for k in range(len(x))]
    turns = np.column_stack([np.arange(len(x)), np.argsort(np.negative(gaps), kind="stable")])
    return [points[k] for k in list(dict.fromkeys(turns.ravel().tolist()))[:count]]


def _file(surface: Surface, modes: list[Mode], end: Point) -> Mode:
    """Count `end` with the mode on which it lies, which is added if it is new."""
    end = surface.measure(end)
    nearest = min(modes, key=lambda mode: mode.distance(end.x), default=None)
    if nearest is None or (nearest.distance(end.x) > 1 and _parted(surface, nearest, end)):
        modes.append(Mode(end, surface.covariance(end)))
        return modes[-1]
    if end.log_density > nearest.point.log_density + 0.5 + surface.noise:
        nearest.point, nearest.covariance = end, surface.covariance(end)
    nearest.n_climbs += 1
    return nearest


def _parted(surface: Surface, mode: Mode, end: Point) -> bool:
    """Whether a valley lies between them. The way may curve, as it does along a ridge."""
    offset, spreads = end.x - mode.point.x, np.sqrt(np.diag(mode.covariance))
    floor = min(end.log_density, mode.point.log_density) - _VALLEY - 2 * surface.noise
    sideways = surface.free & (np.arange(len(offset)) != np.abs(offset / spreads).argmax())
    for share in (0.5, 0.27, 0.81):
        point = surface.at(mode.point.x + share * offset)
        if -math.inf < point.log_density < floor:
            point = surface.bfgs(point, surface.widths(point, cells=sideways), sideways, 0.01)
        if point.log_density < floor:
            return True
    return False


def _is_settled(modes: Modes, ends: Sequence[float]) -> bool:
    # Where many climbs end alone, even on low ground, the surface is rugged and needs more proof.
    n_alone = np.sum((np.abs(np.subtract.outer(ends, ends)) < 0.05).sum(axis=1) == 1)
    rugged = n_alone > len(ends) / 4 and len(ends) > 8
    counts = np.array([mode.n_climbs for mode in modes.found])
    return bool((counts[modes.shares > MATTERS] >= (4 if rugged else 2)).all())
