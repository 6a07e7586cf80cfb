"""Running a continuous program's jobs on the discrete program that solves it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._limits import deep_recursion, require_memory
from motes.backend import Column, Engine, Failure, Fault, Job
from motes.errors import ParameterError
from motes.ir import Const, Draw, Program, Store, statements
from motes.ode._control import PATIENCE, Methods, Solved, solved
from motes.ode._sparsity import MAX_ENTRIES, MAX_EQUATIONS, TooLarge
from motes.ode._workspace import AFRESH

Run = Callable[[], Failure | None]


def engine(program: Program, discrete_engine: Callable[[Program], Engine]) -> Engine:
    """An engine for any program, from a backend's way of making one for a discrete program.

    Args:
        program: The program that the backend was asked to compile.
        discrete_engine: Compiles a discrete program, which may have `While` and `Call`. Its jobs
            may have more rows of state than the program declares.

    Returns:
        What `Backend.compile` should return.
    """
    return _Solver(program, discrete_engine) if program.continuous else discrete_engine(program)


class _Solver:
    """Most models are never stiff, so the implicit method is compiled only once a job needs it.

    A particle takes the same explicit steps in either program, so that changes no result.
    """

    def __init__(self, program: Program, discrete_engine: Callable[[Program], Engine]) -> None:
        self._program, self._compile = program, discrete_engine
        self._variants: dict[Methods, tuple[Solved, Engine] | None] = {}
        self._lock = threading.Lock()
        every = (s for kernel in program.kernels.values() for s in statements(kernel.body))
        self._draws = any(isinstance(statement, Draw) for statement in every)
        rates = (s.value for s in statements(program.kernels["deriv"].body) if isinstance(s, Store))
        self._is_still = all(isinstance(rate, Const) for rate in rates)

    def _variant(self, methods: Methods) -> tuple[Solved, Engine] | None:
        """None if the system is too large for these methods."""
        with self._lock:
            if methods not in self._variants:
                try:
                    with deep_recursion():
                        found = solved(self._program, methods)
                    self._variants[methods] = found, self._compile(found.program)
                except TooLarge:
                    self._variants[methods] = None
            return self._variants[methods]

    @property
    def can_filter(self) -> bool:
        variant = self._variant("explicit")
        return variant is not None and variant[1].can_filter

    def _bind(self, job: Job, methods: Methods, patience: float = math.inf) -> Run:
        if not (variant := self._variant(methods)):
            raise ParameterError(
                f'solver="rodas" takes at most {MAX_EQUATIONS:,} equations, whose factored '
                f"Jacobian has at most {MAX_ENTRIES:,} entries.",
                hint='Use solver="auto".',
            )
        return _Binding(job, *variant, patience, has_updates="update" in self._program.kernels)

    def bind(self, job: Job) -> Run:
        assert job.solver
        if self._is_still and (job.segments[:, Column.END] <= job.segments[:, Column.START]).all():
            return self._bind(job, "none")
        if job.solver.method != "auto":
            return self._bind(job, "implicit" if job.solver.method == "rodas" else "explicit")
        if "both" in self._variants:
            return self._bind(job, "both" if self._variants["both"] else "explicit")
        changed: list[NDArray[Any]] = [job.streams] * self._draws
        changed += [job.weighing.stream, job.weighing.log_weights] if job.weighing else []
        run, may_prove_stiff = self._bind(job, "explicit", PATIENCE), True

        def switching_if_stiff() -> Failure | None:
            nonlocal run, may_prove_stiff
            before = [(array, array.copy()) for array in changed]
            failure = run()
            if not (failure and failure.site == Fault.STIFF and may_prove_stiff):
                return failure
            for array, copy in before:
                array[:] = copy
            run = self._bind(job, "both" if self._variant("both") else "explicit")
            may_prove_stiff = False
            return run()

        return switching_if_stiff


class _Binding:
    """The solver's job has longer arrays than the model's, which it leaves alone if it fails."""

    def __init__(
        self, job: Job, found: Solved, engine: Engine, patience: float, *, has_updates: bool
    ) -> None:
        assert job.solver
        self._job, self._found, self._has_updates = job, found, has_updates
        solver, (n_rows, n_particles) = job.solver, job.state.shape
        n_entries, width = max(solver.history.shape[1], 1), solver.history.shape[2]
        n_state = found.program.n_state + (0 if found.history_row is None else n_entries * width)
        require_memory(n_state * n_particles, "The solver", "Use fewer particles.")
        shared, state = np.zeros(found.program.n_shared), np.zeros((n_state, n_particles))
        settings = solver.rtol, solver.atol, solver.max_steps, patience, n_entries
        shared[found.settings :] = (*settings, *found.tables)
        self._shared, self._state = shared[: len(job.shared)], state[:n_rows]
        self._past = None
        if found.history_row is not None:
            ring = state[found.history_row + 1 :].T.reshape(n_particles, n_entries, width)
            self._past = ring, state[found.history_row]
        self._segments, self._seen = job.segments.copy(), b""
        self._schedule()
        own = replace(job, shared=shared, state=state, segments=self._segments, solver=None)
        self._run = engine.bind(own)

    def _schedule(self) -> None:
        segments, self._seen = self._segments, self._job.segments.tobytes()
        segments[:] = self._job.segments
        moving = segments[:, Column.END] > segments[:, Column.START]
        if not self._has_updates:
            segments[:, Column.N_STEPS] = moving
        if self._job.weighing:  # so that it takes the steps of a filter run one report at a time
            segments[:, Column.HORIZON] = segments[:, Column.END]
            segments[1:, Column.RESTART][segments[:-1, Column.REPORT] >= 0] = AFRESH
        if moving.any():
            segments[moving.argmax(), Column.RESTART] = AFRESH

    def __call__(self) -> Failure | None:
        job = self._job
        if job.segments.tobytes() != self._seen:
            self._schedule()
        self._shared[:], self._state[:] = job.shared, job.state
        if self._past and job.solver:
            _copy_past((job.solver.history, job.solver.n_history), self._past)
        if failure := self._run():
            return self._in_time(failure)
        job.shared[:], job.state[:] = self._shared, self._state
        if self._past and job.solver:
            _copy_past(self._past, (job.solver.history, job.solver.n_history))
        return None

    def _in_time(self, failure: Failure) -> Failure:
        """The failure, with the time for its clock in place of a count of steps."""
        if failure.site in self._found.timed_sites:
            return replace(failure, clock=failure.values[-1], values=failure.values[:-1])
        if failure.segment < 0 or math.isinf(failure.clock):
            return failure
        start, end, n_steps = self._segments[failure.segment, : Column.N_STEPS + 1].tolist()
        return replace(failure, clock=start + (end - start) * failure.clock / max(n_steps, 1))


def _copy_past(source: tuple[NDArray[Any], ...], target: tuple[NDArray[Any], ...]) -> None:
    """Each is a ring and its counts."""
    used = min(int(source[1].max()), source[0].shape[1], target[0].shape[1])
    target[0][:, :used], target[1][:] = source[0][:, :used], source[1]
