"""Telling a user why data are impossible, or do not suit the model's accumulators."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import numpy as np

from motes._data.data import cell_name
from motes._language.graph import Graph
from motes._lower.comparing import explaining
from motes._lower.constants import Constants
from motes._lower.layout import reset_period
from motes._run.compiled import CompiledEnsemble
from motes._run.ensemble import Ensemble
from motes._run.outcomes import Impossible
from motes.errors import MotesWarning
from motes.protocols import Floats


def explain(
    ensemble: Ensemble | None,
    observation: Mapping[str, Floats],
    time: float,
    where: str,
    n_invalid: int,
) -> Impossible:
    """Blame the cell of the data that rules out the most particles, if the model can say."""
    if not isinstance(ensemble, CompiledEnsemble):
        only = [(name, value) for name, value in observation.items() if np.size(value) == 1]
        stream, value = (
            only[0] if len(observation) == len(only) == 1 else (None, np.array(math.nan))
        )
        return Impossible(time, where, stream, float(value.item()), n_invalid=n_invalid)
    data, streams = ensemble.data_row(observation), ensemble.randomness.particles.copy()
    densities, means = np.split(ensemble.report(explaining, "explain", data, streams), 2)
    cell = int(np.argmax((~np.isfinite(densities)).sum(axis=1)))
    name, var = next((n, v) for n, v in ensemble.layout.data.items() if cell < v.start + v.size)
    position = np.unravel_index(cell - var.start, ensemble.layout.shapes[name])
    stream = cell_name(name, [int(index) for index in position])
    low, high = float(np.fmin.reduce(means[cell])), float(np.fmax.reduce(means[cell]))
    return Impossible(time, where, stream, float(data[0, cell]), low, high, n_invalid)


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
