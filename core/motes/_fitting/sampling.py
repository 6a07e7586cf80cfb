"""A fit by Markov chains, from its plan to its `Fit`, and on again from there."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from motes import _serialisation as serialisation
from motes._execution.checkpoint import Checkpoint
from motes._execution.progress import Progress
from motes._execution.workers import Workers
from motes._fitting.chains import History, Plan, run_chains, tables
from motes._fitting.choice import configure, find_method
from motes._fitting.outcome import about
from motes._limits import require_memory
from motes._problem.job import Job
from motes._problem.space import Space
from motes._problem.starts import Starts
from motes._results.fit import Fit
from motes._run.options import whole_number
from motes.errors import FitError, ParameterError
from motes.method import Record, Sampler

INTERRUPTED = "The fit was interrupted"
_MOST_CHAINS = 10_000


@dataclass
class Resume(Record):
    """What a `Fit` keeps so that it can be extended."""

    plan: Plan
    chains: list[History]
    options: dict[str, Any]
    starts: list[Any]
    chose_particles: bool


def make_plan(sampler: Sampler, space: Space, counts: Mapping[str, Any]) -> Plan:
    given = {"n_chains": 4, "n_warmup": sampler.default_warmup(space), "n_draws": 1000, "thin": 1}
    given.update(counts)
    plan = Plan(**{n: whole_number(n, v, least=int(n != "n_warmup")) for n, v in given.items()})
    if plan.n_chains > _MOST_CHAINS:
        raise ParameterError(f"n_chains is {plan.n_chains:,}, and the limit is {_MOST_CHAINS:,}.")
    return plan


def sample(
    job: Job,
    plan: Plan,
    chains: list[History],
    settings: dict[str, Any],
    notes: list[str],
    places: tuple[Workers, Checkpoint, Progress],
) -> Fit:
    space, began, doubts = job.space, time.monotonic(), []
    n_rows = plan.n_chains * (plan.warmup_rows + plan.n_draws)
    hint = "Lower n_draws, and raise thin to run as many steps."
    require_memory(4 * n_rows * (len(space.layout.table) + 8), "The draws", hint)
    try:
        run_chains(plan, chains, *places)
    except KeyboardInterrupt:
        if not any(chain.rows for chain in chains):
            raise
    (warmup, warmup_stats), (draws, stats) = tables(plan, chains, space.size)
    if (n_draws := draws.shape[1]) < plan.n_draws:
        when = f"after {n_draws} of {plan.n_draws} draws" if n_draws else "during warm-up"
        doubts.append(f"{INTERRUPTED} {when}. Go on with fit.extend.")
    else:
        doubts += job.method.warnings([chain.position.state for chain in chains])
    if n_failed := round(stats["failed"].sum() * plan.thin):
        notes = [*notes, failure_note(n_failed)]
    resume = Resume(
        replace(plan, n_draws=n_draws),
        chains,
        job.method.model_dump(),
        job.starts.given,
        job.likelihood.chose_particles,
    )
    if n_draws and "n_particles" in stats and job.likelihood.chose_particles:
        job, notes = _with_chosen_particles(job, stats["n_particles"][:, -1], notes)
        settings = settings | {"chose_particles": True}
    settings = settings | vars(resume.plan)
    return Fit(
        draws=space.values(draws),
        stats=stats,
        warmup=space.values(warmup),
        warmup_stats=warmup_stats,
        resume=_stored(resume),
        **about(job, settings, [*notes, *places[0].notes], doubts, time.monotonic() - began),
    )


def failure_note(count: int) -> str:
    return f"{count} proposals were rejected because the model failed or the data were impossible."


def _with_chosen_particles(job: Job, counts: Any, notes: list[str]) -> tuple[Job, list[str]]:
    least, most = int(counts.min()), int(counts.max())
    chosen = f"{least} to {most}" if least < most else str(most)
    note = f"The chains chose {chosen} particles, from the noise of the likelihood."
    return replace(job, likelihood=job.likelihood.replace(n_particles=most)), [*notes, note]


def _stored(resume: Resume) -> bytes | None:
    try:
        return serialisation.to_bytes(resume, "sampler state")
    except FitError:  # an option or a state is Python code
        return None


def resumed(fit: Fit, n_draws: int) -> tuple[Job, Plan, list[History]]:
    """The job that made `fit`, with a plan for `n_draws` more."""
    if not fit._resume:
        raise FitError(
            f"This {fit.method} fit cannot be extended: it holds no chains to go on from.",
            hint="Fit again with a larger n_draws.",
        )
    plugin, space = find_method(fit.method), fit._space
    resume: Resume = serialisation.from_bytes(
        bytes(fit._resume), "sampler state", "The fit's last state"
    )
    if not space.has_prior:
        raise FitError(
            "This fit's prior is Python code, which a file does not hold.",
            hint="Give it again: load_fit(path, prior=...).",
        )
    starts, likelihood = Starts(space, ()), fit.likelihood
    starts.given = resume.starts
    if resume.chose_particles:
        likelihood = likelihood.replace(n_particles=None)
    more = resume.plan.n_draws + whole_number("n_draws", n_draws, least=1)
    job = Job(likelihood, space, starts, fit.seed, configure(plugin, resume.options))
    return job, replace(resume.plan, n_draws=more), resume.chains
