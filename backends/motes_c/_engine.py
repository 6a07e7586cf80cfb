"""Handing jobs to a compiled model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes.backend import Failure, Job, thread_limit
from motes.errors import BackendError
from motes.ir import Program
from motes_c._build import ffi, load_library
from motes_c._cost import kernel_cost
from motes_c._source import VAST_STATE, ModelSource, included_source, report_names
from motes_c._threads import HOME_PROCESS

_FAILED = 1  # as in job.h
_MOST_FILTERED = 2**31 - 2**10  # ancestors are 32-bit numbers
_PATIENCE = 0.005  # seconds: about one time slice
_C_TYPES = {"f": "double[]", "i": "int64_t[]", "u": "uint64_t[]"}


class CEngine:
    """A program's libraries are built when first needed: for tiles of `width`
    particles (by default, what suits its size), and for one particle at a time."""

    can_filter = can_steer = True

    def __init__(self, program: Program, *, width: int | None = None) -> None:
        self._program, self._width = program, width
        self._libraries: dict[tuple[int | None, str], Any] = {}
        self._sources: dict[int | None, ModelSource] = {}
        self._reports = report_names(program)
        self._costs: dict[str, float] = {}
        self._included = included_source(program)
        if self._included:
            self._library("", alone=False)  # its faults are the user's: tell them now

    def bind(self, job: Job) -> Callable[[], Failure | None]:
        n_particles = job.streams.shape[1]
        if job.weighing and n_particles > _MOST_FILTERED:
            raise BackendError(f"The C backend filters at most {_MOST_FILTERED:,} particles.")
        report = "compare" if job.weighing else job.report
        few = n_particles < (16 if len(job.state) > VAST_STATE else 2)
        entry = self._library(report, alone=few).motes_run
        buffers = {name: _buffer(array) for name, array in _arrays(job).items()}
        native = ffi.new("Job *", self._numbers(job, report) | buffers)

        def run(_kept_alive: object = (self, buffers)) -> Failure | None:
            status = entry(native)
            if not status:
                return None
            if status != _FAILED:
                raise MemoryError(f"There is no memory left to run {n_particles:,} particles.")
            found = native.failure
            values = tuple(found.values[0 : found.n_values])
            return Failure(found.site, found.particle, found.segment, found.clock, values)

        return run

    def _library(self, report: str, *, alone: bool) -> Any:
        width = 1 if alone else self._width
        if width not in self._sources:
            self._sources[width] = ModelSource(self._program, width=width)
        source = self._sources[width]
        key = width, report if source.is_large else ""
        if key not in self._libraries:
            self._libraries[key] = load_library(source.units(report), self._included)
        return self._libraries[key]

    def _cost(self, kernel: str) -> float:
        if kernel not in self._costs:
            self._costs[kernel] = kernel_cost(self._program, kernel)
        return self._costs[kernel]

    def _numbers(self, job: Job, report: str) -> dict[str, Any]:
        reports = self._reports
        numbers: dict[str, Any] = {
            "n_particles": job.streams.shape[1],
            "n_state": len(job.state),
            "n_segments": job.segments.shape[0],
            "n_columns": job.segments.shape[1],
            "n_data": job.data.shape[1],
            "n_cells": len(job.cells),
            "report": reports.index(report) if report in reports else len(reports),
            "setup": job.setup,
            "initial": job.initial,
            "max_threads": job.n_threads or thread_limit(),
            "home_process": HOME_PROCESS,
            "patience": _PATIENCE,
        }
        if job.n_threads is None and numbers["max_threads"] > 1:
            numbers["step_cost"] = self._cost("update")
            numbers["report_cost"] = self._cost(report) if report in reports else 0
        if job.weighing:
            numbers["threshold"] = job.weighing.threshold
        return numbers


def _arrays(job: Job) -> dict[str, NDArray[Any]]:
    names = ("shared", "state", "streams", "segments", "data", "cells", "out", "stop")
    arrays = {name: getattr(job, name) for name in names}
    if weighing := job.weighing:
        arrays |= {n: getattr(weighing, n) for n in ("log_weights", "terms", "ess", "n_invalid")}
        arrays["resampling_stream"] = weighing.stream
    return arrays


def _buffer(array: NDArray[np.generic]) -> Any:
    if array.itemsize != 8 or not array.flags.c_contiguous:
        raise BackendError("The arrays of a job must be C-contiguous, with 8-byte cells.")
    # Not `array.data`: Python can crash when it collects a cycle that holds an exported memoryview.
    return ffi.from_buffer(_C_TYPES[array.dtype.kind], array)
