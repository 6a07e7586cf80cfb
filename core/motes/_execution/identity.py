"""What makes a checkpoint one fit's own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from motes import _serialisation as serialisation
from motes._execution.checkpoint import Checkpoint
from motes._problem import seeds
from motes._problem.job import Job
from motes._problem.starts import unit
from motes._problem.target import Family, Target
from motes._run.options import Options
from motes.protocols import Floats

_PROBES = 3
_MOST_PROBES = 20


def saved_state(checkpoint: Checkpoint, job: Job, settings: Mapping[str, Any]) -> Any:
    """The state to go on from, or None. `settings` are those that the job does not hold."""
    run, fields = job.likelihood.options, type(job.method).model_fields
    defaults = [name for name, value in vars(Options()).items() if run.get(name) == value]
    defaults += [name for name in fields if name not in job.method.model_fields_set]
    return checkpoint.open(
        job.seed, lambda: {**_facts(job), **settings}, lambda: _probe(job), defaults
    )


def _facts(job: Job) -> dict[str, Any]:
    likelihood, request = job.likelihood, job.space.request
    model = likelihood.model
    run = {k: v for k, v in likelihood.options.items() if k not in ("seed", "chain", "n_threads")}
    return {
        "the model": [
            getattr(model, "text", type(model).__name__),
            serialisation.describe(getattr(model, "includes", None)),
        ],
        "the data": likelihood.data.fingerprint(),
        "the prior": request.priors,
        "fixed": dict(sorted(request.fixed.items())),
        "bounds": dict(sorted(request.bounds.items())),
        "scales": request.scales,
        "the fitted parameters": [job.space.labels, request.transformed],
        "start": job.starts.given,
        "seed": job.seed,
        "method": job.method.name,
        **{name: v if isinstance(v, int | float | None) else str(v) for name, v in run.items()},
        "filter": None if likelihood.filter == "bootstrap" else likelihood.filter,
        "backend": likelihood.backend,
        "n_particles": None if likelihood.chose_particles else likelihood.n_particles,
        **{name: describe_code(value) for name, value in job.method},
    }


def describe_code(value: Any) -> Any:
    if code := getattr(value, "__code__", None):
        constants = [c for c in code.co_consts if isinstance(c, str | int | float)]
        return [code.co_code.hex(), code.co_names, constants]
    return serialisation.describe(value)


def _probe(job: Job) -> Floats:
    """The density at a few set points, which shows a change in code that has no text to compare."""
    target = Target(Family(job, (seeds.PROBE,), None))
    found = []
    for attempt in range(_MOST_PROBES):
        x = job.starts.candidate(0, attempt, target.rng)
        point = target(x + 0.05 * attempt * unit(job.space, x) * target.rng.standard_normal(len(x)))
        found.append((point.log_prior, point.log_likelihood))
        if sum(math.isfinite(sum(pair)) for pair in found) == _PROBES:
            break
    return np.resize(found, (_MOST_PROBES, 2))
