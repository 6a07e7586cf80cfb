"""How well chains have mixed, by the rank-normalised R-hat and ESS of arviz-stats."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from motes._labels import Arrays
from motes._run.options import whole_number
from motes.errors import ParameterError

MAX_RHAT = 1.05
MIN_ESS = 100
GOOD_ESS = 400
FEWEST_DRAWS = 4
_FIRST_CHECK = 100  # draws a chain: with fewer, an ESS is too rough to stop on
_LIMIT_PER_ESS = 100  # draws a chain
_LEAST_GROWTH, _MOST_GROWTH = 1.07, 2.0  # from one check to the next


def mixing(draws: Any) -> tuple[float, float, float]:
    """R-hat, bulk ESS and tail ESS of a (chain, draw) array."""
    from arviz_stats.base import array_stats

    if math.isnan(bulk := _bulk_ess(draws)):
        return math.nan, math.nan, math.nan
    # The halves of a lone chain stand in for two chains, so that a drift still shows.
    chains = draws if len(draws) > 1 else draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return float(array_stats.rhat(chains)), bulk, float(tail)


def _bulk_ess(draws: Any) -> float:
    from arviz_stats.base import array_stats

    if draws.shape[1] < FEWEST_DRAWS or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return math.nan
    return float(array_stats.ess(draws, method="bulk"))


@dataclass(frozen=True)
class Goal:
    """When chains may stop: at a bulk ESS with no other doubt of mixing, or at `max_draws`."""

    min_ess: int
    max_draws: int

    def first_check(self, n_chains: int) -> int:
        return min(max(_FIRST_CHECK, math.ceil(self.min_ess / n_chains)), self.max_draws)

    def next_check(self, n_draws: int, ess: float) -> int:
        # A little short of what seems needed, since the least of many noisy ESSs is too low.
        growth = np.clip(0.9 * self.min_ess / max(ess, 1), _LEAST_GROWTH, _MOST_GROWTH)
        return min(math.ceil(n_draws * growth), self.max_draws)

    @np.errstate(all="ignore")
    def check(self, cells: Arrays) -> tuple[float, str | None]:
        """The least bulk ESS of these (chain, draw) arrays, and what is still lacking."""
        cells = {label: draws.astype(float) for label, draws in cells.items()}
        bulk = {label: ess for label in cells if not math.isnan(ess := _bulk_ess(cells[label]))}
        if not bulk:
            return 0.0, "no parameter has moved"
        worst = min(bulk, key=bulk.__getitem__)
        if (least := bulk[worst]) < self.min_ess:
            return least, f"the ESS of {worst} is {least:.0f}"
        for label in bulk:
            r_hat, _, tail = mixing(cells[label])
            if r_hat > MAX_RHAT:
                return least, f"the R-hat of {label} is {r_hat:.2f}"
            if tail < min(MIN_ESS, self.min_ess):
                return least, f"the tail ESS of {label} is {tail:.0f}"
        return least, None


def read_goal(min_ess: Any, max_draws: Any) -> Goal | None:
    if min_ess is None:
        if max_draws is not None:
            hint = "Give min_ess too, or set the number of draws with n_draws."
            raise ParameterError("max_draws is the limit of a run toward min_ess.", hint=hint)
        return None
    min_ess = whole_number("min_ess", min_ess, 1)
    most = _LIMIT_PER_ESS * min_ess if max_draws is None else max_draws
    return Goal(min_ess, whole_number("max_draws", most, 1))
