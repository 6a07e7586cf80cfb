"""One seed for a fit, and from it a seed for each piece of work, wherever that runs."""

from __future__ import annotations

import secrets
from typing import Any

import numpy as np

from motes.errors import ParameterError

# The first number of a key says what the work is.
CHAIN, ROUND, ITEM, PROBE = range(4)
Key = tuple[int, ...]


def choose_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool) and 0 <= seed < 2**64:
        return int(seed)
    raise ParameterError(
        f"The seed must be a whole number from 0 to 2^64 - 1, or a NumPy Generator, not {seed!r}."
    )


def generator(seed: int, key: Key) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def derived_seed(seed: int, key: Key) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> 1)
