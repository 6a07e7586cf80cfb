"""A pass of iterated filtering, in which the model's own kernels perturb the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from motes._builtins.transforms import Bounds, natural, unbounded
from motes._likelihood.series import SeriesLikelihood
from motes._lower.constants import Shape
from motes._model import Model
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.parameters import Pars
from motes._run.rewriter import Rewriter
from motes.errors import ParameterError
from motes.protocols import Floats, PerParticle


class _Perturbed(SeriesLikelihood):
    system: CompiledEnsemble

    def __init__(self, series: SeriesLikelihood, fixed: Pars, shapes: Mapping[str, Shape]) -> None:
        model = series.model
        assert isinstance(model, Model)
        super().__init__(model, series.observed, series.options, series.randomness)
        pars = dict(fixed)
        for name, shape in shapes.items():
            about = model.parameters.get(name)
            if about and about.type != "real":
                raise ParameterError(f"'{name}' is not real, so it cannot take a random walk.")
            # Any valid value will do, since each pass writes its own.
            pars[name] = PerParticle(
                np.full(shape, np.clip(0, about.min, about.max) if about else 0)
            )
        self.adopt(
            CompiledEnsemble(model._compiler, pars, self.options, self.randomness, perturbed=True)
        )
        self.shapes, self.rewrite = shapes, Rewriter(self.system, fixed)


@np.errstate(all="ignore")
def perturbed_pass(
    series: SeriesLikelihood,
    pars: Pars,
    swarm: Mapping[str, Any],
    steering: Mapping[str, Mapping[str, Any]],
) -> tuple[dict[str, Floats], float]:
    """`steering` has the `low`, `high`, `step_sd` and `initial_sd` of each parameter."""
    fixed = {name: value for name, value in pars.items() if name not in swarm}
    shapes = {name: np.shape(values) for name, values in swarm.items()}
    perturbed = series.helpers.get("perturbed")
    if not perturbed or shapes != perturbed.shapes or not perturbed.rewrite(fixed):
        perturbed = series.helpers["perturbed"] = _Perturbed(series, fixed, shapes)
    ensemble, layout = perturbed.system, perturbed.system.layout
    scales = {}
    for name, cells in layout.walks.items():
        for key, by_name in steering.items():
            own = ensemble.shared[rows(getattr(cells, key))]
            own.reshape(layout.shapes[name])[...] = by_name.get(name, 0)
        values = ensemble.state[rows(layout.parameters[name])]
        values[:] = np.reshape(swarm[name], (ensemble.n_particles, -1)).T
        bounds = Bounds(ensemble.shared[rows(cells.low)], ensemble.shared[rows(cells.high)])
        values[:], scales[name] = bounds(natural, values.T).T, (values.T, bounds)
    total = perturbed.current_value()
    return {name: _unbounded(*scales[name]).reshape(shapes[name]) for name in scales}, total


def _unbounded(values: Floats, bounds: Bounds) -> Any:
    # Rounding may have put a value on its bound, from which no factor would move it.
    low, high = (4 * np.spacing(np.abs(end)) for end in (bounds.low, bounds.high))
    return bounds(unbounded, np.fmin(np.fmax(values, bounds.low + low), bounds.high - high))
