"""The past that a continuous model's delays read: a ring of the solver's steps, for each particle.

A ring grows only while it is too short for the longest lag, or is small in any case. A small one
keeps the whole run, since a later parameter may reach further back.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from motes._limits import require_memory
from motes.protocols import Floats

_FIRST_LENGTH = 128
_SMALL = 1_000_000  # doubles, in all of the rings together


class History:
    """`ring` and `counts` are as in `backend.Solver`. Without delays, the ring has no entries."""

    def __init__(self, n_particles: int, n_integrated: int, *, delays: bool) -> None:
        self.ring = np.zeros((n_particles, _FIRST_LENGTH * delays, 2 + 5 * n_integrated))
        self.counts = np.zeros(n_particles, dtype=np.int64)

    @property
    def length(self) -> int:
        return self.ring.shape[1]

    def entries(self) -> Floats:
        """Those that are kept, oldest first, and then NaN."""
        kept = np.minimum(self.counts, self.length)
        ages = np.arange(kept.max())
        slots = ((self.counts - kept)[:, None] + ages) % self.length
        entries = np.take_along_axis(self.ring, slots[:, :, None], axis=1)
        entries[ages >= kept[:, None]] = np.nan
        return entries

    def reaches_back_to(self) -> Floats:
        """For each particle, the earliest time that it can recall."""
        oldest = self.ring[np.arange(len(self.ring)), self.counts % self.length, 0]
        return np.where(self.counts > self.length, oldest, -math.inf)

    def could_keep_more(self) -> bool:
        """Whether steps were dropped from a ring that would still be small if it grew."""
        return 4 * self.ring.size <= _SMALL and self.counts.max() > self.length

    def load(self, entries: Floats, is_partial: NDArray[np.bool_], length: int) -> None:
        """`is_partial` marks particles whose oldest steps are lost. Their rings stay wrapped."""
        shape = len(entries), max(length, _FIRST_LENGTH), entries.shape[2]
        hint = "Use fewer particles, a shorter lag or a larger rtol."
        require_memory(4 * math.prod(shape), "The past of this model's delays", hint)
        self.ring = np.zeros(shape)
        self.ring[:, : entries.shape[1]] = entries
        self.counts[:] = np.isfinite(entries[:, :, 0]).sum(axis=1)
        for particle in np.flatnonzero(is_partial):
            ages = np.arange(self.counts[particle] - self.length, self.counts[particle])
            self.ring[particle] = entries[particle, np.maximum(ages, 0)]
            self.counts[particle] = 2 * self.length

    def grow(self) -> None:
        self.load(self.entries(), self.counts > self.length, 4 * self.length)

    def select(self, index: NDArray[np.intp]) -> None:
        if self.length:
            self.ring[:], self.counts[:] = self.ring[index], self.counts[index]
