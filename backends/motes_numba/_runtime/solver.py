"""The Dormand-Prince solver for one particle. It takes the steps of `motes.backend.dopri`.

The solver keeps its own state in `frame.current`, which may be ahead of the time asked for.
`frame.state` holds whatever the next kernel is to see. A routine that can fail returns True if it
did, with the cause in the frame.
"""

from __future__ import annotations

from motes.backend import Fault, dopri
from motes_numba._runtime.kernels import copy, kernel_fails, note_fault, told_to_stop
from motes_numba._runtime.records import Frame
from motes_numba._runtime.vocabulary import (
    INF,
    Pointer,
    fabs,
    maximum,
    power,
    real,
    routine,
    sqrt,
    where,
)

TABLEAU = [(*row, *[0.0] * (7 - len(row))) for row in dopri.STAGES]
TABLEAU += [dopri.NODES, dopri.ERROR, dopri.DENSE]
_NODES, _ERROR, _DENSE = 49, 56, 63  # where those rows begin
_STIFF, _TOO_MANY_STEPS = int(Fault.STIFF), int(Fault.TOO_MANY_STEPS)
_STEP_TOO_SMALL = int(Fault.STEP_TOO_SMALL)


@routine
def dense_value(entry: Pointer[float], n: int, time: float, out: Pointer[float]) -> None:
    part = (time - entry[0]) / entry[1]
    blocks = entry + 2
    for i in range(n):
        inner = blocks[2 * n + i] + part * (blocks[3 * n + i] + (1.0 - part) * blocks[4 * n + i])
        out[i] = blocks[i] + part * (blocks[n + i] + (1.0 - part) * inner)


@routine
def _history_entry(frame: Frame, step: int) -> Pointer[float]:
    plan = frame.plan
    place = frame.particle * plan.n_entries + step % plan.n_entries
    return plan.history + place * (2 + 5 * plan.n_integrated)


@routine
def recall(frame: Frame, out: Pointer[float], time: float) -> bool:
    """As `motes.ir.Recall`. False if the ring no longer goes back to `time`."""
    plan = frame.plan
    high = plan.n_history[frame.particle]
    oldest = low = where(high > plan.n_entries, high - plan.n_entries, 0)
    while low < high:
        middle = (low + high) >> 1
        if _history_entry(frame, middle)[0] <= time:
            low = middle + 1
        else:
            high = middle
    if low > oldest:
        dense_value(_history_entry(frame, low - 1), plan.n_integrated, time, out)
        return True
    for i in range(plan.n_integrated):
        out[i] = 0.0
    return oldest == 0


@routine
def _rates_fail(frame: Frame, time: float, stage: int) -> bool:
    """Have `deriv` write one stage's slope. The longest step lands in the cell after it."""
    result = frame.result
    frame.clock = time
    frame.result = frame.slopes + stage * (frame.plan.n_integrated + 1)
    failed = kernel_fails(frame.plan.step, frame)
    frame.result = result
    return failed


@routine
def _blend(frame: Frame, row: int, n_stages: int, i: int) -> float:
    """The slopes of variable `i`, weighted by the row of the tableau that begins at `row`."""
    total = 0.0
    for stage in range(n_stages):
        slope = frame.slopes[stage * (frame.plan.n_integrated + 1) + i]
        total += frame.plan.tableau[row + stage] * slope
    return total


@routine
def restart_fails(frame: Frame, time: float) -> bool:
    """Take up a state that may have jumped. The size of the next step carries over."""
    plan = frame.plan
    n = plan.n_integrated
    frame.time = time
    copy(frame.current, frame.state, n)
    if _rates_fail(frame, time, 0):
        return True
    frame.longest = frame.slopes[n]
    if frame.step == 0.0:
        size = speed = 0.0
        for i in range(n):
            scale = plan.atol + plan.rtol * fabs(frame.current[i])
            size += (frame.current[i] / scale) * (frame.current[i] / scale)
            speed += (frame.slopes[i] / scale) * (frame.slopes[i] / scale)
        size, speed = sqrt(size / real(n)), sqrt(speed / real(n))
        step = 0.01 * size / speed if size > 1e-5 and 1e-5 < speed < INF else 1e-6
        frame.step = maximum(step, 1e-10 * fabs(time))
    return False


