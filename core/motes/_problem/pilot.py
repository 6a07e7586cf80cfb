"""A short search that finds how much the data say of each cell of a hierarchy.

`priors.centring` needs an estimate of each such cell and its precision. They come from the Laplace
approximation at the mode of the non-centred posterior, under a likelihood with no noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from motes._problem import seeds
from motes._problem.climbing import best_start, climb
from motes._problem.job import Job
from motes._problem.priors.centring import Standardised
from motes._problem.space import Space
from motes._problem.target import Family, Target
from motes.protocols import Floats

_MOST_CELLS = 2000
_STEP = 1e-3
_LEAST_INFORMATION = 0.03  # as a share of the prior's precision
_STAND_INS = ({"filter": "gaussian"}, {"deterministic": True})


def non_centred(space: Space) -> Space:
    """The space in which to seek a mode. A centred hierarchy has none, as its spread falls to 0."""
    layout = space.layout
    nested = [name for name, has_spread in layout.dependent.items() if has_spread]
    unknown = {name: np.zeros((2, layout.variables[name].cells.size)) for name in nested}
    return reparametrised(space, unknown if layout.dependent else None)[0]


def choose_centring(job: Job) -> tuple[dict[str, Floats] | None, list[str]]:
    """For a job on a `non_centred` space, the `centring` to use; and a note if none was found."""
    space, reason = job.space, f"there are over {_MOST_CELLS:,} unknowns"
    if not space.request.centring:
        return space.request.centring, []
    for changes in (
        ([{}] if job.likelihood.exact else _STAND_INS) if space.size <= _MOST_CELLS else ()
    ):
        try:
            with np.errstate(all="ignore"):
                target = Target(Family(job, (seeds.PILOT,), None), dict(changes))
                x = best_start(target).x if job.guess is None else job.guess
                return dict(_measured(target, space, climb(lambda _: target, x).x)), []  # noqa: B023
        except Exception as fault:  # a stand-in may fail in any way, and the fit may yet work
            reason = f"the search for its mode failed ({str(fault).partition(chr(10))[0]})"
    return {}, [f"The hierarchy is sampled as it was written, since {reason}."]


def reparametrised(space: Space, centring: dict[str, Floats] | None) -> tuple[Space, list[str]]:
    """The space with this `centring`, and a note if that changes anything."""
    if centring is not None:
        changed = Space(replace(space.request, centring=centring))
        if names := [term.name for term in changed.terms if isinstance(term, Standardised)]:
            listed = ", ".join(dict.fromkeys(names))
            return changed, [f"Reparametrised {listed} for sampling. The posterior is unchanged."]
    return space, []


def _measured(target: Target, space: Space, mode: Floats) -> Iterator[tuple[str, Floats]]:
    from scipy import optimize

    def slopes(x: Floats) -> Any:
        if target.has_gradient:
            return np.asarray(target(x, gradient=True).gradient)[moved]
        return optimize.approx_fprime(x, lambda at: target(at).log_density, 1e-6)[moved]

    rules = [term for term in space.terms if isinstance(term, Standardised) and term.prior]
    slots, flat = np.concatenate([rule.slots for rule in rules]), space.cells_at(mode)
    moved = [list(space.scales.slots).index(slot) for slot in slots]
    slope = slopes(mode)
    bends = np.array([slope - slopes(mode + _STEP * (np.arange(len(mode)) == k)) for k in moved])
    curvatures, directions = np.linalg.eigh((bends + bends.T) / (2 * _STEP))
    # The prior gives each standardised cell a precision of 1, and the rest is the data's.
    covariance = directions / np.maximum(curvatures, 1) @ directions.T
    information, best = np.zeros(len(flat)), flat.copy()
    information[slots] = 1 / np.diag(covariance) - 1
    best[slots] += covariance @ slope  # a Newton step, since the mode is rough

    for name in dict.fromkeys(rule.name for rule in rules):
        variable = space.layout.variables[name]
        found, scores = np.zeros((2, variable.cells.size)), []
        for rule in (rule for rule in rules if rule.name == name and rule.prior):
            location, scale = (formula(flat) for formula in rule.prior or ())
            z, odds = best[rule.slots], information[rule.slots]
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
