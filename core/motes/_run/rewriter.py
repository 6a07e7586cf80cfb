"""New values for the parameters of a bound job."""

from __future__ import annotations

from typing import Any

import numpy as np

from motes._run.compiled import CompiledEnsemble, rows
from motes._run.parameters import Pars
from motes.protocols import Floats, PerParticle

_PLAIN_NUMBERS = (float, np.float64, int)


class Rewriter:
    """Puts new values in place of the old, for parameters with the same names and sizes as before.

    This is the inner loop of every fit, so it checks only what could have changed.
    """

    def __init__(self, ensemble: CompiledEnsemble, pars: Pars) -> None:
        self._shared, self._names, layout = ensemble.shared, set(pars), ensemble.layout
        self._spare = self._names - layout.parameters.keys()  # with ignore_extra_pars
        self._scalars: dict[str, tuple[int, float, float]] = {}
        self._cells: dict[str, Floats] = {}
        self._limits: dict[str, tuple[float, float]] = {}  # of those whose values may change
        self._own = {name for name in self._names - self._spare if layout.parameters[name].varies}
        for name in self._names - self._spare:
            about, var = ensemble.compiler.parameters[name], layout.parameters[name]
            if var.varies:
                shape = ensemble.n_particles, *layout.shapes[name]
                self._cells[name] = ensemble.state[rows(var)].T.reshape(shape)
            else:
                self._cells[name] = ensemble.shared[rows(var)].reshape(layout.shapes[name])
            if about.type == "real" and not about.sets_size:
                self._limits[name] = about.min, about.max
                if not about.rank and not var.varies:
                    self._scalars[name] = var.start, about.min, about.max

    def __call__(self, pars: Pars) -> bool:
        """Whether it worked. If not, the values must all be read afresh."""
        if pars.keys() != self._names:
            return False
        shared, scalars = self._shared, self._scalars
        for name, value in pars.items():
            if type(value) in _PLAIN_NUMBERS and name in scalars:
                at, low, high = scalars[name]
                if not low <= value <= high or abs(value) > 1e308:
                    return False
                shared[at] = value
            elif name not in self._spare and not self._rewrite_array(name, value):
                return False
        return True

    def _rewrite_array(self, name: str, value: Any) -> bool:
        if isinstance(value, PerParticle) != (name in self._own):
            return False
        value, cells = value.values if name in self._own else value, self._cells[name]
        if hasattr(value, "axes") or hasattr(value, "dims"):  # its labels may reorder it
            return False
        try:
            array = np.asarray(value)
        except ValueError:
            return False
        if array.dtype.kind not in "biuf" or array.shape != cells.shape:
            return False
        if array.dtype == cells.dtype and array.tobytes() == cells.tobytes():
            return True
        if name not in self._limits:
            return bool((array == cells).all())
        low, high = self._limits[name]
        if not (array.size and low <= array.min() <= array.max() <= high):
            return False
        cells[...] = array
        return True
