"""Jobs: the kernels that each needs, and the threads that run it."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from motes.backend import Column, Failure, Job, thread_limit
from motes.ir import Call, Kernel, Program, lockstep, routines, statements
from motes.ir.walk import needs_loops
from motes_numba._cache import kernel_addresses, routine_address
from motes_numba._memory import Record, make_frame, make_plan
from motes_numba._runtime.vocabulary import LANES
from motes_numba._source import HEADER, kernel_source

# Work is counted in updates of one row of one tile, which take some tens of nanoseconds.
_WORK_TO_WAKE_A_THREAD = 10_000
_WORK_BETWEEN_MEETINGS = 100
_STEPS_IN_A_LOOP = 10  # a guess at the work of a step that has loops of its own
_CELLS_WORTH_SAVING = 500_000  # past this, the spare lanes of a tile waste too much memory


class _Compiled(NamedTuple):
    addresses: Any  # of the parts, then 0
    n_local: int = 0
    n_results: int = 0


_NOTHING = _Compiled(np.zeros(1, np.int64))


class NumbaEngine:
    """Compiles each kernel when a job first needs it."""

    can_filter = can_steer = True

    def __init__(self, program: Program) -> None:
        self._program, self._called = program, routines(program)
        self._has_loops = needs_loops(program)
        self._n_local = sum(var.size for k in program.kernels.values() for var in k.locals)
        self._compiled: dict[tuple[str, bool], _Compiled] = {}

    def bind(self, job: Job) -> Callable[[], Failure | None]:
        tiled = self._takes_tiles(job)
        kernels = {
            "setup": self._kernel("setup", tiled=False) if job.setup else _NOTHING,
            "initial": self._kernel("initial", tiled=tiled) if job.initial else _NOTHING,
            "begin": self._kernel("begin", tiled=tiled),
            "step": self._kernel("update", tiled=tiled),
            "report": self._kernel(job.report, tiled=tiled),
        }
        called = [self._kernel(name, tiled=tiled) for name in self._called]
        starts = np.cumsum([len(called), *(len(routine.addresses) for routine in called)])[:-1]
        width = LANES if tiled else 1
        n_tiles = -(-job.state.shape[1] // width)
        n_threads = max(1, min(job.n_threads or thread_limit(), n_tiles))
        plan = make_plan(job, width, n_threads)
        plan.set(give_way=_give_way(), **{role: k.addresses for role, k in kernels.items()})
        plan.set(routines=np.concatenate([starts, *(routine.addresses for routine in called)]))
        n_local = max(kernel.n_local for kernel in kernels.values())
        n_results = max(kernel.n_results for kernel in (*kernels.values(), *called))
        return _Run(job, plan, n_local, n_results, has_loops=self._has_loops)

    @functools.cached_property
    def _in_lockstep(self) -> Program:
        return lockstep(self._program)

    def _takes_tiles(self, job: Job) -> bool:
        """Either way gives the same bits. A filter of several particles needs tiles."""
        n_state, n_particles = job.state.shape
        if n_particles == 1:
            return False
        mostly_empty = 2 * n_particles <= LANES and n_state + self._n_local > _CELLS_WORTH_SAVING
        return job.weighing is not None or not mostly_empty

    def _kernel(self, name: str, *, tiled: bool) -> _Compiled:
        if (name, tiled) not in self._compiled:
            kernel = (self._in_lockstep if tiled else self._program).kernels.get(name, Kernel())
            source = kernel_source(name, kernel, self._called, tiled=tiled)
            calls = (s.kernel for s in statements(kernel.body) if isinstance(s, Call))
            beyond = max((self._kernel(call, tiled=tiled).n_local for call in calls), default=0)
            parts = kernel_addresses(HEADER + source.text, source.functions) if kernel.body else ()
            addresses = np.array([*parts, 0], np.int64)
            self._compiled[name, tiled] = _Compiled(
                addresses, source.n_local + beyond, kernel.n_results
            )
        return self._compiled[name, tiled]


class _Run:
    def __init__(
        self, job: Job, plan: Record, n_local: int, n_results: int, *, has_loops: bool
    ) -> None:
        self._job, self._plan, self._has_loops = job, plan, has_loops
        self._new_frame = functools.partial(
            make_frame, job, plan, n_local=n_local, n_results=n_results
        )
        self._frames = [self._new_frame(0)]

    def __call__(self) -> Failure | None:
        plan, weighing, n_threads = self._plan, self._job.weighing, self._useful_threads()
        while len(self._frames) < n_threads:
            self._frames.append(self._new_frame(len(self._frames)))
        for frame in self._frames:
            frame.held["failure"][0] = math.inf
        if weighing:
            plan.held["uniforms"][: 4 * LANES : LANES] = weighing.stream
        plan.held["over"][0] = 0
        helpers = [_pool().submit(self._call, "assist", f) for f in self._frames[1:n_threads]]
        try:
            self._call("lead", self._frames[0])
        finally:
            plan.held["over"][0] = 1
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        if weighing:
            weighing.stream[:] = plan.held["uniforms"][: 4 * LANES : LANES]
        return self._failure() if plan.cells[plan.position("failed")] else None

    def _call(self, routine: str, frame: Record) -> None:
        """By Numba's convention: a place for the result, one for an exception, then the frame."""
        unused = frame.address + 8 * (len(frame.cells) - 1)
        _entry_point(routine)(unused, unused, frame.address)

    def _useful_threads(self) -> int:
        """Threads that are not started cost nothing: the others take over their shares."""
        job, most = self._job, int(self._plan.held["n_threads"])
        if most == 1 or job.n_threads is not None:
            return most
        n_steps = job.segments[:, Column.N_STEPS].sum() + len(job.segments)
        n_steps *= _STEPS_IN_A_LOOP if self._has_loops else 1
        work = self._plan.held["n_tiles"] * (len(job.state) + 2) * n_steps
        useful = work / _WORK_TO_WAKE_A_THREAD
        if job.weighing:
            useful = min(useful, work / len(job.segments) / _WORK_BETWEEN_MEETINGS)
        return max(1, min(most, int(useful)))

    def _failure(self) -> Failure:
        least = min(frame.held["failure"][:LANES].tolist() for frame in self._frames)
        segment, clock, site, particle, n_values, *values = least
        return Failure(
            int(site), int(particle), int(segment), clock, tuple(values[: int(n_values)])
        )


@functools.cache
def _entry_point(routine: str) -> Callable[..., Any]:
    """A call through ctypes lets other Python threads run."""
    return ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)(routine_address(routine))


@functools.cache
def _give_way() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """It starts a thread only when none is idle."""
    return ThreadPoolExecutor(1024, thread_name_prefix="motes-numba")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
