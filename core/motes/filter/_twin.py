"""A model's Gaussian twin along one series."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._derive.twin import Flag, Stages, is_plain
from motes._derive.twin_programs import Derivative, Rollout, Tape, recording
from motes._limits import deep_recursion, memory_limit
from motes._lower.kernels import running
from motes._lower.lowering import Lowered
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.compiler import Purpose
from motes._run.ensemble import Ensemble
from motes._run.schedule import single_steps, standing
from motes.backend import Column
from motes.filter._steering import Steering, matrices
from motes.ir import Var
from motes.protocols import Floats

_MOST_CELLS = 1500  # random states and draws in one step: the recursion costs their cube
_MOST_BYTES = 4e9
_MATRICES = 12  # of the recursion's size, held for each stage


@functools.lru_cache(maxsize=32)
def _stages_of(specialisation: Any, whole: bool) -> Stages | None:
    lowered: Lowered = specialisation.lowered(running)
    with deep_recursion():
        return Stages(lowered, whole) if is_plain(lowered) else None


@dataclass(frozen=True)
class Path:
    """A run of the twin, by stage: the log density of the data, the new state, and the noise."""

    scores: Floats
    states: Floats
    noise: Floats

    @functools.cached_property
    def log_density(self) -> float:
        """Of the data and the noise together, less the normal's constant. It is never NaN."""
        total = float(self.scores.sum() - 0.5 * np.vdot(self.noise, self.noise))
        return total if total < math.inf else -math.inf


