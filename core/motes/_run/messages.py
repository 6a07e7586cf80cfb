"""Running a model that has `print` lines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from motes._lower.layout import Timing
from motes._run.schedule import step_time
from motes.backend import Column
from motes.protocols import Floats

if TYPE_CHECKING:
    from motes._run.compiled import CompiledEnsemble


def run_with_messages(
    ensemble: CompiledEnsemble, times: Floats, variables: Sequence[str]
) -> dict[str, Floats]:
    """A discrete model prints in each step, and a continuous one at each output time."""
    ensemble.require_span(times[-1])
    hidden = [name for name in ensemble.model.outputs if name[0] == "_"]
    kept = []
    for row in ensemble.segments(ensemble.time, times):
        n_steps = int(row[Column.N_STEPS])
        for step in range(max(n_steps, 1)):
            piece = row.copy()
            piece[Column.REPORT], piece[Column.HORIZON] = 0, row[Column.END]
            if n_steps:
                piece[Column.START], piece[Column.END] = (step_time(row, step + k) for k in (0, 1))
                piece[Column.N_STEPS], piece[Timing.FIRST] = 1, row[Timing.FIRST] + step
                piece[Column.RESTART] *= step == 0
            elif row[Column.END] > row[Column.START]:
                piece[Column.RESTART] = 1
            values = ensemble.run_segments(piece[None], [*variables, *hidden])
            if n_steps or (not ensemble.model.stepped and row[Column.REPORT] >= 0):
                _print(ensemble, piece[Column.START if n_steps else Column.END], values)
        if row[Column.REPORT] >= 0:
            kept.append(values)
    return {name: np.concatenate([values[name] for values in kept], axis=1) for name in variables}


def _print(ensemble: CompiledEnsemble, time: float, values: dict[str, Floats]) -> None:
    for message in ensemble.model.messages:
        for particle in np.flatnonzero(values[message.when]):
            text = "".join(
                piece if isinstance(piece, str) else format(values[piece[0]][particle, 0], piece[1])
                for piece in message.pieces
            )
            who = f", particle {particle}" if ensemble.n_particles > 1 else ""
            print(f"[{ensemble.grid.show(time)}{who}] {text}")
