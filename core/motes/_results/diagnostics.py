"""The summary of a sample, and what to change when it cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._execution.convergence import FEWEST_DRAWS, GOOD_ESS, MAX_RHAT, MIN_ESS, mixing
from motes._labels import Arrays
from motes.errors import ParameterError

if TYPE_CHECKING:
    import pandas as pd

_SHORTEST_STICK = 50
_STICK_SHARE = 0.1
_FAILED_SHARE = 0.5


def summarise(cells: Arrays, quantiles: Sequence[float], *, markov: bool) -> pd.DataFrame:
    """A row for each (chain, draw) array. Only Markov chains have an R-hat and an ESS."""
    import pandas as pd

    if not all(0 <= q <= 1 for q in quantiles):
        raise ParameterError(
            f"Quantiles lie between 0 and 1, not at {list(quantiles)}.",
            hint="Write 2.5% as 0.025.",
        )
    columns = ["mean", "sd", *(f"{100 * q:g}%" for q in quantiles)]
    columns += ["r_hat", "ess_bulk", "ess_tail"] if markov else []
    table = np.full((len(cells), len(columns)), np.nan)
    with np.errstate(all="ignore"):
        for row, cell in zip(table, cells.values(), strict=True):
            draws = cell.astype(float)
            if draws.size:
                sd = draws.std(ddof=1) if draws.size > 1 else math.nan
                moments = [draws.mean(), sd, *np.quantile(draws, quantiles)]
                row[:] = [*moments, *(mixing(draws) if markov else ())]
    return pd.DataFrame(table, pd.Index(list(cells), name="parameter"), columns)


def doubts(cells: Arrays, table: pd.DataFrame, stats: Arrays, *, noisy: bool) -> Iterator[str]:
    """What is wrong with a set of chains. `noisy` says that the likelihood is an estimate."""
    n_draws = next((draws.shape[1] for draws in cells.values()), 0)
    if n_draws < FEWEST_DRAWS:
        yield f"With {n_draws} draws in each chain, nothing can be judged. Raise n_draws."
        return
    yield from _stuck(cells, n_draws, noisy)
    r_hat = table["r_hat"].dropna()
    if len(poor := r_hat[r_hat > MAX_RHAT].sort_values(ascending=False)):
        yield (
            f"The chains disagree: R-hat is above {MAX_RHAT} for {_listed(poor.to_dict(), '.2f')}. "
            "Raise n_warmup and n_draws. If the traces settle at different levels, the posterior "
            'has several modes: use method="tempering", or a firmer prior.'
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis="columns").dropna()
    if len(low := ess[ess < MIN_ESS].sort_values()):
        enough = float(f"{n_draws * GOOD_ESS / max(low.iloc[0], 1):.1e}")
        yield (
            f"There are few independent draws: the effective sample size (ESS) is under {MIN_ESS} "
            f"for {_listed(low.to_dict(), '.0f')}. Raise n_draws to about {enough:.0f}, or go on "
            f"with fit.extend.{' More particles may help too.' if noisy else ''}"
        )
    yield from _rejections(stats)


def _stuck(cells: Arrays, n_draws: int, noisy: bool) -> Iterator[str]:
    moved = np.logical_or.reduce([draws[:, 1:] != draws[:, :-1] for draws in cells.values()])
    stays = [int(np.diff([-1, *np.flatnonzero(chain), n_draws - 1]).max()) for chain in moved]
    # Whole-number parameters may rightly sit on one value for long.
    if all(np.array_equal(draws, np.round(draws)) for draws in cells.values()) and moved.any():
        return
    limit = min(n_draws, max(_SHORTEST_STICK, _STICK_SHARE * n_draws))
    if stuck := [chain for chain, stay in enumerate(stays) if stay >= limit]:
        which = f"Chain {stuck[0]} was" if len(stuck) == 1 else f"Chains {str(stuck)[1:-1]} were"
        remedy = (
            "Raise n_particles: a chain sticks where the filter overestimates the likelihood."
            if noisy
            else "Raise n_warmup so that the proposal is learnt, or give another start."
        )
        yield f"{which} stuck at one point for up to {max(stays)} of {n_draws} draws. {remedy}"


def _rejections(stats: Arrays) -> Iterator[str]:
    if "diverging" in stats and (count := np.count_nonzero(stats["diverging"])):
        yield (
            f"{count} of {stats['diverging'].size} steps diverged, so part of the posterior may "
            "have been missed. Raise target_accept, or write the model with less tightly "
            "linked parameters."
        )
    if "failed" in stats and (share := np.mean(stats["failed"] > 0)) > _FAILED_SHARE:
        yield (
            f"The model failed, or found the data impossible, in {share:.0%} of the steps. "
            "Narrow the prior to where it runs; likelihood.run(pars).failure explains one point."
        )


def _listed(values: Mapping[Any, float], form: str, most: int = 4) -> str:
    shown = ", ".join(f"{name} ({value:{form}})" for name, value in list(values.items())[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most} more"
