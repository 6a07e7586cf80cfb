"""The Riccati recursion: the twin's noise given all of the data, as a normal about one path.

The twin is taken as linear about the path, and each score as quadratic. Going backward, the later
data then amount to a quadratic in the state, from which each stage's noise has a normal
distribution given the state before it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from motes.filter import Path, Twin
from motes.protocols import Floats

_SYMMETRISE_EVERY = 8  # stages; rounding grows where the dynamics are unstable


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
    return np.count_nonzero(matrices) == np.count_nonzero(matrices.diagonal(0, 1, 2))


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


def factorise(twin: Twin, path: Path, jacobians: Floats) -> Factors:
    n, m, d, count = twin.n_random, twin.n_seen, twin.n_noise, twin.n_stages
    hessians = np.nan_to_num(twin.score_derivatives(path)[1], posinf=0, neginf=0)
    curvature = _positive_part(-hessians)
    seen: list[Floats | None] = [None] * count
    for stage, matrix in zip(twin.observed.tolist(), curvature, strict=True):
        seen[stage] = matrix
    ahead, root, cross = np.empty((count, n, n)), np.empty((count, d, d)), np.empty((count, d, n))
    later, prior = np.zeros((n, n)), np.eye(d)
    for stage in reversed(range(count)):
        ahead[stage], jacobian = later, jacobians[stage]
        if (own := seen[stage]) is not None:
            later[:m, :m] += own
        joint = jacobian.dot(later).dot(jacobian.T)
        # LAPACK reads these transposed, and so its upper factor is our lower one.
        factor, failed = lapack.dpotrf((joint[:d, :d] + prior).T, 0, 1, 1)
        if failed:
            raise NoMode
        root[stage] = inverse = lapack.dtrtri(factor, 0, 0, 1)[0].T
        explained = inverse.dot(joint[:d, d:], cross[stage])
        later = joint[d:, d:] - explained.T.dot(explained)
        if not stage % _SYMMETRISE_EVERY:
            later = (later + later.T) / 2
    if not np.isfinite(later).all():
        raise NoMode
    return Factors(flipped(cross) @ -root, root, ahead, hessians, curvature)


def volume_weights(twin: Twin, factors: Factors, jacobians: Floats) -> tuple[Floats, Floats]:
    """The derivatives of `log_volume` by the Jacobians and by the Hessians."""
    d, m, observed = twin.n_noise, twin.n_seen, twin.observed
    by_noise = jacobians[:, :d]
    closed, shaken = jacobians[:, d:] + factors.gain @ by_noise, factors.root @ by_noise
    added = flipped(shaken) @ shaken
    carried, covariances = np.empty(added.shape), np.empty(added.shape)
    covariance = np.zeros(added.shape[1:])
    for stage, move in enumerate(closed):
        covariance = move.T.dot(covariance, carried[stage]).dot(move) + added[stage]
        covariances[stage] = covariance
    # The covariance of each new state with the noise, and with the old state.
    joint = np.concatenate([carried @ factors.gain + flipped(shaken) @ factors.root, carried], 2)
    pull = -factors.ahead
    pull[observed, :m, :m] -= factors.curvature
    return pull @ joint, _through_positive_part(
        -factors.hessians, covariances[observed, :m, :m] / 2
    )
