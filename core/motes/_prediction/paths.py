"""The runs behind a prediction: a filter for each draw, then one system of all the draws.

Workers run `filter_draws`, `log_likelihoods` and `simulate_draws`. Each is given the likelihood of
every group, and seeds of its own, so that where it runs makes no difference.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._labels import free_names
from motes._likelihood.batched import sample_paths, stacked
from motes._limits import require_memory
from motes._model import Model
from motes._problem.seeds import derived_seed
from motes._run.randomness import Randomness
from motes.errors import FitError, ModelError, ParameterError, SimulationError
from motes.protocols import Floats

if TYPE_CHECKING:
    from motes._likelihood.likelihood import Likelihood

Pars = Mapping[str, Any]
Values = dict[str, Floats]

_ATTEMPTS = 3
_AFTER_THE_FIT = 100  # no work of a fit has a key that starts so


def subseed(seed: int, *place: int) -> int:
    return derived_seed(seed, (_AFTER_THE_FIT, *place))


@dataclass(frozen=True)
class FilterJob:
    """One filter of each group, for `count` paths of the names in `keep`, or else final states."""

    pars: Sequence[Pars]
    seed: int
    count: int = 1
    keep: Sequence[str] | None = None


class _Runner:
    """Copies of a likelihood with new seeds. One copy serves many, since binding it is slow."""

    def __init__(self, likelihood: Likelihood, n_threads: int | None) -> None:
        self.likelihood, self._n_threads = likelihood, n_threads
        self._copies: dict[int, Likelihood] = {}

    def seeded(self, seed: int, factor: int = 1) -> Likelihood:
        """With `factor` times as many particles."""
        if (copy := self._copies.get(factor)) is None:
            more = {"n_particles": self.likelihood.n_particles * factor} if factor > 1 else {}
            copy = self.likelihood.replace(seed=seed, n_threads=self._n_threads, **more)
            return self._copies.setdefault(factor, copy)
        if not copy._deterministic:
            fresh = Randomness(seed, copy._options.chain, copy.n_particles)
            copy.set_rng_state([np.concatenate([fresh.particles.T, fresh.resampling.T])])
        return copy


def _allows_per_particle(likelihood: Likelihood) -> bool:
    """Handwritten code that served a fit need never have met a parameter that is per particle."""
    return isinstance(likelihood.model, Model)


def filter_draws(
    likelihoods: Sequence[Likelihood], jobs: Sequence[FilterJob], n_threads: int | None
) -> list[list[Values] | str]:
    """For each job, each group's arrays by (count, time?, *axes), or why the data were lost."""
    by_group = []
    for group, likelihood in enumerate(likelihoods):
        found: Sequence[Values | None] = [None] * len(jobs)
        if (keep := jobs[0].keep) and not len(likelihood.times):
            found = [{}] * len(jobs)
        elif (
            keep
            and len(jobs) > 1
            and likelihood.compare is None
            and likelihood.filter == "bootstrap"
            and _allows_per_particle(likelihood)
        ):
            seed = subseed(jobs[0].seed, group)
            pars, counts = [job.pars[group] for job in jobs], [job.count for job in jobs]
            names = [name for name in keep if name not in likelihood.model.streams]
            # If the model fails at one draw, each is filtered alone, which finds out which.
            with contextlib.suppress(ModelError, ParameterError, SimulationError):
                runner = likelihood.replace(seed=seed, n_threads=n_threads)
                found = sample_paths(runner, pars, counts, names, np.random.default_rng(seed))
        alone = _Runner(likelihood, n_threads)
        by_group.append(
            [
                _filter_alone(alone, group, job) if one is None else one
                for job, one in zip(jobs, found, strict=True)
            ]
        )
    return [
        next((one for one in groups if isinstance(one, str)), None) or list(groups)
        for groups in zip(*by_group, strict=True)
    ]


def _filter_alone(source: _Runner, group: int, job: FilterJob) -> Values | str:
    for attempt in range(_ATTEMPTS):
        runner = source.seeded(seed := subseed(job.seed, group, attempt), 4**attempt)
        try:
            result = runner.run(
                job.pars[group],
                states=False,
                n_trajectories=job.count if job.keep else 0,
                warn=False,
            )
        except SimulationError as error:
            failure = str(error)
            continue
        if result.failure:
            failure = str(result.failure)
        elif job.keep:
            return _traced(runner.model, result.trajectories, job.keep)
        else:
            weights = np.exp(result.final.log_weights - result.final.log_weights.max())
            picks = np.random.default_rng(seed).choice(
                len(weights), job.count, p=weights / weights.sum()
            )
            return {name: state[picks] for name, state in result.final.state.items()}
    return failure


def _traced(model: Any, trajectories: Any, keep: Sequence[str]) -> Values:
    """Paths under the model's own names, with the pasts of its delays if all states are kept."""
    axes = ("trajectory", "time", "group", "particle")
    shown = free_names([*model.states, *getattr(model, "outputs", ())], axes)
    names = {name: shown[name] for name in keep if name in shown}
    if names.keys() >= set(model.states):
        names |= {name: name for name in trajectories.data_vars if name not in shown.values()}
    return {name: trajectories[label].values for name, label in names.items()}


