"""The Riccati recursion: the twin's noise given all of the data, as a normal about one path.

The twin is taken as linear about the path, and each score as quadratic. Going backward, the later
data then amount to a quadratic in the state, from which each stage's noise has a normal
distribution given the state before it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from motes.filter import Path, Twin
from motes.protocols import Floats
from motes_filters._scan import inverse_root, scan


class NoMode(Exception):
    """The twin has no path that can be expanded about."""


@dataclass(frozen=True)
class Factors:
    """Given the data, a stage's noise is its mean plus `state @ gain + normals @ root`."""

    gain: Floats
    root: Floats
    ahead: Floats  # the curvature of the later data's log-likelihood, after each stage
    hessians: Floats  # of the scores, as they are
    curvature: Floats  # their negatives, with no negative eigenvalue

    @property
    def log_volume(self) -> float:
        """Less half the log determinant of the precision of all the noise."""
        return float(np.log(self.root.diagonal(0, 1, 2)).sum())


def flipped(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def _is_diagonal(matrices: Floats) -> bool:
    return bool(np.count_nonzero(matrices) == np.count_nonzero(matrices.diagonal(0, 1, 2)))


def _positive_part(matrices: Floats) -> Floats:
    if _is_diagonal(matrices):
        return np.maximum(matrices, 0)
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, 0)[:, None]) @ flipped(vectors))


def _through_positive_part(matrices: Floats, weights: Floats) -> Floats:
    """Weights on the positive part of each matrix, as weights on the matrix (Daleckii-Krein)."""
    if _is_diagonal(matrices):
        kept = matrices.diagonal(0, 1, 2) >= 0
        return np.asarray(weights * (kept[:, None] & kept[:, :, None]))
    values, vectors = np.linalg.eigh(matrices)
    kept, size = np.maximum(values, 0), np.abs(values) + 1e-300
    slopes = (kept[:, None] + kept[:, :, None]) / (size[:, None] + size[:, :, None])
    return np.asarray(
        vectors @ (slopes * (flipped(vectors) @ weights @ vectors)) @ flipped(vectors)
    )


def _look_back(later: Any, jacobian: Any, seen: Any) -> tuple[Any, ...]:
    d, total = jacobian.shape[0] - jacobian.shape[1], later + seen
    weighted, by_noise, by_state = jacobian @ total, jacobian[:d, :], jacobian[d:, :]
    root = inverse_root(weighted[:d, :] @ by_noise.T)
    explained = root @ (weighted[:d, :] @ by_state.T)
    earlier = weighted[d:, :] @ by_state.T - explained.T @ explained
    return (earlier + earlier.T) * 0.5, explained.T @ root * -1, root, later


def _smooth(covariance: Any, jacobian: Any, gain: Any, root: Any, pull: Any) -> tuple[Any, ...]:
    d = root.shape[0]
    closed, shaken = jacobian[d:, :] + gain @ jacobian[:d, :], root @ jacobian[:d, :]
    # The covariances of the new state with the old, with the noise, and with itself.
    with_state = closed.T @ covariance
    with_noise = with_state @ gain + shaken.T @ root
    new = with_state @ closed + shaken.T @ shaken
    return new, pull @ with_noise, pull @ with_state, new


def _by_stage(twin: Twin, curvature: Floats) -> Floats:
    every = np.zeros((twin.n_stages, twin.n_random, twin.n_random))
    every[twin.observed, : twin.n_seen, : twin.n_seen] = curvature
    return every


def factorise(twin: Twin, path: Path) -> Factors:
    hessians = twin.score_derivatives(path)[1]
    hessians[~np.isfinite(hessians)] = 0
    curvature = _positive_part(-hessians)
    inputs = twin.jacobians(path), _by_stage(twin, curvature)
    gain, root, ahead = scan(_look_back, twin.backend, twin.n_random, *inputs, backward=True)
    if not np.isfinite(gain[0].sum() + root[0].sum()):  # a failure spreads to the first stage
        raise NoMode
    return Factors(gain, root, ahead, hessians, curvature)


def volume_weights(twin: Twin, path: Path, factors: Factors) -> tuple[Floats, Floats]:
    """The derivatives of `log_volume` by the Jacobians and by the Hessians."""
    pull, m = -factors.ahead - _by_stage(twin, factors.curvature), twin.n_seen
    inputs = twin.jacobians(path), factors.gain, factors.root, pull
    *by_jacobian, covariances = scan(_smooth, twin.backend, twin.n_random, *inputs)
    seen = covariances[twin.observed, :m, :m] / 2
    return np.concatenate(by_jacobian, axis=2), _through_positive_part(-factors.hessians, seen)
