"""The shape of a log density near its peak, measured through a filter's noise if there is any."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from motes.protocols import Floats

_TRIES = 20
_ROUNDS = 5
_MOST_GROWTH = 3.0  # of a standard deviation in one round


def peak_width(
    change: Callable[[float], float], step: float, *, noise: float = 0.0, longest: float = math.inf
) -> float:
    """The standard deviation of a normal that bends as a log density does along one line.

    It seeks a step whose bend stands clear of the noise, and is yet short enough to be local.

    Args:
        change: The rise in log density at a signed distance; -inf where the model fails.
        step: The distance to try first.
        noise: The standard deviation of the log density.
        longest: The furthest distance to try.

    Returns:
        The width, which is infinite if no step showed a bend.
    """
    clear = 0.3 + 3 * noise
    short, long = 0.0, math.inf
    for _ in range(_TRIES):
        step = min(step, longest)
        up, down = change(step), change(-step)
        bend = abs((up + down) / 2 if min(up, down) > -math.inf else max(up, down))
        if clear <= bend <= 10 * clear:
            return step / math.sqrt(2 * bend)
        short, long = (step, long) if bend < clear else (short, step)
        if long < 1.5 * short or short == longest:
            break
        step *= min(max(math.sqrt(2.5 * clear / max(bend, 1e-12)), 0.05), 10)
        step = step if short < step < long else math.sqrt(short * long)
    return long / math.sqrt(5 * clear)


def peak_shape(
    changes: Callable[[Floats], Floats],
    root: Floats,
    rng: np.random.Generator,
    *,
    noise: float = 0.0,
    widest: Floats | float = math.inf,
) -> Floats:
    """The normal that bends as a log density does in every direction, ridges included.

    Noise rules out finite differences. So a quadratic is fitted by least squares to points as far
    apart as the peak is wide, in rounds that each start from the shape last found.

    Args:
        changes: The rise in log density at each row of offsets; -inf where the model fails.
        root: A first guess at the result, such as a diagonal of widths.
        rng: For the points.
        noise: The standard deviation of the log density.
        widest: The largest standard deviation that each cell may be given.

    Returns:
        The matrix by which rows of standard normals are multiplied to give offsets.
    """
    size = len(root)
    rows, columns = np.triu_indices(size)
    for _ in range(_ROUNDS):
        z = rng.standard_normal((max(30, 3 * len(rows)), size)) * math.sqrt(1 + noise)
        # Odd powers cancel in the mean of the two sides.
        fall = -(changes(z @ root) + changes(-z @ root)) / 2
        z, fall = z[np.isfinite(fall)], fall[np.isfinite(fall)]
        if len(fall) <= len(rows) + 1:
            root = root / 2
            continue
        # Points far down the slope are where a quadratic holds least.
        weights = 1 / (1 + np.abs(fall) / (size + 4))
        design = np.column_stack([z[:, rows] * z[:, columns], np.ones(len(z))])
        upper = np.zeros((size, size))
        upper[rows, columns] = np.linalg.lstsq(design * weights[:, None], fall * weights)[0][:-1]
        curvatures, directions = np.linalg.eigh(upper + upper.T)
        stretch = np.maximum(curvatures, _MOST_GROWTH**-2) ** -0.5
        # The symmetric root does not depend on which of the equivalent eigenvectors were found.
        root = (directions * stretch) @ directions.T @ root
        root = root / np.maximum(1, np.linalg.norm(root, axis=0) / widest)
        if np.abs(np.log(stretch)).max() < 0.25:
            break
    return root
