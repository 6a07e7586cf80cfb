"""The likelihood of one series of observations."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes._likelihood.diagnosis import explain
from motes._likelihood.filters import cannot_serve
from motes._likelihood.native import NativeRun, can_run_natively, data_table
from motes._likelihood.observed import Observed
from motes._likelihood.outcomes import FilterResult, Impossible, Snapshot, collapse
from motes._likelihood.parameters import smooth_parameters
from motes._likelihood.tracking import Tracker, snapshot
from motes._model import AnyModel, Model
from motes._run.compiled import CompiledEnsemble
from motes._run.ensemble import Ensemble
from motes._run.labelling import as_dataset
from motes._run.options import Options
from motes._run.parameters import Pars
from motes._run.randomness import Randomness
from motes._run.rewriter import Rewriter
from motes.backend.streams import splitmix64, to_uniform, word_block
from motes.errors import DataError, MotesError, ParameterError, SimulationError
from motes.filter import Filter, Trace, Twin, run_filter
from motes.protocols import Floats, PerParticle

Compare = Callable[[Mapping[str, Floats], Mapping[str, Any], Mapping[str, Any]], Any]
"""From states by (particle, *axes), one time's data and the parameters, a log density for each."""

_STEPS = (
    "at_once",
    "begin",
    "propose",
    "weigh",
    "look_ahead",
    "uniform",
    "resample",
    "reorder",
    "finish",
)


@dataclass
class Tuning:
    """The parameters near which a filter is to be used, and what it learnt there."""

    near: Pars | None = None
    memory: dict[str, Any] = field(default_factory=dict)


