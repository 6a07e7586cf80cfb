"""The bootstrap filter, one observation at a time, on any system."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from motes._likelihood.ancestry import Ancestry, weighted_mean
from motes._likelihood.outcomes import Snapshot
from motes._likelihood.weights import resample, systematic, uniform, weigh
from motes._lower.constants import Shape
from motes._run.ensemble import Ensemble
from motes.backend import Weighing
from motes.protocols import Floats


@dataclass
class Tracker:
    """Keeps the states of a filter: their means before and after each weighing, and their paths."""

    shapes: Mapping[str, Shape]
    ancestry: Ancestry
    predicted: list[Floats] = field(default_factory=list)
    filtered: list[Floats] = field(default_factory=list)

    def flatten(self, values: Mapping[str, Floats]) -> Floats:
        blocks = [values[n].reshape(len(values[n]), math.prod(s)) for n, s in self.shapes.items()]
        return np.concatenate(blocks, axis=1)

    def unflatten(self, cells: Floats) -> dict[str, Floats]:
        values, first = {}, 0
        for name, shape in self.shapes.items():
            last = first + math.prod(shape)
            values[name], first = cells[..., first:last].reshape(*cells.shape[:-1], *shape), last
        return values

    def by_time(self, means: Sequence[Floats] | Floats, n_times: int) -> dict[str, Floats]:
        """Times that a failed filter did not reach are NaN."""
        cells = np.full((n_times, sum(map(math.prod, self.shapes.values()))), np.nan)
        if len(means):
            cells[: len(means)] = means
        return self.unflatten(cells)

    def sample(self, weighing: Weighing, count: int) -> dict[str, Floats]:
        picks = [systematic(weighing.log_weights, uniform(weighing), 1) for _ in range(count)]
        return self.unflatten(self.ancestry.paths(np.concatenate(picks)))


def snapshot(ensemble: Ensemble, weighing: Weighing) -> Snapshot:
    return Snapshot(ensemble.time, ensemble.get_state(), weighing.log_weights.copy())


def run_stepwise(
    ensemble: Ensemble,
    times: Floats,
    score: Callable[[int, dict[str, Floats]], Floats],
    weighing: Weighing,
    *,
    needs_states: bool = False,
    tracker: Tracker | None = None,
    save_at: Sequence[float] = (),
) -> dict[float, Snapshot]:
    """Fill `weighing`, and give the snapshots. `score` takes a row of the data, and the states."""
    saved, waiting = {}, sorted(save_at)
    ensemble.require_span(max([ensemble.time, *times[-1:], *waiting[-1:]]))

    def save_before(limit: float) -> None:
        while waiting and waiting[0] < limit:
            ensemble.run_to(waiting[0])
            saved[waiting.pop(0)] = snapshot(ensemble, weighing)

    for row, time in enumerate(times):
        save_before(time - 1e-9 * abs(time))
        recorded = ensemble.record([time], None if tracker or needs_states else ())
        states = {name: value[:, 0] for name, value in recorded.items()}
        if tracker:
            hidden = tracker.shapes.keys() - states.keys()
            cells = tracker.flatten(ensemble.get_state() | states if hidden else states)
            tracker.predicted.append(weighted_mean(cells, np.exp(weighing.log_weights)))
        if not weigh(weighing, row, score(row, states)):
            return saved
        if tracker:
            tracker.filtered.append(weighted_mean(cells, np.exp(weighing.log_weights)))
            tracker.ancestry.add(cells)
        if (ancestors := resample(weighing, row)) is not None and len(ancestors) > 1:
            ensemble.reorder(ancestors)
            if tracker:
                tracker.ancestry.reorder(ancestors)
    save_before(math.inf)
    return saved
