"""Running a `Sampler`: each chain goes on in short stretches, wherever there is a worker.

All that a chain knows travels with it, so the draws do not depend on where the stretches end.
"""

from __future__ import annotations

import contextlib
import copy
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from motes._execution.execution import Execution
from motes._execution.rounds import Problem
from motes._faults import Faults, counting_faults
from motes._problem import seeds
from motes._problem.job import Job
from motes._problem.target import Family, Streams, Target
from motes.errors import FitError
from motes.method import Record, State
from motes.protocols import Floats

_SHORTEST_STRETCH, _LONGEST_STRETCH = 0.1, 0.7  # seconds
OWN_STATS = ("lp", "log_likelihood", "failed")


@dataclass
class Plan(Record):
    """`n_warmup` counts steps. One draw is kept in every `thin` steps."""

    n_chains: int
    n_warmup: int
    n_draws: int
    thin: int

    @property
    def warmup_rows(self) -> int:
        return -(-self.n_warmup // self.thin)

    @property
    def n_steps(self) -> int:
        return self.n_warmup + self.n_draws * self.thin


@dataclass
class Position(Record):
    """Where a chain is between two stretches."""

    index: int
    iteration: int = 0
    state: Any = None
    streams: Streams | None = None
    stats: tuple[str, ...] = ()  # the names of the sampler's own
    faults: Faults = field(default_factory=dict)


@dataclass
class History(Record):
    """A chain's position, and a row of `x` and statistics for each draw that it has kept."""

    position: Position
    rows: list[Floats] = field(default_factory=list)

    def table(self) -> Floats:
        self.rows = [np.concatenate(self.rows)] if len(self.rows) > 1 else self.rows
        return self.rows[0] if self.rows else np.empty((0, 0))


class Chain(Target):
    def __init__(self, family: Family, n_warmup: int, iteration: int, explored: Any) -> None:
        super().__init__(family)
        self.explored = explored
        self.index, self.n_warmup, self.iteration = family.chain, n_warmup, iteration

    @property
    def warming_up(self) -> bool:
        return self.iteration < self.n_warmup


def run_chains(
    execution: Execution, plan: Plan, chains: list[History], report: Callable[[float], None]
) -> None:
    """Bring `chains` to the end of the plan. If that is cut short, they hold what was done.

    `report` is told the mean number of steps that they have taken.
    """
    workers, checkpoint, explored = execution.workers, execution.checkpoint, None
    if any(chain.position.streams is None for chain in chains):
        with counting_faults({}) as faults:
            explored = execution.job.method.explore(Problem(execution, 0))
        if chains[0].position.streams is None:
            chains[0].position.faults = faults

    def snapshot() -> list[History]:
        return [History(chain.position, [chain.table()] if chain.rows else []) for chain in chains]

    def task(chain: History) -> tuple[int, Any]:
        seconds = np.clip(execution.seconds / 5, _SHORTEST_STRETCH, _LONGEST_STRETCH)
        shared = explored if chain.position.streams is None else None
        return chain.position.index, (plan, chain.position, float(seconds), shared)

    waiting = deque(task(chain) for chain in chains if chain.position.iteration < plan.n_steps)
    try:
        with contextlib.closing(workers.run(_stretch, waiting)) as stretches:
            for index, (position, rows) in stretches:
                # One assignment, so that Ctrl-C cannot part a position from its rows.
                chains[index] = History(position, [*chains[index].rows, rows])
                if position.iteration < plan.n_steps:
                    waiting.append(task(chains[index]))
                done = [min(chain.position.iteration, plan.n_steps) for chain in chains]
                report(sum(done) / len(done))
                checkpoint.offer(snapshot)
    finally:
        checkpoint.write(snapshot())


def _stretch(
    job: Job, task: tuple[Plan, Position, float, Any], n_threads: int | None
) -> tuple[Position, Floats]:
    with counting_faults(dict(task[1].faults)) as faults:
        position, rows = _take_steps(job, task, n_threads)
    return replace(position, faults=faults), rows


def _take_steps(
    job: Job, task: tuple[Plan, Position, float, Any], n_threads: int | None
) -> tuple[Position, Floats]:
    """A row holds the point that a step left from, so the first is the start itself."""
    plan, last, seconds, explored = task
    family = Family(job, (seeds.CHAIN,), n_threads, chain=last.index)
    chain = Chain(family, plan.n_warmup, last.iteration, explored)
    deadline = time.monotonic() + seconds
    step, names = job.method.step, last.stats
    if last.streams is None:
        state = _first_state(job, chain)
    else:
        family.resume(last.streams)
        state = copy.deepcopy(last.state)
    positions: list[Floats] = []
    facts = []
    totals: Any = None
    while chain.iteration < plan.n_steps and (not positions or time.monotonic() < deadline):
        point, failed = state.point, family.n_failed
        positions.append(np.array(point.x))
        fact = [point.log_prior + point.log_likelihood, point.log_likelihood]
        left = plan.n_warmup - chain.iteration
        count = left if 0 < left < plan.thin else plan.thin
        for taken in range(count):
            state, stats = step(chain, state)
            chain.iteration += 1
            names = names or tuple(name for name in stats if name not in OWN_STATS)
            found = [stats[name] for name in names]
            totals = np.add(totals, found, dtype=float) if taken else found
        fact.append((family.n_failed - failed) / count)
        facts.append(fact + (totals if count == 1 else list(totals / count)))
    position = Position(last.index, chain.iteration, state, family.random_state(), names)
    return position, np.hstack([positions, np.array(facts, dtype=float)])


def _first_state(job: Job, chain: Chain) -> Any:
    sampler = job.method
    state = sampler.init(
        chain, chain.start(chain.index) if chain.start_given else sampler.start(chain)
    )
    if not isinstance(state, State):
        raise FitError(f"The init of '{sampler.name}' must return a State, not {state!r:.60}.")
    return state


def tables(plan: Plan, chains: list[History], size: int) -> list[tuple[Floats, dict[str, Floats]]]:
    """`x` and the statistics, of warm-up and then of the draws, as far as every chain has come."""
    names = [*OWN_STATS, *max((chain.position.stats for chain in chains), key=len)]
    length = min(len(chain.table()) for chain in chains)
    rows = np.stack([chain.table()[:length].reshape(length, size + len(names)) for chain in chains])
    phases = rows[:, : plan.warmup_rows], rows[:, plan.warmup_rows :][:, : plan.n_draws]
    return [
        (phase[..., :size], {name: phase[..., size + k] for k, name in enumerate(names)})
        for phase in phases
    ]
