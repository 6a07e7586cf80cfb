"""The records and scratch arrays of one job, laid out as compiled code expects them."""

from __future__ import annotations

import functools
import struct
from typing import Any

import numpy as np

from motes.backend import Job
from motes_numba._runtime import records, weights
from motes_numba._runtime.vocabulary import LANES

_ALIGNMENT = 8 * LANES


def scratch(n_cells: int, dtype: type = np.float64) -> Any:
    """Zeros, aligned to a tile, with a tile to spare: no two threads share a cache line."""
    block: Any = np.zeros(n_cells + 2 * LANES, dtype)
    return block[-_address(block) % _ALIGNMENT // 8 :]


def _address(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


@functools.cache
def _positions(layout: type) -> dict[str, int]:
    return {name: position for position, name in enumerate(layout.__annotations__)}


class Record:
    """A `Plan` or a `Frame`. An array is given by its address, and is kept alive in `held`."""

    def __init__(self, layout: type) -> None:
        self._positions = _positions(layout)
        self.cells = scratch(len(self._positions), np.int64)
        self.address = _address(self.cells)
        self.held: dict[str, Any] = {}

    def set(self, **fields: Any) -> None:
        self.held |= fields
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value = _address(value)
            elif isinstance(value, float):
                (value,) = struct.unpack("q", struct.pack("d", value))
            self.cells[self._positions[name]] = value

    def position(self, name: str) -> int:
        return self._positions[name]


def make_plan(job: Job, width: int, n_threads: int) -> Record:
    """All of a `Plan` but its kernels."""
    n_state, n_particles = job.state.shape
    n_tiles = -(-n_particles // width)
    # Several chunks for each thread, so that one that falls behind can be helped.
    chunk = max(
        1, min(records.MAX_CHUNK, n_tiles if n_threads == 1 else n_tiles // (4 * n_threads))
    )
    plan = Record(records.Plan)
    plan.set(state=job.state, streams=job.streams, segments=job.segments, data=job.data)
    plan.set(cells=job.cells, out=job.out, stop=job.stop, n_particles=n_particles, n_state=n_state)
    plan.set(n_segments=len(job.segments), n_columns=job.segments.shape[1])
    plan.set(n_data=job.data.shape[1], n_cells=len(job.cells), width=width, n_tiles=n_tiles)
    plan.set(chunk=chunk, n_chunks=-(-n_tiles // chunk), n_threads=n_threads)
    counters = scratch((n_threads + 2) * records.COUNTER_SPACING, np.int64)
    plan.set(over=counters, n_finished=counters[records.COUNTER_SPACING :])
    plan.set(unclaimed=counters[2 * records.COUNTER_SPACING :])
    if weighing := job.weighing:
        plan.set(filtering=1, threshold=float(weighing.threshold), log_weights=weighing.log_weights)
        plan.set(terms=weighing.terms, ess=weighing.ess, n_invalid=weighing.n_invalid)
        plan.set(uniforms=scratch(4 * LANES, np.uint64), spare=scratch(n_state * n_particles))
        plan.set(running=scratch(n_tiles * LANES), earlier=scratch(n_tiles * LANES))
        plan.set(summaries=scratch(n_tiles * weights.N_SUMMARIES))
        plan.set(scales=scratch(n_tiles), offsets=scratch(n_tiles + 1))
    return plan


def make_frame(job: Job, plan: Record, thread: int, n_local: int, n_results: int) -> Record:
    width, streams = plan.held["width"], scratch(4 * LANES, np.uint64)
    frame = Record(records.Frame)
    frame.set(
        plan=plan.cells, thread=thread, shared=job.shared, segment=job.segments, data=job.data
    )
    frame.set(state=scratch(len(job.state) * width), local=scratch(n_local))
    frame.set(result=scratch(n_results * width), streams=streams, stream_cells=streams)
    frame.set(held_streams=scratch(4 * LANES))
    frame.set(values=scratch(records.MAX_VALUES * LANES), failure=scratch(2 * LANES))
    if job.weighing:
        frame.set(ancestors=scratch((records.MAX_CHUNK + 1) * LANES, np.int64))
    return frame
