"""The paths of a filter's particles, in memory that follows those which still have descendants."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from motes.protocols import Floats

Indices = NDArray[np.intp]


class Ancestry:
    """Paths merge within about `n log n` nodes (Jacob, Murray and Rubenthaler, 2015)."""

    def __init__(self, n_particles: int) -> None:
        self._values: list[Floats] = []  # for each time, by (node, cell)
        self._parents: list[Indices] = []
        self._tips = np.arange(n_particles)
        self.n_nodes = 0
        self._budget = 4 * n_particles

    def add(self, values: Floats) -> None:
        if self.n_nodes > self._budget:
            self._prune()
        self._values.append(values)
        self._parents.append(self._tips)
        self._tips = np.arange(len(values))
        self.n_nodes += len(values)

    def reorder(self, index: Indices) -> None:
        self._tips = self._tips[index]

    def _prune(self) -> None:
        alive, self._tips = _renumber(self._tips)
        for time in reversed(range(len(self._values))):
            self._values[time] = self._values[time].take(alive, axis=0)
            alive, self._parents[time] = _renumber(self._parents[time][alive])
        self.n_nodes = sum(map(len, self._values))
        self._budget = 2 * self.n_nodes + 4 * len(self._tips)

    def paths(self, particles: Indices) -> Floats:
        """By (particle, time, cell)."""
        nodes, path = self._tips[particles], []
        for values, parents in zip(self._values[::-1], self._parents[::-1], strict=True):
            path.append(values[nodes])
            nodes = parents[nodes]
        return np.stack(path[::-1], axis=1)

    def means(self, weights: Floats) -> Floats:
        """Over the paths of particles with these weights, by (time, cell)."""
        nodes, means = self._tips, []
        for values, parents in zip(self._values[::-1], self._parents[::-1], strict=True):
            weights = np.asarray(np.bincount(nodes, weights, len(values)), dtype=float)
            means.append(weighted_mean(values, weights))
            nodes = parents
        return np.stack(means[::-1])


def _renumber(nodes: Indices) -> tuple[Indices, Indices]:
    """The distinct nodes, and the place of each given node among them."""
    present = np.bincount(nodes) > 0
    return present.nonzero()[0], present.cumsum()[nodes] - 1


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """A particle of no weight counts for nothing, even if its state is NaN."""
    total = np.einsum("p,pc->c", weights, values)
    if not np.isfinite(total).all():
        alive = weights > 0
        total = np.einsum("p,pc->c", weights[alive], values[alive])
    return np.asarray(total / weights.sum())
