"""A fit by Markov chains, from its plan to its draws, and on again from there."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from motes import _serialisation as serialisation
from motes._execution.chains import History, Plan, Position, run_chains, tables
from motes._execution.execution import INTERRUPTED, Execution, Outcome, failure_notes
from motes._execution.identity import saved_state
from motes._execution.plugins import configure, find_method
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


def make_plan(sampler: Sampler, space: Space, counts: Mapping[str, Any]) -> Plan:
    given = {"n_chains": 4, "n_warmup": sampler.default_warmup(space), "n_draws": 1000, "thin": 1}
    given.update(counts)
    plan = Plan(**{n: whole_number(n, v, least=int(n != "n_warmup")) for n, v in given.items()})
    if plan.n_chains > _MOST_CHAINS:
        raise ParameterError(f"n_chains is {plan.n_chains:,}, and the limit is {_MOST_CHAINS:,}.")
    return plan


def sample(execution: Execution, plan: Plan, chains: list[History] | None = None) -> Outcome:
    """Run `chains`, or else those of the checkpoint, or else new ones."""
    job, space, began, doubts = execution.job, execution.job.space, time.monotonic(), []
    fixed = {"n_chains": plan.n_chains, "n_warmup": plan.n_warmup, "thin": plan.thin}
    chains = chains or saved_state(execution.checkpoint, job, fixed)
    chains = chains or [History(Position(index)) for index in range(plan.n_chains)]
    n_rows = plan.n_chains * (plan.warmup_rows + plan.n_draws)
    hint = "Lower n_draws, and raise thin to run as many steps."
    require_memory(4 * n_rows * (len(space.layout.table) + 8), "The draws", hint)
    try:
        run_chains(execution, plan, chains)
    except KeyboardInterrupt:
        if not any(chain.rows for chain in chains):
            raise
    (warmup, warmup_stats), (draws, stats) = tables(plan, chains, space.size)
    if (n_draws := draws.shape[1]) < plan.n_draws:
        when = f"after {n_draws} of {plan.n_draws} draws" if n_draws else "during warm-up"
        doubts.append(f"{INTERRUPTED} {when}. Go on with fit.extend.")
    else:
        doubts += job.method.warnings([chain.position.state for chain in chains])
    notes = failure_notes(round(stats["failed"].sum() * plan.thin))
    resume = Resume(
        replace(plan, n_draws=n_draws),
        chains,
        job.method.model_dump(),
        job.starts.given,
        job.likelihood.chose_particles,
    )
    settings = dict(vars(resume.plan))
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
    return Outcome(job, found, settings, notes, doubts, time.monotonic() - began)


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
