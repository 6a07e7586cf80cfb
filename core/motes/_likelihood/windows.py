"""Holding the windows of a model's accumulators to the spacing of its data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from motes._language.graph import Graph
from motes._lower.constants import Constants
from motes._lower.layout import reset_period
from motes.errors import MotesWarning
from motes.protocols import Floats


def check_windows(
    graph: Graph, constants: Constants, streams: Mapping[str, Floats], times: Floats
) -> None:
    """Warn where a `~` line reads an accumulator whose window is not the spacing of its data."""
    periods = {name: reset_period(name, constants) for name in graph.model.resets}
    for line in graph.model.comparisons if len(times) else ():
        seen = times[~np.isnan(streams[line.name].reshape(len(times), -1)).all(axis=1)]
        for name in graph.behind(graph.reads([line.value]).names):
            if period := periods.get(name):
                _check_window(name, *period, line.name, seen)


def _check_window(name: str, every: float, offset: float, stream: str, times: Floats) -> None:
    windows = (times - offset) / every
    if (np.abs(windows - np.rint(windows)) > 1e-5).any():
        fault = f"'{stream}' is observed part-way through its windows"
    elif len(times) > 2 and np.diff(windows).min() > 1.5:
        fault = f"'{stream}' is observed every {np.diff(times).min():g} or more"
    else:
        return
    message = (
        f"'{name}' is reset every {every:g}, but {fault}, so it does not count what happened "
        'between observations. If it should, use zero_every = "data", or change zero_every or '
        "zero_offset."
    )
    warnings.warn(message, MotesWarning, stacklevel=2)
