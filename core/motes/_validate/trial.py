"""The checks, for one set of parameters.

A difference is held against a backend unless the reference shows one as large against itself, when
its state is perturbed. That tells a fault from chaos, or from the cancelling of large terms.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from motes._model import Model
from motes._run.ensemble import Ensemble
from motes._run.options import Options
from motes._run.parameters import Pars
from motes._run.randomness import Randomness
from motes._validate.closeness import Cell, Values, differing, errs_as_much, first_cell, perturbed
from motes._validate.report import Difference
from motes.errors import SimulationError
from motes.protocols import Floats

REFERENCE = "numpy"
WHOLE_RUNS, SINGLE_STEPS, DENSITIES = "whole runs", "single steps", "densities"
_MOST_STEPS = 100


class Findings:
    """The first difference of each backend in each check."""

    def __init__(self) -> None:
        self.first: dict[tuple[str, str], Difference] = {}

    def add(self, difference: Difference) -> None:
        self.first.setdefault((difference.backend, difference.check), difference)

    def add_cell(self, backend: str, check: str, time: float, cell: Cell) -> None:
        place = cell.variable, float(time), cell.particle
        self.add(Difference(backend, check, *place, cell.found, cell.expected))

    @contextlib.contextmanager
    def catching(self, backend: str, check: str) -> Iterator[None]:
        """What the reference can do, a backend must: any error of its own is a difference."""
        try:
            yield
        except Exception as fault:
            self.add(Difference(backend, check, error=f"{type(fault).__name__}: {fault}"))


class Trial:
    def __init__(
        self, model: Model, pars: Pars, times: Any, n: int, options: Options, tolerance: float
    ) -> None:
        self._model, self._pars, self._n = model, pars, n
        self._options, self._tolerance = options, tolerance
        self._generator = np.random.default_rng(options.seed)
        self.findings = Findings()
        self.sensitive_from: float | None = None
        reference = self._started(REFERENCE)
        self._grid, asked = reference.grid, reference.grid.read(times)
        self._grid.check(options.start, asked)
        at_start = len(asked) and self._position(asked[0]) == self._position(options.start)
        self._times = asked if at_start else np.append(options.start, asked)
        self._expected = reference.record(self._times)

    def _started(self, backend: str) -> Ensemble:
        randomness = Randomness(self._options.seed, self._options.chain, self._n, 0, 1)
        options = replace(self._options, backend=backend)
        ensemble = self._model._ensemble(self._pars, options, randomness)
        ensemble.reset()
        return ensemble

    def _position(self, time: float) -> float:
        return float(self._grid.positions(np.array([time]))[0])

    def _steps(self) -> list[tuple[float, float]]:
        """The start and end of each step; of a long run, a sample that is spread through it."""
        first, last = self._position(self._times[0]), self._position(self._times[-1])
        if first == last:
            return []
        if self._grid.regular:
            count = int(min(_MOST_STEPS, last - first))
            starts = np.unique(np.linspace(first, last - 1, count).round())
            ends = starts + 1
        else:
            edges = np.linspace(first, last, _MOST_STEPS // 4 + 1)
            starts, ends = edges[:-1], np.minimum(edges[1:], edges[:-1] + (self._grid.dt or np.inf))
        return list(zip(self._grid.times(starts), self._grid.times(ends), strict=True))

    def check(self, backends: Sequence[str]) -> None:
        systems = {}
        for backend in backends:
            with self.findings.catching(backend, WHOLE_RUNS):
                systems[backend] = self._started(backend)
                self._whole_run(backend, systems[backend])
        reference = self._started(REFERENCE)
        for start, end in self._steps():
            reference.run_to(start)
            step = functools.partial(_step, end=end)
            self._from_shared_state(SINGLE_STEPS, reference, systems, step)
            if self._model._compares:
                self._from_shared_state(DENSITIES, reference, systems, _scoring(reference))

    def _whole_run(self, backend: str, system: Ensemble) -> None:
        found = system.record(self._times)
        flags = differing(found, self._expected, self._tolerance)
        if not flags:
            return
        judged = self._times < self.horizons[:, None]
        flags = {name: (wrong.T & judged.T).T for name, wrong in flags.items()}
        if cell := first_cell(flags, found, self._expected):
            self.findings.add_cell(backend, WHOLE_RUNS, self._times[cell.row], cell)
        else:
            self.sensitive_from = float(self.horizons.min())

    @functools.cached_property
    def horizons(self) -> Floats:
        """For each particle, when the reference has amplified perturbations too far."""
        plain, noisy = self._started(REFERENCE), self._started(REFERENCE)
        horizons = np.full(self._n, np.inf)
        for time in np.union1d([end for _, end in self._steps()], self._times):
            noisy.set_state(perturbed(noisy.get_state(), self._generator))
            try:
                found, expected = noisy.record([time]), plain.record([time])
            except SimulationError:
                horizons[horizons > time] = time
                break
            # Perturbations are far larger than rounding, so they may pass the tolerance by far.
            for wrong in differing(found, expected, 100 * self._tolerance).values():
                lost = wrong.reshape(self._n, -1).any(axis=1)
                horizons[lost] = np.minimum(horizons[lost], time)
        return horizons

    def _from_shared_state(
        self,
        check: str,
        reference: Ensemble,
        systems: dict[str, Ensemble],
        act: Callable[[Ensemble], Values],
    ) -> None:
        start, state, words = reference.time, reference.get_state(), reference.get_rng_state()

        def outcome(system: Ensemble, given: Values) -> Values:
            system.set_state(given, time=start)
            system.set_rng_state(words)
            return act(system)

        expected = outcome(reference, state)
        for backend, system in systems.items():
            if (backend, check) in self.findings.first:
                continue
            with self.findings.catching(backend, check):
                found = outcome(system, state)
                flags = differing(found, expected, self._tolerance)
                if flags:
                    noisy = outcome(self._started(REFERENCE), perturbed(state, self._generator))
                    for name, wrong in flags.items():
                        wrong &= ~errs_as_much(noisy[name], found[name], expected[name])
                if cell := first_cell(flags, found, expected):
                    self.findings.add_cell(backend, check, reference.time, cell)


def _step(system: Ensemble, end: float) -> Values:
    return system.record([end])


def _scoring(reference: Ensemble) -> Callable[[Ensemble], Values]:
    """Simulates data, and scores what the first particle of the reference simulates.

    Data that cannot be simulated, such as the number of tests, are taken as 1.
    """
    ones = {name: np.ones(shape) for name, shape in (reference.stream_shapes or {}).items()}
    drawn: Values = {}
    with contextlib.suppress(SimulationError):
        drawn = reference.observe(ones)
    observation = ones | {name: np.nan_to_num(values[0], nan=1) for name, values in drawn.items()}

    def score(system: Ensemble) -> Values:
        values = {"the log density": system.log_density(observation)}
        if drawn:
            values |= {f"simulated {name}": x for name, x in system.observe(ones).items()}
        return {name: x[:, None] for name, x in values.items()}

    return score
