"""What a likelihood is made of: a filter for each group, and the options that they share."""

from __future__ import annotations

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from motes._data.aligning import aligned
from motes._data.data import Data
from motes._data.read import read_data
from motes._likelihood.choosing import Choice, choose, unguided
from motes._likelihood.filters import cannot_serve, find_filter
from motes._likelihood.observed import Observed, in_model_time, with_start
from motes._likelihood.series import Compare, SeriesLikelihood, Tuning
from motes._model import AnyModel, require_model
from motes._run.groups import naming_group
from motes._run.options import whole_number
from motes._run.parameters import Pars, for_each_group, split_groups
from motes._run.randomness import Randomness, as_words
from motes._simulation.settling import settle_options
from motes._warning import warn_user
from motes.backend.job import Words
from motes.errors import MotesWarning, ParameterError
from motes.filter import Filter


@dataclasses.dataclass(frozen=True)
class Filtering:
    """The options that a likelihood has beside those of a run, as they were given."""

    filter: str | type[Filter] | None = None
    n_particles: int | None = None
    resample_below: float = 1.0
    compare: Compare | None = None
    near: Any = None
    favour: float = 1.0  # what a guided run is worth to a fit, in bootstrap runs
    choice: Choice | None = None  # what "auto" came to


_SAME_MODEL = {"seed", "chain", "n_threads", "backend"}


class Filters:
    """The part of `Likelihood` that sets its filters up, and copies them."""

    def __init__(
        self,
        model: AnyModel,
        data: Data,
        filtering: Filtering,
        options: Mapping[str, Any],
        observed: Sequence[Observed] | None = None,
        tunings: Sequence[Tuning] | None = None,
    ) -> None:
        self.groups, model = data.groups, require_model(model)
        self.compare, self.resample_below = filtering.compare, filtering.resample_below
        self._options = settled = settle_options(
            model, with_start(model, options, data), *list(vars(filtering))[:-2]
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
        if self._undecided and self.filter == "auto" and filtering.near is not None:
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
        self._undecided = self.filter in ("auto", "guided") and not self._deterministic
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
        """Settle what rests on the sizes of the model's arrays, which the parameters give."""
        if self.filter == "auto":
            self._measure(pars)
            return
        for series, own in zip(self._series, self._split(pars), strict=True):
            series.take(own)
        self._undecided = False
        if reason := next(filter(None, (series.why_no_twin() for series in self._series)), None):
            choice = unguided(reason, self._filtering.n_particles)
            warn_user(str(choice))
            self._filtering = dataclasses.replace(self._filtering, choice=choice)
            self._use([series.observed for series in self._series])

    def _measure(self, pars: Any) -> None:
        """The runs that measure have streams of their own."""
        pars = copy.deepcopy(pars)
        seed = (self._options.seed + 1) % 2**64
        guided = self.replace(filter="bootstrap", n_particles=1, near=pars, seed=seed)
        for series, own in zip(guided._series, self._split(pars), strict=True):
            series.take(own)

        def variant(name: str, n: int) -> Callable[[], float]:
            return functools.partial(guided.replace(filter=name, n_particles=n)._total, pars)

        choice = choose(
            guided._series, variant, self._filtering.n_particles, self._filtering.favour
        )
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

    def _total(self, pars: Any) -> float:
        total = 0.0
        for group, series, own in self._each(pars):
            with naming_group(group):
                total += series.value(own)
        return total

    def replace(self, **changes: Any) -> Self:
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
        return type(self)(
            self.model,
            read_data(changes.pop("data", self.data)),
            dataclasses.replace(self._filtering, **own),
            self._given | changes,
            [series.observed for series in self._series] if same else None,
            [series.tuning for series in self._series] if tuned else None,
        )

    def split(self) -> list[Self]:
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
            parts.append(type(self)(self.model, data, filtering, self._given, *own))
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
            Filters.__init__(self, *state["settings"])
        for series, randomness in zip(self._series, state["randomness"], strict=True):
            series.randomness, series.observed.checked = randomness, state["checked"]
