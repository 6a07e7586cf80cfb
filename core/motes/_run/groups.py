"""The system that users hold: one ensemble, or one for each group."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from motes._run.ensemble import Ensemble
from motes._run.parameters import for_each_group
from motes.backend.job import Words
from motes.errors import MotesError, ParameterError
from motes.protocols import Floats, Observing, System


@contextlib.contextmanager
def naming_group(group: Any) -> Iterator[None]:
    try:
        yield
    except MotesError as fault:
        if group is not None:
            fault.message = f"{fault.message} The group is {group!r}."
            fault.args = (fault.message,)
        raise


class ParticleSystem(System, Observing):
    """A `motes.System`. `seed` and `backend` are the ones in use."""

    def __init__(self, ensembles: Sequence[Ensemble], groups: Sequence[Any] | None) -> None:
        self._ensembles = list(ensembles)
        self.groups = None if groups is None else tuple(groups)
        self.seed, self.backend = ensembles[0].options.seed, ensembles[0].options.backend
        if any(other.recorded_shapes != ensembles[0].recorded_shapes for other in ensembles):
            hint = "Run them one at a time."
            raise ParameterError("The groups' arrays must all have the same sizes.", hint=hint)

    def _each(self, act: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        results = []
        for group, *own in zip(self.groups or [None], self._ensembles, *arguments, strict=True):
            with naming_group(group):
                results.append(act(*own))
        return results

    def _stacked(self, results: list[Any]) -> Any:
        if self.groups is None:
            return results[0]
        if isinstance(results[0], Mapping):
            return {name: _stack([result[name] for result in results]) for name in results[0]}
        return np.stack(results)

    def _by_group(self, value: Any, rank: int) -> list[Any]:
        """A value that has more than `rank` axes has one for the groups first."""
        if self.groups is None or np.ndim(value) <= rank:
            return [value] * len(self._ensembles)
        if len(value) != len(self.groups):
            message = f"The first axis has length {len(value)}, for {len(self.groups)} groups."
            raise ParameterError(message)
        return list(value)

    def _observations(self, observation: Any) -> list[Any]:
        return [observation] if self.groups is None else for_each_group(observation, self.groups)

    @property
    def time(self) -> float:
        return self._ensembles[0].time

    @property
    def n_particles(self) -> int:
        return self._ensembles[0].n_particles

    def reset(self) -> None:
        self._each(lambda ensemble: ensemble.reset())

    def run_to(self, time: Any) -> None:
        self._each(lambda ensemble: ensemble.run_to(time))

    def record(self, times: Any, variables: Iterable[str] | None = None) -> dict[str, Floats]:
        """Run on through `times`. States and outputs come back by (particle, time, *axes)."""
        names = variables if variables is None or isinstance(variables, str) else list(variables)
        return dict(self._stacked(self._each(lambda ensemble: ensemble.record(times, names))))

    def get_state(self) -> dict[str, Floats]:
        return dict(self._stacked(self._each(lambda ensemble: ensemble.get_state())))

    def set_state(self, state: Mapping[str, ArrayLike], *, time: Any = None) -> None:
        shapes = self._ensembles[0].state_shapes
        split = {n: self._by_group(v, 1 + len(shapes.get(n, ()))) for n, v in state.items()}
        each = [{name: split[name][g] for name in split} for g in range(len(self._ensembles))]
        self._each(lambda ensemble, own: ensemble.set_state(own, time=time), each)

    def set_pars(self, pars: Any) -> None:
        each = for_each_group(pars, self.groups or [0])
        self._each(lambda ensemble, own: ensemble.set_pars(own), each)

    def log_density(self, observation: Any) -> Floats:
        """With groups, one observation serves all; a list or dict of them gives one to each."""
        scores = self._each(lambda e, own: e.log_density(own), self._observations(observation))
        return np.asarray(self._stacked(scores))

    def observe(self, given: Any = None) -> dict[str, Floats]:
        return dict(
            self._stacked(self._each(lambda e, own: e.observe(own), self._observations(given)))
        )

    def reorder(self, index: ArrayLike) -> None:
        self._each(lambda ensemble, own: ensemble.reorder(own), self._by_group(index, 1))

    def get_rng_state(self) -> Words:
        return np.asarray(self._stacked(self._each(lambda ensemble: ensemble.get_rng_state())))

    def set_rng_state(self, state: ArrayLike) -> None:
        self._each(lambda ensemble, own: ensemble.set_rng_state(own), self._by_group(state, 3))

    def __repr__(self) -> str:
        groups = f" in each of {len(self.groups)} groups" if self.groups else ""
        return f"<motes.System: {self.n_particles} particles{groups}, at time {self.time:g}>"


def _stack(arrays: list[Floats]) -> Floats:
    """The pasts of delays differ in length, and are padded with NaN."""
    shape = tuple(np.max([array.shape for array in arrays], axis=0))
    stacked = np.full((len(arrays), *shape), np.nan)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked
