"""Summaries of the real data, and of data simulated with parameters for each particle."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from motes.errors import FitError
from motes.method import Target, rejecting
from motes.protocols import Floats, Observing
from motes_inference._systems import Group, fresh_seed, groups_of

Streams = dict[str, Floats]
Summaries = Callable[[Streams], Any]


def observed_summaries(summaries: Summaries | None, groups: Sequence[Group]) -> Floats:
    return np.hstack(
        [_observed(summaries, group) for group in groups if len(group.likelihood.times)]
    )


def simulated_gaps(summaries: Summaries | None, target: Target, x: Floats) -> Floats:
    """For each row of `x`, a simulation's summaries less the data's. NaN where the model fails."""
    gaps = []
    for group in groups_of(target):
        if len(group.likelihood.times):
            observed = _observed(summaries, group)
            gaps.append(_simulated(summaries, group, x, len(observed), target.rng) - observed)
    return np.hstack(gaps)


def _real_streams(group: Group) -> Streams:
    return _stacked(group.likelihood.observations(), axis=0)


def _stacked(rows: Sequence[Mapping[str, Any]], axis: int) -> Streams:
    return {name: np.stack([row[name] for row in rows], axis, dtype=float) for name in rows[0]}


def _observed(summaries: Summaries | None, group: Group) -> Floats:
    real = _real_streams(group)
    if summaries is None:
        return np.hstack([values[~np.isnan(values)] for values in real.values()])
    return _numbers(summaries(real))


def _simulated(
    summaries: Summaries | None, group: Group, x: Floats, size: int, rng: np.random.Generator
) -> Floats:
    drawn = None
    with rejecting():
        drawn = _draw_streams(group, x, fresh_seed(rng))
    if drawn is None:
        # One particle's failure stops them all, so halve the batch until it stands alone.
        if len(x) == 1:
            return np.full((1, size), math.nan)
        return np.vstack(
            [_simulated(summaries, group, half, size, rng) for half in np.array_split(x, 2)]
        )

    # A simulation lacks what the data lack, and shares the streams that the model only reads.
    real = _real_streams(group)
    streams = {
        name: np.where(np.isnan(values), math.nan, drawn.get(name, [values] * len(x)))
        for name, values in real.items()
    }
    if summaries is None:
        return np.hstack([streams[name][:, ~np.isnan(real[name])] for name in real])
    with np.errstate(all="ignore"):
        rows = [_numbers(summaries({n: v[k] for n, v in streams.items()})) for k in range(len(x))]
    if wrong := [len(row) for row in rows if len(row) != size]:
        raise FitError(
            f"`summaries` gave {size} numbers for the data, but {wrong[0]} for a simulation."
        )
    return np.array(rows)


def _draw_streams(group: Group, x: Floats, seed: int) -> Streams:
    system = group.system(x if len(x) > 1 else x[0], len(x), seed)
    if not isinstance(system, Observing):
        raise FitError(
            "The method 'abc' simulates data, and this model cannot.",
            hint="Give it an `observe` method, or use pmcmc.",
        )
    rows = []
    for time, given in group.series():
        system.run_to(time)
        rows.append(system.observe(given))
    return _stacked(rows, axis=1)


def _numbers(found: Any) -> Floats:
    """A number, an array, or a sequence or dict of these, as one vector."""
    pieces = list(found.values()) if isinstance(found, dict) else found
    try:
        return np.asarray(pieces, dtype=float).ravel()
    except (TypeError, ValueError):
        if isinstance(pieces, list | tuple):
            return np.hstack([_numbers(piece) for piece in pieces])
        raise FitError(f"`summaries` must return numbers, not {found!r:.100}.") from None
