"""What the core asks of a compiled program. The core owns every array; all are C-contiguous."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]


class Column(enum.IntEnum):
    """The columns of `Job.segments` that a backend reads. Kernels read further ones."""

    START = 0
    END = 1
    N_STEPS = 2  # discrete programs: how many times to run `update`
    REPORT = 3  # the row of `Job.data` and `Job.out` to use at END, or -1 for no report
    HORIZON = 4  # continuous programs: the solver may step past END, but not past this
    RESTART = 5  # 1 to run `begin` at START; the solver then takes the state up anew


class Fault(enum.IntEnum):
    """Values of `Failure.site` that come from no `Check`."""

    STIFF = -1
    TOO_MANY_STEPS = -2
    STEP_TOO_SMALL = -3
    HISTORY_FULL = -4
    STOPPED = -5


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a job stopped. Of several, a backend gives the least by (segment, clock, site, particle).

    `segment` is -1 in `setup` and `initial`. `clock` is the value of `Clock` in `update` and
    `deriv` and the solver's time for a `Fault`; it is -inf in `begin`, and inf in a report.
    """

    site: int
    particle: int = 0
    segment: int = -1
    clock: float = 0.0
    values: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class Solver:
    """Settings of the ODE solver. `motes.ode` has every `method`; a backend that has no loops is
    given only those that the Dormand-Prince solver of `motes.backend.dopri` can stand for.

    `history` is (particle, entry, 2 + 5 * n_integrated): a ring of accepted steps, each its start,
    its length and five blocks of dense-output coefficients. `n_history` counts each particle's
    steps so far, and step `k` is in entry `k % n_entries`. Without delays there are no entries.
    """

    rtol: float
    atol: float
    max_steps: int  # for one segment
    history: Floats
    n_history: Ints
    method: str = "dopri"  # or "rodas", or "auto" to switch between the two


@dataclass(frozen=True, slots=True)
class Weighing:
    """Makes a job a bootstrap filter. At each report `r`, for `n` particles:

    1. Run `compare`, and add cell 0 of its result to `log_weights`. A NaN or +inf density counts
       in `n_invalid[r]`, and is taken as -inf.
    2. `terms[r] = log(mean(exp(log_weights)))`. If that is -inf, set `ess[r] = 0` and end the job,
       with no `Failure`, leaving the state as it is. Else subtract it from `log_weights`.
    3. `ess[r] = sum(w)**2 / sum(w**2)`. Take one uniform `u` from `stream`, in any case.
    4. If `threshold >= 1` or `ess[r] < threshold * n`, resample: slot `i` takes the state of the
       first particle whose running sum of `w` exceeds `(i + u) * sum(w) / n`, and `log_weights`
       become 0. Streams stay with their slots.
    """

    threshold: float
    stream: Words  # (4,)
    log_weights: Floats  # (particle,), in and out
    terms: Floats  # (report,)
    ess: Floats
    n_invalid: Ints


@dataclass(frozen=True, slots=True)
class Job:
    """One run of one group of particles:

        if setup: run `setup`
        if initial: run `initial`, which sees the first segment
        for each segment:
            if RESTART: run `begin`
            run `update` N_STEPS times, or integrate to END
            if REPORT >= 0: run the `report` kernel on data[REPORT], then
                out[REPORT, c, particle] = result[cells[c]], or weigh and resample

    There is always a first segment. Between calls the core changes what the arrays hold, never
    which arrays they are. A backend polls `stop[0]` often, and ends with `Fault.STOPPED` once
    another thread has set it. After a `Failure` the state and streams hold no meaning.
    """

    shared: Floats  # (n_shared,)
    state: Floats  # (n_state, particle)
    streams: Words  # (4, particle): xoshiro256** states
    segments: Floats  # (segment, column)
    data: Floats  # (report, cell); it may have no cells
    report: str
    cells: Ints
    out: Floats  # (report, len(cells), particle)
    stop: Ints  # (1,)
    setup: bool = False
    initial: bool = False
    n_threads: int | None = 1  # None: as many as help, up to `thread_limit()`
    solver: Solver | None = None  # for continuous programs
    weighing: Weighing | None = None  # only on an engine that `can_filter`
