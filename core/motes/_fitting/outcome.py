"""From what a method found, on the unbounded scale, to the result that the user holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from motes._problem.job import Job
from motes._results.estimate import Estimate
from motes._results.fit import Fit
from motes._results.profile import Profile
from motes._results.result import About
from motes.method import Curve, Draws, Maximum


def about(
    job: Job,
    settings: dict[str, Any],
    notes: Sequence[str],
    warnings: Sequence[str],
    seconds: float,
) -> About:
    return About(
        likelihood=job.likelihood,
        space=job.space,
        method=job.method.name,
        seed=job.seed,
        settings=settings,
        notes=notes,
        warnings=warnings,
        seconds=seconds,
        per_group=job.space.per_group,
    )


def make_result(found: Draws | Maximum | Curve, known: About) -> Fit | Estimate | Profile:
    values = known["space"].values
    if isinstance(found, Draws):
        return Fit(
            draws=values(found.x),
            stats=found.stats,
            evidence=found.evidence,
            markov=found.markov,
            **known,
        )
    if isinstance(found, Maximum):
        return Estimate(
            estimate=values(found.x),
            log_likelihood=found.log_likelihood,
            standard_error=found.standard_error,
            starts=None if found.starts is None else values(found.starts),
            start_stats=found.start_stats,
            trace=None if found.trace is None else values(found.trace),
            trace_stats=found.trace_stats,
            **known,
        )
    name = known["space"].labels[found.cell]
    return Profile(
        name=name,
        values=known["space"].natural(found.x)[:, found.cell],
        log_likelihoods=found.log_likelihoods,
        standard_errors=found.standard_errors,
        grid=found.grid,
        smooth=found.smooth,
        estimate=found.estimate,
        interval=found.interval,
        level=found.level,
        drop=found.drop,
        others={other: value for other, value in values(found.x).items() if other != name},
        **known,
    )
