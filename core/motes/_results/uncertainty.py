"""Plausible parameters around a maximum of the likelihood.

Draws come from the normal distribution that bends as the log-likelihood does on the unbounded
scale, and are thinned where the likelihood falls faster than that.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from motes._warning import warn_user
from motes.errors import FitError
from motes.method import Space, peak_shape, peak_width
from motes.protocols import Floats

AtEachRow = Callable[[Floats], Floats]  # a log-likelihood; -inf where the model fails

_REPLICATES = 8
_BATCHES = 20
_WIDEST = 2.0  # a standard deviation on the log or logit scale
_SLACK = 1.0  # how far below the quadratic a draw may be before it risks rejection


def plausible(
    log_likelihoods: AtEachRow, space: Space, centre: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """`count` positions around `centre`."""
    at_centre = log_likelihoods(np.tile(centre, (_REPLICATES, 1)))
    at_centre = at_centre[np.isfinite(at_centre)]
    if len(at_centre) < 2:
        raise _unmeasurable("the data are impossible at the estimate in most runs of the filter")
    top, noise = float(at_centre.mean()), float(at_centre.std(ddof=1))

    widest = np.where(np.isfinite(space.low) | np.isfinite(space.high), _WIDEST, np.inf)

    def width(cell: int) -> float:
        own = np.eye(len(centre))[[cell]]
        size = 1.0 if widest[cell] < math.inf else abs(centre[cell]) or 1.0
        found = peak_width(
            lambda step: log_likelihoods(centre + step * own)[0] - top,
            0.1 * size,
            noise=noise,
            longest=min(3 * widest[cell], 1e9 * size),
        )
        return min(found, widest[cell]) if found < math.inf else 0.0

    widths = np.array([width(cell) for cell in range(len(centre))])
    if flat := [label for label, width in zip(space.labels, widths, strict=True) if not width]:
        warn_user(
            f"The data say next to nothing about {', '.join(flat)} near the estimate, so the "
            "forecast holds that fixed. A prior and a Bayesian method would let it vary."
        )
    if not widths.any():
        return np.tile(centre, (count, 1))
    root = peak_shape(
        lambda offsets: log_likelihoods(centre + offsets) - top,
        np.diag(widths)[widths > 0],
        rng,
        noise=noise,
        widest=widest,
    )

    kept = np.empty((0, len(centre)))
    for _ in range(_BATCHES):
        z = rng.standard_normal((math.ceil(1.2 * (count - len(kept))) + 4, len(root)))
        excess = log_likelihoods(centre + z @ root) - top + (z**2).sum(axis=1) / 2
        accepted = excess + _SLACK + 2 * noise > -rng.exponential(size=len(z))
        kept = np.concatenate([kept, centre + z[accepted] @ root])
        if len(kept) >= count:
            return kept[:count]
    if len(kept) < max(2, count / 4):
        raise _unmeasurable("the likelihood is far from normal around the estimate")
    return np.resize(kept, (count, len(centre)))


def _unmeasurable(reason: str) -> FitError:
    return FitError(
        f"The uncertainty of the parameters could not be measured: {reason}.",
        hint="Raise n_particles, use a Bayesian method, or pass parameter_uncertainty=False.",
    )
