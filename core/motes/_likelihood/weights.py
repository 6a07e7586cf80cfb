"""Weighing and resampling particles, just as `motes.backend.Weighing` states it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from motes.backend import Weighing
from motes.backend.streams import next_words, to_uniform
from motes.protocols import Floats


def new_weighing(threshold: float, stream: NDArray[np.uint64], n: int, n_times: int) -> Weighing:
    zeros = np.zeros(n), np.zeros(n_times), np.zeros(n_times)
    return Weighing(threshold, stream, *zeros, np.zeros(n_times, dtype=np.int64))


def uniform(weighing: Weighing) -> float:
    return float(to_uniform(next_words(weighing.stream[:, None]))[0])


def weigh(weighing: Weighing, report: int, density: Floats) -> bool:
    """Take in one time's densities, and say whether any particle still has weight."""
    invalid, log_weights = ~(density < math.inf), weighing.log_weights
    weighing.n_invalid[report] = invalid.sum()
    log_weights += np.where(invalid, -math.inf, density)
    if (top := log_weights.max()) == -math.inf:
        weighing.terms[report], weighing.ess[report] = -math.inf, 0
        return False
    weights = np.exp(log_weights - top)
    weighing.terms[report] = term = top + math.log(weights.mean())
    weighing.ess[report] = weights.sum() ** 2 / (weights * weights).sum()
    log_weights -= term
    return True


def systematic(log_weights: Floats, u: float, count: int) -> NDArray[np.intp]:
    weights = np.exp(log_weights - log_weights.max())
    running = np.cumsum(weights)
    chosen = np.searchsorted(running, (np.arange(count) + u) * running[-1] / count, side="right")
    return np.asarray(np.minimum(chosen, np.flatnonzero(weights)[-1]))


def resample(weighing: Weighing, report: int) -> NDArray[np.intp] | None:
    """Each slot's ancestor, or None if the weights are still even enough to keep."""
    u, n = uniform(weighing), len(weighing.log_weights)
    if weighing.threshold < 1 and weighing.ess[report] >= weighing.threshold * n:
        return None
    chosen = systematic(weighing.log_weights, u, n)
    weighing.log_weights[:] = 0
    return chosen
