"""`likelihood`: the chance of some data, as a function of a model's parameters."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from motes._data.aligning import aligned
from motes._data.calendar import Calendar
from motes._data.data import Data
from motes._data.read import read_data, read_for_model
from motes._docstrings import with_run_options
from motes._likelihood.choosing import Choice, choose
from motes._likelihood.filters import cannot_serve, find_filter
from motes._likelihood.gradient import value_and_gradient
from motes._likelihood.many import log_likelihoods
from motes._likelihood.observed import Observed, in_model_time, with_start
from motes._likelihood.outcomes import (
    FilterResult,
    Replicates,
    Snapshot,
    merge_groups,
    summarise_replicates,
    too_noisy,
)
from motes._likelihood.perturbation import perturbed_pass
from motes._likelihood.series import Compare, SeriesLikelihood, Tuning
from motes._model import AnyModel, Model, require_model
from motes._run.groups import ParticleSystem, naming_group
from motes._run.options import RunOptions, whole_number
from motes._run.parameters import Pars, for_each_group, split_groups
from motes._run.randomness import Randomness, as_words
from motes._simulation.settling import settle_options
from motes._simulation.simulate import open_system
from motes.backend.job import Words
from motes.errors import FitError, MotesWarning, ParameterError
from motes.filter import Filter
from motes.protocols import Floats


@dataclasses.dataclass(frozen=True)
class _Filtering:
    """The options that a likelihood has beside those of a run, as they were given."""

    filter: str | type[Filter] | None = None
    n_particles: int | None = None
    resample_below: float = 1.0
    compare: Compare | None = None
    near: Any = None
    choice: Choice | None = None  # what "auto" came to


_SAME_MODEL = {"seed", "chain", "n_threads", "backend"}


@with_run_options
def likelihood(
    model: AnyModel,
    data: Any,
    *,
    n_particles: int | None = None,
    resample_below: float = 1.0,
    compare: Compare | None = None,
    filter: str | type[Filter] | None = None,
    **options: Unpack[RunOptions],
) -> Likelihood:
    """Make the likelihood of some data: a filter, or an exact one if nothing in the run is random.

    Args:
        model: From `motes.load` or `motes.parse`, or a handwritten one.
        data: A path, a data frame, a dict of columns, or the result of `motes.read_data`.
        n_particles: 1,000 by default for the bootstrap filter. If none is given, `fit` chooses.
        resample_below: Particles are resampled when their ESS falls below this share of their
            number. At 1, that is at every observation.
        compare: A function of `(state, observation, pars)` that gives each particle's log density,
            in place of the model's `~` lines.
        filter: One of `motes.filters()`, or "auto" to measure which is quickest at the first call.
            The default is "bootstrap". If neither this nor `n_particles` is given, `fit` chooses.
        {run_options}

    Returns:
        A `Likelihood`. Call it with parameters, or give it to `motes.fit`.

    Example:
        >>> import motes
        >>> model = motes.parse('''
        ... initial(x) <- 10
        ... update(x) <- Poisson(x * growth)
        ... growth <- parameter()
        ... cases <- data()
        ... cases ~ Poisson(x)
        ... ''')
        >>> data = {"time": [1, 2, 3], "cases": [12, 15, 17]}
        >>> round(motes.likelihood(model, data, seed=1)({"growth": 1.2}))
        -8
    """
    data = read_data(data) if compare else read_for_model(data)
    return Likelihood(
        model, data, _Filtering(filter, n_particles, resample_below, compare), options
    )


class Likelihood:
    """Call it with parameters for a log-likelihood. One object serves one thread at a time.

    `exact` says that it has no noise. `filter` and `n_particles` are those in use.
    """

    def __init__(
        self,
        model: AnyModel,
        data: Data,
        filtering: _Filtering,
        options: Mapping[str, Any],
        observed: Sequence[Observed] | None = None,
        tunings: Sequence[Tuning] | None = None,
    ) -> None:
        self.groups, model = data.groups, require_model(model)
        self.compare, self.resample_below = filtering.compare, filtering.resample_below
        self._options = settled = settle_options(
            model, with_start(model, options, data), *list(vars(filtering))[:-1]
        )
        self.model = model._under(settled)
        # Each machine that is sent this likelihood settles "auto" for itself.
        self._given = vars(settled) | {"backend": options.get("backend") or "auto"}
        self.data = aligned(data, settled.coords, model.streams)
        if not isinstance(share := self.resample_below, int | float) or not 0 <= share <= 1:
            raise ParameterError(f"resample_below is a share from 0 to 1, not {share!r}.")
        if self.compare is not None and not callable(self.compare):
            raise ParameterError("compare must be a function of state, observation and pars.")
        self._filtering = filtering
        has_compare = self.compare is not None
        self._use(
            observed or in_model_time(model, self.data, settled, has_compare=has_compare), tunings
        )
        if self._undecided and filtering.near is not None:
            self._decide(filtering.near)

    def _use(self, observed: Sequence[Observed], tunings: Sequence[Tuning] | None = None) -> None:
        options, filtering = self._options, self._filtering
        chosen = filtering.choice or filtering
        kind = find_filter("bootstrap" if chosen.filter in (None, "auto") else chosen.filter)
        self.filter = "auto" if chosen.filter == "auto" else kind.name
        self._deterministic = options.deterministic or not self.model.stochastic
        self.exact = self._deterministic or not kind.noisy
        self.chose_particles = filtering.n_particles is None
        self.chose_filter = self.chose_particles and filtering.filter is None
        self._undecided = self.filter == "auto" and not self._deterministic
        asked = kind.default_particles if chosen.n_particles is None else chosen.n_particles
        if tunings is None or filtering.near is None:
            near = [None] * len(observed) if filtering.near is None else self._split(filtering.near)
            tunings = [Tuning(own) for own in near]
        n = min(whole_number("n_particles", asked, 1), 1 if self._deterministic else 2**53)
        self.n_particles, kind = n, Filter if self._deterministic else kind
        self._series = [
            SeriesLikelihood(
                self.model,
                series,
                options,
                Randomness(options.seed, options.chain, n, group, len(observed)),
                self.resample_below,
                self.compare,
                kind,
                tunings[group],
            )
            for group, series in enumerate(observed)
        ]
        if reason := self._series[0].filter.why_not():
            raise cannot_serve(self.filter, reason)

    def _decide(self, pars: Any) -> None:
        """Settle "auto". The runs that measure have streams of their own."""
        pars = copy.deepcopy(pars)
        seed = (self._options.seed + 1) % 2**64
        guided = self.replace(filter="bootstrap", n_particles=1, near=pars, seed=seed)
        for series, own in zip(guided._series, self._split(pars), strict=True):
            series.take(own)

        def variant(name: str, n: int) -> Callable[[], float]:
            return functools.partial(guided.replace(filter=name, n_particles=n), pars)

        choice = choose(guided._series, variant, self._filtering.n_particles)
        self._filtering = dataclasses.replace(self._filtering, near=pars, choice=choice)
        self._use(*zip(*((one.observed, one.tuning) for one in guided._series), strict=True))

    def _stored_filter(self) -> dict[str, Any]:
        """What `replace` needs to give a saved fit's likelihood this filter again."""
        chosen = self._filtering.choice or self._filtering
        if self.filter in ("auto", "bootstrap"):
            return {}
        return {
            "filter": self.filter,
            "n_particles": chosen.n_particles,
            "near": self._filtering.near,
        }

    @property
    def note(self) -> str | None:
        """What `filter="auto"` picked and why, once it has been called."""
        return self._filtering.choice and str(self._filtering.choice)

    @property
    def options(self) -> dict[str, Any]:
        """The options of the run, with the seed and backend that are in use."""
        return self._options.as_dict()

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
        return self._deterministic or self._series[0].filter.differentiable

    @property
    def approximate(self) -> bool:
        """Whether this only approximates the model's likelihood, even on average."""
        return any(series.filter.kind == "approximate" for series in self._series)

    def _only_series(self, what: str) -> SeriesLikelihood:
        if len(self._series) > 1:
            raise ParameterError(f"{what} is for one group.", hint="Use split() first.")
        return self._series[0]

    @property
    def times(self) -> Floats:
        """Of the data, in the model's time."""
        return self._only_series("times").times

    def observations(self) -> list[dict[str, Any]]:
        """The data at each of `times`, as `System.log_density` takes them.

        Returns:
            For each time, a dict by stream. NaN is missing.

        Example:
            >>> list(likelihood.observations()[0])
            ['cases']
        """
        observed = self._only_series("observations()").observed
        streams = observed.series.values if self.compare else observed.streams(self.model, None)
        return [{n: v[row] for n, v in streams.items()} for row in range(len(observed.times))]

    def _split(self, pars: Any) -> list[Pars]:
        each, named = split_groups(pars)
        if self.groups is None and named is not None:
            message = "The parameters are in groups, but the data are not."
            raise ParameterError(message, hint="Pass one dict, or read the data with group=.")
        return for_each_group(pars, self.groups) if self.groups else each

    def _each(self, pars: Any) -> Iterable[tuple[str | None, SeriesLikelihood, Pars]]:
        each = self._split(pars)
        if self._undecided:
            self._decide({} if pars is None else pars)
        return zip(self.groups or [None], self._series, each, strict=True)

    def __call__(self, pars: Any = None) -> Any:
        """Find the log-likelihood. A particle filter gives a new estimate at each call.

        Args:
            pars: A dict of parameters. With groups in the data, it may be a dict of them by group.
                Without, a list or dict of such dicts gives a value for each.

        Returns:
            A number, which is -inf if the data are impossible; or an array, for several sets.

        Example:
            >>> bool(likelihood(pars) > likelihood({"beta": 0.2}))
            True
        """
        if self.groups is None:
            if self._undecided:
                self._decide(split_groups(pars)[0][0])
            if type(pars) is dict and dict not in map(type, pars.values()):
                return self._series[0].value(pars)
            each, named = split_groups(pars)
            series = self._series[0]
            return series.value(each[0]) if named is None else log_likelihoods(series, each)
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
        warn: bool = True,
    ) -> FilterResult:
        """Run the filter once, and give all that it found. It warns if the particles collapse.

        Args:
            pars: A dict. With groups in the data, one dict for all, or one for each.
            states: Whether to keep the means of the states. It is quicker not to.
            n_trajectories: How many paths of the states to sample, given the data.
            save_at: Times at which to keep a snapshot of the particles.
            start: The `final` or a `saved` snapshot of an earlier run. Only later data then count.
            warn: Whether to warn of a collapse. The result tells of it either way.

        Returns:
            A `FilterResult`: the terms, the ESS, the states, and why it failed if it did.

        Example:
            >>> likelihood.run(pars).filtered["I"].sizes
            Frozen({'time': 10})
        """
        result = self._run(pars, states, n_trajectories, save_at, start)
        if warn and result.collapse:
            warnings.warn(result.collapse, MotesWarning, stacklevel=2)
        return result

    def _run(
        self,
        pars: Any,
        states: bool = False,
        n_trajectories: int = 0,
        save_at: Sequence[Any] = (),
        start: Snapshot | Mapping[str, Snapshot] | None = None,
    ) -> FilterResult:
        count, results = whole_number("n_trajectories", n_trajectories, 0), {}
        for group, series, own in self._each(pars):
            begin = start.get(str(group)) if isinstance(start, Mapping) else start
            if start is not None and not isinstance(begin, Snapshot):
                raise ParameterError("start must be the final or a saved snapshot of a run.")
            with naming_group(group):
                results[str(group)] = series.run(own, states, count, list(save_at), begin)
        return merge_groups(results) if self.groups else results["None"]

    def replicate(self, pars: Any, n: int = 10, *, warn: bool = True) -> Replicates:
        """Average several runs. It warns if they differ too much for their mean to be trusted.

        Args:
            pars: A dict. With groups in the data, one dict for all, or one for each.
            n: The number of runs.
            warn: Whether to give that warning.

        Returns:
            Their `values`, the log of their mean likelihood, and its `standard_error`.

        Example:
            >>> likelihood.replicate(pars, n=20).standard_error < 0.5
            True
        """
        values = np.empty((whole_number("n", n, 2), len(self._series)))
        for column, (group, series, own) in enumerate(self._each(pars)):
            with naming_group(group):
                values[:, column] = [series.value(own) for _ in values]
        # Groups are independent, so averaging each on its own gives less noise.
        each = [summarise_replicates(column) for column in values.T]
        error = math.hypot(*(group.standard_error for group in each))
        if warn and any(map(too_noisy, values.T)):
            advice = self.replace()._run(pars).collapse or 'Try filter="auto", or more particles.'
            message = f"The runs differ so much that their mean may be {error:.3g} too low."
            warnings.warn(f"{message} {advice}", MotesWarning, stacklevel=2)
        return Replicates(values.sum(axis=1), sum(group.log_likelihood for group in each), error)

    def value_and_gradient(
        self, pars: Any, *, wrt: Iterable[str] | None = None
    ) -> tuple[float, Any]:
        """Find the log-likelihood and its derivatives, if it is `differentiable`.

        Args:
            pars: A dict. With groups in the data, one dict for all, or one for each.
            wrt: The parameters to differentiate by: every real one, by default.

        Returns:
            The log-likelihood, and its gradient in the form of `pars`.

        Example:
            >>> value, slopes = likelihood.replace(deterministic=True).value_and_gradient(pars)
        """
        each_group = self._each(pars)
        if not self.differentiable:
            hint = 'Make the likelihood with deterministic=True, or filter="gaussian".'
            raise FitError("A particle filter has no gradient.", hint=hint)
        names = None if wrt is None else (wrt,) if isinstance(wrt, str) else tuple(wrt)
        total, slopes = 0.0, {}
        for group, series, own in each_group:
            with naming_group(group):
                find = value_and_gradient if self._deterministic else SeriesLikelihood.gradient
                value, slopes[group] = find(series, own, names)
            total += value
        each = list(slopes.values())
        if len(each) == 1 and not self.groups:
            return total, each[0]
        if split_groups(pars)[1] is None:
            return total, {name: sum(slope[name] for slope in each) for name in each[0]}
        return total, slopes if isinstance(pars, Mapping) else each

    def gradient(self, pars: Any, *, wrt: Iterable[str] | None = None) -> Any:
        """Find the derivatives of the log-likelihood, if it is `differentiable`.

        Args:
            pars: A dict. With groups in the data, one dict for all, or one for each.
            wrt: The parameters to differentiate by: every real one, by default.

        Returns:
            The gradient, in the form of `pars`.

        Example:
            >>> likelihood.replace(deterministic=True).gradient(pars, wrt=["beta"])
            {'beta': ...}
        """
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
        """Take one pass of iterated filtering (IF2), if `can_walk`.

        Args:
            pars: The parameters that stay fixed.
            swarm: The others, each by (particle, *axes): on the log scale where it has one finite
                bound, and the logit scale where it has two.
            scales: The `(low, high)` of each parameter in the swarm.
            step_sd: The size of each one's random step, before each interval between data.
            initial_sd: The size of its step at the start.

        Returns:
            The new swarm, and the log-likelihood of the perturbed model.

        Example:
            >>> swarm, sd = {"beta": np.log(np.full(100, 0.5))}, {"beta": 0.02}
            >>> swarm, value = likelihood.walk(pars, swarm, {"beta": (0, np.inf)}, sd, sd)
        """
        if not self.can_walk:
            raise FitError("This likelihood cannot walk.", hint="Use system() and PerParticle.")
        low, high = ({name: scales[name][end] for name in swarm} for end in (0, 1))
        steering = {"low": low, "high": high, "step_sd": step_sd, "initial_sd": initial_sd}
        return perturbed_pass(self._series[0], pars, swarm, steering)

    def system(self, pars: Any = None, *, n_particles: int | None = None) -> ParticleSystem:
        """Make a system with these options, whose `zero_every = "data"` follows these data.

        Args:
            pars: A dict. With groups in the data, one dict for all, or one for each.
            n_particles: By default, as many as the filter has.

        Returns:
            A `motes.System`, at its initial state.

        Example:
            >>> likelihood.system(pars, n_particles=5).get_state()["I"].shape
            (5,)
        """
        each = {group: own for group, _, own in self._each(pars)}
        n = self.n_particles if n_particles is None else n_particles
        started = open_system(self.model, each if self.groups else each[None], n, self._options)
        for ensemble, series in zip(started._ensembles, self._series, strict=True):
            series.observed.attach(ensemble)
        started.reset()
        return started

    def replace(self, **changes: Any) -> Likelihood:
        """Copy this likelihood with some changes, and with its random streams at their start.

        Args:
            changes: Any arguments of `motes.likelihood` but the model; and `near`, parameters like
                those to come. A guide's search begins from its mode there, and "auto" measures
                there. Without `near`, the first call serves.

        Returns:
            The new `Likelihood`.

        Example:
            >>> likelihood.replace(n_particles=500).n_particles
            500
        """
        same = changes.keys().isdisjoint(
            ("data", "t0", "dt", "fit_steps", "compare", "coords", "windows")
        )
        own = {name: changes.pop(name) for name in vars(self._filtering) if name in changes}
        tuned = "near" not in own and changes.keys() <= _SAME_MODEL
        if own or not tuned:
            own["choice"] = None
        return Likelihood(
            self.model,
            read_data(changes.pop("data", self.data)),
            dataclasses.replace(self._filtering, **own),
            self._given | changes,
            [series.observed for series in self._series] if same else None,
            [series.tuning for series in self._series] if tuned else None,
        )

    def split(self) -> list[Likelihood]:
        """Make a likelihood for each group, with the random streams that the group has here.

        Returns:
            A list, in the order of `groups`.

        Example:
            >>> len(likelihood.split())
            1
        """
        parts = []
        for group, series in zip(self.groups or [None], self._series, strict=True):
            data = self.data if group is None else self.data.select(group)
            filtering = dataclasses.replace(self._filtering, near=series.tuning.near)
            own = [series.observed], [series.tuning]
            parts.append(Likelihood(self.model, data, filtering, self._given, *own))
            parts[-1]._series[0].randomness = dataclasses.replace(series.randomness)
        return parts

    def get_rng_state(self) -> Words:
        """Copy the state of the random streams.

        Returns:
            An array by (group, stream, word). The last stream of a group is for its resampling.

        Example:
            >>> likelihood.get_rng_state().shape
            (1, 101, 4)
        """
        each = (series.randomness for series in self._series)
        return np.stack([np.concatenate([r.particles.T, r.resampling.T]) for r in each])

    def set_rng_state(self, state: Any) -> None:
        """Go back to an earlier state, so that the same random numbers come again.

        Args:
            state: From `get_rng_state`.

        Example:
            >>> state, first = likelihood.get_rng_state(), likelihood(pars)
            >>> likelihood.set_rng_state(state)
            >>> likelihood(pars) == first
            True
        """
        words = as_words(state, (len(self._series), self.n_particles + 1, 4))
        for series, own in zip(self._series, words, strict=True):
            series.randomness.particles[:], series.randomness.resampling[:] = own[:-1].T, own[-1:].T

    def __getstate__(self) -> dict[str, Any]:
        settings = self.model, self.data, self._filtering, self._given
        each = [series.randomness for series in self._series]
        checked = all(series.observed.checked for series in self._series)
        return {"settings": settings, "randomness": each, "checked": checked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with warnings.catch_warnings(action="ignore", category=MotesWarning):  # given once already
            Likelihood.__init__(self, *state["settings"])
        for series, randomness in zip(self._series, state["randomness"], strict=True):
            series.randomness, series.observed.checked = randomness, state["checked"]

    def __repr__(self) -> str:
        note = f". {self.note}" if self.note else ""
        named = "" if self.filter == "bootstrap" else f"{self.filter} "
        kind = f"a {named}filter" + f" of {self.n_particles:,} particles" * (not self.exact)
        kind = "exact" if self._deterministic else kind + ", approximate" * self.approximate
        kind = "a filter that its first call will choose" if self._undecided else kind
        return f"<motes.Likelihood of {self.model.name}: {kind}, on {self.backend}{note}>"
