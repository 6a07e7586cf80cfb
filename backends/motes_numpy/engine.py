"""Running the generated Python: all particles together, or one by one through the solver."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from motes.backend import Column, Failure, Fault, Job
from motes.backend.dopri import DormandPrince, SolverFault, dense_value
from motes.backend.job import Floats, Ints, Words
from motes.backend.streams import word_block
from motes.ir import OPERATIONS, Program, lockstep
from motes_numpy.source import program_source

_FEW_PARTICLES = 300


class _Stopped(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


def _failure(run: _Run, site: int, *arrays: Any) -> _Stopped:
    """The first particle, and then its first cell, at which the first of `arrays` is false."""
    holds, *values = (x.T.ravel() for x in np.broadcast_arrays(*arrays, np.empty(run.shape))[:-1])
    first = int(np.argmin(holds))
    particle = first * math.prod(run.shape) // len(holds)
    return _Stopped(Failure(site, particle, values=tuple(float(x[first]) for x in values)))


def _draw(primitive: str, words: Any, *args: Any) -> Any:
    from motes_numpy.draws import PRIMITIVES  # brings in SciPy, which is slow to import

    shape = np.shape(words)
    flat = (np.ravel(arg + np.zeros(shape)) for arg in args)
    return PRIMITIVES[primitive](np.ravel(words), *flat).reshape(shape)[()]


_VOCABULARY: dict[str, Any] = {
    **{f"op_{name}": operation.evaluate for name, operation in OPERATIONS.items()},
    "real": np.float64,
    "empty": np.empty,
    "whole": lambda x: x.astype(np.intp) if isinstance(x, np.ndarray) else int(x),
    "search": lambda knots, x: np.float64(1) * np.searchsorted(knots, x, side="right"),
    "everywhere": lambda holds: holds.all() if isinstance(holds, np.ndarray) else holds,
    "anywhere": lambda holds: holds.any() if isinstance(holds, np.ndarray) else holds,
    "failure": _failure,
    "draw": _draw,
}


class NumpyEngine:
    can_filter, can_steer = False, True

    def __init__(self, program: Program) -> None:
        self.program = program
        self._kernels: dict[tuple[bool, bool], dict[str, Any]] = {}

    def kernels(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """For particles of this shape. One alone has none, and takes its own branches."""
        key = alone, across_cells = not shape, math.prod(shape) <= _FEW_PARTICLES
        if key not in self._kernels:
            program, kernels = self.program if alone else lockstep(self.program), {**_VOCABULARY}
            source = program_source(program, across_cells=across_cells)
            exec(compile(source, "<motes>", "exec"), kernels)
            kernels["n_results"] = max(kernel.n_results for kernel in program.kernels.values())
            self._kernels[key] = kernels
        return self._kernels[key]

    def bind(self, job: Job) -> Callable[[], Failure | None]:
        return functools.partial(self._run, job)

    def _run(self, job: Job) -> Failure | None:
        n = job.state.shape[1]
        alone = n == 1 or self.program.continuous
        failures = []
        with np.errstate(all="ignore"):
            for position, which in enumerate(range(n) if alone else [slice(None)]):
                failure = _Run(self, job, which).perform(setup=job.setup and position == 0)
                if failure and (failure.site == Fault.STOPPED or failure.segment < 0):
                    return failure
                failures += [failure] if failure else []
        return min(failures, key=lambda f: (f.segment, f.clock, f.site, f.particle), default=None)


class _Run:
    """One job, for one particle (whose values are then scalars), or for a slice of them all."""

    def __init__(self, engine: NumpyEngine, job: Job, which: Any) -> None:
        self._engine, self._job, self._which = engine, job, which
        self._state = job.state[:, which]
        self.shape = self._state.shape[1:]
        self.particles = tuple(np.arange(n) for n in self.shape)
        self._streams = job.streams if self.shape else job.streams[:, which : which + 1]
        self._segment, self._clock = -1, 0.0
        self._n = engine.program.n_integrated
        self._kernels = engine.kernels(self.shape)

    def words(self, count: int) -> Words:
        """The next words of each particle's stream."""
        return word_block(self._streams, count).reshape(count, *self.shape)

    def word_where(self, active: Floats) -> Words:
        """A word for each particle, though only the active ones move on in their streams."""
        before, words = self._streams.copy(), self.words(1)[0]
        np.copyto(self._streams, before, where=active == 0)
        return np.asarray(words)

    def goes_on(self) -> bool:
        if self._job.stop[0]:
            raise _Stopped(Failure(Fault.STOPPED))
        return True

    def axis(self, start: int, stop: int, depth: int) -> Ints:
        """A loop's counter, along an axis ahead of those of the outer loops and the particles."""
        return np.arange(start, stop).reshape(-1, *[1] * (depth + len(self.shape)))

    def rows(self, cells: Ints) -> Ints:
        return cells[..., 0] if self.shape else cells

    def recall(self, time: float) -> Floats:
        assert self._job.solver
        ring, count = self._job.solver.history[self._which], self._job.solver.n_history[self._which]
        low, high = max(0, count - len(ring)), count
        oldest = low
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if ring[middle % len(ring), 0] <= time else (low, middle)
        if low > oldest:
            return dense_value(ring[(low - 1) % len(ring)], time)
        if oldest:
            raise _Stopped(Failure(Fault.HISTORY_FULL))
        return np.zeros(self._n)

    def _remember(self, entry: Floats) -> None:
        assert self._job.solver
        ring, counts = self._job.solver.history[self._which], self._job.solver.n_history
        if len(ring):
            ring[counts[self._which] % len(ring)] = entry
            counts[self._which] += 1

    def _call(self, kernel: str, clock: float, report: int = -1) -> Floats:
        job, self._clock = self._job, clock
        self.goes_on()
        result = np.empty((self._kernels["n_results"], *self.shape))
        segment, data = job.segments[max(self._segment, 0)], job.data[report] if report >= 0 else ()
        run = self._kernels[kernel]
        run(self, job.shared, self._state, segment, data, result, np.float64(clock))
        return result

    def _rates(self, time: float, state: Floats) -> tuple[Floats, float]:
        self._state[: self._n] = state
        result = self._call("deriv", time)
        return result[: self._n], result[self._n]

    def perform(self, *, setup: bool) -> Failure | None:
        try:
            if setup:
                self._call("setup", 0.0)
            if self._job.initial:
                self._call("initial", 0.0)
            self._segments()
        except _Stopped as stopped:
            failure = replace(stopped.failure, clock=float(self._clock))
        except SolverFault as stalled:
            failure = Failure(stalled.fault, clock=float(stalled.time))
        else:
            return None
        particle = failure.particle if self.shape else self._which
        return replace(failure, segment=self._segment, particle=particle)

    def _segments(self) -> None:
        job, started = self._job, False
        if settings := job.solver:
            limits = settings.rtol, settings.atol, settings.max_steps
            solver = DormandPrince(self._rates, *limits, self._remember)
        for self._segment, row in enumerate(job.segments):
            start, end, n_steps, report, horizon, restart = row[: len(Column)].tolist()
            if restart:
                self._call("begin", -math.inf)
                started = False
            if settings and self._n and end > start:
                if not started:
                    solver.restart(start, self._state[: self._n])
                    started = True
                self._state[: self._n] = solver.advance(end, horizon)
            for step in range(0 if settings else int(n_steps)):
                self._call("update", step)
            if report >= 0:
                result = self._call(job.report, math.inf, int(report))
                job.out[int(report), :, self._which] = result[job.cells]
