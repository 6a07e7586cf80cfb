"""A short search that finds how much the data say of each cell of a hierarchy.

`priors.centring` needs an estimate of each such cell and its precision. They come from the Laplace
approximation at the mode of the non-centred posterior, under a likelihood with no noise.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from motes._problem import seeds
from motes._problem.job import Job
from motes._problem.priors.centring import Standardised
from motes._problem.space import Space
from motes._problem.starts import Starts
from motes._problem.target import Family, Target
from motes.protocols import Floats

_MOST_CELLS = 2000
_STARTS, _ITERATIONS, _STEP = 10, 150, 1e-3
_LEAST_INFORMATION = 0.1  # as a share of the prior's precision
_STAND_INS = ({"filter": "gaussian"}, {"deterministic": True})


def choose_centring(
    likelihood: Any, space: Space, starts: Sequence[Mapping[str, Floats]], seed: int
) -> dict[str, Floats] | None:
    """The `centring` of a request. A hierarchy that cannot be measured stays as it was written."""
    layout = space.layout
    nested = [name for name, has_spread in layout.dependent.items() if has_spread]
    if nested and space.size <= _MOST_CELLS:
        unknown = {name: np.zeros((2, layout.variables[name].cells.size)) for name in nested}
        pilot = Space(replace(space.request, centring=unknown))
        job = Job(likelihood, pilot, Starts(pilot, starts), seed, None)
        for changes in [{}] if likelihood.exact else _STAND_INS:
            # A stand-in may fail in any way. What fails in the model itself, the fit will report.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                target = Target(Family(job, (seeds.PILOT,), None), dict(changes))
                return dict(_measured(target, pilot))
    return {} if layout.dependent else None


def reparametrised(space: Space, centring: dict[str, Floats] | None) -> tuple[Space, list[str]]:
    """The space with this `centring`, and a note if that changes anything."""
    if centring is not None:
        changed = Space(replace(space.request, centring=centring))
        if names := [term.name for term in changed.terms if isinstance(term, Standardised)]:
            listed = ", ".join(dict.fromkeys(names))
            return changed, [f"Reparametrised {listed} for sampling. The posterior is unchanged."]
    return space, []


def _measured(target: Target, space: Space) -> Iterator[tuple[str, Floats]]:
    from scipy import optimize

    def descent(x: Floats) -> tuple[float, Floats]:
        point = target(x, gradient=target.has_gradient)
        if point.log_density == -math.inf:
            return 1e10 - 2 * min(start.log_density, 0), np.zeros(len(x))
        if point.gradient is None:
            point.gradient = optimize.approx_fprime(x, lambda at: target(at).log_density, 1e-6)
        return -point.log_density, -point.gradient

    start = max((target.start(k) for k in range(_STARTS)), key=lambda point: point.log_density)
    options = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 1e-8}
    mode = optimize.minimize(descent, start.x, jac=True, method="L-BFGS-B", options=options).x
    rules = [term for term in space.terms if isinstance(term, Standardised) and term.prior]
    slots, flat = np.concatenate([rule.slots for rule in rules]), space.cells_at(mode)
    moved = [list(space.scales.slots).index(slot) for slot in slots]
    slope = descent(mode)[1]
    bends = [(descent(mode + _STEP * (np.arange(len(mode)) == k))[1] - slope)[moved] for k in moved]
    curvatures, directions = np.linalg.eigh((np.array(bends) + np.transpose(bends)) / (2 * _STEP))
    # The prior gives each standardised cell a precision of 1, and the rest is the data's.
    information = np.zeros(len(flat))
    information[slots] = 1 / (directions**2 @ (1 / np.maximum(curvatures, 1))) - 1

    for name in dict.fromkeys(rule.name for rule in rules):
        variable = space.layout.variables[name]
        found, scores = np.zeros((2, variable.cells.size)), []
        for rule in (rule for rule in rules if rule.name == name and rule.prior):
            location, scale = (formula(flat) for formula in rule.prior or ())
            z, odds = flat[rule.slots], information[rule.slots]
            # Rounded, so that the scale is the same on every backend.
            precision = 2.0 ** np.round(np.log2(odds / scale**2))
            grain = precision**-0.5 / 4
            estimate = grain * np.round((location + scale * z * (1 + 1 / odds)) / grain)
            found[:, rule.offsets] = np.where(odds > _LEAST_INFORMATION, [estimate, precision], 0)
            scores += list(odds * z * z)
        if np.isfinite(found).all() and not (variable.per_group and _far_from_alike(scores)):
            yield name, found


def _far_from_alike(scores: list[float]) -> bool:
    """Whether the data rule out a spread near 0, from each group's squared standard score.

    Centred groups then mix well, and their parents can move without running the model.
    """
    return bool(np.median(scores) > 4 and sum(scores) > 30 + len(scores))
