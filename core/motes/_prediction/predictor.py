"""From sets of parameters to labelled paths, simulated data and forecasts."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._execution.workers import Workers
from motes._handwritten import NumpyModel
from motes._labels import chosen
from motes._limits import require_memory
from motes._prediction import paths
from motes._prediction.paths import FilterJob, Pars, SimulationJob, Values, subseed
from motes._prediction.scenarios import read_scenarios, schedule
from motes._prediction.spacing import spacing
from motes._prediction.timeline import Timeline
from motes._run.options import whole_number
from motes._warning import warn_user
from motes.errors import FitError, SimulationError
from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr

    from motes._likelihood.likelihood import Likelihood

Draw = Mapping[str, Any]  # the fitted and derived parameters, by name
Seed = int | np.random.Generator | None

N_DRAWS = 200
_FILTERS, _DYNAMICS, _LIKELIHOODS, _PARAMETERS = range(4)  # each has random numbers of its own
_CELLS_AT_ONCE = 500_000
_MOST_AT_ONCE = 50
_FEWEST_PARTICLES, _FEWEST_GUIDED = 500, 64


class Predictor:
    """The runs of one call. Use it in a `with` block, which holds the workers."""

    def __init__(self, likelihood: Likelihood, space: Any, seed: int, executor: Any) -> None:
        self._likelihood, self._space, self._seed = likelihood, space, seed
        self._split = list(likelihood.split()) if likelihood.groups else [likelihood]
        self._groups: Sequence[str | None] = likelihood.groups or [None]
        self._timeline = Timeline(likelihood, self._split, frozenset(space.per_group))
        self._workers = Workers(executor, None, self._split)
        self._n_evaluations = 0
        self.rng = np.random.default_rng(subseed(seed, _PARAMETERS))

    def __enter__(self) -> Predictor:
        self._workers.__enter__()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._workers.__exit__(*failure)

    def log_likelihoods(self, positions: Floats) -> Floats:
        """The log-likelihood at each position on the unbounded scale."""
        self._n_evaluations += 1
        return self.log_likelihoods_of(map(self._space.values, positions), self._n_evaluations)

    def log_likelihoods_of(self, draws: Iterable[Draw], repeat: int = 0) -> Floats:
        """The same seed and `repeat` give each draw the same random numbers, whatever the data."""
        jobs = [
            FilterJob(self._pars(draw), subseed(self._seed, _LIKELIHOODS, repeat, n))
            for n, draw in enumerate(draws)
        ]
        pieces = self._workers.map(paths.log_likelihoods, _pieces(jobs, _MOST_AT_ONCE))
        return np.concatenate([[], *pieces])

    def trajectories(self, draws: Sequence[Draw], variables: Any) -> xr.Dataset:
        self._timeline.require_data()
        names = self._names(variables, states=True, streams=False)
        if self._likelihood._deterministic:
            return self.simulated(draws, names)
        draws, found = self._filtered(draws, keep=names)
        return self._dataset([found], self._timeline.observed, draws)

    def replicated(self, draws: Sequence[Draw], variables: Any) -> xr.Dataset:
        """Data along paths that are conditioned on the real data."""
        self._timeline.require_data()
        names = self._names(variables, states=False, streams=True)
        if self._likelihood._deterministic:
            return self.simulated(draws, names)
        draws, found = self._filtered(draws, keep=[*self._likelihood.model.states, *names])
        jobs = [
            dataclasses.replace(job, along=along)
            for job, along in zip(self._over_data(draws, names), found, strict=True)
        ]
        return self._dataset([self._run(jobs)], self._timeline.observed, draws)

    def simulated(self, draws: Sequence[Draw], variables: Any) -> xr.Dataset:
        """Data from new runs of the model. A draw at which it fails is left out, with a warning."""
        self._timeline.require_data()
        names = self._names(variables, states=False, streams=True)
        kept, failures = list(draws), []
        while True:
            try:
                found = self._run(self._over_data(kept, names))
                break
            except SimulationError as error:
                if error.particle is None or len(kept) == 1:
                    raise
                failures.append(str(error))
                del kept[error.particle]
        _warn_of(failures, len(draws), "The model failed at")
        return self._dataset([found], self._timeline.observed, kept)

    def forecast(
        self,
        sample: Callable[[], Sequence[Draw]],
        times: Any,
        scenarios: Any,
        variables: Any,
        given: Any,
    ) -> xr.Dataset:
        """`sample` may be slow, so it is called once the other arguments have been checked."""
        timeline = self._timeline
        ahead = timeline.ahead(times)
        names = self._names(variables, states=True, streams=True)
        for series in self._likelihood._series:
            series.observed.check_forecast(series.model, ahead, names)
        inputs = timeline.given(given, len(ahead))
        changes = read_scenarios(
            {"": {}} if scenarios is None else scenarios, self._likelihood, timeline.time_of
        )
        timeline.require_ahead(changes)
        # A run with no noise has nothing to learn from a filter, and simply starts again.
        draws, finals = sample(), None
        if not self._likelihood._deterministic:
            draws, finals = self._filtered(draws, keep=None)
        stops = {change.time for scenario in changes.values() for change in scenario}
        pars = self._by_group(draws)
        defaults = {
            name: parameter.default
            for name, parameter in self._likelihood.model.parameters.items()
            if parameter.default is not None
        }
        jobs = [
            SimulationJob(
                group=place,
                pars=pars[place],
                # Every scenario has the same seed, so they differ only through their changes.
                seed=subseed(self._seed, _DYNAMICS, place),
                times=ahead,
                variables=names,
                given=inputs[place],
                start=None if finals is None else (end, finals[place]),
                changes=schedule(
                    scenario, group, end, stops, [{**defaults, **p} for p in pars[place]]
                ),
            )
            for scenario in changes.values()
            for place, (group, end) in enumerate(zip(self._groups, timeline.ends, strict=True))
        ]
        found, count = self._run(jobs), len(self._split)
        runs = [found[first : first + count] for first in range(0, len(found), count)]
        labels, model = None if scenarios is None else list(changes), self._likelihood.model
        only_read = getattr(model, "_inputs", ())
        return self._dataset(runs, [ahead] * count, draws, labels).assign_attrs(
            origin=timeline.origin(),
            spacing=spacing(self._likelihood.data),
            streams=" ".join(name for name in model.streams if name not in only_read),
            inputs=" ".join(only_read),
        )

    def _names(self, variables: Any, *, states: bool, streams: bool) -> list[str]:
        """Those asked for. `states` and `streams` say what to give if none are."""
        likelihood, model = self._likelihood, self._likelihood.model
        hidden = [*model.states, *getattr(model, "outputs", ())]
        observes = (
            model._has("observe") if isinstance(model, NumpyModel) else not likelihood.compare
        )
        observed = list(model.streams) if streams and observes else []
        if variables is None:
            return [*(hidden if states or not observed else []), *observed]
        known = [*hidden, *observed]
        return [known[place] for place in chosen([(name, name) for name in known], variables)]

    def _pars(self, draw: Draw) -> list[Pars]:
        pars = self._space.pars(draw)
        return [pars[group] if self._space.by_group else pars for group in self._groups]

    def _by_group(self, draws: Sequence[Draw]) -> list[Sequence[Pars]]:
        pars = {key: self._pars(draw) for key, draw in {id(d): d for d in draws}.items()}
        return list(zip(*(pars[id(draw)] for draw in draws), strict=True))

    def _over_data(self, draws: Sequence[Draw], names: Sequence[str]) -> list[SimulationJob]:
        return [
            SimulationJob(
                place, pars, subseed(self._seed, _DYNAMICS, place), own.times, names, None
            )
            for place, (own, pars) in enumerate(
                zip(self._split, self._by_group(draws), strict=True)
            )
        ]

    def _run(self, jobs: Sequence[SimulationJob]) -> list[Values]:
        return self._workers.map(paths.simulate_draws, jobs)

    def _filtered(
        self, draws: Sequence[Draw], keep: Sequence[str] | None
    ) -> tuple[list[Draw], list[Values]]:
        """The draws that could be filtered and, for each group, their paths or final states."""
        batches = _repeats(draws)
        jobs = [
            FilterJob(self._pars(batch[0]), subseed(self._seed, _FILTERS, n), len(batch), keep)
            for n, batch in enumerate(batches)
        ]
        state = self._split[0].system(jobs[0].pars[0], n_particles=1).get_state()
        sizes = {name: array.size for name, array in state.items()}
        n_times = sum(map(len, self._timeline.observed))
        cells = n_times * sum(sizes.get(name, 1) for name in keep) if keep else sum(sizes.values())
        require_memory(
            3 * len(draws) * cells, "These paths", "Lower n_draws, or keep fewer variables."
        )
        # The size of a piece of work must not depend on the workers, or the bits would.
        width = sum(sizes.values()) + sum(map(np.size, jobs[0].pars[0].values()))
        step = min(max(1, _CELLS_AT_ONCE // (width * self._likelihood.n_particles)), _MOST_AT_ONCE)
        pieces = _pieces(jobs, step)
        results = [one for piece in self._workers.map(paths.filter_draws, pieces) for one in piece]
        kept, good, failures = [], [], []
        for batch, result in zip(batches, results, strict=True):
            if isinstance(result, str):
                failures += [result] * len(batch)
            else:
                kept += batch
                good.append(result)
        if not good:
            raise FitError(
                f"The model could not be matched to the data at any draw. {failures[0]}",
                hint="Raise n_particles, or check the fit's warnings.",
            )
        _warn_of(failures, len(draws), "The filter lost the data at")
        return kept, [
            {name: _joined([one[name] for one in group]) for name in group[0]}
            for group in zip(*good, strict=True)
        ]

    def _dataset(
        self,
        runs: Sequence[Sequence[Values]],
        times: Sequence[Any],
        draws: Sequence[Draw],
        scenarios: Sequence[str] | None = None,
    ) -> xr.Dataset:
        dataset = self._timeline.dataset(runs, times, draws, scenarios)
        dataset = self._likelihood._options.coords.label(dataset)
        return dataset.assign_attrs(seed=self._seed, backend=self._likelihood.backend)


def with_enough_particles(likelihood: Likelihood) -> Likelihood:
    """A filter's path is biased by about 1 / n_particles, even if the parameters are not."""
    fewest = _FEWEST_GUIDED if likelihood.filter in ("gaussian", "guided") else _FEWEST_PARTICLES
    return likelihood.replace(n_particles=max(likelihood.n_particles, fewest))


