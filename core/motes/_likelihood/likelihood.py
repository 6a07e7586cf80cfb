"""`likelihood`: the chance of some data, as a function of a model's parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from motes._data.calendar import Calendar, dates_from_days, is_date, show_time
from motes._data.data import Data
from motes._data.read import read_data, read_for_model
from motes._likelihood.gradient import value_and_gradient
from motes._likelihood.outcomes import (
    FilterResult,
    Replicates,
    Snapshot,
    merge_groups,
    summarise_replicates,
)
from motes._likelihood.perturbation import walk
from motes._likelihood.series import Compare, Observed, SeriesLikelihood
from motes._model import AnyModel, Model, require_model
from motes._run.groups import ParticleSystem, naming_group
from motes._run.options import RunOptions, whole_number
from motes._run.parameters import Pars, for_each_group, split_groups
from motes._run.randomness import Randomness, as_words
from motes._run.schedule import Grid
from motes._simulation.simulate import open_system, settle_options
from motes.backend.job import Words
from motes.errors import DataError, FitError, ParameterError
from motes.protocols import Floats

_DEFAULT_PARTICLES = 1000
_OWN_OPTIONS = ("n_particles", "resample_below", "compare")


def likelihood(
    model: AnyModel,
    data: Any,
    *,
    n_particles: int | None = None,
    resample_below: float = 1.0,
    compare: Compare | None = None,
    **options: Unpack[RunOptions],
) -> Likelihood:
    """A particle filter, or an exact likelihood if nothing in the run is random.

    `n_particles` is 1,000 by default, and `fit` may then choose a better number. Particles are
    resampled when their ESS falls below the share `resample_below`; at 1, that is every time.
    `compare(state, observation, pars)` gives each particle's log density, in place of `~`.
    """
    data = read_data(data) if compare else read_for_model(data)
    return Likelihood(model, data, n_particles, resample_below, compare, options)


class Likelihood:
    """Call it with parameters for a log-likelihood. One object serves one thread at a time."""

    def __init__(
        self,
        model: AnyModel,
        data: Data,
        n_particles: int | None,
        resample_below: float,
        compare: Compare | None,
        options: Mapping[str, Any],
        observed: Sequence[Observed] | None = None,
    ) -> None:
        self.model, self.data, self.groups = require_model(model), data, data.groups
        self.compare, self.resample_below = compare, resample_below
        self._options = settled = settle_options(model, _with_start(options, data), *_OWN_OPTIONS)
        self.exact = settled.deterministic or not model.stochastic
        self.chose_particles, self._asked = n_particles is None, n_particles
        asked = _DEFAULT_PARTICLES if n_particles is None else n_particles
        self.n_particles = min(whole_number("n_particles", asked, 1), 1 if self.exact else 2**53)
        if not isinstance(resample_below, int | float) or not 0 <= resample_below <= 1:
            raise ParameterError(f"resample_below is a share from 0 to 1, not {resample_below!r}.")
        observed = observed or self._check_data()
        self._series = [
            SeriesLikelihood(
                model,
                series,
                settled,
                Randomness(settled.seed, settled.chain, self.n_particles, group, len(observed)),
                resample_below,
                compare,
            )
            for group, series in enumerate(observed)
        ]

    def _check_data(self) -> list[Observed]:
        model, options, calendar = self.model, self._options, self._calendar
        if self.compare is not None and not callable(self.compare):
            raise ParameterError("compare must be a function of state, observation and pars.")
        if self.compare is None and not model._compares:
            hint = "Add y <- data() and y ~ Poisson(x), say, or pass compare=."
            raise DataError("The model does not say how it is compared with data.", hint=hint)
        grid = Grid(options.start, model._step(options), options.fit_steps, calendar)
        observed = []
        for series in self.data.series:
            times = series.times
            if calendar and self.data.dated:
                times = calendar.to_times(dates_from_days(times))
            grid.check(options.start, times, series.where, DataError)
            observed.append(Observed(series, times))
            if not self.compare:
                observed[-1].check(model)
        return observed

    @property
    def options(self) -> dict[str, Any]:
        """The options of the run, with the seed and backend that are in use."""
        return dataclasses.asdict(self._options)

    @property
    def backend(self) -> str:
        """The name of the backend in use."""
        return self._options.backend

    @property
    def _calendar(self) -> Calendar | None:
        return self._options.calendar

    @property
    def differentiable(self) -> bool:
        """Whether `gradient` works."""
        return self.exact

    def _only_series(self, what: str) -> SeriesLikelihood:
        if len(self._series) > 1:
            raise ParameterError(f"{what} is for one group.", hint="Use split() first.")
        return self._series[0]

    @property
    def times(self) -> Floats:
        """Of the data, in the model's time."""
        return self._only_series("times").times

    def observations(self) -> list[dict[str, Any]]:
        """The data at each of `times`, as `System.log_density` takes them."""
        observed = self._only_series("observations()").observed
        streams = observed.series.values if self.compare else observed.streams(self.model, None)
        return [{n: v[row] for n, v in streams.items()} for row in range(len(observed.times))]

    def _each(self, pars: Any) -> Iterable[tuple[str | None, SeriesLikelihood, Pars]]:
        each, named = split_groups(pars)
        if self.groups is None and named is not None:
            message = "The parameters are in groups, but the data are not."
            raise ParameterError(message, hint="Pass one dict, or read the data with group=.")
        each = for_each_group(pars, self.groups) if self.groups else each
        return zip(self.groups or [None], self._series, each, strict=True)

    def __call__(self, pars: Any = None) -> Any:
        """The log-likelihood. With groups in the data, `pars` is one dict for all, or one for each.

        Without them, a list or dict of parameter dicts gives an array: each set's log-likelihood.
        """
        if self.groups is None:
            if type(pars) is dict and dict not in map(type, pars.values()):
                return self._series[0].value(pars)
            each, named = split_groups(pars)
            values = [self._series[0].value(own) for own in each]
            return values[0] if named is None else np.array(values)
        total = 0.0
        for group, series, own in self._each(pars):
            with naming_group(group):
                total += series.value(own)
        return total

    def run(
        self,
        pars: Any = None,
        *,
        states: bool = True,
        n_trajectories: int = 0,
        save_at: Sequence[Any] = (),
        start: Snapshot | Mapping[str, Snapshot] | None = None,
    ) -> FilterResult:
        """One run, in full. `states=False` is quicker, and leaves out the means of the states.

        `start` is the `final` or a `saved` snapshot of an earlier run. Only later data then count.
        """
        count, results = whole_number("n_trajectories", n_trajectories, 0), {}
        for group, series, own in self._each(pars):
            begin = start.get(str(group)) if isinstance(start, Mapping) else start
            if start is not None and not isinstance(begin, Snapshot):
                raise ParameterError("start must be the final or a saved snapshot of a run.")
            with naming_group(group):
                results[str(group)] = series.run(own, states, count, list(save_at), begin)
        return merge_groups(results) if self.groups else results["None"]

    def replicate(self, pars: Any, n: int = 10) -> Replicates:
        """`n` runs: the log of their mean likelihood, and its standard error."""
        values = np.empty((whole_number("n", n, 2), len(self._series)))
        for column, (group, series, own) in enumerate(self._each(pars)):
            with naming_group(group):
                values[:, column] = [series.value(own) for _ in values]
        # Groups are independent, so averaging each on its own gives less noise.
        each = [summarise_replicates(column) for column in values.T]
        error = math.hypot(*(group.standard_error for group in each))
        return Replicates(values.sum(axis=1), sum(group.log_likelihood for group in each), error)

    def value_and_gradient(
        self, pars: Any, *, wrt: Iterable[str] | None = None
    ) -> tuple[float, Any]:
        """The gradient has the form of `pars`. By default it covers every real parameter."""
        if not self.exact:
            hint = "Make the likelihood with deterministic=True."
            raise FitError("A particle filter has no gradient.", hint=hint)
        names = None if wrt is None else (wrt,) if isinstance(wrt, str) else tuple(wrt)
        total, slopes = 0.0, {}
        for group, series, own in self._each(pars):
            with naming_group(group):
                value, slopes[group] = value_and_gradient(series, own, names)
            total += value
        each = list(slopes.values())
        if len(each) == 1 and not self.groups:
            return total, each[0]
        if split_groups(pars)[1] is None:
            return total, {name: sum(slope[name] for slope in each) for name in each[0]}
        return total, slopes if isinstance(pars, Mapping) else each

    def gradient(self, pars: Any, *, wrt: Iterable[str] | None = None) -> Any:
        """The derivatives of an exact log-likelihood, by parameter."""
        return self.value_and_gradient(pars, wrt=wrt)[1]

    @property
    def can_walk(self) -> bool:
        """Whether `walk` works: a filter of one group, for a model in the language."""
        plain = not self.compare and not self.exact and len(self._series) == 1
        return plain and isinstance(self.model, Model) and not self.model.continuous

    def walk(
        self,
        pars: Pars,
        swarm: Mapping[str, Any],
        scales: Mapping[str, tuple[Any, Any]],
        step_sd: Mapping[str, Any],
        initial_sd: Mapping[str, Any],
    ) -> tuple[dict[str, Floats], float]:
        """One pass of iterated filtering, if `can_walk`: the new swarm, and its log-likelihood.

        The swarm is by (particle, *axes), on the log scale where `scales` has one finite bound and
        the logit scale where it has two. It moves at the start, and before each interval.
        """
        if not self.can_walk:
            raise FitError("This likelihood cannot walk.", hint="Use system() and PerParticle.")
        low, high = ({name: scales[name][end] for name in swarm} for end in (0, 1))
        steering = {"low": low, "high": high, "step_sd": step_sd, "initial_sd": initial_sd}
        return walk(self._series[0], pars, swarm, steering)

    def system(self, pars: Any = None, *, n_particles: int | None = None) -> ParticleSystem:
        """A system with these options, whose `zero_every = "data"` follows these data."""
        each = {group: own for group, _, own in self._each(pars)}
        n = self.n_particles if n_particles is None else n_particles
        started = open_system(self.model, each if self.groups else each[None], n, self._options)
        for ensemble, series in zip(started._ensembles, self._series, strict=True):
            ensemble.data_times = series.times
        started.reset()
        return started

    def replace(self, **changes: Any) -> Likelihood:
        """This likelihood with other options or `data`, and its streams at their start."""
        same = changes.keys().isdisjoint(("data", "t0", "dt", "fit_steps", "compare"))
        return Likelihood(
            self.model,
            read_data(changes.pop("data", self.data)),
            changes.pop("n_particles", self._asked),
            changes.pop("resample_below", self.resample_below),
            changes.pop("compare", self.compare),
            vars(self._options) | changes,
            [series.observed for series in self._series] if same else None,
        )

    def split(self) -> list[Likelihood]:
        """One likelihood for each group, with the streams that the group starts with here."""
        parts = []
        for group, series in zip(self.groups or [None], self._series, strict=True):
            data = self.data if group is None else self.data.select(group)
            settings = self._asked, self.resample_below, self.compare, vars(self._options)
            parts.append(Likelihood(self.model, data, *settings, [series.observed]))
            parts[-1]._series[0].randomness = dataclasses.replace(series.randomness)
        return parts

    def get_rng_state(self) -> Words:
        """By (group, stream, word). The last stream of each group is for its resampling."""
        each = (series.randomness for series in self._series)
        return np.stack([np.concatenate([r.particles.T, r.resampling.T]) for r in each])

    def set_rng_state(self, state: Any) -> None:
        """Go back to what `get_rng_state` gave, so that the same random numbers come again."""
        words = as_words(state, (len(self._series), self.n_particles + 1, 4))
        for series, own in zip(self._series, words, strict=True):
            series.randomness.particles[:], series.randomness.resampling[:] = own[:-1].T, own[-1:].T

    def __getstate__(self) -> dict[str, Any]:
        settings = self.model, self.data, self._asked, self.resample_below, self.compare
        each = [series.randomness for series in self._series]
        checked = all(series.observed.checked for series in self._series)
        return {"settings": (*settings, self.options), "randomness": each, "checked": checked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Likelihood.__init__(self, *state["settings"])
        for series, randomness in zip(self._series, state["randomness"], strict=True):
            series.randomness, series.observed.checked = randomness, state["checked"]

    def __repr__(self) -> str:
        kind = "exact" if self.exact else f"a filter of {self.n_particles:,} particles"
        return f"<motes.Likelihood of {self.model.name}: {kind}, on {self.backend}>"


def _with_start(options: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
    if not data.dated:
        return options
    if options.get("t0") is None:
        times = np.unique(np.concatenate([series.times for series in data.series]))
        gap = np.diff(times).min() if len(times) > 1 else 1.0
        return {**options, "t0": show_time(times[0] - gap if len(times) else 0.0, True)}
    if not is_date(options["t0"]):
        hint = 'Pass t0="2021-03-01", say, or leave it out to start one interval before the data.'
        raise ParameterError("The data are dated, so t0 must be a date.", hint=hint)
    return options
