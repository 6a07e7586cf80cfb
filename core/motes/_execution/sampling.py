"""A fit by Markov chains, from its plan to its draws, and on again from there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from motes import _serialisation as serialisation
from motes._execution.chains import History, Plan, Position, run_chains, tables
from motes._execution.collapse import collapse_warnings
from motes._execution.convergence import Goal
from motes._execution.execution import INTERRUPTED, Execution, Outcome, failure_notes
from motes._execution.identity import saved_state
from motes._execution.plugins import configure, find_method
from motes._faults import fault_warnings
from motes._labels import cells
from motes._limits import require_memory
from motes._problem.job import Job
from motes._problem.space import Space
from motes._problem.starts import Starts
from motes._run.options import whole_number
from motes.errors import FitError, ParameterError
from motes.method import Draws, Record, Sampler
from motes.protocols import Floats

_MOST_CHAINS = 10_000


@dataclass
class Resume(Record):
    """What a `Fit` keeps so that it can be extended."""

    plan: Plan
    chains: list[History]
    options: dict[str, Any]
    starts: list[Any]
    chose_particles: bool


@dataclass(frozen=True, kw_only=True)
class ChainDraws(Draws):
    warmup: Floats
    warmup_stats: Mapping[str, Floats]
    resume: bytes | None


def make_plan(sampler: Sampler, space: Space, counts: Mapping[str, Any], goal: Goal | None) -> Plan:
    given = {"n_chains": 4, "n_warmup": sampler.default_warmup(space), "n_draws": 1000, "thin": 1}
    given.update(counts)
    plan = Plan(**{n: whole_number(n, v, least=int(n != "n_warmup")) for n, v in given.items()})
    if plan.n_chains > _MOST_CHAINS:
        raise ParameterError(f"n_chains is {plan.n_chains:,}, and the limit is {_MOST_CHAINS:,}.")
    if goal and "n_draws" not in counts:
        plan.n_draws = goal.first_check(plan.n_chains)
    return plan


def _run(execution: Execution, plan: Plan, chains: list[History]) -> None:
    def report(steps: float) -> None:
        phase = "warming up" if steps < plan.n_warmup else "sampling"
        execution.progress.update(steps, plan.n_steps, f"({phase})")

    _require_room(plan, execution.job.space)
    run_chains(execution, plan, chains, report)


def _run_to_goal(execution: Execution, plan: Plan, chains: list[History], goal: Goal) -> list[str]:
    """Lengthen the plan until the goal is met, or else give a warning.

    Where the checks fall depends on the draws alone, so a resumed run stops where an unbroken one
    would have.
    """
    space, update = execution.job.space, execution.progress.update
    ess, checked = 0.0, 1

    def report(steps: float) -> None:
        draws = (steps - plan.n_warmup) / plan.thin
        note = f"(ESS {ess:.0f} of {goal.min_ess}; {draws:.0f} draws a chain)"
        note = f"(warming up: {steps / plan.n_warmup:.0%})" if draws < 0 else note
        update(min(ess * max(draws, 0) / checked, 0.99 * goal.min_ess), goal.min_ess, note)

    while True:
        _require_room(plan, space)
        run_chains(execution, plan, chains, report)
        values = space.values(tables(plan, chains, space.size)[1][0])
        groups = space.request.groups
        found = dict(cells(values, 2, groups=groups, per_group=space.per_group))
        (ess, lack), checked = goal.check(found), plan.n_draws
        if not lack:
            update(ess, ess, f"(ESS {ess:.0f}; {checked} draws a chain)")
            return []
        if checked >= goal.max_draws:
            return [
                f"min_ess={goal.min_ess} was not reached within the limit of {goal.max_draws:,} "
                f"draws a chain: {lack}. Look at plot('traces'). If the chains overlap, go on "
                f"with extend(min_ess={goal.min_ess}, max_draws={4 * checked})."
            ]
        plan.n_draws = goal.next_check(checked, ess)


def _require_room(plan: Plan, space: Space) -> None:
    n_rows = plan.n_chains * (plan.warmup_rows + plan.n_draws)
    hint = "Lower n_draws, and raise thin to run as many steps."
    require_memory(4 * n_rows * (len(space.layout.table) + 8), "The draws", hint)


def sample(
    execution: Execution, plan: Plan, goal: Goal | None, chains: list[History] | None = None
) -> Outcome:
    """Run `chains`, or else those of the checkpoint, or else new ones."""
    job, space, doubts, interrupted = execution.job, execution.job.space, [], False
    fixed = {"n_chains": plan.n_chains, "n_warmup": plan.n_warmup, "thin": plan.thin}
    chains = chains or saved_state(execution.checkpoint, job, fixed)
    chains = chains or [History(Position(index)) for index in range(plan.n_chains)]
    try:
        if goal:
            doubts += _run_to_goal(execution, plan, chains, goal)
        else:
            _run(execution, plan, chains)
    except KeyboardInterrupt:
        if not any(chain.rows for chain in chains):
            raise
        interrupted = True
    (warmup, warmup_stats), (draws, stats) = tables(plan, chains, space.size)
    n_draws, states = draws.shape[1], [chain.position.state for chain in chains]
    notes = failure_notes(round(stats["failed"].sum() * plan.thin))
    if interrupted and (goal or n_draws < plan.n_draws):
        when = f"after {n_draws} draws" if goal else f"after {n_draws} of {plan.n_draws} draws"
        doubts.append(
            f"{INTERRUPTED} {when if n_draws else 'during warm-up'}. Go on with fit.extend."
        )
    else:
        doubts += job.method.warnings(states)
        notes += job.method.notes(states)
    doubts += fault_warnings(chain.position.faults for chain in chains)
    resume = Resume(
        replace(plan, n_draws=n_draws),
        chains,
        job.method.model_dump(),
        job.starts.given,
        job.likelihood.chose_particles,
    )
    settings = vars(resume.plan) | (vars(goal) if goal else {})
    if n_draws and "n_particles" in stats and job.likelihood.chose_particles:
        least, most = (int(end(stats["n_particles"][:, -1])) for end in (min, max))
        chosen = f"{least} to {most}" if least < most else str(most)
        notes.append(f"The chains chose {chosen} particles, from the noise of the likelihood.")
        job = replace(job, likelihood=job.likelihood.replace(n_particles=most))
        settings["chose_particles"] = True
    found = ChainDraws(
        x=draws,
        stats=stats,
        markov=True,
        warmup=warmup,
        warmup_stats=warmup_stats,
        resume=_stored(resume),
    )
    notes += execution.workers.notes
    doubts += [] if interrupted else collapse_warnings(job, found)
    return Outcome(job, found, settings, notes, doubts, execution.seconds)


def _stored(resume: Resume) -> bytes | None:
    try:
        return serialisation.to_bytes(resume, "sampler state")
    except FitError:  # an option or a state is Python code
        return None


def resumed(
    stored: bytes, method: str, likelihood: Any, space: Space, seed: int
) -> tuple[Job, Plan, list[History]]:
    """The job, plan and chains of the fit that kept this `Resume`."""
    plugin = find_method(method)
    resume: Resume = serialisation.from_bytes(stored, "sampler state", "The fit's last state")
    if not space.has_prior:
        raise FitError(
            "This fit's prior is Python code, which a file does not hold.",
            hint="Give it again: load_fit(path, prior=...).",
        )
    starts = Starts(space, ())
    starts.given = resume.starts
    if resume.chose_particles:
        likelihood = likelihood.replace(n_particles=None)
    job = Job(likelihood, space, starts, seed, configure(plugin, resume.options))
    return job, resume.plan, resume.chains
