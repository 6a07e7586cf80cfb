"""To and from xarray."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._data.calendar import dates_from_days
from motes._data.data import Data
from motes._data.names import alike, listing, quoted
from motes._data.options import Options
from motes._data.table import TIME_NAMES, Table, from_columns
from motes.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

# Groups share one time axis and one set of variables, so these say what each group really has.
_HAS_ROW = "has_row_"
_ABSENT_FROM = "absent_from_groups"


def to_dataset(data: Data) -> xr.Dataset:
    import xarray as xr

    times = np.unique(np.concatenate([series.times for series in data.series]))
    has_row = np.array([np.isin(times, series.times) for series in data.series])
    dataset = xr.Dataset(coords={"time": dates_from_days(times) if data.dated else times})
    shapes = {name: v.shape[1:] for series in data.series for name, v in series.values.items()}
    for name, shape in shapes.items():
        values = np.full((*has_row.shape, *shape), np.nan)
        absent = []
        for at, series in enumerate(data.series):
            if name in series.values:
                values[at, has_row[at]] = series.values[name]
            else:
                absent.append(at)
        dims = ("group", "time", *(f"{name}_dim_{axis}" for axis in range(len(shape))))
        if data.groups is None:
            dataset[name] = (dims[1:], values[0])
        else:
            dataset[name] = (dims, values, {_ABSENT_FROM: absent} if absent else {})
    if data.groups is not None:
        dataset = dataset.assign_coords(group=list(data.groups))
    if not has_row.all():
        dataset = dataset.assign_coords({_HAS_ROW: (("group", "time"), has_row.astype(np.int8))})
    return dataset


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
    constants = [str(name) for name in dataset.data_vars if name not in timed and name != time]
    return dataclasses.replace(table, constants=constants)


def tables_of(dataset: Any, source: str, options: Options) -> Table | dict[str, Table]:
    """A dataset as one table, or as a table for each group."""
    if not hasattr(dataset, "data_vars"):
        if dataset.name is None:
            raise DataError("The array has no name.", hint="Name its stream: .rename('cases').")
        dataset = dataset.to_dataset()
    dataset = _one_particle(dataset, source)
    time = _axis(dataset, TIME_NAMES if options.time is None else [options.time])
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
        if _HAS_ROW in part.coords:
            part = part.isel({time: part[_HAS_ROW].values != 0})
        absent = [n for n, v in part.items() if at in np.atleast_1d(v.attrs.get(_ABSENT_FROM, []))]
        if label in tables:
            raise DataError(f"The group {quoted(label)} comes twice in {source}.")
        tables[label] = _table(part.drop_vars(absent), time, f"group {quoted(label)} of {source}")
    return tables
