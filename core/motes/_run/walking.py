"""A pass of iterated filtering in one call of a backend: the parameters walk inside the filter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from motes._model import Model
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.native import NativeRun
from motes._run.parameters import Pars
from motes._run.series import SeriesLikelihood
from motes.errors import ParameterError
from motes.protocols import Floats, PerParticle


def walk(
    series: SeriesLikelihood,
    pars: Pars,
    swarm: Mapping[str, Any],
    steering: Mapping[str, Mapping[str, Any]],
) -> tuple[dict[str, Floats], float]:
    """`steering` has the `low`, `high`, `step_sd` and `initial_sd` of each parameter."""
    model, n = series.model, series.randomness.n_particles
    assert isinstance(model, Model)
    positions = {name: np.asarray(values, dtype=float) for name, values in swarm.items()}
    own = {}
    for name, values in positions.items():
        about = model.parameters.get(name)
        if about and about.type != "real":
            raise ParameterError(f"'{name}' is not real, so it cannot take a random walk.")
        # Any valid value will do, since the first kernel works the real ones out.
        valid = np.clip(0, about.min, about.max) if about else 0
        own[name] = PerParticle(np.full(values.shape, valid))
    native: NativeRun | None = series.helpers.get("walk")
    if native:
        native.ensemble.replace_pars({**pars, **own})
    if not native or native.specialisation is not native.ensemble.specialisation:
        options, randomness = series.options, series.randomness
        ensemble = CompiledEnsemble(
            model._compiler, {**pars, **own}, options, randomness, walking=True
        )
        ensemble.data_times = series.times
        native = series.helpers["walk"] = NativeRun(
            ensemble, series.times, series.match(ensemble), 1
        )
    ensemble = native.ensemble
    for name, cells in ensemble.layout.walks.items():
        ensemble.state[rows(cells.position)] = positions[name].reshape(n, -1).T
        for key, by_name in steering.items():
            value = np.broadcast_to(by_name.get(name, 0), ensemble.layout.shapes[name])
            ensemble.shared[rows(getattr(cells, key))] = value.ravel()
    total = series.guarded(native)
    moved = {name: cells.position for name, cells in ensemble.layout.walks.items()}
    return {
        name: value.copy() for name, value in ensemble.unpack(ensemble.state, moved).items()
    }, total
