"""Plausible parameters around a maximum of the likelihood.

The log-likelihood is approximated by a quadratic on the unbounded scale. A filter's noise rules out
finite differences, so the quadratic is fitted by least squares to points as far apart as the
uncertainty itself, in rounds that each start from the shape last found. Draws come from the normal
distribution of that curvature, and are thinned where the likelihood falls faster than it does.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np

from motes.errors import FitError, MotesWarning
from motes.method import Space
from motes.protocols import Floats

Heights = Callable[[Floats], Floats]  # the log-likelihood at each row; -inf where the model fails

_REPLICATES = 8
_SEARCHES = 16
_ROUNDS = 5
_BATCHES = 20
_WIDEST = 2.0  # a standard deviation on the log or logit scale
_MOST_GROWTH = 3.0  # of a standard deviation in one round
_SLACK = 1.0  # how far below the quadratic a draw may be before it risks rejection


def plausible(
    heights: Heights, space: Space, centre: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """`count` positions around `centre`."""
    at_centre = heights(np.tile(centre, (_REPLICATES, 1)))
    at_centre = at_centre[np.isfinite(at_centre)]
    if len(at_centre) < 2:
        raise _unmeasurable("the data are impossible at the estimate in most runs of the filter")
    top, noise = float(at_centre.mean()), float(at_centre.std(ddof=1))

    def drops(offsets: Floats) -> Floats:
        """The mean fall at `centre` plus and minus each offset, in which odd powers cancel."""
        both = heights(centre + np.concatenate([offsets, -offsets]))
        return np.asarray(top - both.reshape(2, -1).mean(axis=0))

    widest = np.where(np.isfinite(space.low) | np.isfinite(space.high), _WIDEST, np.inf)
    widths = _widths(drops, centre, widest, 2 + 2 * noise)
    if flat := [label for label, width in zip(space.labels, widths, strict=True) if not width]:
        warnings.warn(
            f"The data say next to nothing about {', '.join(flat)} near the estimate, so the "
            "forecast holds that fixed. A prior and a Bayesian method would let it vary.",
            MotesWarning,
            stacklevel=4,
        )
    if not widths.any():
        return np.tile(centre, (count, 1))
    root = _shape(drops, np.diag(widths)[widths > 0], widest, noise, rng)

    kept = np.empty((0, len(centre)))
    for _ in range(_BATCHES):
        z = rng.standard_normal((math.ceil(1.2 * (count - len(kept))) + 4, len(root)))
        excess = heights(centre + z @ root) - top + (z**2).sum(axis=1) / 2
        accepted = excess + _SLACK + 2 * noise > -rng.exponential(size=len(z))
        kept = np.concatenate([kept, centre + z[accepted] @ root])
        if len(kept) >= count:
            return kept[:count]
    if len(kept) < max(2, count / 4):
        raise _unmeasurable("the likelihood is far from normal around the estimate")
    return np.resize(kept, (count, len(centre)))


def _widths(drops: Heights, centre: Floats, widest: Floats, aim: float) -> Floats:
    """The standard deviation of each cell with the others held still, or 0 where it is flat."""
    steps = np.where(np.isfinite(widest) | (centre == 0), 0.1, 0.1 * np.abs(centre))
    widths = np.zeros(len(centre))
    searching = np.arange(len(centre))
    for _ in range(_SEARCHES):
        fall, step = np.maximum(drops(np.diag(steps)[searching]), 1e-9), steps[searching]
        felt = fall > aim / 3
        widths[searching[felt]] = (step / np.sqrt(2 * np.minimum(fall, 3 * aim)))[felt]
        steps[searching] = step * np.clip(np.sqrt(aim / fall), 0.2, 4)
        settled = np.where(felt, fall < 3 * aim, step > 3 * widest[searching])
        if not len(searching := searching[~settled]):
            break
    return np.minimum(widths, widest)


def _shape(
    drops: Heights, root: Floats, widest: Floats, noise: float, rng: np.random.Generator
) -> Floats:
    """A matrix that turns rows of standard normals into offsets, starting from the guess `root`."""
    size = len(root)
    rows, columns = np.triu_indices(size)
    for _ in range(_ROUNDS):
        z = rng.standard_normal((max(30, 3 * len(rows)), size)) * math.sqrt(1 + noise)
        fall = drops(z @ root)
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


def _unmeasurable(reason: str) -> FitError:
    return FitError(
        f"The uncertainty of the parameters could not be measured: {reason}.",
        hint="Raise n_particles, use a Bayesian method, or pass parameter_uncertainty=False.",
    )
