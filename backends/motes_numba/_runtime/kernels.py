"""Calling kernels, moving particles in and out of a frame, and noting why a kernel stopped."""

from __future__ import annotations

from motes.backend import Fault
from motes_numba._runtime.records import Frame
from motes_numba._runtime.vocabulary import (
    LANES,
    Pointer,
    Tile,
    atomic_read,
    call_fails,
    real,
    routine,
    tiles,
    where,
)

_STOPPED = int(Fault.STOPPED)


@routine
def kernel_fails(parts: Pointer[int], frame: Frame) -> bool:
    while parts[0] != 0:
        if call_fails(parts[0], frame):
            return True
        parts += 1
    return False


@routine
def routine_fails(frame: Frame, number: int, n_local: int) -> bool:
    """A routine's locals lie beyond the `n_local` doubles of its caller's."""
    local, table = frame.local, frame.plan.routines
    frame.local = local + n_local
    failed = kernel_fails(table + table[number], frame)
    frame.local = local
    return failed


@routine
def copy(target: Pointer[float], source: Pointer[float], count: int) -> None:
    if count == LANES:
        tiles(target)[0] = tiles(source)[0]
    else:
        for i in range(count):
            target[i] = source[i]


@routine
def hold_streams(frame: Frame) -> None:
    for word in range(4):
        tiles(frame.held_streams)[word] = tiles(frame.stream_cells)[word]


@routine
def rewind_idle_streams(frame: Frame, active: Tile) -> None:
    streams, held = tiles(frame.stream_cells), tiles(frame.held_streams)
    for word in range(4):
        streams[word] = where(active > 0.0, streams[word], held[word])


@routine
def fill_lanes(target: Pointer[float], source: Pointer[float], count: int, width: int) -> None:
    """Spare lanes repeat the last particle, so they can neither fail first nor take longer."""
    copy(target, source, count)
    for lane in range(count, width):
        target[lane] = source[count - 1]


@routine
def note_fault(frame: Frame, fault: int) -> bool:
    """Leave what a failed check would. Always True."""
    frame.site = fault
    frame.passed = frame.n_values = 0
    return True


@routine
def told_to_stop(frame: Frame) -> bool:
    return atomic_read(frame.plan.stop) != 0 and note_fault(frame, _STOPPED)


@routine
def keep_least_failure(frame: Frame, segment: int) -> None:
    """Keep the failure that has just happened, if it comes before the one that the frame holds."""
    frame.plan.failed = 1
    lane = 0
    while (frame.passed >> lane) & 1:
        lane += 1
    kept, new = frame.failure, frame.failure + LANES
    new[0], new[1], new[2] = real(segment), frame.clock, real(frame.site)
    new[3], new[4] = real(frame.particle + lane), real(frame.n_values)
    for i in range(frame.n_values):
        new[5 + i] = frame.values[i][lane]
    key = 0
    while key < 3 and new[key] == kept[key]:
        key += 1
    copy(kept, new, where(new[key] < kept[key], LANES, 0))
