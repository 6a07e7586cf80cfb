"""From what a method found, on the unbounded scale, to the result that the user holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from motes._execution.execution import Outcome
from motes._results.estimate import Estimate
from motes._results.fit import Fit, fit_of
from motes._results.profile import Profile
from motes._results.result import about
from motes.method import Draws, Maximum


def make_result(
    outcome: Outcome, settings: Mapping[str, Any], notes: Sequence[str]
) -> Fit | Estimate | Profile:
    found, known, values = outcome.found, about(outcome, settings, notes), outcome.job.space.values
    if isinstance(found, Draws):
        return fit_of(found, known)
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
