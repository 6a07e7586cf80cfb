"""A last look at the filter, where a fit ended."""

from __future__ import annotations

import numpy as np

from motes._faults import rejecting
from motes._problem import seeds
from motes._problem.job import Job
from motes.method import Curve, Draws, Maximum
from motes.protocols import Floats

_REPLICATES = 8
_TOO_NOISY = 2.5  # a standard deviation of the log-likelihood


def collapse_warnings(job: Job, found: Draws | Maximum | Curve) -> list[str]:
    """Where the particles collapse, if that makes the likelihood too noisy to trust."""
    if job.likelihood.exact or (x := _doubtful_centre(found)) is None:
        return []
    likelihood = job.likelihood.replace(seed=seeds.derived_seed(job.seed, (seeds.CHECK,)))
    with rejecting():
        pars = job.space.pars(job.space.values(x))
        first = likelihood._run(pars)
        values = [likelihood(pars) for _ in range(_REPLICATES if first.collapse else 0)]
        if values and not (np.isfinite(values).all() and np.std(values, ddof=1) < _TOO_NOISY):
            return [f"At the fitted parameters: {first.collapse}"]
    return []


def _doubtful_centre(found: Draws | Maximum | Curve) -> Floats | None:
    """None if the method did not use the filter, or has itself measured a small error."""
    if isinstance(found, Maximum):
        return None if found.standard_error < 0.5 else found.x
    if isinstance(found, Curve):
        best = np.nan_to_num(found.log_likelihoods, nan=-np.inf).argmax()
        return None if found.standard_errors[best] < 0.5 else found.x[best]
    if "log_likelihood" not in found.stats or not found.x.size:
        return None
    rows = found.x.reshape(-1, found.x.shape[-1])
    distances = ((rows - rows.mean(axis=0)) ** 2 / (rows.var(axis=0) + 1e-300)).sum(axis=1)
    return np.asarray(rows[distances.argmin()])
