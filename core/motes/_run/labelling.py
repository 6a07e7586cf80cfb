"""Arrays as labelled results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from motes._labels import free_names
from motes._run.options import Options
from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr


def as_dataset(
    values: Mapping[str, Floats], axes: Mapping[str, Any], times: Floats, options: Options
) -> xr.Dataset:
    """`axes` lead each array, with their labels or None; time follows, and then its own axes."""
    import xarray as xr

    leading, calendar = (*axes, "time"), options.calendar
    variables = {}
    for name, shown in free_names(values, (*leading, "group", "particle")).items():
        own = [f"{shown}_dim_{axis}" for axis in range(values[name].ndim - len(leading))]
        variables[shown] = xr.Variable((*leading, *own), values[name], fastpath=True)
    labels = {axis: list(names) for axis, names in axes.items() if names is not None}
    labels["time"] = calendar.to_dates(times) if calendar else times  # type: ignore[assignment]
    about = {"seed": options.seed, "backend": options.backend}
    return options.coords.label(xr.Dataset(variables, labels, about))
