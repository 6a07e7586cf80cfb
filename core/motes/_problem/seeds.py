"""One seed for a fit, and from it a seed for each piece of work, wherever that runs."""

from __future__ import annotations

import numpy as np

# The first number of a key says what the work is.
CHAIN, ROUND, ITEM, PROBE, PILOT, CHECK = range(6)
Key = tuple[int, ...]


def generator(seed: int, key: Key) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def derived_seed(seed: int, key: Key) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> 1)
