"""Arithmetic on weighted particles."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from motes.filter import systematic
from motes.protocols import Floats


def log_mean_exp(values: Floats) -> float:
    top = float(values.max())
    return top + math.log(np.exp(values - top).mean()) if math.isfinite(top) else top


def pool(values: Floats) -> tuple[float, float]:
    """From the logs of unbiased estimates, the log of their mean and its jackknife error."""
    count = len(values)
    if count < 2:
        return log_mean_exp(values), math.nan
    without_one = np.array([log_mean_exp(np.delete(values, k)) for k in range(count)])
    error = math.sqrt(count - 1) * without_one.std() if np.isfinite(without_one).all() else math.inf
    return log_mean_exp(values), float(error)


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to 1 along the last axis."""
    weights: Floats = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def effective_size(log_weights: Floats) -> float:
    if log_weights.max() == -math.inf:
        return 0.0
    return float(1 / np.square(normalised(log_weights)).sum())


def resample(log_weights: Floats, rng: np.random.Generator) -> NDArray[np.intp]:
    """The parent of each new particle."""
    return systematic(log_weights, rng.random())


def mean_and_root(x: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean of the rows of `x`, and a Cholesky factor of their covariance."""
    weights = normalised(log_weights)
    mean = weights @ x
    # In units of each cell's spread, one small ridge suits cells of any size.
    spread = np.sqrt(weights @ np.square(x - mean)) + 1e-12 * np.abs(mean) + 1e-150
    scaled = (x - mean) / spread
    correlation = (weights * scaled.T) @ scaled + 1e-9 * np.eye(len(mean))
    return mean, spread[:, None] * np.linalg.cholesky(correlation)
