"""Telling a user why data are impossible."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from motes._data.data import cell_name
from motes._likelihood.outcomes import Impossible
from motes._lower.comparing import explaining
from motes._run.compiled import CompiledEnsemble
from motes._run.ensemble import Ensemble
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
