"""The hubs' baseline: the last value stays, and changes as much, up or down, as it has before."""

from __future__ import annotations

import numpy as np
import pandas as pd

from motes._scoring.forecasts import Forecasts
from motes._scoring.truth import comparable, standard_names
from motes.protocols import Floats

_N_DRAWS = 1000


def flat_baseline(labels: pd.DataFrame, known: pd.DataFrame) -> Forecasts:
    """A forecast for each row of `labels`, from the table of what was `known` at the origin."""
    wanted, known = standard_names(labels), known.dropna(subset="value")
    keys = [column for column in wanted if column in known and column != "time"]
    wanted, times = (comparable(table[[*keys, "time"]]) for table in (wanted, known))
    pasts = dict(iter(times.assign(value=known["value"]).groupby(keys, dropna=False)))
    rng, draws = np.random.default_rng(0), np.full((len(labels), _N_DRAWS), np.nan)
    for key, rows in wanted.groupby(keys, dropna=False):
        if len(past := pasts.get(key, times[:0])) > 1:
            series = past["time"].to_numpy(), past["value"].to_numpy()
            draws[rows.index] = _random_walk(*series, rows["time"].to_numpy(), rng)
    return Forecasts(labels, draws)


def _random_walk(times: Floats, past: Floats, ahead: Floats, rng: np.random.Generator) -> Floats:
    steps = np.maximum(np.round((ahead - times[-1]) / np.median(np.diff(times))).astype(int), 1)
    changes = np.concatenate([np.diff(past), -np.diff(past)])
    walks = past[-1] + rng.choice(changes, (steps.max(), _N_DRAWS)).cumsum(axis=0)[steps - 1]
    return np.asarray(np.maximum(walks, 0) if past.min() >= 0 else walks)