class SeriesLikelihood:
    """A `motes.filter.Series`."""

    system: Ensemble

    def __init__(
        self,
        model: AnyModel,
        observed: Observed,
        options: Options,
        randomness: Randomness,
        resample_below: float = 1.0,
        compare: Compare | None = None,
        kind: type[Filter] = Filter,
        tuning: Tuning | None = None,
    ) -> None:
        self.model, self.observed, self.options = model, observed, options
        self.times = self.rows = observed.times
        self.randomness, self.compare, self.tuning = randomness, compare, tuning or Tuning()
        self.resample_below = resample_below
        self.memory, self._untuned = self.tuning.memory, self.tuning.near is not None
        self.restarted = self.keeps_states = self._tracks = False
        self.ensemble: Ensemble | None = None
        self.native: NativeRun | None = None
        self.helpers: dict[Any, Any] = {}  # gradients and perturbed filters, each bound once
        self.filter = kind(self)
        self._is_bootstrap = all(getattr(kind, step) is getattr(Filter, step) for step in _STEPS)
        self._rewrite: Rewriter | None = None
        self._bound_state: Floats | None = None  # new sizes mean new arrays, and so new jobs
        self._recorded: dict[str, Floats] | None = None

    def take(self, pars: Pars) -> Ensemble:
        """The ensemble, with these parameters."""
        if self._untuned:
            self._take(self.tuning.near or {})
            self._untuned = False
            with contextlib.suppress(SimulationError):
                self.filter.tune()
        return self._take(pars)

    def _take(self, pars: Pars) -> Ensemble:
        if self._rewrite and self._rewrite(pars):
            return self.system
        self._rewrite = None
        if self.ensemble:
            self.ensemble.replace_pars(pars)
        self.adopt(self.ensemble or self.model._ensemble(pars, self.options, self.randomness))
        if isinstance(self.system, CompiledEnsemble):
            self._rewrite = Rewriter(self.system, pars)
        return self.system

    def adopt(self, ensemble: Ensemble) -> None:
        if ensemble is not self.ensemble:
            self.ensemble = self.system = ensemble
            self.observed.attach(ensemble)
        if not isinstance(ensemble, CompiledEnsemble):
            self.streams = self._match(ensemble)
        elif self._bound_state is not ensemble.state:
            self.native, self.helpers, self.streams = None, {}, self._match(ensemble)
            if self._is_bootstrap and not self.compare and can_run_natively(ensemble):
                self.native = NativeRun(ensemble, self.times, self.streams, self.resample_below)
            self._bound_state = ensemble.state

    def _match(self, ensemble: Ensemble) -> dict[str, Floats]:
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
        self.take(pars)
        return self.current_value()

    def current_value(self) -> float:
        total: float = self.guarded(self.native or self._value)
        return total

    def _value(self) -> float:
        self.rows = self.times
        if (total := self.filter.log_likelihood()) is not None:
            return total
        return sum(self.stepwise()[0].terms.tolist(), 0.0)

    def gradient(self, pars: Pars, wrt: tuple[str, ...] | None) -> tuple[float, dict[str, Any]]:
        self.take(pars)
        self.rows = self.times
        return self.filter.value_and_gradient(tuple(smooth_parameters(self.model, wrt)))

    def why_no_twin(self) -> str | None:
        if self.compare or not isinstance(self.model, Model):
            return "the comparison is Python code" if self.compare else "the model is handwritten"
        if self.model.continuous or self.model.includes:
            return (
                "the model includes C" if self.model.includes else "the model is in continuous time"
            )
        return Twin._why_not(self.ensemble, self.times) if self.ensemble else None

    def is_linear(self) -> bool:
        if self.ensemble is None and self.tuning.near is not None:
            self._take(self.tuning.near)
        return bool(self.ensemble and not self.why_no_twin() and self.twin().is_linear)

    def twin(
        self, rows: range | None = None, weights: Floats | None = None, *, whole: bool = False
    ) -> Twin:
        system, skipped = self.system, len(self.times) - len(self.rows)
        assert isinstance(system, CompiledEnsemble)
        part = (
            slice(skipped + rows.start, skipped + rows.stop) if rows else slice(0, len(self.times))
        )
        key = "twin", part.start, part.stop, whole
        if weights is None and key in self.helpers:
            return self.helpers[key]  # type: ignore[no-any-return]
        if reason := self.why_no_twin() or Twin._why_not(system, self.times, whole):
            raise cannot_serve(self.filter.name, reason)
        data = data_table(system, self.streams, len(self.times))[part]
        twin = Twin._along(system, self.times[part], data, weights, whole)
        if weights is None:
            self.helpers[key] = twin
        return twin

    def observation(self, row: int) -> dict[str, Any]:
        """Rows count from the first that this run filters."""
        return {name: values[row - len(self.rows)] for name, values in self.streams.items()}

    def uniforms(self, count: int) -> Floats:
        return to_uniform(word_block(self.randomness.resampling, count)[:, 0])

    def advance(self, row: int) -> None:
        wanted = self._is_bootstrap and (self._tracks or self.compare is not None)
        # One job both moves and records, which halves the cost of each row.
        self._recorded = self._record(self.rows[row], None if wanted else ())

    def _record(self, time: float, names: tuple[()] | None = None) -> dict[str, Floats]:
        return {name: value[:, 0] for name, value in self.system.record([time], names).items()}

    def _states(self) -> dict[str, Floats]:
        if self._is_bootstrap and self._recorded is not None:
            return self._recorded
        return self._record(self.system.time)

    def log_density(self, row: int) -> Floats:
        observation, n = self.observation(row), self.system.n_particles
        if self.compare is None:
            return self.system.log_density(observation)
        if all(np.isnan(value).all() for value in observation.values()):
            return np.zeros(n)
        pars = {
            name: value.values if isinstance(value, PerParticle) else np.asarray(value)[()]
            for name, value in self.system.get_pars().items()
        }
        density = np.asarray(self.compare(self._states(), observation, pars), dtype=float)
        if density.shape not in ((), (n,)):
            message = f"compare returned shape {density.shape}, for {n} particles."
            raise ParameterError(message, hint="Sum over the other axes.")
        return np.broadcast_to(density, n)

    def stepwise(
        self,
        start: Snapshot | None = None,
        save_at: Sequence[float] = (),
        states: bool = False,
        paths: bool = False,
    ) -> tuple[Trace, Tracker]:
        system, trace = self.system, Trace.empty(len(self.rows), self.system.n_particles)
        if not self._is_bootstrap:
            # A filter may simulate data, and the state of a likelihood has no streams for that.
            self.randomness.observing = splitmix64(self.randomness.particles, 1)
        if start:
            system.set_state(start.state, time=start.time)
            trace.log_weights[:] = start.log_weights
        self.restarted, self.keeps_states = start is not None, states
        states = self._tracks = states or paths
        tracker = Tracker(self.filter, system, trace, save_at, self._states if states else None)
        if not (states or start or save_at) and self.filter.at_once(trace):
            return trace, tracker
        self.filter.begin(trace, sorted(save_at))
        system.require_span(max([system.time, *self.rows[-1:], *save_at]))
        run_filter(tracker, trace, self.resample_below)
        if trace.terms.sum() > -math.inf:
            tracker.save_before(math.inf)
        trace.means = tracker.means() if states else {}
        return trace, tracker

    def run(
        self,
        pars: Pars,
        states: bool,
        n_trajectories: int,
        save_at: Sequence[Any],
        start: Snapshot | None,
    ) -> FilterResult:
        ensemble, options = self.take(pars), self.options
        if start and len(start.log_weights) != ensemble.n_particles:
            message = (
                f"The start has {len(start.log_weights)} particles, not {ensemble.n_particles}."
            )
            raise ParameterError(message, hint="Go on with the same n_particles.")
        self.rows = times = (
            self.times[self.times > start.time + 1e-9 * abs(start.time)] if start else self.times
        )
        moments = ensemble.grid.read(list(save_at))
        if len(moments):
            begin = start.time if start else options.start
            ensemble.grid.check(begin, np.unique(moments), lambda _: "save_at")
        paths, found = n_trajectories > 0, dict[str, Any]()
        # One particle runs natively past a failure, and then could not say what it expected.
        native = None if states or paths or len(moments) or start else self.native
        if native and (self.guarded(native) > -math.inf or not native.alone):
            native.finish()
            kept = native.weighing
            trace = Trace(
                kept.log_weights.copy(), kept.terms.copy(), kept.ess.copy(), kept.n_invalid.copy()
            )
        else:
            # A solver that stops at every row takes other steps, but the terms should be a call's.
            terms = self.native.solved_terms() if self.native and not start else None
            trace, tracker = self.guarded(
                lambda: self.stepwise(start, moments.tolist(), states, paths)
            )
            if terms is not None and np.isfinite(terms + trace.terms).all():
                trace.terms[:] = terms
            self.filter.finish(trace)
            saved = zip(save_at, moments, strict=True)
            found["saved"] = {key: tracker.saved[at] for key, at in saved if at in tracker.saved}
            for kind, means in trace.means.items():
                found[kind] = self._dataset(means, {})
            if n_trajectories and tracker.is_whole:
                drawn = tracker.trajectories(n_trajectories)
                found["trajectories"] = self._dataset(drawn, {"trajectory": None})
        failure, calendar = self._failure(trace), options.calendar
        return FilterResult(
            sum(trace.terms.tolist(), 0.0),
            calendar.to_dates(times) if calendar else times.copy(),
            trace.terms,
            trace.ess,
            trace.n_invalid,
            options.seed,
            failure,
            final=None if failure else snapshot(ensemble, trace),
            notes=tuple(trace.notes),
            collapse=None if failure else collapse(trace.ess, ensemble.n_particles, self.where),
            **found,
        )

    def _dataset(self, values: Mapping[str, Floats], axes: Mapping[str, Any]) -> Any:
        return as_dataset(values, axes, self.rows, self.options)

    def where(self, row: int) -> str:
        place = self.observed.series.where(len(self.times) - len(self.rows) + row)
        return f"time {self.system.grid.show(self.rows[row])} ({place})"

    def _failure(self, trace: Trace) -> Impossible | None:
        if not len(failed := np.flatnonzero(trace.terms == -math.inf)):
            return None
        row, scorer = int(failed[0]), None if self.compare else self.system
        facts = float(self.rows[row]), self.where(row), int(trace.n_invalid[row])
        return explain(scorer, self.observation(row), *facts)
