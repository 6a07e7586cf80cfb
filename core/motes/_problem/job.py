"""What every piece of a fit's work shares."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from motes._problem.space import Space
from motes._problem.starts import Starts, unit
from motes.errors import FitError
from motes.protocols import Floats


@dataclass(frozen=True)
class Job:
    likelihood: Any
    space: Space
    starts: Starts
    seed: int
    method: Any  # an instance of a Sampler or a Method
    guess: Floats | None = None  # a position near the mode, if choosing the filter found one

    @functools.cached_property
    def units(self) -> Floats:
        """For each cell of `x`, a distance over which the prior changes much."""
        rng = np.random.default_rng(0)
        sizes = unit(self.space, np.nan_to_num(self.starts.chosen(0)))
        try:
            draws = [self.space.draw(rng) for _ in range(16)]
        except FitError:
            return sizes
        low, high = np.quantile(draws, [0.25, 0.75], axis=0)
        return np.asarray(np.minimum(high - low, sizes))
