"""`likelihood`: the chance of some data, as a function of a model's parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from motes._data.calendar import Calendar
from motes._data.read import read_data, read_for_model
from motes._docstrings import with_run_options
from motes._likelihood.filtering import Filtering, Filters
from motes._likelihood.gradient import value_and_gradient
from motes._likelihood.many import log_likelihoods
from motes._likelihood.outcomes import (
    FilterResult,
    Replicates,
    Snapshot,
    merge_groups,
    summarise_replicates,
    too_noisy,
)
from motes._likelihood.perturbation import perturbed_pass
from motes._likelihood.series import Compare, SeriesLikelihood
from motes._model import AnyModel, Model
from motes._run.groups import ParticleSystem, naming_group
from motes._run.options import RunOptions, whole_number
from motes._run.parameters import Pars, split_groups
from motes._simulation.simulate import open_system
from motes._warning import warn_user
from motes.errors import FitError, ParameterError
from motes.filter import Filter
from motes.protocols import Floats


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
    return Likelihood(model, data, Filtering(filter, n_particles, resample_below, compare), options)


class Likelihood(Filters):
    """Call it with parameters for a log-likelihood. One object serves one thread at a time.

    `exact` says that it has no noise. `filter` and `n_particles` are those in use.
    """

    @property
    def note(self) -> str | None:
        """What `filter="auto"` picked and why, once it has been called."""
        return str(self._filtering.choice) if self._filtering.choice else None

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
        return self._total(pars)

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
            warn_user(result.collapse)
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
            warn_user(f"{message} {advice}")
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

    def __repr__(self) -> str:
        note = f". {self.note}" if self.note else ""
        named = "" if self.filter == "bootstrap" else f"{self.filter} "
        kind = f"a {named}filter" + f" of {self.n_particles:,} particles" * (not self.exact)
        kind = "exact" if self._deterministic else kind + ", approximate" * self.approximate
        if self._undecided and self.filter == "auto":
            kind = "a filter that its first call will choose"
        return f"<motes.Likelihood of {self.model.name}: {kind}, on {self.backend}{note}>"
