"""Running a `Method`, round by round."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from motes._execution.execution import INTERRUPTED, Execution, Outcome, failure_notes
from motes._execution.identity import saved_state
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
    def __init__(self, execution: Execution, number: int) -> None:
        super().__init__(Family(execution.job, (seeds.ROUND, number), None))
        self.seed, self.progress = execution.job.seed, execution.progress.update
        self._number, self._workers, self._n_items = number, execution.workers, 0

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


def run_rounds(execution: Execution) -> Outcome:
    job, checkpoint = execution.job, execution.checkpoint
    last: Round | None = saved_state(checkpoint, job, {})
    method, interruption = job.method, None
    try:
        while last is None or not method.done(last.state):
            problem = Problem(execution, last.count if last else 0)
            if last is None:
                last = Round(1, method.init(problem), problem.n_failed)
            else:
                state = method.step(problem, copy.deepcopy(last.state))
                last = Round(last.count + 1, state, last.n_failed + problem.n_failed)
            checkpoint.offer(lambda: last)  # noqa: B023
    except KeyboardInterrupt as stop:
        execution.workers.stop()
        interruption = stop
        if last is None:
            raise
    finally:
        checkpoint.write(last)
    try:
        found = method.result(Problem(execution, last.count), last.state)
    except FitError:
        if interruption:
            raise interruption from None
        raise
    if not isinstance(found, Draws | Maximum | Curve):
        raise FitError(f"The result of '{method.name}' must be a Draws, a Maximum or a Curve.")
    notes = [*found.notes, *failure_notes(last.n_failed), *execution.workers.notes]
    stopped = [f"{INTERRUPTED}, and this is what it had found by then."] if interruption else []
    return Outcome(job, found, {}, notes, [*stopped, *found.warnings], execution.seconds)
