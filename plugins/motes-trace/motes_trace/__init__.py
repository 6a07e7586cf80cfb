"""A backend that hands all its work to another, and logs each call: `backend="trace"`."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import motes

if TYPE_CHECKING:
    from motes.backend import Backend, Engine, Failure, Job
    from motes.ir import Program

log = logging.getLogger("motes_trace")


class Trace:
    """Wraps the backend that `MOTES_TRACE_BACKEND` names, or else the fastest that works."""

    name = "trace"
    priority = -1  # so that backend="auto" never takes it

    def _inner(self) -> Backend:
        wanted = os.environ.get("MOTES_TRACE_BACKEND")
        others = [backend for backend in motes.backends().values() if backend.name != self.name]
        for backend in sorted(others, key=lambda backend: -backend.priority):
            if wanted in (None, "", backend.name) and backend.why_unavailable() is None:
                return backend
        raise motes.BackendError(
            f"MOTES_TRACE_BACKEND is '{wanted}', which is not a working backend. Set it to one of: "
            f"{', '.join(backend.name for backend in others)}."
        )

    def why_unavailable(self) -> str | None:
        try:
            self._inner()
        except motes.BackendError as fault:
            return fault.message
        return None

    def source(self, program: Program) -> str:
        return self._inner().source(program)

    def compile(self, program: Program) -> Engine:
        inner, began = self._inner(), time.perf_counter()
        engine = inner.compile(program)
        log.info("compile on %s: %.3f s", inner.name, time.perf_counter() - began)
        return _TracedEngine(engine)


@dataclass(frozen=True)
class _TracedEngine:
    inner: Engine

    @property
    def can_filter(self) -> bool:
        return self.inner.can_filter

    def bind(self, job: Job) -> Callable[[], Failure | None]:
        run = self.inner.bind(job)

        def traced() -> Failure | None:
            began = time.perf_counter()
            failure = run()
            log.info(
                "%s: %d particles, %d segments, %.3f ms, %s",
                "filter" if job.weighing else "run",
                job.state.shape[1],
                len(job.segments),
                1000 * (time.perf_counter() - began),
                failure or "ok",
            )
            return failure

        return traced


@motes.hookimpl
def motes_backends() -> list[Backend]:
    return [Trace()]
