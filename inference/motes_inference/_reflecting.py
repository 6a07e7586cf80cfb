"""A random walk with the user's own covariance, on the parameters' natural scale."""

from __future__ import annotations

from typing import Any

import numpy as np

from motes.errors import ParameterError
from motes.method import Space, State, Target
from motes.protocols import Floats
from motes_inference._adaptive import accept

_MOST_BOUNCES = 1000


def proposal_factor(space: Space, covariance: Any) -> Floats:
    """From a matrix, a variance for each cell, or variances by name."""
    order = f"The cells, in order, are: {', '.join(space.labels[:20])}."
    try:
        if isinstance(covariance, dict) and set(covariance) == set(space.slices):
            variances = np.empty(space.size)
            for name, cells in space.slices.items():
                variances[cells] = np.ravel(covariance[name])
            covariance = variances
        matrix = np.array(covariance, dtype=float)
        if matrix.ndim < 2:
            matrix = np.diag(np.broadcast_to(matrix, space.size))
        square = matrix.shape == (space.size, space.size) and np.isfinite(matrix).all()
        if square and np.allclose(matrix, matrix.T, atol=0):
            return np.asarray(np.linalg.cholesky(matrix), dtype=float)
    except (TypeError, ValueError):
        pass
    raise ParameterError(
        f"covariance must be a symmetric, positive definite {space.size} x {space.size} matrix, "
        "or a variance above 0 for each fitted parameter.",
        hint=order,
    )


def walk_step(target: Target, state: State, factor: Floats, *, reflect: bool) -> float:
    """Move `state`, and give the chance of acceptance."""
    space, point = target.space, state.point
    place = space.natural(point.x)
    stride = factor @ target.rng.standard_normal(space.size)
    x = space.unbounded(_bounce(space, place, stride, factor) if reflect else place + stride)
    if not np.isfinite(x).all():
        return 0.0
    found = target(x)
    stretch = space.log_jacobian(x) - space.log_jacobian(point.x)
    chance, accepted = accept(target.rng, found.log_density - point.log_density - stretch)
    if accepted:
        state.point = found
    return chance


def _bounce(space: Space, place: Floats, stride: Floats, factor: Floats) -> Floats:
    """Where a billiard ball ends, in the geometry that makes the proposal round.

    Folding each cell back on its own is not symmetric once the cells are correlated.
    """
    for _ in range(_MOST_BOUNCES):
        wall = np.where(stride > 0, space.high, space.low)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(stride != 0, (wall - place) / stride, np.inf)
        cell = int(reach.argmin())
        if reach[cell] >= 1:
            return place + stride
        place, stride = place + reach[cell] * stride, (1 - reach[cell]) * stride
        normal = factor @ factor[cell]
        stride -= 2 * stride[cell] / normal[cell] * normal
    return np.full(space.size, np.nan)