@routine
def _stages_fail(frame: Frame, step: float) -> bool:
    """Leaves the end of the step in `frame.state`, and the sixth stage in `frame.before`."""
    n = frame.plan.n_integrated
    for stage in range(1, 7):
        if stage == 6:
            copy(frame.before, frame.state, n)
        for i in range(n):
            frame.state[i] = frame.current[i] + step * _blend(frame, 7 * stage, stage, i)
        if _rates_fail(frame, frame.time + frame.plan.tableau[_NODES + stage] * step, stage):
            return True
    return False


@routine
def _error(frame: Frame, step: float) -> float:
    plan, total = frame.plan, 0.0
    for i in range(plan.n_integrated):
        scale = plan.atol + plan.rtol * maximum(fabs(frame.current[i]), fabs(frame.state[i]))
        scaled = step * _blend(frame, _ERROR, 7, i) / scale
        total += scaled * scaled
    return sqrt(total / maximum(real(plan.n_integrated), 1.0))


@routine
def _at_edge_of_stability(frame: Frame, step: float) -> bool:
    n = frame.plan.n_integrated
    turn = gap = 0.0
    for i in range(n):
        slopes = frame.slopes[6 * (n + 1) + i] - frame.slopes[5 * (n + 1) + i]
        states = frame.state[i] - frame.before[i]
        turn += slopes * slopes
        gap += states * states
    return step * sqrt(turn) > 2.5 * sqrt(gap)


@routine
def _accept(frame: Frame, step: float, time: float) -> None:
    plan, entry = frame.plan, frame.entry
    n = plan.n_integrated
    entry[0], entry[1] = frame.time, step
    for i in range(n):
        change, end_slope = frame.state[i] - frame.current[i], frame.slopes[6 * (n + 1) + i]
        bend = step * frame.slopes[i] - change
        entry[2 + i] = frame.current[i]
        entry[2 + n + i] = change
        entry[2 + 2 * n + i] = bend
        entry[2 + 3 * n + i] = change - step * end_slope - bend
        entry[2 + 4 * n + i] = step * _blend(frame, _DENSE, 7, i)
        frame.current[i], frame.slopes[i] = frame.state[i], end_slope
    frame.time = time
    if plan.n_entries > 0:
        copy(_history_entry(frame, plan.n_history[frame.particle]), entry, 2 + 5 * n)
        plan.n_history[frame.particle] += 1


@routine
def advance_fails(frame: Frame, end: float, horizon: float) -> bool:
    """Leave the state at `end` in `frame.state`. Steps may pass it, but stop at `horizon`."""
    attempts = stiff_steps = 0
    growth = 10.0
    while frame.time < end:
        frame.clock = frame.time
        if told_to_stop(frame):
            return True
        if attempts == frame.plan.max_steps:
            return note_fault(frame, _STIFF if 4 * stiff_steps > attempts else _TOO_MANY_STEPS)
        attempts += 1
        step = where(frame.longest < frame.step, frame.longest, frame.step)
        last = frame.time + 1.01 * step >= horizon and horizon - frame.time <= frame.longest
        if last:
            step = horizon - frame.time
        elif not frame.time + 0.1 * step > frame.time:
            return note_fault(frame, _STEP_TOO_SMALL)
        if _stages_fail(frame, step):
            return True
        error = _error(frame, step)
        factor = 0.9 * power(maximum(error, 1e-10), -0.2)
        if not error <= 1.0:
            frame.step = step * where(factor > 0.2, factor, 0.2)
            growth = 1.0
            continue
        if _at_edge_of_stability(frame, step):
            stiff_steps += 1
        _accept(frame, step, horizon if last else frame.time + step)
        proposed = step * where(factor < growth, factor, growth)
        frame.step = maximum(frame.step, proposed) if last else proposed
        growth = 10.0
    if frame.time == end:
        copy(frame.state, frame.current, frame.plan.n_integrated)
    else:
        dense_value(frame.entry, frame.plan.n_integrated, end, frame.state)
    return False
