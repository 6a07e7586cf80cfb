"""The exact model under a guide."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._derive.steering import Guide, Steered, unsteered
from motes._derive.twin import Stages
from motes._run.compiled import CompiledEnsemble, rows
from motes.backend import Column, Weighing
from motes.filter._loop import Trace
from motes.ir import Var
from motes.protocols import Floats


def matrices(table: Floats, var: Var, n_rows: int, n_columns: int) -> Floats:
    return table[:, rows(var)].reshape(len(table), n_rows, n_columns)


class Steering:
    """The exact model, with each stage's noise drawn as `offset + state @ gain + normals @ root`.

    The weights correct for that, and are twisted by a look-ahead at each observation, which the
    next one takes back. So the estimate is unbiased for any guide whose last look-ahead is 0.
    """

    def __init__(
        self,
        ensemble: CompiledEnsemble,
        stages: Stages,
        table: Floats,
        data: Floats,
        observed: NDArray[np.intp],
    ) -> None:
        self._ensemble, self._stages, self._ends = ensemble, stages, np.append(0, observed + 1)
        self._guide = guide = Guide(stages, data.shape[1])
        self._table = np.zeros((len(table), guide.log_scale.start + 1))
        self._table[:, : table.shape[1]], self._table[:, Column.N_STEPS] = table, 1
        self._data = np.zeros((len(data), guide.curvature.start + guide.curvature.size))
        self._data[:, : data.shape[1]] = data
        self._state = np.zeros((stages.n_rows + 1, ensemble.n_particles))
        self._steered = np.ones(stages.n_noise)
        for span in unsteered(stages):
            self._steered[span] = 0
        self._root: Floats | None = None
        self._fused: tuple[Callable[[], None], Weighing] | None = None

    def propose_by(self, offset: Any, gain: Any, root: Floats) -> None:
        """Set each stage's proposal. Each `root` is lower triangular, and goes with one `gain`."""
        guide, table, d = self._guide, self._table, self._stages.n_noise
        table[:, rows(guide.offset)] = offset
        if root is self._root:  # copying it would take as long as a run
            return
        self._root = root
        matrices(table, guide.gain, self._stages.n_random, d)[:] = gain
        matrices(table, guide.root, d, d)[:] = root
        table[:, guide.log_scale.start] = np.log(root.diagonal(0, -2, -1)) @ self._steered

    def look_ahead_by(self, centre: Any, slope: Any, curvature: Any) -> None:
        """Set each observation's `away @ (slope - curvature @ away / 2)`, from `centre`."""
        guide, n = self._guide, self._stages.n_random
        self._data[:, rows(guide.centre)], self._data[:, rows(guide.slope)] = centre, slope
        matrices(self._data, guide.curvature, n, n)[:] = curvature

    def restart(self) -> None:
        """Forget the weights that are owed from an earlier run."""
        self._state[:] = 0

    def advance(self, row: int) -> Floats:
        """Move the system's particles to an observation, and give what to add to their weights."""
        ensemble, table = self._ensemble, self._table[self._ends[row] : self._ends[row + 1]]
        self._state[: len(ensemble.state)] = ensemble.state
        job = replace(ensemble.job(table, "compare", [0], self._data), state=self._state)
        ensemble.bind(job, Steered())()
        self._arrive(table[-1])
        return np.array(job.out[-1, 0])

    def _arrive(self, stage: Floats) -> None:
        self._ensemble.state[:] = self._state[: len(self._ensemble.state)]
        self._ensemble.arrive(stage[Column.END])

    def reorder(self, ancestors: NDArray[np.intp]) -> None:
        """Resample the weights that are owed, as the system's particles are."""
        self._state[-1] = self._state[-1, ancestors]

    def at_once(self, trace: Trace, resample_below: float) -> bool:
        """Run the whole filter in one call, if the backend has such a call."""
        ensemble = self._ensemble
        if ensemble.n_particles == 1 or not (
            ensemble.specialisation.engine(Steered(), ensemble.backend).can_filter
        ):
            return False
        if self._fused is None:
            n_rows, stream = len(self._data), ensemble.randomness.resampling[:, 0]
            zeros = np.zeros(ensemble.n_particles), np.zeros(n_rows), np.zeros(n_rows)
            weighing = Weighing(resample_below, stream, *zeros, np.zeros(n_rows, np.int64))
            job = ensemble.job(self._table, "compare", (), self._data, weighing=weighing)
            self._fused = ensemble.bind(replace(job, state=self._state), Steered()), weighing
        call, weighing = self._fused
        self._state[:] = weighing.log_weights[:] = weighing.terms[:] = 0
        call()
        for name in ("log_weights", "terms", "ess", "n_invalid"):
            getattr(trace, name)[:] = getattr(weighing, name)
        last = np.argmax(np.append(trace.terms[:-1], -np.inf) == -np.inf)
        trace.ess[last + 1 :] = trace.n_invalid[last + 1 :] = 0
        self._arrive(self._table[self._ends[last + 1] - 1])
        return True
