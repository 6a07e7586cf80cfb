"""A whole likelihood in one call of a backend, bound once and run many times."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from motes._lower.kernels import running
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.rewriter import Rewriter
from motes.backend import Weighing
from motes.protocols import Floats

__all__ = ["NativeRun", "Rewriter", "can_run_natively", "data_table"]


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
    """One particle needs no weighing: its densities are the terms. With no `threshold`, none do."""

    def __init__(
        self,
        ensemble: CompiledEnsemble,
        times: Floats,
        streams: Mapping[str, Floats],
        threshold: float | None,
    ) -> None:
        self.ensemble, self.times, n = ensemble, times, ensemble.n_particles
        self.data = data_table(ensemble, streams, len(times))
        self.alone = n == 1 or threshold is None
        stream = np.ones(4, np.uint64) if self.alone else ensemble.randomness.resampling[:, 0]
        zeros = np.zeros(n), np.zeros(len(times)), np.zeros(len(times))
        self.weighing = Weighing(threshold or 0.0, stream, *zeros, np.zeros(len(times), np.int64))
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

    def solved_terms(self) -> Floats | None:
        """The terms of a call, if they come from a solver and nothing is drawn."""
        ensemble = self.ensemble
        if not (self.alone and ensemble.model.continuous) or ensemble.is_random:
            return None
        self()
        return np.array(self._densities)

    def each(self) -> Floats:
        """The log-likelihood of each particle on its own."""
        self.follow_knots()
        self._call()
        with np.errstate(invalid="ignore"):
            totals = self._densities.reshape(-1, self.ensemble.n_particles).sum(axis=0)
        return np.where(totals < math.inf, totals, -math.inf)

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
