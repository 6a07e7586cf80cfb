"""The filter for a fit, chosen and tuned near the posterior's mode.

A guide's search starts from one fixed place. Settling that place here, before any chain runs, keeps
a fit the same wherever and in whatever order its work is done.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from motes._likelihood.choosing import unguided
from motes._likelihood.likelihood import Likelihood
from motes._problem import seeds
from motes._problem.climbing import best_start, climb
from motes._problem.job import Job
from motes._problem.space import Space
from motes._problem.starts import Starts
from motes._problem.target import Family, Target
from motes.errors import MotesError
from motes.method import Point
from motes.protocols import Floats

# These take any unbiased likelihood. The rest build filters of their own from the bootstrap's.
_FREE_TO_CHOOSE = (None, "pmcmc", "delayed", "laplace", "profile")
_MANY_CELLS = 5
_KEY = 50  # of its random numbers, apart from those of any other work of a fit


def with_filter(
    likelihood: Likelihood,
    space: Space,
    starts: Sequence[Mapping[str, Floats]],
    seed: int,
    method: str | None,
) -> tuple[Likelihood, dict[str, Any] | None, list[str]]:
    """The likelihood to fit, the values at the mode if that was found, and notes."""
    asked = likelihood._filtering
    choosing = asked.filter == "auto" or (likelihood.chose_filter and method in _FREE_TO_CHOOSE)
    if likelihood._deterministic or not (choosing or likelihood.filter in ("guided", "gaussian")):
        return likelihood, None, []
    plain = likelihood.replace(filter=None, near=None)
    if choosing and method in ("if2", "abc"):
        return plain, None, []
    if reason := plain._series[0].why_no_twin():
        return plain, None, [str(unguided(reason))]
    family = Family(Job(plain, space, Starts(space, starts), seed, None), (_KEY,), 1)

    def near(x: Floats) -> dict[str, Any]:
        # Rounded, so that the place is the same on every backend.
        return space.pars(space.values(np.ldexp(np.round(np.frexp(x)[0], 4), np.frexp(x)[1])))

    def measured(x: Floats) -> Likelihood:
        own = seeds.derived_seed(seed, (_KEY, 0))
        # With many unknowns, the methods that have a guide need far fewer runs than a random walk.
        favour = 1 if space.size < _MANY_CELLS or method == "pmcmc" else space.size / 2
        return plain.replace(filter="auto", near=near(x), favour=favour, seed=own, chain=0)

    point = _first_guess(family)
    trial = measured(point.x) if choosing else plain.replace(near=near(point.x))
    linear = all(series.is_linear() for series in trial._series)
    if asked.filter == "guided" and (reason := trial._series[0].why_no_twin()):
        return plain, None, [str(unguided(reason))]
    if not linear and (trial.filter != "bootstrap" or not choosing):
        with contextlib.suppress(MotesError):
            point = climb(
                lambda x: Target(family, {"filter": "gaussian", "near": near(x)}), point.x
            )
        trial = measured(point.x) if choosing else trial
    name, notes = asked.filter, []
    if choice := trial._filtering.choice:  # the method settles the number of particles
        name, notes = choice.filter, [f"Picked the {choice.filter} filter: {choice.reason}."]
    if name == "bootstrap":
        return plain, None, notes
    if choosing and name == "gaussian" and method in ("pmcmc", "delayed", "smc2"):
        # The method was named for a particle filter, and its results speak of one.
        name, notes = "guided", ["Picked the guided filter: the model is linear and Gaussian."]
    tuned = plain.replace(filter=name, near=near(point.x))
    return tuned, None if linear else space.values(point.x), notes


def _first_guess(family: Family) -> Point:
    """The mode of the model without its noise; or, if that has none, the best of a few starts."""
    calm = Target(family, {"deterministic": True})
    with contextlib.suppress(MotesError):
        return climb(lambda _: calm, best_start(calm).x)
    return best_start(Target(family))
