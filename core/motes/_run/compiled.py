"""The particles of a model in the language, on a backend."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._limits import require_memory
from motes._lower.comparing import observing
from motes._lower.constants import Shape
from motes._lower.kernels import running, skeleton
from motes._lower.transition import transition
from motes._plugins import choose_backend
from motes._run import calls
from motes._run.compiler import Compiler, Prepared, Purpose
from motes._run.ensemble import Ensemble, read_observation
from motes._run.history import History
from motes._run.lookahead import run_looking_ahead
from motes._run.messages import run_with_messages
from motes._run.options import Options
from motes._run.parameters import Pars
from motes._run.randomness import Randomness
from motes._run.schedule import Grid, Period
from motes.backend import Column, Failure, Fault, Job, Solver, Weighing
from motes.backend.job import Words
from motes.errors import BackendError, DataError
from motes.ir import Const, Load, Var
from motes.protocols import Floats, PerParticle

_NO_TIMES = np.empty(0)


def rows(var: Var) -> slice:
    return slice(var.start, var.start + var.size)


class CompiledEnsemble(Ensemble):
    """`state` is by (row, particle), and `shared` starts with the values of the parameters."""

    def __init__(
        self,
        compiler: Compiler,
        pars: Pars,
        options: Options,
        randomness: Randomness,
        *,
        perturbed: bool = False,
    ) -> None:
        super().__init__(options, randomness)
        self.compiler, self.model, self._perturbed = compiler, compiler.model, perturbed
        self.backend = choose_backend(options.backend)
        self._has_loops = getattr(self.backend, "has_loops", False)
        if options.solver == "rodas" and self.model.continuous and not self._has_loops:
            message = f"The backend '{self.backend.name}' has no solver for stiff equations."
            raise BackendError(message, hint='Use backend="c", "numba" or "numpy".')
        self._adopt(compiler.prepare(pars, options, self.n_particles, perturbed=perturbed))

    def _adopt(self, prepared: Prepared) -> None:
        if prepared.specialisation is not getattr(self, "specialisation", None):
            self._allocate(prepared)
        layout, options = self.layout, self.options
        dt = prepared.dt if self.model.stepped else None
        self.grid = Grid(options.start, dt, options.fit_steps, options.calendar)
        self.shared[layout.dt.start] = prepared.dt
        for name, value in prepared.values.common.items():
            self.shared[rows(layout.parameters[name])] = value.ravel()
        for name, value in prepared.values.own.items():
            self.state[rows(layout.parameters[name])] = value.reshape(len(value), -1).T

    def _allocate(self, prepared: Prepared) -> None:
        lowered, n = prepared.specialisation.lowered(running), self.n_particles
        hint = "Use fewer particles, or smaller arrays."
        require_memory(n * (2 * lowered.program.n_state + 8), f"{n:,} particles", hint)
        self.specialisation, self.lowered = prepared.specialisation, lowered
        self.layout = layout = lowered.layout
        self.shared, self.state = np.zeros(lowered.program.n_shared), np.zeros((layout.n_state, n))
        self.history = History(n, layout.n_integrated, delays=layout.delays)

    def replace_pars(self, pars: Pars) -> None:
        self._adopt(
            self.compiler.prepare(pars, self.options, self.n_particles, perturbed=self._perturbed)
        )

    def get_pars(self) -> dict[str, Any]:
        return {
            name: PerParticle(self._read(var, self.layout.shapes[name]))
            if var.varies
            else self.shared[rows(var)].reshape(self.layout.shapes[name]).copy()
            for name, var in self.layout.parameters.items()
        }

    @property
    def is_random(self) -> bool:
        return self.compiler.draws and not self.options.deterministic

    @property
    def state_shapes(self) -> Mapping[str, Shape]:
        shapes = {name: self.layout.shapes[name] for name in self.layout.states}
        return shapes | (
            {"_history": (-1, self.history.ring.shape[2])} if self.layout.delays else {}
        )

    @property
    def recorded_shapes(self) -> Mapping[str, Shape]:
        names = (name for name in self.lowered.results["record"] if name[0] != "_")
        return {name: self.layout.shapes[self.model.outputs.get(name, name)] for name in names}

    @property
    def stream_shapes(self) -> Mapping[str, Shape]:
        return {name: self.layout.shapes[name] for name in self.layout.data}

    @property
    def resets(self) -> Mapping[str, Period | None]:
        return self.layout.resets

    def _read(self, var: Var, shape: Shape) -> Floats:
        return self.state[rows(var)].T.reshape(self.n_particles, *shape).copy()

    def get_state(self) -> dict[str, Floats]:
        state = {n: self._read(var, self.layout.shapes[n]) for n, var in self.layout.states.items()}
        if self.layout.delays:
            state["_history"] = self.history.entries()
        return state

    def _write(self, state: Mapping[str, Floats], *, moved: bool) -> None:
        layout = self.layout
        for name in state.keys() & layout.states.keys():
            var = layout.states[name]
            self.state[rows(var)] = state[name].reshape(self.n_particles, var.size).T
        if not layout.delays:
            return
        held, history = self.state[rows(layout.states["_held"])], self.history
        if "_history" in state:
            entries = state["_history"]
            is_partial = (entries[:, :1, 0] > held[-1][:, None]).any(axis=1)
            history.load(entries, is_partial, entries.shape[1] * (1 if is_partial.any() else 2))
        elif moved or not history.counts.any():
            # With no past given, this is a new start, before which the states are held.
            held[:-1], held[-1], history.counts[:] = self.state[: layout.n_integrated], self.time, 0

    def _select(self, index: NDArray[np.intp]) -> None:
        self.state[:] = self.state.take(index, axis=1)
        self.history.select(index)

    def knots(self) -> Floats:
        """Where a run must be cut: at the corners of a solver's inputs, or for fitted steps."""
        if not self.lowered.knots:
            return _NO_TIMES
        if any(var.start >= self.layout.n_inputs for var in self.lowered.knots):
            self.require_span(self.time)
        return np.concatenate([self.shared[rows(var)] for var in self.lowered.knots])

    def segments(self, start: float, times: Floats, *, report: bool = True) -> Floats:
        marked = self._perturbed or None in self.resets.values()
        marks = self.marks(start, times) if marked else _NO_TIMES
        return self.grid.segments(
            start,
            times,
            report=report,
            periods=[
                self.windowing.resets(p, marks, self.grid) if isinstance(p, str) else p
                for p in self.layout.periods
            ],
            marks=marks,
            knots=self.knots(),
        )

    def job(
        self,
        segments: Floats,
        report: str = "record",
        cells: Sequence[int] | NDArray[np.int64] = (),
        data: Floats | None = None,
        *,
        initial: bool = False,
        weighing: Weighing | None = None,
        streams: Words | None = None,
    ) -> Job:
        n_reports, options = int(segments[:, Column.REPORT].max()) + 1, self.options
        hint = "Ask for fewer times, particles or variables."
        require_memory(n_reports * len(cells) * self.n_particles, "These results", hint)
        limits, past = (options.rtol, options.atol, options.max_steps), self.history
        solver = Solver(*limits, past.ring, past.counts, options.solver)
        return Job(
            self.shared,
            self.state,
            self.randomness.particles if streams is None else streams,
            segments,
            np.empty((n_reports, 0)) if data is None else data,
            report,
            np.asarray(cells, dtype=np.int64),
            np.empty((n_reports, len(cells), self.n_particles)),
            np.zeros(1, dtype=np.int64),
            setup=True,
            initial=initial,
            n_threads=options.n_threads,
            solver=solver if self.model.continuous else None,
            weighing=weighing,
        )

    def bind(
        self,
        job: Job,
        purpose: Purpose = running,
        end: float | None = None,
        history: History | None = None,
    ) -> Callable[[], None]:
        """A function that runs the job on the present parameters, and raises its failure.

        A program whose solver has more rows than this one's brings a `history` of its own.
        """
        lowered, layout, grid = self.specialisation.lowered(purpose), self.layout, self.grid
        engine, inputs = self.specialisation.engine(purpose, self.backend), self.shared
        if purpose is not running:
            job = replace(job, shared=np.zeros(lowered.program.n_shared))
        span = job.segments[:, Column.START].min(), end or job.segments[:, Column.END].max()
        shared, run = job.shared, calls.bind(engine, lowered.program, job)
        first, last, n_inputs = layout.run_start.start, layout.run_end.start, layout.n_inputs

        past = history or self.history

        def run_with_history() -> Failure | None:
            """Run again, with a longer ring, for as long as this one proves too short."""
            nonlocal job, run
            if job.initial:
                past.counts[:] = 0
            changed = [job.state, job.streams, past.counts]
            changed += [job.weighing.stream, job.weighing.log_weights] if job.weighing else []
            while True:
                assert job.solver
                if job.solver.history is not past.ring:
                    solver = replace(job.solver, history=past.ring, n_history=past.counts)
                    job = replace(job, solver=solver)
                    run = calls.bind(engine, lowered.program, job)
                used = past.ring[:, : past.counts.max()]
                before, earliest = [(x, x.copy()) for x in (*changed, used)], past.reaches_back_to()
                failure = run()
                if not self._needs_more_past(past, failure, earliest, span[1]):
                    return failure
                for array, copy in before:
                    array[:] = copy
                past.grow()

        def call() -> None:
            if shared is not inputs:
                shared[:n_inputs] = inputs[:n_inputs]
            shared[first], shared[last] = span
            if failure := run_with_history() if layout.delays else run():
                raise calls.as_error(failure, job, lowered.sites, grid)

        return call

    def _needs_more_past(
        self, past: History, failure: Failure | None, earliest: Floats, end: float
    ) -> bool:
        """`earliest` is how far back the ring reached before the job: no ring can reach further."""
        if failure:
            is_lost = failure.values and failure.values[0] < earliest[failure.particle]
            return failure.site == Fault.HISTORY_FULL and not is_lost
        if past.counts.max() <= past.length:
            return False
        # The lags of outputs may not have been asked for yet. Nested delays add theirs up.
        longest = sum(
            lag.value if isinstance(lag, Const) else self.shared[lag.var.start + lag.at.base]
            for lag in self.lowered.lags
            if isinstance(lag, Const) or (isinstance(lag, Load) and lag.var.space == "shared")
        )
        has_lost = past.reaches_back_to() > np.maximum(end - longest, earliest)
        return not self._has_loops or past.could_keep_more() or bool(has_lost.any())

    def _now(self, *, report: bool) -> Floats:
        return self.grid.instant(self.time, len(self.layout.periods), report=report)

    def require_span(self, end: float) -> None:
        self.bind(self.job(self._now(report=False)), end=end)()

    def _start(self) -> None:
        self.bind(self.job(self._now(report=False), initial=True))()

    def _run(self, times: Floats, variables: Sequence[str]) -> dict[str, Floats]:
        if self.model.drawn_outputs.isdisjoint(variables):
            return self._run_plainly(times, variables)
        return run_looking_ahead(self, self._run_plainly, times, variables)

    def _run_plainly(self, times: Floats, variables: Sequence[str]) -> dict[str, Floats]:
        if self.model.messages:
            return run_with_messages(self, times, variables)
        return self.run_segments(self.segments(self.time, times, report=bool(variables)), variables)

    def run_segments(self, segments: Floats, variables: Sequence[str]) -> dict[str, Floats]:
        job = self.job(segments, "record", self.cells_of(variables))
        self.bind(job)()
        return self.by_name(job.out, variables)

    def cells_of(self, variables: Sequence[str]) -> NDArray[np.int64]:
        results = (self.lowered.results["record"][name] for name in variables)
        cells = [np.arange(var.start, var.start + var.size) for var in results]
        return np.concatenate(cells) if cells else np.empty(0, dtype=np.int64)

    def by_name(self, out: Floats, variables: Sequence[str]) -> dict[str, Floats]:
        """Views, by (particle, time, *axes), of what a job reported from `cells_of(variables)`."""
        values, first = {}, 0
        for name in variables:
            shape = self.layout.shapes[self.model.outputs.get(name, name)]
            block = out[:, first : (first := first + math.prod(shape))].transpose(2, 0, 1)
            values[name] = block.reshape(*block.shape[:2], *shape)
        return values

    def data_row(self, observation: Any) -> Floats:
        row = np.full((1, self.layout.n_data), np.nan)
        for name, value in read_observation(observation, self.layout.data).items():
            var, shape = self.layout.data[name], self.layout.shapes[name]
            if value.shape != shape and not (
                value.size == 1 and (var.size == 1 or np.isnan(value))
            ):
                raise DataError(f"'{name}' must have shape {shape}, not {value.shape}.")
            row[0, rows(var)] = value.ravel()
        return row

    def report(
        self,
        purpose: Purpose,
        kernel: str,
        data: Floats | None = None,
        streams: Words | None = None,
    ) -> Floats:
        """Every result of one kernel, by (cell, particle), at the present time."""
        self.require_sound()
        cells = range(self.specialisation.lowered(purpose).program.kernels[kernel].n_results)
        job = self.job(self._now(report=True), kernel, cells, data, streams=streams)
        self.bind(job, purpose)()
        return np.asarray(job.out[0])

    def unpack(self, cells: Floats, variables: Mapping[str, Var]) -> dict[str, Floats]:
        return {
            name: cells[rows(var)].T.reshape(self.n_particles, *self.layout.shapes[name])
            for name, var in variables.items()
        }

    def log_density(self, observation: Any) -> Floats:
        return np.asarray(self.report(running, "compare", self.data_row(observation))[0])

    def observe(self, given: Any = None) -> dict[str, Floats]:
        cells = self.report(observing, "observe", self.data_row(given), self.randomness.observing)
        return self.windowing.blank_partial(self.unpack(cells, self.layout.data), self.time)

    def rates(self) -> dict[str, Floats]:
        states = {name: self.layout.states[name] for name in self.model.initials}
        return self.unpack(self.report(skeleton, "rates"), states)

    def log_transition(self, after: Mapping[str, Floats]) -> Floats:
        lowered, n = self.specialisation.lowered(transition), self.n_particles
        state = np.zeros((lowered.program.n_state, n))
        state[: len(self.state)] = self.state
        for name, var in lowered.results["after"].items():
            state[rows(var)] = after[name].reshape(n, var.size).T
        step = np.array([self.time + (self.grid.dt or 0)])
        self.bind(
            replace(self.job(self.segments(self.time, step, report=False)), state=state), transition
        )()
        return np.asarray(state[-1])
