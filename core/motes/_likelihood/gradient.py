"""The gradient of an exact likelihood: by the chain rule where that holds, else by differences."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from motes._derive.flow import awkward_parameters
from motes._derive.forward import Sensitivities
from motes._derive.reverse import Adjoint, Tape
from motes._likelihood.native import NativeRun
from motes._likelihood.parameters import smooth_parameters
from motes._likelihood.series import SeriesLikelihood
from motes._limits import deep_recursion, require_memory
from motes._run.compiled import CompiledEnsemble, rows
from motes._run.history import History
from motes._run.parameters import Pars
from motes._run.schedule import single_steps, standing
from motes.backend import Column
from motes.errors import ParameterError
from motes.ir.walk import needs_loops
from motes.protocols import Floats

Slopes = dict[str, Any]


def value_and_gradient(
    series: SeriesLikelihood, pars: Pars, wrt: tuple[str, ...] | None
) -> tuple[float, Slopes]:
    """Where the data are impossible, the gradient is NaN."""
    series.take(pars)
    if ("gradient", wrt) not in series.helpers:
        series.helpers["gradient", wrt] = _plan(series, wrt)
    names, derived, by_differences = series.helpers["gradient", wrt]
    value, slopes = derived() if derived else (series.value(pars), {})
    if by_differences:
        slopes |= _differences(series, pars, by_differences, value)
        slopes = {name: slopes[name] for name in names}
    if not math.isfinite(value):
        return -math.inf, {name: slope * math.nan for name, slope in slopes.items()}
    return value, slopes


def _plan(series: SeriesLikelihood, wrt: tuple[str, ...] | None) -> tuple[Any, ...]:
    names = smooth_parameters(series.model, wrt)
    native = series.native
    if native is None or native.ensemble.specialisation.settings.per_particle:
        return names, None, names
    with deep_recursion():
        awkward = awkward_parameters(native.ensemble.lowered)
    plain = tuple(name for name in names if name not in awkward)
    program = native.ensemble.lowered.program
    method = _Forward if program.continuous or needs_loops(program) else _Backward
    return names, method(native, plain) if plain else None, [n for n in names if n in awkward]


def _unpacker(ensemble: CompiledEnsemble, purpose: Any) -> Any:
    places = ensemble.specialisation.lowered(purpose).results["gradient"]
    found = [(name, rows(var), ensemble.layout.shapes[name]) for name, var in places.items()]

    def unpack(cells: Floats) -> Slopes:
        return {
            name: cells[where].reshape(shape).copy() if shape else cells.item(where.start)
            for name, where, shape in found
        }

    return unpack


class _Backward:
    def __init__(self, native: NativeRun, wrt: tuple[str, ...]) -> None:
        ensemble, purpose = native.ensemble, Adjoint(wrt)
        layout, self._tape = ensemble.layout, Tape.of(ensemble.layout)
        tape, n_steps = self._tape, native.segments[:, Column.N_STEPS].sum()
        require_memory(2 * n_steps * tape.data.stop, "The record of each step", "Use a longer dt.")
        steps = single_steps(native.segments)
        backward = np.zeros((len(steps) + 1, tape.data.stop))
        backward[:-1, : steps.shape[1]] = steps[::-1]
        backward[:, tape.stepping] = backward[:, Column.N_STEPS]
        observed = np.flatnonzero(backward[:-1, Column.REPORT] >= 0)
        backward[observed, tape.observed] = 1
        backward[observed, tape.data] = native.data[backward[observed, Column.REPORT].astype(int)]
        backward[:, Column.N_STEPS], backward[:, Column.RESTART] = 1, 0
        backward[-1, : steps.shape[1]] = start = standing(steps[0])
        backward[-1, Column.RESTART], backward[:, Column.REPORT] = 1, -1

        forward = np.concatenate([start[None], steps])
        forward[:, Column.REPORT] = np.arange(len(forward))
        record = ensemble.job(forward, "record", range(layout.n_state), initial=True)
        self._record, self._states = ensemble.bind(record), record.out[-2::-1, :, 0]
        state = np.zeros((ensemble.specialisation.lowered(purpose).program.n_state, 1))
        self._sweep = ensemble.bind(
            replace(ensemble.job(backward, initial=True), state=state), purpose
        )
        self._taped, self._results = backward[:-1, tape.state], state[:, 0]
        self._unpack = _unpacker(ensemble, purpose)

    def __call__(self) -> tuple[float, Slopes]:
        self._record()
        self._taped[:] = self._states
        self._sweep()
        return self._results.item(0), self._unpack(self._results)


class _Forward:
    def __init__(self, native: NativeRun, wrt: tuple[str, ...]) -> None:
        self._native, self._purpose = native, Sensitivities(wrt)
        self._unpack = _unpacker(native.ensemble, self._purpose)
        self._bind()

    def _bind(self) -> None:
        ensemble, self._segments = self._native.ensemble, self._native.segments
        program = ensemble.specialisation.lowered(self._purpose).program
        cells = range(program.kernels["compare"].n_results)
        job = ensemble.job(self._segments, "compare", cells, self._native.data, initial=True)
        past = History(1, program.n_integrated, delays=ensemble.layout.delays)
        solver = job.solver and replace(job.solver, history=past.ring, n_history=past.counts)
        job = replace(job, state=np.zeros((program.n_state, 1)), solver=solver)
        self._call, self._out = ensemble.bind(job, self._purpose, history=past), job.out[:, :, 0]

    def __call__(self) -> tuple[float, Slopes]:
        self._native.follow_knots()
        if self._native.segments is not self._segments:
            self._bind()
        self._call()
        with np.errstate(invalid="ignore"):
            totals = self._out.sum(axis=0)
        return totals.item(0), self._unpack(totals)


def _differences(series: SeriesLikelihood, pars: Pars, names: list[str], value: float) -> Slopes:
    assert series.ensemble
    known, size = series.ensemble.get_pars(), 1e-5
    if series.model.continuous:
        # The solver's error must be far smaller than the differences.
        if "precise" not in series.helpers:
            options = replace(series.options, rtol=1e-11, atol=1e-12)
            settings = options, series.randomness, series.resample_below, series.compare
            series.helpers["precise"] = SeriesLikelihood(series.model, series.observed, *settings)
        series, size = series.helpers["precise"], 1e-4
    slopes: Slopes = {}
    for name in names:
        about, centre = series.model.parameters[name], np.asarray(known[name], dtype=float)
        slope = np.full(centre.shape, math.nan)
        for cell in np.ndindex(centre.shape) if math.isfinite(value) else ():
            step, points = size * (abs(centre[cell]) or 1e-2), []
            for sign in (-1, 1):
                moved = centre.copy()
                moved[cell] = np.clip(centre[cell] + sign * step, about.min, about.max)
                try:
                    points.append((moved[cell], series.value({**pars, name: moved})))
                except ParameterError:  # as when a knot no longer covers the run
                    points.append((centre[cell], series.value(pars)))
            (low, below), (high, above) = points
            slope[cell] = (above - below) / (high - low) if high > low else math.nan
        slopes[name] = slope if slope.ndim else float(slope)
    return slopes
