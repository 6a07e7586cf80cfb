"""Climbing a log density, and measuring its peak.

Every search for a mode or a maximum goes through here. A model may fail anywhere, so nothing here
raises: it settles for the best point that it saw.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from motes.method import Point, Target, peak_width
from motes.protocols import Floats
from motes_inference._widths import Mask, bounded, rough_widths

TOO_NOISY = 2.2  # as a standard deviation of the log-likelihood
_LONGEST_STRIDE = 3.0  # on a log or logit scale, where a longer one lands on a plateau
_MOST_ROUNDS, _STEPS_A_ROUND = 20, 100
_MOST_DIFFERENCED = 40  # cells; a curvature with no gradient costs their number squared
_MOST_REMEASURED = 12  # cells; past this, widths cost more than the gradients that they save
_STAIR_GRID = np.log(np.arange(1, 32) / np.arange(31, 0, -1))  # even, between two bounds


class Surface:
    """The log density of a target, over its `free` cells. Without `prior`, its log-likelihood.

    `noise` is the standard deviation of the log density, and `stepped` marks the cells along which
    it is a staircase. Differences are long enough to show through both.
    """

    def __init__(
        self,
        target: Target,
        *,
        gradient: bool = False,
        noise: float = 0.0,
        prior: bool = True,
        free: Mask | None = None,
        stepped: Mask | None = None,
    ) -> None:
        self.target, self.noise, self._gradient, self._prior = target, noise, gradient, prior
        space = target.space
        self._bounded = bounded(space)
        self._owners = {int(cell): block for block in space.blocks for cell in block.cells}
        # The joint mode of a hierarchy has a spread of zero, so the prior's own scales stay put.
        unread = np.array([self._owners[cell].groups == () for cell in range(space.size)])
        self.free = ~(unread & self._bounded) if free is None else free
        self.stepped = self.free & (False if stepped is None else stepped)

    def at(self, x: Floats) -> Point:
        return self._seen(self.target(x))

    def nudged(self, point: Point, cell: int, step: float) -> Point:
        x = point.x.copy()
        x[cell] += step
        return self._seen(self.target.move(point, x, self._owners[cell]))

    def _seen(self, point: Point) -> Point:
        if not self._prior:
            return replace(point, log_prior=0.0)
        if not abs(point.log_likelihood) < 1e9:
            return point
        # Differencing would magnify the last bits, in which backends differ, into another chain.
        return replace(point, log_likelihood=round(point.log_likelihood * 2**22) / 2**22)

    def widths(
        self, point: Point, guess: Floats | None = None, cells: Mask | None = None
    ) -> Floats:
        """The standard deviation of each of `cells`, with the others held.

        The rest get a rough width, and so does a cell along which the density is flat.
        """
        widths = rough_widths(self.target.space, point.x)
        steps = 0.2 * widths if guess is None else guess * math.sqrt(1.5 + 15 * self.noise)
        for cell in range(len(widths)) if cells is None else np.flatnonzero(cells).tolist():

            def change(step: float, cell: int = cell) -> float:
                # The near edge of a stair says nothing of how wide it is.
                sides = (step, -step) if self.stepped[cell] else (step,)
                found = max(self.nudged(point, cell, side).log_density for side in sides)
                return found - point.log_density

            longest = _LONGEST_STRIDE if self._bounded[cell] else 1e12 * widths[cell]
            width = peak_width(change, steps[cell], noise=self.noise, longest=longest)
            widths[cell] = width if width < math.inf else widths[cell]
        return widths

    def measure(self, point: Point) -> Point:
        """The mean of several runs at `point`, whose spread becomes the surface's noise.

        A climb keeps the best of many noisy values, which is too high.
        """
        if not self.target.likelihood.exact:
            mean, noise = replicated(self.target, point.x, 6)
            self.noise = min(noise, TOO_NOISY) + 1e-3
            point = mean if mean.log_density > -math.inf else point
        return self._seen(point)

    def climb(self, point: Point) -> Point:
        """The top of the peak on which `point` lies."""
        point, widths = self.measure(point), None
        for _ in range(_MOST_ROUNDS):
            if widths is None or not self._gradient or len(widths) <= _MOST_REMEASURED:
                widths = self.widths(point, widths, self.free)
            before, point = point, self.measure(self.ascend(point, widths, 1e-3))
            if point.log_density < before.log_density + 1 + 2 * self.noise:
                break
        return point

    def ascend(self, point: Point, widths: Floats, tolerance: float) -> Point:
        """One round of a climb, which ends when its steps gain less than `tolerance`."""
        point = self._scan(self.bfgs(point, widths, self.free, tolerance), widths)
        if self.stepped.any():
            point = self.bfgs(point, widths, self.free & ~self.stepped, tolerance)
        return point

    def bfgs(self, start: Point, widths: Floats, cells: Mask, tolerance: float) -> Point:
        """SciPy's L-BFGS-B on `cells`, in units of their widths, and within a stride of `start`."""
        from scipy.optimize import Bounds, minimize

        best, losses = start, [0.0]

        def loss(z: Floats) -> tuple[float, Floats]:
            nonlocal best
            x = start.x.copy()
            x[cells] += z * widths[cells]
            point = self._seen(self.target(x, gradient=self._gradient))
            best = point if point.log_density > best.log_density else best
            lost = start.log_density - point.log_density
            if lost > losses[-1] and (z.any() or lost == math.inf):
                # The line search will back away, for which it needs a finite value and no slope.
                return min(lost, losses[-1] + 10 + abs(start.log_density)), np.zeros(len(z))
            return lost, -self._slope(point, widths, cells) * widths[cells]

        def stop_if_slow(intermediate_result: Any) -> None:
            losses.append(intermediate_result.fun)
            if len(losses) > 2 and losses[-3] - losses[-1] < tolerance + self.noise:
                raise StopIteration

        if cells.any():
            reach = np.where(self._bounded, 0.7 * _LONGEST_STRIDE / widths, np.inf)[cells]
            options = {"maxiter": _STEPS_A_ROUND, "maxcor": 30, "maxls": 4 if self.noise else 15}
            minimize(
                loss,
                np.zeros(len(reach)),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(-reach, reach),
                callback=stop_if_slow,
                options=options | {"ftol": 0, "gtol": tolerance / 10},
            )
        return best

    def is_level(self, point: Point, widths: Floats) -> bool:
        """Whether there is a gradient, and it is next to nothing."""
        if not self._gradient:
            return False
        slope = self._slope(self.target(point.x, gradient=True), widths, self.free)
        return bool(np.linalg.norm(slope * widths[self.free]) < 1e-3)

    def _scan(self, point: Point, widths: Floats) -> Point:
        """Try each cell where no slope leads: off a plateau, up stairs, or past the noise."""
        space = self.target.space
        for cell in np.flatnonzero(self.free).tolist():
            here, steps = point.x[cell], list[float]()
            if self._bounded[cell]:
                sizes = [size for size in (0, 2, 4, 7, 12) if size < abs(here) - _LONGEST_STRIDE]
                steps += [math.copysign(size, here) - here for size in sizes]
            reaches = 2.0 ** np.arange(7) if self.stepped[cell] else [2, 6] if self.noise else []
            steps += [side * reach * widths[cell] for reach in reaches for side in (1, -1)]
            if self.stepped[cell] and math.isfinite(space.high[cell] - space.low[cell]):
                steps += list(_STAIR_GRID - here)
            tried = [point, *(self.nudged(point, cell, step) for step in steps)]
            point = max(tried, key=lambda one: one.log_density)
        return point

    def _slope(self, point: Point, widths: Floats, cells: Mask) -> Floats:
        space, exact = self.target.space, point.gradient is not None
        slope = np.zeros(space.size) if point.gradient is None else point.gradient.copy()
        for cell in np.flatnonzero(cells).tolist():
            step = widths[cell] * (2 if self.stepped[cell] else 0.01 + 2 * math.sqrt(self.noise))
            if self.stepped[cell] or not exact:
                up, down = (self.nudged(point, cell, side).log_density for side in (step, -step))
                slope[cell] = (up - down) / (2 * step)
            elif space.has_prior and not self._prior:
                shift = 0.01 * step * (np.arange(space.size) == cell)
                rise = space.log_prior(point.x + shift) - space.log_prior(point.x - shift)
                slope[cell] -= rise / (2 * shift[cell])
        return np.where(np.isfinite(slope), slope, 0)[cells]

    def covariance(self, mode: Point) -> Floats:
        """Of the normal that bends as the density does. Through noise, only its diagonal shows."""
        widths, cells = self.widths(mode), self.free & ~self.stepped
        precision, count = np.eye(len(widths)), cells.sum()
        if count > 1 and not self.noise and (self._gradient or count <= _MOST_DIFFERENCED):
            found = self._precision(mode, widths, cells)
            # Where it is far from what the width implies, the surface is rough.
            smooth = (np.diag(found) > 0.2) & (np.diag(found) < 5)
            smooth &= np.isfinite(found[:, smooth]).all(axis=1)
            places = np.flatnonzero(cells)[smooth]
            precision[np.ix_(places, places)] = found[np.ix_(smooth, smooth)]
        values, vectors = np.linalg.eigh(precision)
        precision = (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T
        precision += np.diag(self._bounded * (widths / _LONGEST_STRIDE) ** 2)
        return np.asarray(np.linalg.inv(precision) * np.outer(widths, widths))

    def _precision(self, mode: Point, widths: Floats, cells: Mask) -> Floats:
        """Of `cells`, each in units of its width."""
        share = 0.1
        steps = share * np.diag(widths)[cells]

        def slope(x: Floats) -> Floats:
            return self._slope(self._seen(self.target(x, gradient=True)), widths, cells)

        def bend(step: Floats) -> float:
            sides = self.at(mode.x + step).log_density + self.at(mode.x - step).log_density
            return (2 * mode.log_density - sides) / share**2

        with np.errstate(invalid="ignore"):
            if self._gradient:
                turns = np.array([slope(mode.x - step) - slope(mode.x + step) for step in steps])
                found = turns * widths[cells] / (2 * share)
                return np.asarray((found + found.T) / 2)
            found = np.diag([bend(step) for step in steps])
            for a, b in zip(*np.triu_indices(len(steps), 1), strict=True):
                both = bend(steps[a] + steps[b])
                found[a, b] = found[b, a] = (both - found[a, a] - found[b, b]) / 2
            return found


def replicated(target: Target, x: Floats, count: int) -> tuple[Point, float]:
    """The point at `x` with the mean of `count` log-likelihoods, and their standard deviation.

    A filter that dies counts as very noisy.
    """
    points = [target(x) for _ in range(1 if target.likelihood.exact else count)]
    if not (alive := [point for point in points if point.log_density > -math.inf]):
        return points[0], 3.0
    found = np.array([point.log_likelihood for point in alive])
    variance = (found.var(ddof=1) if len(alive) > 1 else 0.0) + 9 * (1 - len(alive) / len(points))
    mean = replace(alive[0], log_likelihood=float(found.mean()))
    if mean.by_group is not None:
        mean.by_group = np.array([point.by_group for point in alive]).mean(axis=0)
    return mean, round(math.sqrt(variance), 4)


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
