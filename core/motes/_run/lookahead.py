"""Outputs that are drawn, in the old dialect: each stands beside the state it is drawn from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from motes.protocols import Floats

if TYPE_CHECKING:
    from motes._run.compiled import CompiledEnsemble

Run = Callable[[Floats, Sequence[str]], dict[str, Floats]]


def run_looking_ahead(
    ensemble: CompiledEnsemble, run: Run, times: Floats, variables: Sequence[str]
) -> dict[str, Floats]:
    """At each time, take the next step for its draws, and then put everything back."""
    drawn = [name for name in variables if name in ensemble.model.drawn_outputs]
    start, grid, rows = ensemble.time, ensemble.grid, []
    try:
        for time in times:
            row = run(np.array([time]), variables)
            ensemble.time = time
            before = [(x, x.copy()) for x in (ensemble.state, ensemble.randomness.particles)]
            later = grid.times(grid.positions(np.array([time])) + 1)
            rows.append(row | ensemble.run_segments(ensemble.segments(time, later), drawn))
            for array, copy in before:
                array[:] = copy
    finally:
        ensemble.time = start
    return {name: np.concatenate([row[name] for row in rows], axis=1) for name in variables}
