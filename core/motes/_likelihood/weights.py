"""The arrays that a native filter fills."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from motes.backend import Weighing


def new_weighing(threshold: float, stream: NDArray[np.uint64], n: int, n_times: int) -> Weighing:
    zeros = np.zeros(n), np.zeros(n_times), np.zeros(n_times)
    return Weighing(threshold, stream, *zeros, np.zeros(n_times, dtype=np.int64))
