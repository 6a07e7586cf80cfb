"""Giving a model the streams that it asks for."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping

import numpy as np

from motes._data.data import Floats, Series, cell_name
from motes._data.names import alike, listing
from motes.errors import DataError, suggest


def match_streams(
    series: Series, shapes: Mapping[str, tuple[int, ...]], counts: Collection[str] = ()
) -> dict[str, Floats]:
    """The values of each stream of a model, by (time, *shape). `counts` must be whole numbers."""
    for fault in series.unordered.values():
        raise copy.copy(fault)
    matched = {}
    for stream, shape in shapes.items():
        if not len(series.times):
            matched[stream] = np.empty((0, *shape))
            continue
        column = find_column(series, stream, shapes)
        values = series.values[column]
        _check_shape(series, stream, values.shape[1:], tuple(shape))
        if stream in counts:
            values = _as_counts(series, column)
        matched[stream] = values.reshape(len(values), *shape)
    return matched


def find_column(series: Series, stream: str, streams: Collection[str]) -> str:
    """The column for one of a model's `streams`. None is given another stream's own column."""
    free = [c for c in (*series.values, *series.unread) if c == stream or c not in streams]
    found = alike(stream, free)
    if not found and alike(stream, series.axes):
        raise DataError(
            f"{_repeat(series)}The column '{stream}' was taken as labels, but the model reads it.",
            hint="Give each time one row, or name the column of labels with axes= or group=.",
        )
    if not found:
        others = f"The columns are: {listing([*series.values, *series.unread]) or 'only the time'}."
        spare = [column for column in series.values if not alike(column, streams)]
        header = spare[0] if len(spare) == 1 else "its header"
        counting = f" If each row is one case, pass count='{stream}'." * bool(series.unread)
        raise DataError(
            f"The model reads '{stream}', but there is no such column in {series.source}.",
            hint=f"{suggest(stream, free, others)} Rename a column, or pass "
            f"columns={{'{stream}': '{header}'}} to read_data.{counting}",
        )
    if len(found) > 1:
        raise DataError(
            f"The model reads '{stream}', which could be any of the columns {listing(found)} "
            f"of {series.source}.",
            hint=f"Pass columns={{'{stream}': '{found[0]}'}} to read_data to choose.",
        )
    rivals = alike(found[0], streams)
    if len(rivals) > 1:
        raise DataError(
            f"The column '{found[0]}' of {series.source} could be any of {listing(rivals)}.",
            hint="Spell each column as the model does.",
        )
    if found[0] in series.unread:
        raise copy.copy(series.unread[found[0]])
    return found[0]


def _check_shape(
    series: Series, stream: str, given: tuple[int, ...], wanted: tuple[int, ...]
) -> None:
    if given == wanted or {given, wanted} == {(), (1,)}:
        return
    if series.axes:
        sizes = " and ".join(f"'{k}' has {listing(labels)}" for k, labels in series.axes.items())
        first, labels = next(iter(series.axes.items()))
        advice = (
            f"To set the axes and their labels, pass axes={{'{first}': [...]}}"
            if wanted
            else f"To take one, pass keep={{{first!r}: {str(labels[0])!r}}}"
        )
        hint = (
            f"{_repeat(series)}In this long table, {sizes}. {advice} to read_data; "
            f"for separate series, group='{first}'."
        )
    elif wanted:
        corners = cell_name(stream, [0] * len(wanted)), cell_name(stream, [n - 1 for n in wanted])
        hint = f"Give the columns {corners[0]} to {corners[1]}, or a long table with axes=."
    else:
        hint = f"Give one column, named '{stream}'."
    raise DataError(
        f"The model's '{stream}' has {_size(wanted)} at each time, "
        f"but in {series.source} it has {_size(given)}.",
        hint=hint,
    )


def _repeat(series: Series) -> str:
    """A sentence on the first rows that share a time, in case a long table was not meant."""
    for numbers in () if series.rows is None else series.rows:
        if len(rows := np.sort(numbers[numbers > 0])) > 1:
            return f"{series.source}, row {rows[1]}: the time is repeated from row {rows[0]}. "
    return ""


def _size(shape: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, shape))} values" if shape else "one value"


def _as_counts(series: Series, column: str) -> Floats:
    values = series.values[column]
    whole = np.round(values)
    with np.errstate(invalid="ignore"):
        # A spreadsheet's formula may leave a count a few bits from whole.
        good = np.isnan(values) | ((whole >= 0) & (np.abs(values - whole) <= 1e-9))
    if good.all():
        return whole
    row, *cell = (int(index) for index in np.argwhere(~good)[0])
    value = values[(row, *cell)]
    more = int((~good).sum()) - 1
    if value < 0:
        alone = sum(bool((other < 0).any()) for other in series.values.values()) == 1
        remedy = "missing" if alone else {column: "missing"}
        fault = "negative"
        hint = (
            f"To leave out every such correction, pass negative={remedy!r} to read_data; 'zero' "
            f"counts them as 0. If this value marks a gap, pass missing=[{value:.15g}]."
        )
    else:
        fault, hint = "not a whole number", "Round it, or use a continuous distribution."
    raise DataError(
        f"{series.where(row, column, cell)}: {value:.15g} is {fault}, but the model treats it as "
        "a count." + (f" The column has {more} more that cannot be counts." if more else ""),
        hint=hint,
    )
