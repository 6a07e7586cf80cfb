"""A picture of how often the observations fell where the forecasts said they would."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from motes._data.data import Data
from motes._pictures import canvas
from motes._scoring.forecasts import from_dataset
from motes._scoring.truth import observed, read_truth

_LEVELS = np.linspace(0, 1, 41)
_MOST_HORIZONS = 7


def draw_calibration(figure: Figure, forecasts: Sequence[xr.Dataset], data: Data) -> None:
    intervals, quantiles = canvas.grid(figure, 2)
    horizons = list(_ranks(forecasts, data).groupby("horizon"))
    entries = {}
    for place, (horizon, ranks) in enumerate(horizons[:: -(-len(horizons) // _MOST_HORIZONS) or 1]):
        # A count ties with many draws, so it is spread evenly over their ranks (Czado and others).
        below, width = ranks["below"].to_numpy(), np.maximum(ranks["tied"].to_numpy(), 1e-12)
        share = np.clip((_LEVELS[:, None] - below) / width, 0, 1).mean(axis=1)
        middle = len(_LEVELS) // 2
        inside = (share - share[::-1])[middle:]
        intervals.plot(2 * _LEVELS[middle:] - 1, inside, color=canvas.colour(place))
        quantiles.plot(_LEVELS, share, color=canvas.colour(place))
        entries[f"horizon {horizon}"] = Line2D([], [], color=canvas.colour(place))
    intervals.set(xlabel="level of the central interval", ylabel="share of observations inside")
    quantiles.set(xlabel="level of the quantile", ylabel="share of observations below")
    for axes in (intervals, quantiles):
        axes.plot([0, 1], [0, 1], color=canvas.GREY, linestyle="--", linewidth=1, zorder=0)
    canvas.legend(figure, entries | {"calibrated": Line2D([], [], color=canvas.GREY, ls="--")})


def _ranks(forecasts: Sequence[xr.Dataset], data: Data) -> pd.DataFrame:
    """For each observation, the shares of the draws that are below it and equal to it."""
    truth, tables = read_truth(data, forecasts[0]), []
    for forecast in forecasts:
        for block in from_dataset(forecast, map(str, forecast.data_vars)):
            y = observed(block.labels, truth)[:, None]
            ranks = {
                "horizon": block.labels["time"].map(forecast["horizon"].to_series()),
                "below": (block.values < y).mean(axis=1),
                "tied": (block.values == y).mean(axis=1),
            }
            tables.append(pd.DataFrame(ranks)[np.isfinite(block.values + y).all(axis=1)])
    return pd.concat(tables)
