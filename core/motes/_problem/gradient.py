"""The gradient of a posterior on the unbounded scale.

The likelihood gives its own derivatives, and a written prior's are derived. Python code, in a prior
or a transform, is differenced, at all the nearby points in one batch. Hamiltonian methods stay
exact with any gradient that is a function of the position alone.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from motes._problem.job import Job
from motes._problem.space import Space
from motes.protocols import Floats, PerParticle


def with_gradient(
    job: Job, likelihoods: Sequence[Any], pars: Sequence[Any], x: Floats
) -> tuple[Floats, Floats]:
    """The value of each likelihood at its `pars`, and the gradient of the whole log density."""
    space, size = job.space, len(x)
    if not space.request.transformed and (found := _derived(space, likelihoods, pars, x)):
        return found
    steps = 1e-5 * job.units + 1e-9 * np.abs(x)
    shifts = np.diag(steps)
    log_priors, values = space.at_each(np.concatenate([x + shifts, x - shifts]))
    nearby = space.inputs.each(values)
    terms = np.empty(len(likelihoods))
    with np.errstate(all="ignore"):
        rise = log_priors[:size] - log_priors[size:]
        for position, own in enumerate(nearby.values() if space.by_group else [nearby]):
            moved = {n: np.asarray(v.values) for n, v in own.items() if isinstance(v, PerParticle)}
            likelihood = likelihoods[position]
            terms[position], slopes = likelihood.value_and_gradient(pars[position], wrt=list(moved))
            for name, rows in moved.items():
                rise += (rows[:size] - rows[size:]).reshape(size, -1) @ np.ravel(slopes[name])
        return terms, rise / (2 * steps)


def _derived(
    space: Space, likelihoods: Sequence[Any], pars: Sequence[Any], x: Floats
) -> tuple[Floats, Floats] | None:
    """None if the prior is not compiled, or if a branch that it does not take fails here."""
    if (gradient := space.compiled.gradient) is None:
        return None
    names = [name for name in space.slots if name in space.request.inputs]
    terms, weights = np.empty(len(likelihoods)), np.zeros(1 + space.n_values)
    for group, (likelihood, own) in enumerate(zip(likelihoods, pars, strict=True)):
        terms[group], slopes = likelihood.value_and_gradient(own, wrt=names)
        for name in names:
            slots = space.slots[name]
            weights[slots[group] if name in space.per_group else slots] += slopes[name]
    if not np.isfinite(weights).all():
        return terms, np.full(len(x), math.nan)
    with contextlib.suppress(ArithmeticError, ValueError):
        if math.isfinite(sum(found := gradient(x.tolist() + weights[1:].tolist()))):
            return terms, np.array(found)
    return None
