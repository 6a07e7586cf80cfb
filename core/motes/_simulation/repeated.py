"""A simulation as one job, kept bound so that the same call with other values starts at once."""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._model import AnyModel, Model
from motes._plugins import choose_backend
from motes._run.compiled import CompiledEnsemble
from motes._run.labelling import as_dataset
from motes._run.options import choose_seed
from motes._run.parameters import Pars
from motes._run.rewriter import Rewriter
from motes.backend import thread_limit
from motes.backend.streams import make_streams
from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr

_MOST_KEPT = 4  # for each model
_LARGEST = 250_000  # doubles of states and results, past which preparing a run is little of it
_PLAIN = frozenset((str, int, float, bool, type(None)))

_kept: weakref.WeakKeyDictionary[AnyModel, dict[Hashable, Repeatable]] = weakref.WeakKeyDictionary()


def call_key(times: Any, n_particles: Any, variables: Any, options: Mapping[str, Any]) -> Hashable:
    """What two calls must share, besides the names and sizes of their parameters; or None."""
    if isinstance(times, np.ndarray) and times.dtype.kind in "fiM":
        times = times.dtype.str, times.shape, times.tobytes()
    elif isinstance(times, list | tuple) and _PLAIN.issuperset(map(type, times)):
        times = tuple(times)
    elif not isinstance(times, range):
        return None
    settings = {**options, "seed": None, "n_particles": n_particles}
    names = tuple(variables) if isinstance(variables, list | tuple) else (variables, None)
    kinds = *map(type, settings.values()), *map(type, names)
    if not _PLAIN.issuperset(kinds):
        return None
    threads = n_particles == 1 or settings.get("n_threads") or thread_limit()
    return times, names, *settings.items(), kinds, threads


def take(model: AnyModel, key: Hashable) -> Repeatable | None:
    """No other thread can have it until it is kept again."""
    return _kept.get(model, {}).pop(key, None) if key and isinstance(model, Model) else None


def keep(model: AnyModel, key: Hashable, run: Repeatable) -> None:
    kept = _kept.setdefault(model, {})
    kept[key] = run
    for old in list(kept)[:-_MOST_KEPT]:
        kept.pop(old, None)


def is_repeatable(ensemble: CompiledEnsemble, times: Floats, names: Sequence[str]) -> bool:
    """Whether the run is small, and is one job that gives no warning."""
    model, grid, results = ensemble.model, ensemble.grid, ensemble.lowered.results["record"]
    if not len(times) or not names or model.messages or model.drawn_outputs or grid.fit_steps:
        return False
    for every, offset in filter(None, ensemble.resets.values()):
        is_on_grid = grid.locate(np.array([offset, offset + every]))[1].all()
        if not is_on_grid or not grid.t0 + 1000 * every > times[-1] or every < (grid.dt or 0):
            return False
    n_cells = len(ensemble.state) + len(times) * sum(results[name].size for name in names)
    return n_cells * ensemble.n_particles <= _LARGEST and not ensemble.layout.delays


class Repeatable:
    def __init__(
        self, ensemble: CompiledEnsemble, pars: Pars, times: Floats, names: Sequence[str]
    ) -> None:
        self._ensemble, self._times, self._names = ensemble, times.copy(), names
        self._rewrite, self._knots = Rewriter(ensemble, pars), ensemble.knots().tobytes()
        segments = ensemble.segments(ensemble.time, times)
        self._job = ensemble.job(segments, "record", ensemble.cells_of(names), initial=True)
        self._call = ensemble.bind(self._job)
        self._seed, self._streams = ensemble.options.seed, self._job.streams.copy()
        self._template: xr.Dataset | None = None

    def takes(self, pars: Any, options: Mapping[str, Any]) -> bool:
        """Whether these parameters fit the job as it was bound. If so it has them, and the seed."""
        ensemble, pars = self._ensemble, {} if pars is None else pars
        if not (
            type(pars) is dict
            and choose_backend(options.get("backend") or "auto") is ensemble.backend
            and self._rewrite(pars)
            and ensemble.knots().tobytes() == self._knots
        ):
            return False
        before, self._seed = self._seed, choose_seed(options.get("seed"))
        if ensemble.is_random and self._seed != before:
            chain = ensemble.options.chain
            self._streams = make_streams(self._seed, ensemble.n_particles, chain=chain)
        return True

    def __call__(self) -> xr.Dataset:
        ensemble = self._ensemble
        self._job.streams[:] = self._streams
        self._call()
        values = ensemble.by_name(self._job.out.copy(), self._names)
        if self._template is None:
            self._template = as_dataset(values, {"particle": None}, self._times, ensemble.options)
        # Making a dataset from nothing takes longer than solving a small model.
        template, arrays = self._template, iter(values.values())
        variables = {
            name: old.copy(deep=False)
            if name in template._coord_names
            else type(old)(old.dims, next(arrays), fastpath=True)
            for name, old in template.variables.items()
        }
        return template._replace(variables, attrs=template.attrs | {"seed": self._seed})
