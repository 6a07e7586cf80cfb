"""Putting labelled data in the order of a model's `coords`."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from motes._data.coords import Axis, Coords, axis_order, in_model_order, same_labels
from motes._data.data import Data, Floats, Series
from motes._data.names import alike, listing, quoted
from motes.errors import DataError


def aligned(data: Data, coords: Coords, streams: Collection[str]) -> Data:
    """The data, with each of the model's labelled `streams` in the model's order."""
    if not coords:
        return data
    wanted = {name: coords.axes[name] for name in streams if name in coords.axes}
    series = tuple(_aligned(one, coords, wanted) for one in data.series)
    columns = {
        c: wanted[name] for one in series for name in wanted for c in alike(name, one.values)
    }
    return replace(data, series=series, coords=coords.with_axes(columns))


def _aligned(series: Series, coords: Coords, wanted: dict[str, tuple[Axis | None, ...]]) -> Series:
    if series.axes:
        series = _long_table(series, coords, wanted)
    values, labels = dict(series.values), dict(series.labels)
    for stream, axes in wanted.items():
        if not (columns := alike(stream, values)) and not alike(stream, series.unread):
            values |= _gathered(series, stream, axes)
        for column in columns:
            if len(given := labels.pop(column, ())) == len(axes):
                what = f"{quoted(column)} in {series.source}"
                values[column] = in_model_order(values[column], given, axes, what, DataError, 1)
    return replace(series, values=values, labels=labels)


def _long_table(
    series: Series, coords: Coords, wanted: dict[str, tuple[Axis | None, ...]]
) -> Series:
    """All of its streams share its axes. A `compare` function has those that match any labels."""
    given = list(series.axes.items())
    matching = [
        next((axis for axis in coords.items() if same_labels(own, axis[1])), None)
        for _, own in given
    ]
    axes = next((own for own in wanted.values() if len(own) == len(given)), matching)
    what = f"The column {listing(series.axes)} of {series.source}"

    def moved(array: Any) -> Any:
        return in_model_order(array, given, axes, what, DataError, 1)

    ordered = list(zip((given[at] for at in axis_order(given, axes)), axes, strict=True))
    settled = [name for (name, _), axis in ordered if axis]
    return replace(
        series,
        values={name: moved(values) for name, values in series.values.items()},
        rows=None if series.rows is None else moved(series.rows),
        axes={name: tuple(map(str, axis[1])) if axis else own for (name, own), axis in ordered},
        unordered={n: fault for n, fault in series.unordered.items() if n not in settled},
    )


def _gathered(series: Series, stream: str, axes: Sequence[Axis | None]) -> dict[str, Floats]:
    """An array from a column for each cell, such as `cases[0-4]` or `cases_0_4`."""
    labels = [axis[1] for axis in axes if axis]
    if len(labels) < len(axes):
        return {}
    cells = itertools.product(*labels)
    headers = [f"{stream}[{', '.join(map(str, cell))}]" for cell in cells]
    found = [alike(header, series.values) for header in headers]
    if not any(found):
        return {}
    for header, columns in zip(headers, found, strict=True):
        if len(columns) != 1 or found.count(columns) > 1:
            raise DataError(
                f"{series.source} has columns for cells of '{stream}', but not just one for "
                f"{quoted(header)}.",
                hint="Give each label a column, which may be empty, or use a long table.",
            )
    stacked = np.stack([series.values[column] for (column,) in found], axis=1)
    return {stream: stacked.reshape(len(series.times), *map(len, labels))}
