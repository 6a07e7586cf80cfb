"""What a method's run is given, and what it leaves."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from motes._execution.checkpoint import Checkpoint
from motes._execution.payloads import one_blas_thread
from motes._execution.progress import Progress
from motes._execution.workers import Workers
from motes._problem.job import Job
from motes.method import Curve, Draws, Maximum

INTERRUPTED = "The fit was interrupted"


@dataclass(frozen=True)
class Execution:
    job: Job
    workers: Workers
    checkpoint: Checkpoint
    progress: Progress
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began


@contextlib.contextmanager
def executing(
    job: Job, executor: Any, n_workers: int | None, checkpoint: Checkpoint, progress: Progress
) -> Iterator[Execution]:
    with Workers(executor, n_workers, job) as workers, one_blas_thread(), progress:
        yield Execution(job, workers, checkpoint, progress)


@dataclass(frozen=True)
class Outcome:
    """`found` is on the unbounded scale. `settings` are those that only the run could settle."""

    job: Job
    found: Draws | Maximum | Curve
    settings: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    seconds: float


def failure_notes(count: int) -> list[str]:
    note = f"{count} proposals were rejected because the model failed or the data were impossible."
    return [note] if count else []
