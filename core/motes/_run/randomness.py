"""Which random streams belong to whom."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from motes.backend.job import Words
from motes.backend.streams import make_streams, next_words
from motes.errors import ParameterError


@dataclass
class Randomness:
    """One group's streams, each made when first used.

    All groups' particles come first, then a stream for each group's resampling, and then one for
    each particle's simulated observations. So observing a run does not change it.
    """

    seed: int
    chain: int
    n_particles: int
    group: int = 0
    n_groups: int = 1

    def _make(self, first: int, count: int) -> Words:
        return make_streams(self.seed, count, chain=self.chain, first=first)

    @functools.cached_property
    def particles(self) -> Words:
        return self._make(self.group * self.n_particles, self.n_particles)

    @functools.cached_property
    def resampling(self) -> Words:
        return self._make(self.n_groups * self.n_particles + self.group, 1)

    @functools.cached_property
    def observing(self) -> Words:
        first = self.n_groups * (self.n_particles + 1) + self.group * self.n_particles
        return self._make(first, self.n_particles)

    def recover(self, resampling: Words) -> None:
        """After a failure, where each stream stopped depends on the threads. So start new ones."""
        seed = int(next_words(resampling)[0])
        fresh = make_streams(seed, self.n_particles + 1)
        self.particles[:], self.resampling[:] = fresh[:, :-1], fresh[:, -1:]


def as_words(state: Any, shape: tuple[int, ...]) -> Words:
    words = np.asarray(state)
    if words.dtype != np.uint64 or words.shape != shape:
        message = f"A random state here is a uint64 array of shape {shape}, not {words.dtype} "
        raise ParameterError(f"{message}of shape {words.shape}.", hint="Use get_rng_state().")
    if np.count_nonzero(words) < words.size and not words.reshape(-1, 4).any(axis=1).all():
        raise ParameterError("A random stream cannot be all zeros.", hint="Use get_rng_state().")
    return words