class Twin:
    """The model as smooth stages, `state' = f(state, noise)`, with standard normal noise.

    The first stage is the start, unless `start` gives the state. Only the first `n_random` cells
    of a state depend on the noise, and the data read only the first `n_seen` of those. Derivatives
    are by those cells. `observed` lists the stages that the data score. It runs on the likelihood's
    backend, at the parameters that its system then holds.
    """

    def __init__(
        self,
        ensemble: CompiledEnsemble,
        table: Floats,
        data: Floats,
        start: Floats | None,
        whole: bool,
    ) -> None:
        stages = _stages_of(ensemble.specialisation, whole)
        assert stages
        self._ensemble, self._table, self._data, self._whole = ensemble, table, data, whole
        self._stages, self._tape = stages, Tape(stages, ensemble.layout.n_data)
        self.n_stages, self.n_noise, self.is_linear = len(table), stages.n_noise, stages.is_linear
        self.n_random, self.n_seen, self.backend = stages.n_random, stages.n_seen, ensemble.backend
        self.observed = np.flatnonzero(table[:, stages.first_flag + Flag.OBSERVED])
        self._order = np.concatenate([np.arange(v.start, v.start + v.size) for v in stages.blocks])
        self.start = np.zeros(stages.n_states) if start is None else start
        self._linearised: tuple[object, Floats, Path | None] = None, np.empty(0), None
        self._gain: object = None
        self._jobs: dict[Purpose, Any] = {}
        self._rows = self._new_rows(self._tape.gain, slice(None))

    @staticmethod
    def _why_not(ensemble: Ensemble, times: Floats, whole: bool = False) -> str | None:
        assert isinstance(ensemble, CompiledEnsemble)
        if ensemble.specialisation.settings.per_particle:
            return "some parameters differ between particles"
        if ensemble.model.continuous or not (stages := _stages_of(ensemble.specialisation, whole)):
            return "the model is not made of plain steps in discrete time"
        if not stages.n_seen:
            return "no random draw reaches the data"
        if not getattr(
            ensemble.specialisation.engine(running, ensemble.backend), "can_steer", False
        ):
            return f"the backend '{ensemble.backend.name}' cannot steer draws"
        size, grid = stages.n_random + stages.n_noise, ensemble.grid
        n_stages = len(times) + (max(times, default=grid.t0) - grid.t0) / (grid.dt or 1)
        needed = (
            8 * n_stages * (_MATRICES * stages.n_random * size + size * size + 4 * stages.n_states)
        )
        if size > _MOST_CELLS or needed > min(_MOST_BYTES, memory_limit() / 4):
            return (
                f"the state is too large for the recursion, with {stages.n_random:,} random cells "
                f"and {stages.n_noise:,} draws in each of {n_stages:,.0f} steps "
                f"({needed / 1e9:,.1f} GB)"
            )
        return None

    @staticmethod
    def _along(
        ensemble: CompiledEnsemble, times: Floats, data: Floats, weights: Floats | None, whole: bool
    ) -> Twin:
        """From the model's start; or, with their `weights`, from the mean of the particles."""
        begin = ensemble.options.start if weights is None else ensemble.time
        steps = single_steps(ensemble.segments(begin, times))
        if weights is None:
            steps = np.vstack([standing(steps[0]), steps])
            steps[0, Column.REPORT] = -1
        flags = np.zeros((len(steps), len(Flag)))
        flags[0, Flag.STARTING], flags[:, Flag.STEPPING] = weights is None, steps[:, Column.N_STEPS]
        flags[:, Flag.OBSERVED] = steps[:, Column.REPORT] >= 0
        steps[:, Column.RESTART] = 0
        twin = Twin(ensemble, np.hstack([steps, flags]), data, None, whole)
        if weights is not None:
            twin.start = weights[weights > 0] @ twin.particles()[weights > 0] / weights.sum()
        return twin

    @property
    def parameters(self) -> bytes:
        """Equal whenever the values of the parameters are."""
        layout = self._ensemble.layout
        return self._ensemble.shared[layout.run_end.start + 1 : layout.n_inputs].tobytes()

    def window(self, first: int, last: int, start: Floats) -> Twin:
        """The stages from `first` up to `last`, from the state `start`."""
        low, high = self.observed.searchsorted([first, last])
        return Twin(
            self._ensemble, self._table[first:last], self._data[low:high], start, self._whole
        )

    def particles(self) -> Floats:
        """The states of the system's particles, by (particle, cell)."""
        state = self._ensemble.state
        drawn = np.zeros((self._stages.drawn.size, state.shape[1]))
        return np.asarray(np.vstack([state, drawn])[self._order].T)

    def _new_rows(self, last: Var, which: slice | NDArray[np.intp], width: int = 0) -> Floats:
        table = np.zeros((self.n_stages, self._data.shape[1]))
        table[self.observed] = self._data
        found = np.zeros((len(table[which]), last.start + (width or last.size)))
        found[:, : table.shape[1]] = table[which]
        return found

    def _run(self, purpose: Purpose, tape: Floats, lanes: int = 1) -> tuple[Floats, Any]:
        """The results by (stage, cell, lane), until the next run; and the gradient, if any."""
        if purpose not in self._jobs:
            self._jobs[purpose] = self._bind(purpose, tape, lanes)
        call, state, fresh, out, slopes = self._jobs[purpose]
        state[:] = fresh
        call()
        return out, {name: cells.sum(axis=-1) for name, cells in slopes.items()}

    def _bind(self, purpose: Purpose, tape: Floats, lanes: int) -> tuple[Any, ...]:
        ensemble, lowered = self._ensemble, self._ensemble.specialisation.lowered(purpose)
        table = self._table[slice(None) if len(tape) == self.n_stages else self.observed].copy()
        table[:, Column.N_STEPS], table[:, Column.REPORT] = 0, np.arange(len(table))
        fresh = np.zeros((lowered.program.n_state, lanes))
        if isinstance(purpose, Derivative):
            table, fresh[0] = np.vstack([table[::-1], table[:1]]), np.arange(lanes)
            table[-1, Column.RESTART], table[-1, Column.REPORT] = 1, -1
        else:
            fresh[self._order, 0] = self.start
        n_results = lowered.program.kernels["stage"].n_results
        job = replace(
            ensemble.job(table, "stage", data=tape, streams=np.ones((4, lanes), np.uint64)),
            state=fresh.copy(),
            cells=np.arange(n_results),
            out=np.zeros((len(tape), n_results, lanes)),
            n_threads=1,
        )
        slopes = {
            name: job.state[rows(var)].reshape(*ensemble.layout.shapes[name], lanes)
            for name, var in lowered.results.get("gradient", {}).items()
        }
        return ensemble.bind(job, purpose), job.state, fresh, job.out, slopes

    def _place(self, tape: Floats, path: Path) -> Floats:
        tape[0, rows(self._tape.state)] = self.start
        tape[1:, rows(self._tape.state)] = path.states[:-1]
        tape[:, rows(self._tape.noise)] = path.noise
        return tape

    def set_gain(self, gain: Floats | float) -> None:
        """From now on, add `state @ gain` to each stage's noise. It is by (stage, cell, noise)."""
        if gain is not self._gain:
            matrices(self._rows, self._tape.gain, self.n_random, self.n_noise)[:] = gain
            self._gain = gain

    def run(self, offset: Floats) -> Path:
        """Run with the noise `offset`, by (stage, noise), and the gain."""
        self._rows[:, rows(self._tape.offset)] = offset
        out = self._run(Rollout(self._whole), self._rows)[0][:, :, 0].copy()
        return Path(out[:, 0], out[:, 1 : -self.n_noise], out[:, -self.n_noise :])

    def slopes(
        self, path: Path, wrt: tuple[str, ...] = (), pulls: tuple[Any, Any] = (0, 0)
    ) -> tuple[Floats, Floats, dict[str, Floats]]:
        """The derivatives of a run's log density by the offset; those of its later stages by each
        new state; and its derivatives by the parameters `wrt`.

        `pulls` are the slopes of a further term, by the noise and by all cells of each new state.
        """
        tape = self._place(self._rows, path)
        tape[:, rows(self._tape.pull_noise)], tape[:, rows(self._tape.pull_state)] = pulls
        out, gradient = self._run(Derivative("pullback", self._whole, wrt), tape)
        return out[:, : self.n_noise, 0].copy(), out[:, -self.n_random :, 0].copy(), gradient

    def jacobians(self, path: Path) -> Floats:
        """By (stage, the noise and then the old state, the new state), until the next call."""
        # A linear twin has the same ones all along any path.
        if (key := (self.parameters, self.is_linear or id(path))) != self._linearised[0]:
            tape, purpose = self._place(self._rows, path), Derivative("jacobian", self._whole)
            self._linearised = key, self._run(purpose, tape, self.n_random)[0], path
        return self._linearised[1]

    @functools.cached_property
    def _scored(self) -> Floats:
        return self._new_rows(self._tape.directions, self.observed, self.n_seen**2)

    @functools.cached_property
    def _directed(self) -> Floats:
        return self._new_rows(self._tape.directions, slice(None))

    def score_derivatives(self, path: Path) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of each observed stage's score, by the cells it reads."""
        self._scored[:, rows(self._tape.state)] = path.states[self.observed]
        out = self._run(Derivative("hessian", self._whole), self._scored, self.n_seen)[0]
        return out[:, -1].copy(), out[:, self.n_noise : -1].copy()

    def bends(
        self, path: Path, jacobian_weights: Floats, hessian_weights: Floats, wrt: tuple[str, ...]
    ) -> tuple[tuple[Floats, Floats], dict[str, Floats]]:
        """The derivatives of a weighted sum of the Jacobians and Hessians: `pulls` for `slopes`,
        and the direct ones by `wrt`. The first weights are by (stage, new state, noise and state).
        """
        d, m, directions = self.n_noise, self.n_seen, self._tape.directions
        tape = self._place(self._directed, path)
        tape[:, rows(directions)] = jacobian_weights.reshape(self.n_stages, -1)
        moves, direct = self._run(Derivative("bend", self._whole, wrt), tape, self.n_random)
        self._scored[:, rows(self._tape.state)] = path.states[self.observed]
        self._scored[:, directions.start :] = hessian_weights.reshape(-1, m * m)
        scores, scored = self._run(Derivative("skew", self._whole, wrt), self._scored, m)
        moves, by_state = moves @ np.ones(self.n_random), np.zeros(path.states.shape)
        by_state[:-1] = moves[1:, d:]
        by_state[self.observed] += scores[:, d:] @ np.ones(m)
        return (moves[:, :d], by_state), {name: direct[name] + scored[name] for name in wrt}

    def recorded(self, states: Floats) -> dict[str, Floats]:
        """By name, the states and outputs at the observed stages. It needs a twin that is whole."""
        self._scored[:, rows(self._tape.state)] = states
        out, ensemble = self._run(recording, self._scored)[0], self._ensemble
        cells = ensemble.lowered.results["record"]
        return {
            name: out[:, rows(cells[name])].reshape(len(out), *shape).copy()
            for name, shape in ensemble.recorded_shapes.items()
        }

    @functools.cached_property
    def steering(self) -> Steering:
        """The exact model over these stages, for the system's particles."""
        return Steering(self._ensemble, self._stages, self._table, self._data, self.observed)
