"""Tables from xarray datasets."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._data.coords import axes_of
from motes._data.data import ABSENT_FROM, HAS_ROW
from motes._data.names import alike, listing, quoted
from motes._data.options import Options
from motes._data.table import TIME_NAMES, Table, from_columns
from motes.errors import DataError

if TYPE_CHECKING:
    import xarray as xr


def _axis(dataset: xr.Dataset, names: Any) -> str | None:
    known = [str(name) for name in dataset.variables] + [str(dim) for dim in dataset.dims]
    return next((found[0] for name in names if (found := alike(name, known))), None)


def _one_particle(dataset: xr.Dataset, source: str) -> xr.Dataset:
    if (count := dataset.sizes.get("particle", 1)) != 1:
        raise DataError(
            f"There are {count} particles in {source}.",
            hint="Choose one, as with .isel(particle=0).",
        )
    return dataset.isel(particle=0, missing_dims="ignore")


def _table(dataset: xr.Dataset, time: str, source: str) -> Table:
    (axis,) = dataset[time].dims
    timed = {name: v for name, v in dataset.data_vars.items() if axis in v.dims and name != time}
    pairs = [(name, variable.transpose(axis, ...).values) for name, variable in timed.items()]
    table = from_columns([(time, dataset[time].values), *pairs], source)
    columns = [table.columns[0]]
    for column, variable in zip(table.columns[1:], timed.values(), strict=True):
        own = [found for found in axes_of(variable) if found[0] != axis]
        columns.append(dataclasses.replace(column, axes=own))
    constants = [str(name) for name in dataset.data_vars if name not in timed and name != time]
    return dataclasses.replace(table, columns=columns, constants=constants)


def tables_of(dataset: Any, source: str, options: Options) -> Table | dict[str, Table]:
    """A dataset as one table, or as a table for each group."""
    if not hasattr(dataset, "data_vars"):
        if dataset.name is None:
            raise DataError("The array has no name.", hint="Name its stream: .rename('cases').")
        dataset = dataset.to_dataset()
    dataset = _one_particle(dataset, source)
    time = _axis(dataset, options.time or TIME_NAMES)
    if time is None or time not in dataset.variables or dataset[time].ndim != 1:
        raise DataError(
            f"No coordinate of {source} gives the times. Its axes are: "
            f"{listing(map(str, dataset.dims))}.",
            hint="Add a coordinate 'time', or name another with time=.",
        )
    group = _axis(dataset, options.group or ["group"])
    if group not in dataset.dims:
        if options.group:
            raise DataError(f"group= names {listing(options.group)}, not an axis of {source}.")
        return _table(dataset, time, source)
    labels = dataset[group].values if group in dataset.coords else dataset[group].values + 1
    tables = {}
    for at, label in enumerate(map(str, labels)):
        part = dataset.isel({group: at})
        if HAS_ROW in part.coords:
            part = part.isel({time: part[HAS_ROW].values != 0})
        absent = [n for n, v in part.items() if at in np.atleast_1d(v.attrs.get(ABSENT_FROM, []))]
        if label in tables:
            raise DataError(f"The group {quoted(label)} comes twice in {source}.")
        tables[label] = _table(part.drop_vars(absent), time, f"group {quoted(label)} of {source}")
    return tables
