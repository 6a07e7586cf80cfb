"""How well chains have mixed, by the rank-normalised R-hat and ESS of arviz-stats."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

MAX_RHAT = 1.05
MIN_ESS = 100
GOOD_ESS = 400
FEWEST_DRAWS = 4


def mixing(draws: Any) -> tuple[float, float, float]:
    """R-hat, bulk ESS and tail ESS of a (chain, draw) array."""
    from arviz_stats.base import array_stats

    n_chains, n_draws = draws.shape
    if n_draws < FEWEST_DRAWS or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return math.nan, math.nan, math.nan
    # The halves of a lone chain stand in for two chains, so that a drift still shows.
    chains = draws if n_chains > 1 else draws[0, : n_draws // 2 * 2].reshape(2, -1)
    return (
        float(array_stats.rhat(chains)),
        float(array_stats.ess(draws, method="bulk")),
        float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
    )
