"""A whole likelihood in one call of a backend, bound once and run many times."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from motes._likelihood.weights import new_weighing
from motes._lower.kernels import running
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.parameters import Pars
from motes.protocols import Floats

_PLAIN_NUMBERS = (float, np.float64, int)


def can_run_natively(ensemble: CompiledEnsemble) -> bool:
    model = ensemble.model
    if ensemble.n_particles == 1 or model.messages:
        return not model.messages
    engine = ensemble.specialisation.engine(running, ensemble.backend)
    has_loops = getattr(ensemble.backend, "has_loops", False)
    return (has_loops or not model.continuous) and engine.can_filter


def data_table(ensemble: CompiledEnsemble, streams: Mapping[str, Floats], n_times: int) -> Floats:
    table = np.empty((n_times, ensemble.layout.n_data))
    for name, var in ensemble.layout.data.items():
        table[:, rows(var)] = streams[name].reshape(n_times, var.size)
    return table


class NativeRun:
    """One particle needs no weighing: its densities are the terms."""

    def __init__(
        self,
        ensemble: CompiledEnsemble,
        times: Floats,
        streams: Mapping[str, Floats],
        threshold: float,
    ) -> None:
        self.ensemble, self.times, n = ensemble, times, ensemble.n_particles
        self.data = data_table(ensemble, streams, len(times))
        self.alone = n == 1
        stream = np.ones(4, np.uint64) if self.alone else ensemble.randomness.resampling[:, 0]
        self.weighing = new_weighing(threshold, stream, n, len(times))
        self._follows_knots = bool(ensemble.lowered.knots)
        self._bind()

    def _bind(self) -> None:
        ensemble = self.ensemble
        self._knots = ensemble.knots().tobytes()
        self.segments = ensemble.segments(ensemble.options.start, self.times)
        cells, weighing = ([0], None) if self.alone else ([], self.weighing)
        job = ensemble.job(
            self.segments, "compare", cells, self.data, initial=True, weighing=weighing
        )
        self._call, self._densities = ensemble.bind(job), job.out.reshape(-1)

    def follow_knots(self) -> None:
        if self._follows_knots and self.ensemble.knots().tobytes() != self._knots:
            self._bind()

    def __call__(self) -> float:
        self.follow_knots()
        if self.alone:
            self._call()
            total = sum(self._densities.tolist())
            return total if total < math.inf else -math.inf
        weighing = self.weighing
        weighing.log_weights.fill(0)
        weighing.terms.fill(0)
        self._call()
        return sum(weighing.terms.tolist(), 0.0)

    def finish(self) -> None:
        """Make `weighing` and the ensemble tell of the last call, as if it had gone stepwise.

        One particle runs on past impossible data, so for it that call must have been finite.
        """
        weighing, ensemble = self.weighing, self.ensemble
        if self.alone:
            weighing.terms[:], weighing.ess[:] = self._densities, 1
        failed = np.flatnonzero(weighing.terms == -math.inf)
        last = failed[0] if len(failed) else len(self.times) - 1
        for values in (weighing.terms, weighing.ess, weighing.n_invalid):
            values[last + 1 :] = 0
        ensemble.arrive(self.times[last] if last >= 0 else ensemble.options.start)


class Rewriter:
    """Puts new values in place of the old, for parameters with the same names and sizes as before.

    This is the inner loop of every fit, so it checks only what could have changed.
    """

    def __init__(self, ensemble: CompiledEnsemble, pars: Pars) -> None:
        self._shared, self._names = ensemble.shared, set(pars)
        self._scalars: dict[str, tuple[int, float, float]] = {}
        self._arrays: dict[str, tuple[Floats, float, float]] = {}
        self._others: dict[str, Floats] = {}
        self._spare = self._names - ensemble.layout.parameters.keys()  # with ignore_extra_pars
        for name in self._names - self._spare:
            about, var = ensemble.compiler.parameters[name], ensemble.layout.parameters[name]
            if var.varies:
                continue
            cells = ensemble.shared[rows(var)].reshape(ensemble.layout.shapes[name])
            if about.sets_size or about.type != "real":
                self._others[name] = cells
            elif about.rank:
                self._arrays[name] = cells, about.min, about.max
            else:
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
            elif name not in self._spare and not self._rewrite_other(name, value):
                return False
        return True

    def _rewrite_other(self, name: str, value: object) -> bool:
        if hasattr(value, "axes") or hasattr(value, "dims"):  # its labels may reorder it
            return False
        try:
            array = np.asarray(value)
        except ValueError:
            return False
        if array.dtype.kind not in "biuf":
            return False
        if name in self._others:
            return array.shape == self._others[name].shape and bool(
                (array == self._others[name]).all()
            )
        if name in self._scalars:
            at, low, high = self._scalars[name]
            cells = self._shared[at : at + 1].reshape(())
        else:
            cells, low, high = self._arrays.get(name, (np.empty(0), 1, 0))
        if array.shape != cells.shape or not (
            array.size and low <= array.min() <= array.max() <= high
        ):
            return False
        cells[...] = array
        return True
