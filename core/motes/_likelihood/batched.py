"""Many bootstrap filters side by side in one system, to sample a path from each.

A filter that keeps its paths comes back to Python at every observation. For a small model that
costs far more than the particles do, and this way the cost is shared among the draws.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from motes._likelihood.ancestry import Ancestry, Indices
from motes._likelihood.likelihood import Likelihood
from motes.filter import Particles, Trace, run_filter
from motes.protocols import Floats, PerParticle


def stacked(draws: Sequence[Mapping[str, Any]], repeats: int = 1) -> dict[str, Any]:
    """One dict, in which a value that differs between the draws is per particle."""
    pars = {}
    for name, first in draws[0].items():
        values = [draw[name] for draw in draws]
        same = all(value is first or np.array_equal(value, first) for value in values)
        pars[name] = first if same else PerParticle(np.repeat(values, repeats, axis=0))
    return pars


class _Batch(Particles):
    def __init__(
        self,
        likelihood: Likelihood,
        draws: Sequence[Mapping[str, Any]],
        keep: Sequence[str],
        rng: np.random.Generator,
    ) -> None:
        self.shape = len(draws), (size := likelihood.n_particles)
        self._system = likelihood.system(stacked(draws, size), n_particles=size * len(draws))
        self._times, self._observations = likelihood.times, likelihood.observations()
        whole = set(keep) >= set(likelihood.model.states)
        self._pasts = [name for name in self._system.get_state() if whole and name[:5] == "_past"]
        self._keep, self._rng, self.ancestry = keep, rng, Ancestry(size * len(draws))

    def propose(self, row: int) -> None:
        recorded = self._system.record([self._times[row]], self._keep)
        self.values = {name: path[:, 0] for name, path in recorded.items()}
        self.values |= {name: self._system.get_state()[name] for name in self._pasts}
        self.ancestry.add(np.hstack([v.reshape(len(v), -1) for v in self.values.values()]))

    def weigh(self, row: int) -> Floats:
        return self._system.log_density(self._observations[row]).reshape(self.shape)

    def uniform(self) -> Floats:
        return 1 - self._rng.random(self.shape[0])

    def reorder(self, ancestors: Indices) -> None:
        self._system.reorder(ancestors)
        self.ancestry.reorder(ancestors)


def sample_paths(
    likelihood: Likelihood,
    draws: Sequence[Mapping[str, Any]],
    counts: Sequence[int],
    keep: Sequence[str],
    rng: np.random.Generator,
) -> list[dict[str, Floats] | None]:
    """For each draw, `count` paths by (path, time, *axes), or None if its filter lost the data.

    Where all of the states are kept, so are the pasts of discrete delays.
    """
    batch, size = _Batch(likelihood, draws, keep, rng), likelihood.n_particles
    run_filter(batch, trace := Trace.empty(len(likelihood.times), *batch.shape))
    firsts = size * np.repeat(range(len(draws)), counts)
    cells = batch.ancestry.paths(firsts + rng.integers(size, size=len(firsts)))
    edges = np.cumsum([value[0].size for value in batch.values.values()])[:-1]
    return [
        None
        if total == -math.inf
        else {
            name: block.reshape(*block.shape[:2], *batch.values[name].shape[1:])
            for name, block in zip(batch.values, np.split(own, edges, axis=2), strict=True)
        }
        for total, own in zip(
            trace.terms.sum(axis=0), np.split(cells, np.cumsum(counts)[:-1]), strict=True
        )
    ]
