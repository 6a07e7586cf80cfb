"""Forecasts in the one form that is scored and written: a row of labels and numbers for each."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from motes._labels import cell_label
from motes.errors import ParameterError
from motes.protocols import Floats

_DRAW_AXES = ("chain", "draw", "particle", "trajectory")
_SHARED_AXES = ("scenario", "group", "time")


@dataclass(frozen=True)
class Forecasts:
    """`values` is by (forecast, draw), or by (forecast, quantile) with `levels` to match."""

    labels: pd.DataFrame
    values: Floats
    levels: Floats | None = None


def as_dataset(forecast: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(forecast, xr.DataArray):
        name = "value" if forecast.name is None else forecast.name
        forecast = forecast.to_dataset(name=name).assign_attrs(forecast.attrs)
    # `.sel(group=...)` leaves a label with no axis.
    picked = [axis for axis in _SHARED_AXES if axis in forecast.coords and not forecast[axis].ndim]
    forecast = forecast.expand_dims(picked)
    if "time" not in forecast.coords or set(_DRAW_AXES).isdisjoint(forecast.dims):
        raise ParameterError(
            "A forecast has a labelled axis called time, and one called draw or particle.",
            hint="Pass what fit.forecast returned, or a table in the hubverse's columns.",
        )
    return forecast


def own_axes(array: xr.DataArray) -> list[str]:
    return [str(axis) for axis in array.dims if axis not in (*_DRAW_AXES, *_SHARED_AXES)]


def from_dataset(forecast: xr.Dataset, names: Iterable[str]) -> Iterator[Forecasts]:
    """A labelled axis becomes a column. Cells with no labels are numbered in the target."""
    for name in names:
        array = forecast[name]
        shared, own = [axis for axis in _SHARED_AXES if axis in array.dims], own_axes(array)
        array = array.transpose(*shared, *own, ...)
        labels = {axis: array[axis].values for axis in shared}
        if all(axis in array.coords for axis in own):
            labels |= {"target": np.array([name])} | {axis: array[axis].values for axis in own}
        else:
            cells = np.ndindex(*(array.sizes[axis] for axis in own))
            labels["target"] = np.array([cell_label(name, cell) for cell in cells])
        table = product(labels)
        yield Forecasts(table, array.values.astype(float).reshape(len(table), -1))


def product(labels: dict[str, Sequence[object]] | dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each combination of labels, with the last column changing fastest."""
    return pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(
        index=False
    )
