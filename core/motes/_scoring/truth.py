"""What was observed, matched to each forecast by its time and labels."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from motes._data.calendar import dates_from_days
from motes._data.data import Data, Series
from motes._data.names import alike, listing, quoted
from motes._data.read import read_for_model
from motes._scoring.forecasts import from_dataset, own_axes
from motes._scoring.hub import described
from motes._scoring.tables import LongTable, long_table
from motes.errors import DataError
from motes.protocols import Floats

# The names that a column may have, in order of preference.
_ALIASES = {
    "time": ("target_end_date", "target_date", "date", "time"),
    "location": ("location", "group"),
}
_VALUES = ("value", "observation")


def read_truth(truth: Any, forecast: xr.Dataset | pd.DataFrame) -> LongTable:
    """A table with the columns `time` and `value`, and any that label them."""
    table = None
    if not isinstance(truth, Data | xr.Dataset):
        # What is no long table may still be data with a column for each stream.
        with contextlib.suppress(DataError):
            table = long_table(truth, "the truth")
    streams = forecast.data_vars if isinstance(forecast, xr.Dataset) else ()
    column = next((v for v in _VALUES if table and v in table.frame and v not in streams), None)
    if table is None or column is None:
        return _from_data(read_for_model(truth), forecast)
    table = LongTable(standard_names(table.frame), table.source)
    if "time" not in table.frame:
        table.require("date", column)
    frame = table.frame.assign(time=table.times("time"), value=table.numbers(column))
    if "as_of" in frame:
        frame = frame.assign(as_of=table.times("as_of"))
    return LongTable(frame, table.source)


def standard_names(frame: pd.DataFrame) -> pd.DataFrame:
    for standard, names in _ALIASES.items():
        if (found := next((name for name in names if name in frame), standard)) != standard:
            frame = frame.drop(columns=standard, errors="ignore").rename(columns={found: standard})
    return frame


def _from_data(data: Data, forecast: xr.Dataset | pd.DataFrame) -> LongTable:
    """The streams, under the names and labels that the forecast gives them."""
    frames = []
    for group, series in zip(data.groups or [None], data.series, strict=True):
        place = {} if group is None else {"location": group}
        times = dates_from_days(series.times) if data.dated else series.times
        for name, values, axes in _streams(series, forecast):
            dims = [*axes, *(f"_{axis}" for axis in range(len(axes), values.ndim - 1))]
            array = xr.DataArray(values, {"time": times, **axes}, ["time", *dims], name)
            (block,) = from_dataset(array.to_dataset(), [name])
            frames.append(block.labels.assign(value=block.values[:, 0], **place))
    if not frames:
        raise DataError(
            f"The truth has none of the forecast's variables. It has "
            f"{listing(data.series[0].values) or 'no columns of numbers'}.",
            hint="Give a column for each variable, or a table of date, location and value.",
        )
    frame = pd.concat(frames, ignore_index=True)
    # A hub has a name of its own for the one stream.
    names = set(frame["target"])
    if (
        isinstance(forecast, pd.DataFrame)
        and len(names) == 1
        and names.isdisjoint(forecast.get("target", ()))
    ):
        frame = frame.drop(columns="target")
    return LongTable(frame, "the truth")


def _streams(
    series: Series, forecast: xr.Dataset | pd.DataFrame
) -> Iterator[tuple[str, Floats, Mapping[str, Any]]]:
    labels = {axis: list(own) for axis, own in series.axes.items()}
    if isinstance(forecast, pd.DataFrame):
        targets = {str(target).partition("[")[0] for target in forecast.get("target", ())}
        for column, values in series.values.items():
            name = next(iter(alike(column, targets)), column)
            yield name, values, labels if labels.keys() <= set(forecast) else {}
        return
    for column, values in series.values.items():
        for name in alike(column, map(str, forecast.data_vars))[:1]:
            array, axes = forecast[name], own_axes(forecast[name])
            shape = tuple(array.sizes[axis] for axis in axes)
            if {shape, values.shape[1:]} == {(), (1,)}:
                values = values.reshape(len(values), *shape)
            if not all(axis in array.coords for axis in axes):
                yield name, values, {}
            elif len(labels) == len(axes) == values.ndim - 1:
                yield name, values, dict(zip(axes, labels.values(), strict=True))
            elif shape == values.shape[1:]:
                yield name, values, {axis: array[axis].values for axis in axes}


def observed(labels: pd.DataFrame, truth: LongTable) -> Floats:
    """For each row of `labels`, the latest version of what was observed, or NaN."""
    labels, frame = standard_names(labels), truth.frame
    if "time" not in labels:
        raise DataError("The forecast has no column target_end_date.")
    keys = [
        column for column in labels.columns if column in frame and column not in ("value", "as_of")
    ]
    _require_alike(labels, frame)
    wanted, known = (comparable(table[keys]) for table in (labels, frame))
    versions = known.assign(as_of=frame.get("as_of", 0)).sort_values("as_of", kind="stable")
    if (repeated := versions.duplicated()).any():
        row = repeated.idxmax()
        raise truth.fault(
            row,
            f"there is more than one value for {described(frame.loc[[row], keys].iloc[0])}.",
            "Keep one row for each forecast, or say in a column as_of when each was reported.",
        )
    latest = versions.drop_duplicates(keys, keep="last").assign(value=frame["value"])
    return wanted.merge(latest, how="left", on=keys)["value"].to_numpy(dtype=float)


def _require_alike(labels: pd.DataFrame, truth: pd.DataFrame) -> None:
    if len(truth) and (labels["time"].dtype.kind == "M") != (truth["time"].dtype.kind == "M"):
        raise DataError("Only one of the forecast and the truth has dates: the other has numbers.")
    timed = labels[labels["time"].notna()]
    for column in ("location", "target"):
        if column in timed and column not in truth and timed[column].nunique() > 1:
            raise DataError(
                f"The forecast has more than one {column} ({listing(timed[column].unique(), 4)}), "
                "and the truth does not say which it is of.",
                hint=f"Give the truth a column '{column}', or keep one {column} of the forecast.",
            )
    if "location" in labels and "location" in truth:
        ours, theirs = (set(map(str, table["location"].unique())) for table in (labels, truth))
        unpadded = {name.lstrip("0"): name for name in theirs - ours}
        for name in sorted(ours - theirs):
            if other := unpadded.get(name.lstrip("0")):
                raise DataError(
                    f"A location is {quoted(name)} in the forecast "
                    f"but {quoted(other)} in the truth.",
                    hint="Pass the files' paths, or read them with dtype={'location': str}.",
                )


def comparable(table: pd.DataFrame) -> pd.DataFrame:
    """Labels as text, and times rounded, so that a sum of steps equals the time in a file."""
    times = table["time"]
    if times.dtype.kind == "M":
        times = (times - pd.Timestamp(0)) / pd.Timedelta(days=1)
    labels = table.astype(object).astype(str).where(table.notna(), "")
    return labels.assign(time=np.round(times.astype(float), 8))
