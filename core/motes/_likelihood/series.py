"""The likelihood of one series of observations."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes._data.data import Series
from motes._data.matching import find_column, match_streams
from motes._likelihood.ancestry import Ancestry
from motes._likelihood.diagnosis import explain
from motes._likelihood.native import NativeRun, Rewriter, can_run_natively
from motes._likelihood.outcomes import FilterResult, Impossible, Snapshot
from motes._likelihood.stepwise import Tracker, run_stepwise, snapshot
from motes._likelihood.weights import new_weighing
from motes._likelihood.windows import check_windows
from motes._lower.constants import Constants, NotGiven, Shape
from motes._model import AnyModel, Model
from motes._run.compiled import CompiledEnsemble
from motes._run.ensemble import Ensemble
from motes._run.labelling import as_dataset
from motes._run.options import Options
from motes._run.parameters import Pars
from motes._run.randomness import Randomness
from motes.backend import Weighing
from motes.errors import DataError, MotesError, ParameterError
from motes.protocols import Floats, PerParticle

Compare = Callable[[Mapping[str, Floats], Mapping[str, Any], Mapping[str, Any]], Any]
"""From states by (particle, *axes), one time's data and the parameters, a log density for each."""


@dataclass
class Observed:
    """A series in model time. Copies of a likelihood share it, and so match its columns once."""

    series: Series
    times: Floats
    _matched: dict[Any, dict[str, Floats]] = field(default_factory=dict)
    checked: bool = False

    def streams(self, model: AnyModel, shapes: Mapping[str, Shape] | None) -> dict[str, Floats]:
        key = None if shapes is None else tuple(shapes.items())
        if key not in self._matched:
            wanted = shapes or {name: self._shape(name, model.streams) for name in model.streams}
            self._matched[key] = match_streams(self.series, wanted, model.count_streams)
        return self._matched[key]

    def check(self, model: AnyModel, constants: Constants | None = None) -> None:
        """Hold the data to the model, as far as can be done with the parameters known so far."""
        streams = self.streams(model, None)
        if isinstance(model, Model) and not self.checked:
            graph = model._compiler.graph
            constants = constants or Constants(graph.model, {})
            with contextlib.suppress(NotGiven):
                self.streams(model, {name: constants.shape(name) for name in model.streams})
                check_windows(graph, constants, streams, self.times)
                self.checked = True

    def _shape(self, stream: str, streams: Sequence[str]) -> Shape:
        if not len(self.times):
            return ()
        return self.series.values[find_column(self.series, stream, streams)].shape[1:]