def _pieces(jobs: Sequence[FilterJob], size: int) -> list[Sequence[FilterJob]]:
    return [jobs[first : first + size] for first in range(0, len(jobs), size)]


def _repeats(draws: Sequence[Draw], most: int = 5) -> list[list[Draw]]:
    """Runs of the very same parameters, each of which can share one filter."""
    batches: list[list[Draw]] = []
    for draw in draws:
        if batches and batches[-1][0] is draw and len(batches[-1]) < most:
            batches[-1].append(draw)
        else:
            batches.append([draw])
    return batches


def _joined(arrays: Sequence[Floats]) -> Floats:
    """The pasts of a delay differ in length, and are padded with NaN."""
    shape = np.max([array.shape for array in arrays], axis=0)[1:]
    joined = np.full((sum(map(len, arrays)), *shape), np.nan)
    first = 0
    for array in arrays:
        joined[first : first + len(array), *map(slice, array.shape[1:])] = array
        first += len(array)
    return joined


def _warn_of(failures: Sequence[str], total: int, what: str) -> None:
    if failures:
        message = f"{what} {len(failures)} of {total} draws, which are left out. {failures[0]}"
        warn_user(message)


def require_count(n_draws: Any) -> int:
    count = whole_number("n_draws", n_draws, 1)
    # A draw's parameters are a dict, which takes the room of a hundred numbers or so.
    require_memory(100 * count, f"{count:,} draws", "Lower n_draws.")
    return count
