"""A first normal approximation to a posterior: its mode, and its curvature there.

This only gives warm-up a good beginning, so it settles for rough answers and never fails.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from motes.method import Point, Target
from motes.protocols import Floats

_LONGEST_STRIDE = 3.0  # on a log or logit scale, where a longer one lands on a plateau
_MOST_CLIMBING_STEPS = 100
_MOST_DIFFERENCED = 40  # cells; a curvature with no gradient costs their number squared


class Surface:
    """The log density of a target, explored one cell at a time where there is no gradient.

    `noise` is the standard deviation of the log density. Steps are long enough to show through it.
    """

    def __init__(self, target: Target, *, gradient: bool = False, noise: float = 0.0) -> None:
        self.target, self._gradient, self._noise = target, gradient, noise
        self._aim = 0.5 + 2 * noise  # the fall in log density over which a width is measured
        self._reach = 2 * math.sqrt(self._aim) if noise else 0.01  # of a difference, in widths
        space = target.space
        self._bounded = np.isfinite(space.low) | np.isfinite(space.high)
        self._owners = {int(cell): block for block in space.blocks for cell in block.cells}
        # The joint mode of a hierarchy has a spread of zero, so the prior's own cells stay put.
        self._free: NDArray[np.intp] = np.array(
            [cell for cell in range(space.size) if self._owners[cell].groups != ()], dtype=np.intp
        )

    def at(self, x: Floats) -> Point:
        return _rounded(self.target(x))

    def best_start(self) -> Point:
        """The higher of the modes that the two best of some starts lead to."""
        count = min(10 + 3 * self.target.space.size, 40)
        starts = sorted(
            (_rounded(self.target.start()) for _ in range(count)), key=lambda p: -p.log_density
        )
        modes = (self._off_plateaus(self.climb(start)) for start in starts[:2])
        return max(modes, key=lambda point: point.log_density)

    def _off_plateaus(self, mode: Point) -> Point:
        """A vague prior draws values so near a bound that the likelihood has no slope there."""
        for cell in self._free[self._bounded[self._free]]:
            here = mode.x[cell]
            tried = [
                self._nudged(mode, cell, math.copysign(size, here) - here)
                for size in (0, 2, 4, 7, 12)
                if size < abs(here) - _LONGEST_STRIDE
            ]
            best = max([mode, *tried], key=lambda point: point.log_density)
            mode = mode if best is mode else self.climb(best)
        return mode

    def widths(self, point: Point) -> Floats:
        """Each cell's standard deviation with the others held."""
        return np.array([self._width(point, cell) for cell in range(len(point.x))])

    def climb(self, point: Point) -> Point:
        """BFGS, with a backtracking search that steps round failures."""
        if not self._free.size:
            return point
        point = _rounded(point)
        widths, free = self.widths(point), self._free
        inverse = np.diag(widths[free] ** 2)
        slope, slow = self._slope(point, widths), 0
        for _ in range(_MOST_CLIMBING_STEPS):
            higher = self._search(point, inverse @ slope, slope)
            if higher is None:
                break
            slow = slow + 1 if higher.log_density - point.log_density < 1e-3 else 0
            stride, point = (higher.x - point.x)[free], higher
            if slow == 2:
                break
            turn, slope = slope, self._slope(point, widths)
            turn = turn - slope
            if (bend := stride @ turn) > 1e-12:
                moved = inverse @ turn / bend
                inverse += np.outer(stride, stride) * (1 + turn @ moved) / bend
                inverse -= np.outer(stride, moved) + np.outer(moved, stride)
            else:
                inverse *= 4
        return self._edge_along(point, widths) if self._noise else point

    def _edge_along(self, point: Point, widths: Floats) -> Point:
        """Go on one cell at a time, which gets off a plateau whose slope is lost in the noise."""
        if (again := self.at(point.x)).log_density > -math.inf:
            point = again
        for cell, sign in itertools.product(self._free, (1, -1)):
            for _ in range(10):
                found = self._nudged(point, cell, 2 * sign * widths[cell])
                if found.log_density <= point.log_density:
                    break
                point = found
        return point

    def covariance(self, mode: Point) -> Floats:
        widths, free = self.widths(mode), self._free
        precision = np.eye(len(widths))
        if free.size > 1 and (self._gradient or free.size <= _MOST_DIFFERENCED):
            found = self._precision(mode, widths)
            # Where it is far from what the width implies, a cell is whole, or the surface is rough.
            smooth = (np.diag(found) > 0.2) & (np.diag(found) < 5)
            smooth &= np.isfinite(found[:, smooth]).all(axis=1)
            precision[np.ix_(free[smooth], free[smooth])] = found[np.ix_(smooth, smooth)]
        values, vectors = np.linalg.eigh(precision)
        precision = (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T
        precision += np.diag(self._bounded * (widths / _LONGEST_STRIDE) ** 2)
        return np.asarray(np.linalg.inv(precision) * np.outer(widths, widths))

    def _nudged(self, point: Point, cell: int, step: float) -> Point:
        x = point.x.copy()
        x[cell] += step
        return _rounded(self.target.move(point, x, self._owners[cell]))

    def _sides(self, point: Point, cell: int, step: float) -> tuple[float, float]:
        """The change in log density a step up, and a step down."""
        up, down = (self._nudged(point, cell, s).log_density for s in (step, -step))
        return up - point.log_density, down - point.log_density

    def _width(self, point: Point, cell: int) -> float:
        bounded, aim = self._bounded[cell], self._aim
        step = 0.3 if bounded else 0.3 * abs(point.x[cell]) or 1.0
        short, long = 0.0, math.inf
        for _ in range(30):
            up, down = self._sides(point, cell, step)
            drop = -(up + down) / 2 if min(up, down) > -math.inf else abs(max(up, down))
            if aim / 2 <= drop <= 3 * aim:
                return step / math.sqrt(2 * drop)
            short, long = (step, long) if drop < aim else (short, step)
            if long < 1.5 * short or (bounded and short >= _LONGEST_STRIDE):
                break
            step *= min(max(math.sqrt(aim / max(drop, 1e-12)), 0.05), 3 if bounded else 10)
            step = min(step, _LONGEST_STRIDE) if bounded else step
            step = step if short < step < long else math.sqrt(short * long)
        return step / math.sqrt(2 * aim)

    def _slope(self, point: Point, widths: Floats) -> Floats:
        if self._gradient:
            found = self.target(point.x, gradient=True).gradient
            return np.zeros(self._free.size) if found is None else found[self._free]
        steps = self._reach * widths[self._free]
        sides = np.array([self._sides(point, c, s) for c, s in zip(self._free, steps, strict=True)])
        sides[~np.isfinite(sides).all(axis=1)] = 0
        return np.asarray((sides[:, 0] - sides[:, 1]) / (2 * steps))

    def _search(self, point: Point, direction: Floats, slope: Floats) -> Point | None:
        limit = 1.0 if self._noise else _LONGEST_STRIDE
        direction = (
            direction * limit / np.abs(direction[self._bounded[self._free]]).max(initial=limit)
        )
        for _ in range(4 if self._noise else 12):
            x = point.x.copy()
            x[self._free] += direction
            found = self.at(x)
            if found.log_density > point.log_density + 0.1 * max(direction @ slope, 0):
                return found
            direction = direction / 3
        return None

    def _precision(self, mode: Point, widths: Floats) -> Floats:
        """Of the free cells, each in units of its width."""
        free, share = self._free, 0.1
        steps = share * np.diag(widths)[free]
        with np.errstate(invalid="ignore"):
            if self._gradient:
                slopes = [
                    [self._slope(Point(mode.x + sign * step, 0, 0), widths) for step in steps]
                    for sign in (-1, 1)
                ]
                found = np.subtract(slopes[0], slopes[1]) * widths[free] / (2 * share)
                return np.asarray((found + found.T) / 2)

            def bend(step: Floats) -> float:
                sides = self.at(mode.x + step).log_density + self.at(mode.x - step).log_density
                return (2 * mode.log_density - sides) / share**2

            found = np.diag([bend(step) for step in steps])
            for a, b in zip(*np.triu_indices(free.size, 1), strict=True):
                found[a, b] = found[b, a] = (
                    bend(steps[a] + steps[b]) - found[a, a] - found[b, b]
                ) / 2
            return found


def _rounded(point: Point) -> Point:
    """Differencing would magnify the last bits, in which backends differ, into another chain."""
    if not abs(point.log_likelihood) < 1e9:
        return point
    return replace(point, log_likelihood=round(point.log_likelihood * 2**22) / 2**22)


def square_root(covariance: Floats) -> Floats:
    """A Cholesky factor, even if rounding has left the matrix a little short of having one."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    for ridge in (1e-12, 1e-8, 1e-4):
        try:
            return np.asarray(
                scale[:, None] * np.linalg.cholesky(correlation + ridge * np.eye(len(scale)))
            )
        except np.linalg.LinAlgError:
            continue
    return np.diag(scale)


def scatter(target: Target, mode: Point, covariance: Floats) -> Point:
    """A point some way from the mode, so that chains begin apart and R-hat can judge them."""
    offset = 1.5 * square_root(covariance) @ target.rng.standard_normal(len(mode.x))
    for _ in range(6):
        point = target(mode.x + offset)
        if point.log_density > mode.log_density - 10 - 3 * len(offset):
            return point
        offset /= 2
    return mode