class SeriesLikelihood:
    def __init__(
        self,
        model: AnyModel,
        observed: Observed,
        options: Options,
        randomness: Randomness,
        threshold: float,
        compare: Compare | None,
    ) -> None:
        self.model, self.observed, self.times = model, observed, observed.times
        self.options, self.randomness = options, randomness
        self.threshold, self.compare = threshold, compare
        self.ensemble: Ensemble | None = None
        self.native: NativeRun | None = None
        self.helpers: dict[Any, Any] = {}  # gradients and walks, each bound once
        self._rewrite: Rewriter | None = None
        self._bound_state: Floats | None = None  # new sizes mean new arrays, and so new jobs

    def take(self, pars: Pars) -> Ensemble:
        """The ensemble, with these parameters."""
        if self._rewrite and self._rewrite(pars) and self.ensemble:
            return self.ensemble
        self._rewrite = None
        if self.ensemble is None:
            self.ensemble = self.model._ensemble(pars, self.options, self.randomness)
            self.ensemble.data_times = self.times
        else:
            self.ensemble.replace_pars(pars)
        ensemble = self.ensemble
        if not isinstance(ensemble, CompiledEnsemble):
            self.streams = self.match(ensemble)
            return ensemble
        if self._bound_state is not ensemble.state:
            self.native, self.helpers, self.streams = None, {}, self.match(ensemble)
            if not self.compare and can_run_natively(ensemble):
                self.native = NativeRun(ensemble, self.times, self.streams, self.threshold)
            self._bound_state = ensemble.state
        self._rewrite = Rewriter(ensemble, pars)
        return ensemble

    def match(self, ensemble: Ensemble) -> dict[str, Floats]:
        ensemble.grid.check(self.options.start, self.times, self.observed.series.where, DataError)
        if self.compare:
            return dict(self.observed.series.values)
        if isinstance(ensemble, CompiledEnsemble):
            self.observed.check(self.model, ensemble.specialisation.constants)
        return self.observed.streams(self.model, ensemble.stream_shapes)

    def guarded(self, run: Callable[[], Any]) -> Any:
        if not self.model.stochastic or self.options.deterministic:
            return run()
        before = self.randomness.resampling.copy()
        try:
            return run()
        except MotesError:
            self.randomness.recover(before)
            raise

    def value(self, pars: Pars) -> float:
        ensemble = self.take(pars)
        if self.native:
            total: float = self.guarded(self.native)
            return total
        weighing = self._weighing(len(self.times))
        self.guarded(lambda: self._stepwise(ensemble, weighing, None))
        return sum(weighing.terms.tolist(), 0.0)

    def _weighing(self, n_times: int) -> Weighing:
        stream, n = self.randomness.resampling[:, 0], self.randomness.n_particles
        return new_weighing(self.threshold, stream, n, n_times)

    def observation(self, row: int) -> dict[str, Any]:
        return {name: values[row] for name, values in self.streams.items()}

    def _score(self, ensemble: Ensemble, row: int, states: dict[str, Floats]) -> Floats:
        observation, n = self.observation(row), ensemble.n_particles
        if self.compare is None:
            return ensemble.log_density(observation)
        if all(np.isnan(value).all() for value in observation.values()):
            return np.zeros(n)
        pars = {
            name: value.values if isinstance(value, PerParticle) else np.asarray(value)[()]
            for name, value in ensemble.get_pars().items()
        }
        density = np.asarray(self.compare(states, observation, pars), dtype=float)
        if density.shape not in ((), (n,)):
            message = f"compare returned shape {density.shape}, for {n} particles."
            raise ParameterError(message, hint="Sum over the other axes.")
        return np.broadcast_to(density, n)

    def _stepwise(
        self, ensemble: Ensemble, weighing: Weighing, start: Snapshot | None, **keep: Any
    ) -> dict[float, Snapshot]:
        first = len(self.times) - len(weighing.terms)
        if start:
            ensemble.set_state(start.state, time=start.time)
            weighing.log_weights[:] = start.log_weights
        else:
            ensemble.reset()

        def score(row: int, states: dict[str, Floats]) -> Floats:
            return self._score(ensemble, first + row, states)

        needs_states = self.compare is not None
        return run_stepwise(
            ensemble, self.times[first:], score, weighing, needs_states=needs_states, **keep
        )

    def run(
        self,
        pars: Pars,
        states: bool,
        n_trajectories: int,
        save_at: Sequence[Any],
        start: Snapshot | None,
    ) -> FilterResult:
        ensemble = self.take(pars)
        if start and len(start.log_weights) != ensemble.n_particles:
            message = (
                f"The start has {len(start.log_weights)} particles, not {ensemble.n_particles}."
            )
            raise ParameterError(message, hint="Go on with the same n_particles.")
        times = (
            self.times[self.times > start.time + 1e-9 * abs(start.time)] if start else self.times
        )
        moments = ensemble.grid.read(list(save_at))
        if len(moments):
            begin = start.time if start else self.options.start
            ensemble.grid.check(begin, np.unique(moments), lambda _: "save_at")
        tracker, saved = self._tracker(ensemble) if states or n_trajectories else None, {}
        # One particle runs natively past a failure, and then could not say what it expected.
        native = None if tracker or len(moments) or start else self.native
        if native and (self.guarded(native) > -math.inf or not native.alone):
            native.finish()
            weighing = native.weighing
        else:
            weighing = self._weighing(len(times))
            keep = {"tracker": tracker, "save_at": moments.tolist()}
            saved = self.guarded(lambda: self._stepwise(ensemble, weighing, start, **keep))
        failure, calendar = self._failure(ensemble, weighing), self.options.calendar
        return FilterResult(
            sum(weighing.terms.tolist(), 0.0),
            calendar.to_dates(times) if calendar else times.copy(),
            weighing.terms.copy(),
            weighing.ess.copy(),
            weighing.n_invalid.copy(),
            self.options.seed,
            failure,
            final=None if failure else snapshot(ensemble, weighing),
            saved={key: saved[at] for key, at in zip(save_at, moments, strict=True) if at in saved},
            **self._states(tracker, weighing, times, n_trajectories) if tracker else {},
        )

    def _tracker(self, ensemble: Ensemble) -> Tracker:
        # The pasts of discrete delays are kept, so that a sampled path can be run on.
        hidden = {n: s for n, s in ensemble.state_shapes.items() if n.startswith("_past")}
        return Tracker({**ensemble.recorded_shapes, **hidden}, Ancestry(ensemble.n_particles))

    def _states(
        self, tracker: Tracker, weighing: Weighing, times: Floats, n_trajectories: int
    ) -> dict[str, Any]:
        whole = len(tracker.filtered) == len(times) > 0
        smoothed = tracker.ancestry.means(np.exp(weighing.log_weights)) if whole else ()
        means = {"predicted": tracker.predicted, "filtered": tracker.filtered, "smoothed": smoothed}
        found = {}
        for kind, rows in means.items():
            values = {n: v for n, v in tracker.by_time(rows, len(times)).items() if n[0] != "_"}
            found[kind] = as_dataset(values, {}, times, self.options)
        if whole and n_trajectories:
            paths = tracker.sample(weighing, n_trajectories)
            found["trajectories"] = as_dataset(paths, {"trajectory": None}, times, self.options)
        return found

    def _failure(self, ensemble: Ensemble, weighing: Weighing) -> Impossible | None:
        if not len(failed := np.flatnonzero(weighing.terms == -math.inf)):
            return None
        row = len(self.times) - len(weighing.terms) + int(failed[0])
        time = float(self.times[row])
        where = f"time {ensemble.grid.show(time)} ({self.observed.series.where(row)})"
        scorer, n_invalid = None if self.compare else ensemble, int(weighing.n_invalid[failed[0]])
        return explain(scorer, self.observation(row), time, where, n_invalid)
