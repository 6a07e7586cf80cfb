"""Running a job: Ctrl-C reaches it, and its failures become errors that say where they were."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable
from concurrent import futures
from dataclasses import replace
from time import perf_counter

from motes._lower.builder import Site, count_statements
from motes._run import job_thread
from motes._run.schedule import Grid, step_time
from motes.backend import Backend, Column, Engine, Failure, Fault, Job
from motes.errors import BackendError, MotesError, SimulationError
from motes.ir import Program
from motes.ir.walk import needs_loops

_QUICK = 5e6  # statements that native code runs well within a second, however slow each is
_FEW_EQUATIONS, _FEWEST_STEPS = 20, 100
_BRIEF = 0.05  # seconds
_SOLVER_FAULTS = {
    Fault.STIFF: (
        "The equations are stiff: their fastest process forces steps too short to finish",
        'Use solver="auto" on a built-in backend, unless the model is handwritten or vast. Else '
        "put the fastest process at its equilibrium, or raise max_steps.",
    ),
    Fault.TOO_MANY_STEPS: (
        "The solver ran out of steps",
        "Raise max_steps, or rtol and atol. Look for an event that fires very often, or a rate "
        "that flips back and forth.",
    ),
    Fault.HISTORY_FULL: (
        "A delay reaches further back than the past that was kept, which follows the longest lag",
        "Start the run again with this lag.",
    ),
    Fault.STEP_TOO_SMALL: (
        "The solver's step shrank to nothing",
        "A state or rate is growing without limit, or is NaN. Look for a division by 0.",
    ),
}


def compile_for(backend: Backend, program: Program) -> Engine:
    if needs_loops(program) and not getattr(backend, "has_loops", False):
        message = f"The backend '{backend.name}' cannot run events, mixed time or exact jumps."
        raise BackendError(message, hint='Use backend="c", "numba" or "numpy".')
    return backend.compile(program)


@functools.lru_cache(maxsize=64)
def _heaviest_kernel(program: Program) -> float:
    if needs_loops(program) and not program.continuous:
        return math.inf
    return max(count_statements(kernel.body) for kernel in program.kernels.values())


def bind(engine: Engine, program: Program, job: Job) -> Callable[[], Failure | None]:
    """A job that is sure to be brief runs in this thread, since a change of thread takes time."""
    run = engine.bind(job)
    steps = job.segments[:, Column.N_STEPS].sum() + len(job.segments)
    work = steps * job.state.shape[1] * max(_heaviest_kernel(program), 1)
    if work == math.inf:
        return functools.partial(_interruptibly, run, job)
    if not job.solver or job.segments[-1, Column.END] <= job.segments[0, Column.START]:
        return run if work < _QUICK else _by_last_time(run, job)
    # A solver's statements are far quicker than draws.
    affordable = int(10 * _QUICK / work)
    if program.n_integrated > _FEW_EQUATIONS:  # an implicit step could cost far more
        affordable = min(affordable, 0 if job.solver.method == "rodas" else _FEWEST_STEPS)
    if affordable >= job.solver.max_steps:
        return run
    if not job.initial or job.weighing or affordable < _FEWEST_STEPS:
        return functools.partial(_interruptibly, run, job)
    trial = engine.bind(replace(job, solver=replace(job.solver, max_steps=affordable)))
    n_history = job.solver.n_history

    def briefly_if_possible() -> Failure | None:
        streams, counts = job.streams.copy(), n_history.copy()
        failure = trial()
        if not failure or failure.site not in (Fault.STIFF, Fault.TOO_MANY_STEPS):
            return failure
        job.streams[:], n_history[:] = streams, counts
        return _interruptibly(run, job)

    return briefly_if_possible


def _by_last_time(run: Callable[[], Failure | None], job: Job) -> Callable[[], Failure | None]:
    """A fixed number of steps takes much the same time whenever it runs to its end."""
    brief = False

    def call() -> Failure | None:
        nonlocal brief
        start = perf_counter()
        failure = run() if brief else _interruptibly(run, job)
        if not failure and (not job.weighing or job.weighing.terms.sum() > -math.inf):
            brief = perf_counter() - start < _BRIEF
        return failure

    return call


def _interruptibly(run: Callable[[], Failure | None], job: Job) -> Failure | None:
    """Python handles Ctrl-C only in its main thread, and only while that is not in native code."""
    if threading.current_thread() is not threading.main_thread():
        return run()
    job.stop[0] = 0
    running = job_thread.submit(run)
    try:
        while not futures.wait([running], timeout=0.2).done:
            pass
    except BaseException:
        job.stop[0] = 1
        futures.wait([running])
        job.stop[0] = 0
        raise
    return running.result()


def solver_error(fault: Fault) -> SimulationError:
    message, hint = _SOLVER_FAULTS[fault]
    return SimulationError(f"{message}.", hint=hint, code="solver")


def as_error(failure: Failure, job: Job, sites: list[Site], grid: Grid) -> MotesError:
    site = failure.site
    error = sites[site](failure.values) if site >= 0 else solver_error(Fault(site))
    if isinstance(error, SimulationError):
        row = job.segments[max(failure.segment, 0)]
        if failure.segment < 0 or math.isinf(failure.clock):
            time = row[Column.END if failure.clock == math.inf else Column.START]
        else:
            time = failure.clock if job.solver else step_time(row, failure.clock)
        error.time, error.particle = float(time), int(failure.particle)
        error.message += f" This was at time {grid.show(error.time)}, in particle {error.particle}."
        error.args = (error.message,)
    return error
