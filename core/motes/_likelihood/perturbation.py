"""A pass of iterated filtering, in which the model's own kernels make the parameters walk."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from motes._likelihood.native import NativeRun, Rewriter, can_run_natively
from motes._likelihood.series import SeriesLikelihood
from motes._likelihood.stepwise import run_stepwise
from motes._likelihood.weights import new_weighing
from motes._lower.constants import Shape
from motes._model import Model
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.parameters import Pars
from motes.errors import ParameterError
from motes.protocols import Floats, PerParticle


class _Walker:
    def __init__(self, series: SeriesLikelihood, fixed: Pars, shapes: Mapping[str, Shape]) -> None:
        assert isinstance(series.model, Model)
        pars = dict(fixed)
        for name, shape in shapes.items():
            about = series.model.parameters.get(name)
            if about and about.type != "real":
                raise ParameterError(f"'{name}' is not real, so it cannot take a random walk.")
            # Any valid value will do, since each pass writes its own.
            pars[name] = PerParticle(
                np.full(shape, np.clip(0, about.min, about.max) if about else 0)
            )
        settings = series.model._compiler, pars, series.options, series.randomness
        self.ensemble = ensemble = CompiledEnsemble(*settings, walking=True)
        self._shapes, self._rewrite = shapes, Rewriter(ensemble, fixed)
        self._streams = series.match(ensemble)
        ensemble.data_times = self._times = series.times
        fused = can_run_natively(ensemble)
        self.run = NativeRun(ensemble, self._times, self._streams, 1) if fused else self._stepwise

    def takes(self, fixed: Pars, shapes: Mapping[str, Shape]) -> bool:
        """Whether these have the names and sizes that this was made for. If so, it takes them."""
        return shapes == self._shapes and self._rewrite(fixed)

    def _stepwise(self) -> float:
        ensemble, stream = self.ensemble, self.ensemble.randomness.resampling[:, 0]
        weighing = new_weighing(1, stream, ensemble.n_particles, len(self._times))

        def score(row: int, _: object) -> Floats:
            return ensemble.log_density({name: x[row] for name, x in self._streams.items()})

        ensemble.reset()
        run_stepwise(ensemble, self._times, score, weighing)
        return float(weighing.terms.sum())


def walk(
    series: SeriesLikelihood,
    pars: Pars,
    swarm: Mapping[str, Any],
    steering: Mapping[str, Mapping[str, Any]],
) -> tuple[dict[str, Floats], float]:
    """`steering` has the `low`, `high`, `step_sd` and `initial_sd` of each parameter."""
    fixed = {name: value for name, value in pars.items() if name not in swarm}
    shapes = {name: np.shape(values) for name, values in swarm.items()}
    walker = series.helpers.get("walk")
    if not walker or not walker.takes(fixed, shapes):
        walker = series.helpers["walk"] = _Walker(series, fixed, shapes)
    ensemble, layout = walker.ensemble, walker.ensemble.layout
    scales = {}
    for name, cells in layout.walks.items():
        for key, by_name in steering.items():
            own = ensemble.shared[rows(getattr(cells, key))]
            own.reshape(layout.shapes[name])[...] = by_name.get(name, 0)
        values = ensemble.state[rows(layout.parameters[name])]
        values[:] = np.reshape(swarm[name], (ensemble.n_particles, -1)).T
        bounds = ensemble.shared[rows(cells.low)], ensemble.shared[rows(cells.high)]
        scales[name] = list(zip(values, *bounds, strict=True))
        for row, low, high in scales[name]:
            row[:] = _natural(row, low, high)
    total = series.guarded(walker.run)
    moved = {name: np.column_stack([_unbounded(*cell) for cell in scales[name]]) for name in scales}
    return {name: moved[name].reshape(shapes[name]) for name in moved}, total


def _natural(x: Floats, low: float, high: float) -> Floats:
    with np.errstate(over="ignore"):
        if low > -math.inf:
            return low + ((high - low) / (1 + np.exp(-x)) if high < math.inf else np.exp(x))
        return high - np.exp(x) if high < math.inf else x


def _unbounded(values: Floats, low: float, high: float) -> Floats:
    def log_gap(bound: float) -> Floats:
        # Rounding may have put a value on its bound, from which no factor would move it.
        return np.log(np.maximum(np.abs(values - bound), 4 * math.ulp(bound)))

    if low > -math.inf:
        return log_gap(low) - log_gap(high) if high < math.inf else log_gap(low)
    return log_gap(high) if high < math.inf else values
