"""The Kalman filter of the twin, taken as linear about its mode.

Guided particles know the later data. What was known at each time comes from here instead.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from motes.filter import Twin
from motes.protocols import Floats
from motes_filters._mode import Mode


@dataclass(frozen=True)
class Forward:
    """By observation. `twists` are the logs of the mean look-ahead, given the data so far."""

    terms: Floats
    twists: Floats
    predicted: Floats
    filtered: Floats


def _condition(
    mean: Floats, covariance: Floats, slope: Floats, curvature: Floats
) -> tuple[Floats, Floats, float]:
    """A normal times `exp(x @ (slope - curvature @ x / 2))` in its first cells; and its mass."""
    m = len(slope)
    inner, left = np.eye(m) + curvature @ covariance[:m, :m], slope - curvature @ mean[:m]
    solved = np.linalg.solve(inner, np.column_stack([left, curvature @ covariance[:m]]))
    shift = covariance[:, :m] @ solved[:, 0]
    mass = mean[:m] @ (slope + left) + left @ shift[:m] - np.linalg.slogdet(inner)[1]
    return mean + shift, covariance - covariance[:, :m] @ solved[:, 1:], float(mass / 2)


@np.errstate(all="ignore")
def forward(twin: Twin, mode: Mode, start: Floats | float) -> Forward:
    """`start` is the covariance of the first state. The twin must have the gain of `mode`."""
    path, n, d = mode.path, twin.n_random, twin.n_noise
    jacobians, slopes = twin.jacobians(path), np.nan_to_num(twin.score_derivatives(path)[0])
    terms, twists = path.scores[twin.observed], np.zeros(len(twin.observed))
    predicted, filtered = (path.states[twin.observed] for _ in range(2))
    mean, covariance, first = np.zeros(n), start + np.zeros((n, n)), 0
    ahead = np.nan_to_num(twin.slopes(path)[1])
    for row, last in enumerate(twin.observed.tolist()):
        for jacobian, noise in zip(jacobians[first : last + 1], path.noise[first:], strict=False):
            mean = mean @ jacobian[d:] - noise @ jacobian[:d]
            covariance = jacobian[d:].T @ covariance @ jacobian[d:] + jacobian[:d].T @ jacobian[:d]
        predicted[row, :n] += mean
        mean, covariance, mass = _condition(
            mean, covariance, slopes[row], mode.factors.curvature[row]
        )
        filtered[row, :n] += mean
        terms[row], first = terms[row] + mass, last + 1
        covariance = (covariance + covariance.T) / 2
        twists[row] = _condition(mean, covariance, ahead[last], mode.factors.ahead[last])[2]
    return Forward(terms, twists, predicted, filtered)
