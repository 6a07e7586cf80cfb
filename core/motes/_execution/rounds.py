"""Running a `Method`, round by round."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from motes._execution.collapse import collapse_warnings
from motes._execution.execution import INTERRUPTED, Execution, Outcome, failure_notes
from motes._execution.identity import saved_state
from motes._faults import Faults, add_faults, counting_faults, fault_warnings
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
    faults: Faults = field(default_factory=dict)


class Problem(Target):
    def __init__(self, execution: Execution, number: int) -> None:
        super().__init__(Family(execution.job, (seeds.ROUND, number), None))
        self.seed, self.progress = execution.job.seed, execution.progress.update
        self.guess = execution.job.guess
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
        for _, n_failed, faults in found:
            self._family.n_failed += n_failed
            add_faults(faults)
        return [result for result, *_ in found]


def _call(
    job: Job, task: tuple[Any, Any, seeds.Key], n_threads: int | None
) -> tuple[Any, int, Faults]:
    function, item, key = task
    family = Family(job, key, n_threads)
    with counting_faults({}) as faults:
        return function(Target(family), item), family.n_failed, faults


def _next_round(execution: Execution, last: Round | None) -> Round:
    method, before = execution.job.method, last or Round(0, None, 0)
    problem = Problem(execution, before.count)
    with counting_faults(dict(before.faults)) as faults:
        state = method.step(problem, copy.deepcopy(last.state)) if last else method.init(problem)
    return Round(before.count + 1, state, before.n_failed + problem.n_failed, faults)


def run_rounds(execution: Execution) -> Outcome:
    job, checkpoint = execution.job, execution.checkpoint
    last: Round | None = saved_state(checkpoint, job, {})
    method, interruption = job.method, None
    try:
        while last is None or not method.done(last.state):
            last = _next_round(execution, last)
            checkpoint.offer(lambda: last)  # noqa: B023
    except KeyboardInterrupt as stop:
        execution.workers.stop()
        interruption = stop
        if last is None:
            raise
    finally:
        checkpoint.write(last)
    try:
        with counting_faults(dict(last.faults)) as faults:
            found = method.result(Problem(execution, last.count), last.state)
    except FitError as error:
        if interruption:
            raise interruption from None
        error.hint = "\n".join([*fault_warnings([faults]), error.hint or ""]).strip() or None
        raise
    if not isinstance(found, Draws | Maximum | Curve):
        raise FitError(f"The result of '{method.name}' must be a Draws, a Maximum or a Curve.")
    notes = [*found.notes, *failure_notes(last.n_failed), *execution.workers.notes]
    stopped = [f"{INTERRUPTED}, and this is what it had found by then."] if interruption else []
    doubts = [*stopped, *fault_warnings([faults]), *found.warnings]
    doubts += [] if interruption else collapse_warnings(job, found)
    return Outcome(job, found, {}, notes, doubts, execution.seconds)
