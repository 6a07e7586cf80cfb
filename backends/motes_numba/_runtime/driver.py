"""Runs a job: tiles through segments, on one thread that leads and any number that help.

The segments are taken in stretches: all at once, or in a filter up to each report. Each thread has
a share of a stretch's chunks, and goes on to the shares of the others. So the leader only ever
waits for work that has begun, and a helper that the system never schedules costs nothing.
"""

from __future__ import annotations

from motes.backend import Column
from motes_numba._runtime.kernels import (
    copy,
    fill_lanes,
    keep_least_failure,
    kernel_fails,
    told_to_stop,
)
from motes_numba._runtime.records import COUNTER_SPACING, Frame, Plan
from motes_numba._runtime.vocabulary import (
    INF,
    LANES,
    Pointer,
    atomic_add,
    atomic_read,
    atomic_write,
    call_plain,
    real,
    routine,
    where,
    whole,
)
from motes_numba._runtime.weights import conclude_report, find_ancestors, weigh_tile

_N_STEPS, _REPORT, _RESTART = int(Column.N_STEPS), int(Column.REPORT), int(Column.RESTART)


@routine
def _report_of(plan: Plan, segment: int) -> int:
    return whole(plan.segments[segment * plan.n_columns + _REPORT])


@routine
def _segment_fails(frame: Frame, segment: int, count: int) -> bool:
    plan = frame.plan
    frame.segment = row = plan.segments + segment * plan.n_columns
    frame.clock = -INF
    if told_to_stop(frame) or (row[_RESTART] != 0.0 and kernel_fails(plan.begin, frame)):
        return True
    for step in range(whole(row[_N_STEPS])):
        frame.clock = real(step)
        if told_to_stop(frame) or kernel_fails(plan.step, frame):
            return True
    report = _report_of(plan, segment)
    if report >= 0:
        frame.clock, frame.data = INF, plan.data + report * plan.n_data
        if kernel_fails(plan.report, frame):
            return True
        for c in range(plan.n_cells):
            out = plan.out + ((report * plan.n_cells + c) * plan.n_particles + frame.particle)
            copy(out, frame.result + plan.cells[c] * plan.width, count)
    return False


@routine
def _take_up(frame: Frame, count: int, ancestors: Pointer[int]) -> None:
    plan = frame.plan
    n, width = plan.n_particles, plan.width
    for word in range(4):
        stream = plan.streams + (word * n + frame.particle)
        fill_lanes(frame.stream_cells + word * LANES, stream, count, LANES)
    for row in range(plan.n_state):
        lanes, source = frame.state + row * width, plan.source + row * n
        if plan.resampling:
            for lane in range(width):
                lanes[lane] = source[ancestors[lane]]
        else:
            fill_lanes(lanes, source + frame.particle, count, width)


@routine
def _put_down(frame: Frame, count: int) -> None:
    plan = frame.plan
    n = plan.n_particles
    for word in range(4):
        copy(plan.streams + (word * n + frame.particle), frame.stream_cells + word * LANES, count)
    for row in range(plan.n_state):
        copy(plan.target + (row * n + frame.particle), frame.state + row * plan.width, count)


@routine
def _run_tile(frame: Frame, count: int, ancestors: Pointer[int]) -> None:
    plan = frame.plan
    first, last = plan.first_segment, plan.last_segment
    _take_up(frame, count, ancestors)
    frame.segment, frame.clock = plan.segments, 0.0
    if first == 0 and kernel_fails(plan.initial, frame):
        keep_least_failure(frame, -1)
        return
    for segment in range(first, last):
        if real(segment) > frame.failure[0]:
            return
        if _segment_fails(frame, segment, count):
            keep_least_failure(frame, segment)
            return
    _put_down(frame, count)
    if plan.filtering:
        weigh_tile(frame, count, last > first and _report_of(plan, last - 1) >= 0)


@routine
def _run_chunk(frame: Frame, chunk: int) -> None:
    plan = frame.plan
    first = start = chunk * plan.chunk * plan.width
    end = first + plan.chunk * plan.width
    end = where(end < plan.n_particles, end, plan.n_particles)
    if plan.resampling:
        find_ancestors(frame, first, end - first)
    while start < end:
        frame.particle = start
        count = where(end - start < plan.width, end - start, plan.width)
        _run_tile(frame, count, frame.ancestors + (start - first))
        start += count


@routine
def _share_start(plan: Plan, thread: int) -> int:
    return plan.n_chunks * thread // plan.n_threads


@routine
def run_unclaimed(frame: Frame) -> None:
    plan, n_done = frame.plan, 0
    for turn in range(plan.n_threads):
        owner = (frame.thread + turn) % plan.n_threads
        unclaimed = plan.unclaimed + owner * COUNTER_SPACING
        while atomic_read(unclaimed) > 0:
            ticket = atomic_add(unclaimed, -1)
            if ticket > 0:
                _run_chunk(frame, _share_start(plan, owner + 1) - ticket)
                n_done += 1
    if n_done:
        atomic_add(plan.n_finished, n_done)


@routine
def _open_stretch(plan: Plan, first: int, last: int) -> None:
    plan.first_segment, plan.last_segment = first, last
    plan.source = plan.target
    if plan.resampling:
        plan.target = where(plan.source is plan.state, plan.spare, plan.state)
    atomic_write(plan.n_finished, 0)
    for thread in range(plan.n_threads):
        share = _share_start(plan, thread + 1) - _share_start(plan, thread)
        atomic_write(plan.unclaimed + thread * COUNTER_SPACING, share)


@routine
def _filter(frame: Frame) -> None:
    """The stretch after the last report may be empty: it completes that report's resampling."""
    plan, first = frame.plan, 0
    while True:
        last, report = first, -1
        while last < plan.n_segments and report < 0:
            report = _report_of(plan, last)
            last += 1
        _open_stretch(plan, first, last)
        run_unclaimed(frame)
        while atomic_read(plan.n_finished) < plan.n_chunks:
            call_plain(plan.give_way)
        if plan.failed or report < 0 or not conclude_report(plan, report):
            break
        first = last
    if plan.target is plan.spare:
        copy(plan.state, plan.target, plan.n_state * plan.n_particles)


@routine
def lead(frame: Frame) -> None:
    """Run the job. Helpers may still be busy when this returns."""
    plan = frame.plan
    plan.failed = plan.resampling = frame.particle = 0
    plan.last_term = frame.clock = 0.0
    plan.target = plan.state
    if kernel_fails(plan.setup, frame):
        keep_least_failure(frame, -1)
    elif plan.filtering:
        _filter(frame)
    else:
        _open_stretch(plan, 0, plan.n_segments)
        run_unclaimed(frame)
    atomic_write(plan.over, 1)


@routine
def assist(frame: Frame) -> None:
    while not atomic_read(frame.plan.over):
        run_unclaimed(frame)
        call_plain(frame.plan.give_way)
