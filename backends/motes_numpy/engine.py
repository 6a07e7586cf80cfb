"""Running the generated Python, on all the particles together."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from motes.backend import Column, Failure, Fault, Job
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


def _add_up(counter: Ints, total: Any, terms: Any) -> Any:
    """One term after another, as the loop would: `np.sum` takes them in pairs."""
    _, total, terms = np.broadcast_arrays(counter, total, terms)
    return np.concatenate([total[:1], terms]).cumsum(axis=0)[-1]


_VOCABULARY: dict[str, Any] = {
    **{f"op_{name}": operation.evaluate for name, operation in OPERATIONS.items()},
    "real": np.float64,
    "empty": np.empty,
    "whole": lambda x: x.astype(np.intp) if isinstance(x, np.ndarray) else int(x),
    "search": lambda knots, x: np.float64(1) * np.searchsorted(knots, x, side="right"),
    "everywhere": lambda holds: holds.all() if isinstance(holds, np.ndarray) else holds,
    "anywhere": lambda holds: holds.any() if isinstance(holds, np.ndarray) else holds,
    "add_up": _add_up,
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
        with np.errstate(all="ignore"):
            return _Run(self, job).perform()


class _Run:
    """One job. The values of a lone particle are scalars."""

    def __init__(self, engine: NumpyEngine, job: Job) -> None:
        self._job, self._which = job, 0 if job.state.shape[1] == 1 else slice(None)
        self._state = job.state[:, self._which]
        self.shape = self._state.shape[1:]
        self.particles = tuple(np.arange(n) for n in self.shape)
        self._streams = job.streams
        self._segment, self._clock = -1, 0.0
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

    def _call(self, kernel: str, clock: float, report: int = -1) -> Floats:
        job, self._clock = self._job, clock
        self.goes_on()
        result = np.empty((self._kernels["n_results"], *self.shape))
        segment, data = job.segments[max(self._segment, 0)], job.data[report] if report >= 0 else ()
        run = self._kernels[kernel]
        run(self, job.shared, self._state, segment, data, result, np.float64(clock))
        return result

    def perform(self) -> Failure | None:
        job = self._job
        try:
            for kernel in ["setup"] * job.setup + ["initial"] * job.initial:
                self._call(kernel, 0.0)
            for self._segment, row in enumerate(job.segments):
                if row[Column.RESTART]:
                    self._call("begin", -math.inf)
                for step in range(int(row[Column.N_STEPS])):
                    self._call("update", step)
                if (report := int(row[Column.REPORT])) >= 0:
                    result = self._call(job.report, math.inf, report)
                    job.out[report, :, self._which] = result[job.cells]
        except _Stopped as stopped:
            return replace(stopped.failure, segment=self._segment, clock=float(self._clock))
        return None
