"""Running a `Method`, round by round."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from motes._execution.checkpoint import Checkpoint
from motes._execution.progress import Progress
from motes._execution.workers import Workers
from motes._problem import seeds
from motes._problem.job import Job
from motes._problem.target import Family, Target
from motes.errors import FitError
from motes.method import Curve, Draws, Maximum, Record


@dataclass
class Round(Record):
    """A method's state after `count` rounds, of which `init` is the first."""

    count: int
    state: Any
    n_failed: int


class Problem(Target):
    def __init__(self, job: Job, number: int, workers: Workers, progress: Progress) -> None:
        super().__init__(Family(job, (seeds.ROUND, number), None))
        self.seed, self.progress = job.seed, progress.update
        self._number, self._workers, self._n_items = number, workers, 0

    @property
    def n_failed(self) -> int:
        return self._family.n_failed

    def map(self, function: Callable[[Any, Any], Any], items: Iterable[Any]) -> list[Any]:
        tasks = [
            (function, item, (seeds.ITEM, self._number, place))
            for place, item in enumerate(items, self._n_items)
        ]
        self._n_items += len(tasks)
        found = self._workers.map(_call, tasks)
        self._family.n_failed += sum(n_failed for _, n_failed in found)
        return [result for result, _ in found]


def _call(job: Job, task: tuple[Any, Any, seeds.Key], n_threads: int | None) -> tuple[Any, int]:
    function, item, key = task
    family = Family(job, key, n_threads)
    return function(Target(family), item), family.n_failed


def run_rounds(
    job: Job, last: Round | None, workers: Workers, checkpoint: Checkpoint, progress: Progress
) -> tuple[Draws | Maximum | Curve, int, bool]:
    """What the method found, how many evaluations failed, and whether Ctrl-C cut it short."""
    method, interruption = job.method, None
    try:
        while last is None or not method.done(last.state):
            problem = Problem(job, last.count if last else 0, workers, progress)
            if last is None:
                last = Round(1, method.init(problem), problem.n_failed)
            else:
                state = method.step(problem, copy.deepcopy(last.state))
                last = Round(last.count + 1, state, last.n_failed + problem.n_failed)
            checkpoint.offer(lambda: last)  # noqa: B023
    except KeyboardInterrupt as stop:
        workers.stop()
        interruption = stop
        if last is None:
            raise
    finally:
        checkpoint.write(last)
    try:
        found = method.result(Problem(job, last.count, workers, progress), last.state)
    except FitError:
        if interruption:
            raise interruption from None
        raise
    if not isinstance(found, Draws | Maximum | Curve):
        raise FitError(f"The result of '{method.name}' must be a Draws, a Maximum or a Curve.")
    return found, last.n_failed, interruption is not None
