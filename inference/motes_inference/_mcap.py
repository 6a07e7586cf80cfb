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

_GRID = 501


@dataclass(frozen=True)
class Smooth:
    """A curve along a grid, and how far below its top an interval ends."""

    grid: Floats
    log_likelihoods: Floats
    drop: float
    noise: float = 0.0  # the Monte Carlo variance of the peak, over its statistical variance

    @property
    def peak(self) -> float:
        return float(self.grid[self.log_likelihoods.argmax()])

    @property
    def interval(self) -> tuple[float, float]:
        """The outermost crossings of the cut. An end that the grid does not reach is infinite."""
        above = self.log_likelihoods - self.log_likelihoods.max() + self.drop
        first, last = np.flatnonzero(above >= 0)[[0, -1]]

        def crossing(inside: int, outside: int) -> float:
            if not 0 <= outside < len(above):
                return math.copysign(math.inf, outside)
            return float(np.interp(0, above[[outside, inside]], self.grid[[outside, inside]]))

        return crossing(first, first - 1), crossing(last, last + 1)


def exact_drop(level: float) -> float:
    """Half the quantile of the chi-squared distribution with one degree of freedom."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def interpolated(values: Floats, log_likelihoods: Floats, level: float) -> Smooth:
    """For exact points. The signed root of the fall is nearly straight, so that is interpolated."""
    from scipy.interpolate import PchipInterpolator

    values, first = np.unique(values, return_index=True)
    log_likelihoods = log_likelihoods[first]
    top = log_likelihoods.argmax()
    roots = np.sign(values - values[top]) * np.sqrt(log_likelihoods[top] - log_likelihoods)
    grid = np.union1d(_grid(values), values)
    curve = log_likelihoods[top] - PchipInterpolator(values, roots)(grid) ** 2
    return Smooth(grid, curve, exact_drop(level))


def adjusted(values: Floats, log_likelihoods: Floats, level: float) -> Smooth:
    """For noisy points."""
    grid, top = _grid(values), log_likelihoods.max()
    fits = _local_quadratics(values, grid)
    curve = top + fits[:, 0] @ (log_likelihoods - top)
    peak = int(np.clip(curve.argmax(), 1, len(grid) - 2))

    leftover = np.eye(len(values)) - _local_quadratics(values, values)[:, 0]
    nearness = _nearness(values, grid[[peak]])[0]
    variance = nearness @ np.square(leftover @ (log_likelihoods - top))
    variance /= nearness @ np.square(leftover).sum(axis=1) + 1e-12

    # With a bend of -a, an error e in the curve's slope moves the peak by e / (2 a), and the
    # statistical variance of the peak is 1 / (2 a). A curve too flat to show its bend is given
    # the least bend that its noise could hide.
    slope = (fits[peak + 1, 0] - fits[peak - 1, 0]) / (grid[peak + 1] - grid[peak - 1])
    bend = fits[peak, 2]
    a = max(-bend @ (log_likelihoods - top), math.sqrt(variance * (bend @ bend)), 1e-300)
    noise = float(variance * (slope @ slope) / (2 * a))
    return Smooth(grid, curve, exact_drop(level) * (1 + noise), noise)


def _grid(values: Floats) -> Floats:
    """Fine everywhere, and finest where the points are closest."""
    values = np.unique(values)
    return np.interp(np.linspace(0, len(values) - 1, _GRID), np.arange(len(values)), values)


def _nearness(values: Floats, places: Floats) -> Floats:
    """Tricube weights by (place, point), over about three quarters of the points."""
    distances = np.abs(values - places[:, None])
    # Unlike the distance to a k-th neighbour, the mean has no kinks to jolt the peak.
    radii = np.maximum(1.5 * distances.mean(axis=1), 1.2 * np.sort(distances)[:, 4])
    return np.asarray(np.clip(1 - (distances / radii[:, None]) ** 3, 0, None) ** 3)


def _local_quadratics(values: Floats, places: Floats) -> Floats:
    """By (place, power, point): what each point adds to a quadratic fitted about each place."""
    unit, powers = np.ptp(values), np.arange(3)[:, None]
    roots = np.sqrt(_nearness(values, places))[:, None]
    designs = ((values - places[:, None, None]) / unit) ** powers * roots
    return np.asarray(np.linalg.pinv(designs).swapaxes(1, 2) * roots / unit**powers)
