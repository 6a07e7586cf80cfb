"""Many bootstrap filters side by side in one system, to sample a path from each.

A filter that keeps its paths comes back to Python at every observation. For a small model that
costs far more than the particles do, and this way the cost is shared among the draws.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes._likelihood.ancestry import Ancestry
from motes.protocols import Floats, PerParticle

if TYPE_CHECKING:
    from motes import Likelihood


def stacked(draws: Sequence[Mapping[str, Any]], repeats: int = 1) -> dict[str, Any]:
    """One dict, in which a value that differs between the draws is per particle."""
    pars = {}
    for name, first in draws[0].items():
        values = [draw[name] for draw in draws]
        same = all(value is first or np.array_equal(value, first) for value in values)
        pars[name] = first if same else PerParticle(np.repeat(values, repeats, axis=0))
    return pars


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
    size, n_filters = likelihood.n_particles, len(draws)
    system = likelihood.system(stacked(draws, size), n_particles=size * n_filters)
    whole = set(keep) >= set(likelihood.model.states)
    pasts = [name for name in system.get_state() if name.startswith("_past")] if whole else []
    ancestry, lost = Ancestry(size * n_filters), np.zeros(n_filters, dtype=bool)
    for time, observation in zip(likelihood.times, likelihood.observations(), strict=True):
        values = {name: path[:, 0] for name, path in system.record([time], keep).items()}
        values |= {name: system.get_state()[name] for name in pasts}
        ancestry.add(np.concatenate([v.reshape(len(v), -1) for v in values.values()], axis=1))
        density = system.log_density(observation).reshape(n_filters, size)
        density = np.where(density < math.inf, density, -math.inf)
        impossible = np.isneginf(density).all(axis=1)
        density[impossible], lost = 0, lost | impossible
        ancestors = _resampled(np.exp(density - density.max(axis=1, keepdims=True)), rng)
        system.reorder(ancestors)
        ancestry.reorder(ancestors)

    cells = ancestry.paths(
        size * np.repeat(range(n_filters), counts) + rng.integers(size, size=sum(counts))
    )
    edges = np.cumsum([value[0].size for value in values.values()])[:-1]
    return [
        None
        if failed
        else {
            name: block.reshape(*block.shape[:2], *values[name].shape[1:])
            for name, block in zip(values, np.split(own, edges, axis=2), strict=True)
        }
        for failed, own in zip(lost, np.split(cells, np.cumsum(counts)[:-1]), strict=True)
    ]


def _resampled(weights: Floats, rng: np.random.Generator) -> NDArray[np.intp]:
    """Systematic resampling within each row, as indices into all of the rows."""
    sums = np.cumsum(weights, axis=1)
    size = weights.shape[1]
    reached = np.floor(sums / sums[:, -1:] * size + rng.random((len(weights), 1)))
    children = np.diff(np.minimum(reached, size).astype(np.intp), axis=1, prepend=0)
    return np.repeat(np.arange(weights.size), children.ravel())
