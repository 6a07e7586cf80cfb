"""A confidence interval from points on a profile of the log-likelihood.

For noisy points this is the Monte Carlo adjusted profile, MCAP (Ionides, Bretó, Park, Smith and
King, 2017): smooth the points, and widen the cut by the error that their noise puts in the peak.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from motes.protocols import Floats

_SPAN = 0.75
_GRID = 501


@dataclass(frozen=True)
class Smooth:
    """A curve along a grid, and how far below its top an interval ends."""

    grid: Floats
    heights: Floats
    drop: float
    noise: float = 0.0  # the Monte Carlo variance of the peak, over its statistical variance

    @property
    def peak(self) -> float:
        return float(self.grid[self.heights.argmax()])

    @property
    def interval(self) -> tuple[float, float]:
        """The outermost crossings of the cut. An end that the grid does not reach is infinite."""
        above = self.heights - self.heights.max() + self.drop
        first, last = np.flatnonzero(above >= 0)[[0, -1]]

        def crossing(inside: int, outside: int) -> float:
            if not 0 <= outside < len(above):
                return math.copysign(math.inf, outside)
            return float(np.interp(0, above[[outside, inside]], self.grid[[outside, inside]]))

        return crossing(first, first - 1), crossing(last, last + 1)


def exact_drop(level: float) -> float:
    """Half the quantile of the chi-squared distribution with one degree of freedom."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def interpolated(values: Floats, heights: Floats, level: float) -> Smooth:
    """For exact points. The signed root of the fall is nearly straight, so that is interpolated."""
    from scipy.interpolate import PchipInterpolator

    values, first = np.unique(values, return_index=True)
    heights = heights[first]
    top = heights.argmax()
    roots = np.sign(values - values[top]) * np.sqrt(heights[top] - heights)
    grid = np.union1d(_grid(values), values)
    curve = heights[top] - PchipInterpolator(values, roots)(grid) ** 2
    return Smooth(grid, curve, exact_drop(level))


def adjusted(values: Floats, heights: Floats, level: float) -> Smooth:
    """For noisy points."""
    grid = _grid(values)
    curve = np.array([_local_quadratic(values, heights, at)[0][0] for at in grid])
    (_, _, bend), covariance = _local_quadratic(values, heights, grid[curve.argmax()])
    # An error e in the slope moves the peak by e / (2 a), where a = -bend, and the statistical
    # variance of the peak is 1 / (2 a). A curve too flat to show its bend is given the least
    # bend that its noise could hide.
    noise = covariance[1, 1] / (2 * max(-bend, math.sqrt(covariance[2, 2]), 1e-300))
    return Smooth(grid, curve, exact_drop(level) * (1 + noise), float(noise))


def _grid(values: Floats) -> Floats:
    """Fine everywhere, and finest where the points are closest."""
    ranks = np.linspace(0, len(values) - 1, _GRID)
    return np.interp(ranks, np.arange(len(values)), np.sort(values))


def _local_quadratic(values: Floats, heights: Floats, at: float) -> tuple[Floats, Floats]:
    """Coefficients about `at`, by tricube-weighted least squares, and their covariance."""
    distances = np.abs(values - at)
    count = min(len(values), max(6, math.ceil(_SPAN * len(values))))
    radius = np.sort(distances)[count - 1] * (1 + 1 / count)
    weights = np.clip(1 - (distances / radius) ** 3, 0, None) ** 3
    design = np.vander((values - at) / radius, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    coefficients = solver @ (heights - heights.max())
    # The weights say what is near, not what is precise: every point is taken to be as noisy.
    leftover = np.eye(len(values)) - design @ solver
    freedom = weights @ np.square(leftover).sum(axis=1)
    variance = weights @ np.square(leftover @ (heights - heights.max())) / max(freedom, 1e-9)
    coefficients[0] += heights.max()
    return coefficients, variance * solver @ solver.T