def log_likelihoods(
    likelihoods: Sequence[Likelihood], jobs: Sequence[FilterJob], n_threads: int | None
) -> Floats:
    totals = np.zeros(len(jobs))
    for group, likelihood in enumerate(likelihoods):
        runner = likelihood.replace(seed=jobs[0].seed, n_threads=n_threads)
        for place, job in enumerate(jobs):
            # Any words will do for a state, and these cost far less than streams that jump apart.
            rng = np.random.default_rng(subseed(job.seed, group))
            shape = (1, runner.n_particles + 1, 4)
            runner.set_rng_state(rng.integers(2**64, size=shape, dtype=np.uint64))
            try:
                totals[place] += runner(job.pars[group])
            except (ParameterError, SimulationError):
                totals[place] = -math.inf
    return totals


@dataclass(frozen=True)
class SimulationJob:
    """A run of one group, with a particle for each draw."""

    group: int
    pars: Sequence[Pars]
    seed: int
    times: Floats
    variables: Sequence[str]
    given: Sequence[Mapping[str, Any]] | None  # what distributions read, by time; else the data
    start: tuple[float, Values] | None = None  # else it starts from the initial state
    changes: Mapping[float, Sequence[Pars]] = field(default_factory=dict)
    along: Values | None = None  # paths to follow, in place of the model's dynamics

    def only(self, draw: int) -> SimulationJob:
        def one(values: Mapping[Any, Any]) -> dict[Any, Any]:
            return {key: each[draw : draw + 1] for key, each in values.items()}

        return replace(
            self,
            pars=[self.pars[draw]],
            start=self.start and (self.start[0], one(self.start[1])),
            changes=one(self.changes),
            along=self.along and one(self.along),
        )


def simulate_draws(
    likelihoods: Sequence[Likelihood], job: SimulationJob, n_threads: int | None
) -> Values:
    """Each variable by (draw, time, *axes)."""
    likelihood = likelihoods[job.group]
    if _allows_per_particle(likelihood):
        # A few parameters cannot differ between particles. Any other fault comes up again below.
        with contextlib.suppress(ModelError, ParameterError):
            return _run(likelihood.replace(seed=job.seed, n_threads=n_threads), job)
    runs = []
    for draw in range(len(job.pars)):
        runner = likelihood.replace(seed=subseed(job.seed, draw), n_threads=n_threads)
        try:
            runs.append(_run(runner, job.only(draw)))
        except SimulationError as error:
            error.particle = draw
            raise
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}


def _shared_start(likelihood: Likelihood, job: SimulationJob) -> tuple[float, Values] | None:
    """Where nothing is random and the draws are all the same, one run through the data serves."""
    model, count = likelihood.model, len(job.pars)
    plain = isinstance(model, Model) and not model.continuous and len(likelihood.times)
    if job.given is None or not plain or any(pars is not job.pars[0] for pars in job.pars):
        return None
    if job.times[0] == (end := float(likelihood.times[-1])):
        return None
    system = likelihood.system(job.pars[0], n_particles=1)
    system.run_to(end)
    return end, {name: cells.repeat(count, axis=0) for name, cells in system.get_state().items()}


def _run(likelihood: Likelihood, job: SimulationJob) -> Values:
    system = likelihood.system(stacked(job.pars), n_particles=len(job.pars))
    # The times of a forecast reset a count, as those of the data do. A change of scenario does not.
    system._ensembles[0].data_times = np.union1d(likelihood.times, job.times)
    system._ensembles[0].windowing.aim_at(job.times)
    if start := job.start or _shared_start(likelihood, job):
        system.set_state(start[1], time=start[0])
    streams = [name for name in job.variables if name in likelihood.model.streams]
    hidden = [name for name in job.variables if name not in streams]
    states = list(system.get_state())
    if job.along is not None and "_history" in states:
        raise FitError(
            "Data cannot be simulated along the paths of an ODE with a delay and a random start.",
            hint="Use posterior_predictive(afresh=True), or trajectories().",
        )
    pending = sorted(job.changes)
    rows: list[Values] = []
    inputs = likelihood.observations() if job.given is None else job.given
    for place, (time, given) in enumerate(zip(job.times, inputs, strict=True)):
        # A change at an output time governs the steps after it, and not that time's report.
        while pending and pending[0] < time:
            system.run_to(pending[0])
            if changed := stacked(job.changes[pending.pop(0)]):
                system.set_pars(changed)
        if job.along is None:
            recorded = system.record([time], hidden)
        else:
            recorded = {name: path[:, [place]] for name, path in job.along.items()}
            system.set_state({n: recorded[n][:, 0] for n in states if n in recorded}, time=time)
        row = {name: recorded[name][:, 0] for name in hidden}
        rows.append({**row, **system.observe(given)} if streams else row)
        if place == 0:
            size = 3 * len(job.times) * sum(array.size for array in rows[0].values())
            require_memory(size, "These paths", "Ask for fewer draws, times or variables.")
    names = [name for name in job.variables if rows and name in rows[0]]
    return {name: np.stack([row[name] for row in rows], axis=1) for name in names}
