"""The gradient of a posterior on the unbounded scale.

The likelihood gives its own derivatives. The prior, the scales and a user's transform are cheap and
may be any Python code, so they are differenced, at all the nearby points in one batch. Hamiltonian
methods stay exact with any gradient that is a function of the position alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from motes._problem.job import Job
from motes.protocols import Floats, PerParticle


def with_gradient(
    job: Job, likelihoods: Sequence[Any], pars: Sequence[Any], x: Floats
) -> tuple[Floats, Floats]:
    """The value of each likelihood at its `pars`, and the gradient of the whole log density."""
    space, size = job.space, len(x)
    steps = 1e-5 * job.units + 1e-9 * np.abs(x)
    shifts = np.diag(steps)
    log_priors, values = space.at_each(np.concatenate([x + shifts, x - shifts]))
    nearby = space.inputs.each(values)
    found = np.empty(len(likelihoods))
    with np.errstate(all="ignore"):
        rise = log_priors[:size] - log_priors[size:]
        for position, own in enumerate(nearby.values() if space.by_group else [nearby]):
            moved = {n: np.asarray(v.values) for n, v in own.items() if isinstance(v, PerParticle)}
            likelihood = likelihoods[position]
            found[position], slopes = likelihood.value_and_gradient(pars[position], wrt=list(moved))
            for name, rows in moved.items():
                rise += (rows[:size] - rows[size:]).reshape(size, -1) @ np.ravel(slopes[name])
        return found, rise / (2 * steps)
