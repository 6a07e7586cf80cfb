"""The particle filter's loop, just as `motes.backend.Weighing` states it for native code."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from motes.protocols import Floats

Indices = NDArray[np.intp]


@dataclass
class Trace:
    """What a filter found. `terms`, `ess` and `n_invalid` are by row of the data.

    `means` may hold "predicted", "filtered" and "smoothed", each by name and then by row.
    """

    log_weights: Floats
    terms: Floats
    ess: Floats
    n_invalid: NDArray[np.int64]
    means: dict[str, dict[str, Floats]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @staticmethod
    def empty(n_rows: int, *shape: int) -> Trace:
        """For `shape` particles of equal weight. Leading axes are filters that run side by side."""
        each = (n_rows, *shape[:-1])
        return Trace(np.zeros(shape), np.zeros(each), np.zeros(each), np.zeros(each, np.int64))


class Particles(ABC):
    """The steps of a particle filter. At each row of the data, they are taken in this order."""

    @abstractmethod
    def propose(self, row: int) -> None:
        """Move the particles on to the time of this row."""

    @abstractmethod
    def weigh(self, row: int) -> Floats:
        """What to add to each log weight: the data's density, and any correction for `propose`."""

    def look_ahead(self, row: int) -> Floats | None:
        """A finite guess at each particle's log-likelihood of later rows, to resample by."""
        return None

    @abstractmethod
    def uniform(self) -> float | Floats:
        """A random number between 0 and 1, or one for each filter."""

    def resample(self, log_weights: Floats, u: float | Floats) -> Indices:
        """The ancestor of each new particle."""
        return systematic(log_weights, u)

    @abstractmethod
    def reorder(self, ancestors: Indices) -> None:
        """Put a copy of its ancestor in each particle's place."""


def run_filter(particles: Particles, trace: Trace, resample_below: float = 1.0) -> None:
    """Fill `trace`, stopping at any row that no particle can explain, whose term is -inf."""
    log_weights, n = trace.log_weights, trace.log_weights.shape[-1]
    for row in range(len(trace.terms)):
        particles.propose(row)
        density = particles.weigh(row)
        invalid = ~(density < math.inf)
        trace.n_invalid[row] = invalid.sum(axis=-1)
        log_weights += np.where(invalid, -math.inf, density)
        lost = log_weights.max(axis=-1) == -math.inf
        if lost.all():
            trace.terms[row] = -math.inf
            return
        log_weights[lost] = 0
        term, ess = _mean_and_ess(log_weights)
        trace.terms[row], trace.ess[row] = np.where(lost, -math.inf, term), ess
        log_weights -= term[..., None]
        ahead, u = particles.look_ahead(row), particles.uniform()
        if ahead is not None:
            term, ess = _mean_and_ess(log_weights + ahead)
        if resample_below >= 1 or (ess < resample_below * n).any():
            ancestors = particles.resample(log_weights + (0 if ahead is None else ahead), u)
            particles.reorder(ancestors)
            log_weights[:] = 0 if ahead is None else term - ahead[ancestors]


def _mean_and_ess(log_weights: Floats) -> tuple[Floats, Floats]:
    top = log_weights.max(axis=-1)
    weights = np.exp(log_weights - top[..., None])
    total = weights.sum(axis=-1)
    return top + np.log(total / weights.shape[-1]), total**2 / (weights * weights).sum(axis=-1)


def systematic(log_weights: Floats, u: float | Floats, count: int | None = None) -> Indices:
    """Systematic resampling along the last axis, as indices into the flattened weights."""
    running = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    count = count or running.shape[-1]
    reached = np.ceil(running / running[..., -1:] * count - np.asarray(u)[..., None])
    children = np.where(running == running[..., -1:], count, reached).astype(np.intp)
    children[..., 1:] -= children[..., :-1].copy()
    return np.repeat(np.arange(running.size), children.ravel())
