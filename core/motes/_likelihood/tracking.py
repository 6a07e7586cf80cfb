"""What a filter keeps as it goes: snapshots, the means of the states, and their paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from motes._likelihood.ancestry import Ancestry, Indices, weighted_mean
from motes._likelihood.outcomes import Snapshot
from motes._run.ensemble import Ensemble
from motes.filter import Filter, Particles, Trace, systematic
from motes.protocols import Floats


def snapshot(ensemble: Ensemble, trace: Trace) -> Snapshot:
    return Snapshot(ensemble.time, ensemble.get_state(), trace.log_weights.copy())


class Tracker(Particles):
    """Takes a filter's steps. `values` gives the particles' states, if those are to be kept."""

    def __init__(
        self,
        steps: Filter,
        ensemble: Ensemble,
        trace: Trace,
        save_at: Sequence[float],
        values: Callable[[], Mapping[str, Floats]] | None,
    ) -> None:
        self._steps, self._ensemble, self._trace, self._values = steps, ensemble, trace, values
        self._waiting, self.saved = sorted(save_at), dict[float, Snapshot]()
        self._ancestry = Ancestry(ensemble.n_particles)
        # The pasts of discrete delays are kept, so that a sampled path can be run on.
        pasts = {n: s for n, s in ensemble.state_shapes.items() if n.startswith("_past")}
        self._pasts, self._shapes = bool(pasts), {**ensemble.recorded_shapes, **pasts}
        self._means: dict[str, list[Floats]] = {"predicted": [], "filtered": []}

    def save_before(self, limit: float) -> None:
        while self._waiting and self._waiting[0] < limit:
            self._ensemble.run_to(self._waiting[0])
            self.saved[self._waiting.pop(0)] = snapshot(self._ensemble, self._trace)

    def _keep(self, kind: str, *, moved: bool) -> None:
        if self._values is None:
            return
        if moved:
            values = {**(self._ensemble.get_state() if self._pasts else {}), **self._values()}
            blocks = [
                values[n].reshape(len(values[n]), math.prod(s)) for n, s in self._shapes.items()
            ]
            self._cells = np.concatenate(blocks, axis=1)
        self._means[kind].append(weighted_mean(self._cells, np.exp(self._trace.log_weights)))

    def propose(self, row: int) -> None:
        time = self._steps.series.rows[row]
        self.save_before(time - 1e-9 * abs(time))
        self._steps.propose(row)
        self._keep("predicted", moved=True)

    def weigh(self, row: int) -> Floats:
        return self._steps.weigh(row)

    def look_ahead(self, row: int) -> Floats | None:
        self._keep("filtered", moved=type(self._steps).weigh is not Filter.weigh)
        if self._values:
            self._ancestry.add(self._cells)
        return self._steps.look_ahead(row) if row + 1 < len(self._trace.terms) else None

    def uniform(self) -> float:
        return self._steps.uniform()

    def resample(self, log_weights: Floats, u: float | Floats) -> Indices:
        return self._steps.resample(log_weights, u)

    def reorder(self, ancestors: Indices) -> None:
        if len(ancestors) > 1:
            self._steps.reorder(ancestors)
            self._ancestry.reorder(ancestors)

    @property
    def is_whole(self) -> bool:
        return len(self._means["filtered"]) == len(self._trace.terms) > 0

    def means(self) -> dict[str, dict[str, Floats]]:
        """Rows that a failed filter did not reach are NaN."""
        weights, found = np.exp(self._trace.log_weights), {}
        smoothed = list(self._ancestry.means(weights)) if self.is_whole else []
        for kind, rows in (self._means | {"smoothed": smoothed}).items():
            width = sum(map(math.prod, self._shapes.values()))
            cells = np.full((len(self._trace.terms), width), np.nan)
            cells[: len(rows)] = np.reshape(rows, (len(rows), width))
            found[kind] = {n: v for n, v in self._named(cells).items() if n[0] != "_"}
        return found

    def trajectories(self, count: int) -> dict[str, Floats]:
        picks = [systematic(self._trace.log_weights, self.uniform(), 1) for _ in range(count)]
        return self._named(self._ancestry.paths(np.concatenate(picks)))

    def _named(self, cells: Floats) -> dict[str, Floats]:
        values, first = {}, 0
        for name, shape in self._shapes.items():
            last = first + math.prod(shape)
            values[name], first = cells[..., first:last].reshape(*cells.shape[:-1], *shape), last
        return values
