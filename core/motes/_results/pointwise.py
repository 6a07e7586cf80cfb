"""The log-likelihood of each time's data at each draw, for leave-one-out cross-validation.

Leaving a time out is valid only where the times are independent given the parameters, which they
are when nothing in the run is random. A filter's terms are each conditional on the data before.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._likelihood.batched import stacked
from motes._likelihood.likelihood import Likelihood
from motes._model import Model
from motes._problem.space import Space
from motes.errors import MotesError
from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr

_MOST_NUMBERS = 20_000_000
_DRAWS_AT_ONCE = 500


def pointwise(likelihood: Likelihood, space: Space, draws: Mapping[str, Floats]) -> xr.Dataset:
    """By (chain, draw, observation). It is empty where it would not be valid, or be too large."""
    import xarray as xr

    shape = next(iter(draws.values())).shape[:2]
    size = np.prod(shape) * sum(len(series.times) for series in likelihood.data.series)
    lost = space.request.transformed and space.request.transform is None  # in saving and loading
    if lost or not likelihood._deterministic or not 0 < size <= _MOST_NUMBERS:
        return xr.Dataset()
    each = [space.pars({n: value[at] for n, value in draws.items()}) for at in np.ndindex(shape)]
    parts, groups, columns = likelihood.split(), likelihood.groups or (None,), []
    for group, part in zip(groups, parts, strict=True):
        own = [pars[str(group)] for pars in each] if space.by_group else each
        pieces = (own[k : k + _DRAWS_AT_ONCE] for k in range(0, len(own), _DRAWS_AT_ONCE))
        columns.append(np.vstack([_terms(part, piece) for piece in pieces]))
    terms, times = np.hstack(columns), np.concatenate([part.times for part in parts])
    labels: dict[str, Any] = {"time": times}
    if likelihood._calendar:
        labels["time"] = likelihood._calendar.to_dates(times)
    if likelihood.groups:
        labels["group"] = np.repeat(likelihood.groups, [len(part.times) for part in parts])
    observed = terms.any(axis=0)  # a time with no data adds exactly 0
    return xr.Dataset(
        {"data": (("chain", "draw", "observation"), terms[:, observed].reshape(*shape, -1))},
        {name: ("observation", values[observed]) for name, values in labels.items()},
    ).assign_coords(chain=range(shape[0]), draw=range(shape[1]))


def _terms(likelihood: Likelihood, draws: Sequence[Mapping[str, Any]]) -> Floats:
    if isinstance(likelihood.model, Model) and likelihood.compare is None and len(likelihood.times):
        with contextlib.suppress(MotesError):  # a few parameters cannot differ between particles
            system, terms = likelihood.system(stacked(draws), n_particles=len(draws)), []
            for time, observation in zip(likelihood.times, likelihood.observations(), strict=True):
                system.run_to(time)
                terms.append(np.array(system.log_density(observation)))
            return np.column_stack(terms)
    return np.array([likelihood._run(pars).terms for pars in draws])
