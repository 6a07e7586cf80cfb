"""From a table to series: which column plays which part, and where each row belongs."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import show_time
from motes._data.data import Data, Floats, Series, cell_name
from motes._data.dates import looks_like_dates, read_times
from motes._data.labels import Key, infer_axes, read_key
from motes._data.names import alike, listing, loosely, quoted, split_index, stream_name, tidy
from motes._data.numerals import NumberReader, is_number
from motes._data.options import Options
from motes._data.table import TIME_NAMES, Column, Table, is_missing
from motes._limits import MAX_CELLS
from motes.errors import DataError, MotesWarning

Streams = dict[str, dict[tuple[int, ...], Column]]  # by name, the column for each index
_LETTERS = re.compile(r"[^\W\d]")


def assemble(table: Table, options: Options) -> Data:
    if not table.columns:
        return Data((Series(np.empty(0), {}, table.source),))
    table = _rows_in_use(table, options)
    time = _time_column(table, options)
    group = _group_key(table, options)
    axes = [
        read_key(table, table.require(name, "axes"), order, option="axes")
        for name, order in options.axes.items()
    ]
    assigned = [time, *(key.column for key in (group, *axes) if key)]
    if len(set(assigned)) < len(assigned):
        raise DataError("time=, group= and axes= must name different columns.")
    rest = [column for column in table.columns if column not in assigned]
    numbers = NumberReader(table, [time, *(c for c in rest if not _is_words(c))], options)
    times, dated = read_times(table, time, numbers, options)
    codes = group.codes if group else np.zeros(len(times), dtype=np.intp)
    if not axes:
        found = infer_axes(rest, times, codes)
        axes = [read_key(table, column, None, option="axes") for column in found]
        rest = [column for column in rest if column not in found]
    _refuse_repeats(table, time, times, dated, [key for key in (group, *axes) if key])
    values, unread = _read_streams(table, _streams(table, rest, options), numbers, options)
    names = group.labels if group else None
    if table.guessed_encoding:
        _warn_of_encoding(table, [*values, *(names or ())])
    series = tuple(
        _series(table, np.flatnonzero(codes == at), times, values, axes, unread)
        for at in range(len(names) if names else 1)
    )
    return Data(series, names or None, dated)


def _rows_in_use(table: Table, options: Options) -> Table:
    filled = np.zeros(len(table.rows), dtype=bool)
    for column in table.columns:
        cells = column.cells
        gaps = np.vectorize(is_missing, [bool])(cells) if cells.dtype == object else cells != cells
        filled |= ~gaps.all(axis=tuple(range(1, cells.ndim)))
    filled &= ~np.isin(table.rows, list(options.skip))
    return table if filled.all() else table.keep_rows(filled)


def _time_column(table: Table, options: Options) -> Column:
    if options.time is not None:
        found = [table.require(options.time, "time")]
    else:
        named = (
            column
            for name in TIME_NAMES
            # A T further along is more likely to be a temperature.
            if (column := table.find(name)) and (column.name != "T" or column is table.columns[0])
        )
        found = list(itertools.islice(named, 1)) or list(filter(looks_like_dates, table.columns))
    if len(found) != 1:
        names = [column.name for column in found or table.columns]
        raise DataError(
            f"It is not clear which column of {table.source} holds the time: {listing(names)}.",
            hint=f"Name it 'time' or 'date', or choose it, as with time={quoted(names[0])}.",
        )
    if found[0].cells.ndim > 1:
        raise table.fault(0, found[0], "a time cannot be an array.", None)
    return found[0]


def _group_key(table: Table, options: Options) -> Key | None:
    for name, order in options.group.items():
        return read_key(table, table.require(name, "group"), order, option="group")
    if alike("group", options.axes) or not (column := table.find("group")):
        return None
    return read_key(table, column, None, option="group")


def _is_words(column: Column) -> bool:
    """Notes, names or dates, as opposed to numbers with a few faults among them."""
    if column.cells.dtype != object:
        return False
    cells = [cell for cell in column.cells.flat[:1000] if not is_missing(cell)]
    words = sum(1 for cell in cells if _LETTERS.search(str(cell)) and not is_number(cell))
    return 2 * words > len(cells) or looks_like_dates(column)


def _refuse_repeats(
    table: Table, time: Column, times: Floats, dated: bool, keys: Sequence[Key]
) -> None:
    seen: dict[tuple[Any, ...], int] = {}
    for row, place in enumerate(
        zip(times.tolist(), *(k.codes.tolist() for k in keys), strict=True)
    ):
        if (first := seen.setdefault(place, row)) != row:
            labels = "".join(f", {k.column.name} {quoted(k.labels[k.codes[row]])}" for k in keys)
            raise table.fault(
                row, time,
                f"the time {show_time(times[row], dated)}{labels} is repeated from row "
                f"{table.rows[first]}.",
                f"Remove one, or pass skip=[{table.rows[row]}]. If a column tells such rows apart, "
                "name it with group= for separate series, or axes= for the cells of an array.",
            )  # fmt: skip


def _streams(table: Table, columns: Sequence[Column], options: Options) -> Streams:
    """Gathers `cases[1]` and `Cases[2]` under one name, and applies `columns=`."""
    streams: Streams = {}
    arrays: dict[str, list[str]] = {}
    repeated = []
    for column in columns:
        header, index = split_index(column.name)
        name = stream_name(header)
        if index:
            spellings = arrays.setdefault(loosely(name), [])
            if name not in spellings:
                free = [known for known in spellings if index not in streams[known]]
                name = free[0] if free else name
                spellings += [name] * (not free)
        if streams.setdefault(name, {}).setdefault(index, column) is not column:
            repeated.append(name)
    chosen = {name: name for name in streams}
    if options.columns is not None:
        chosen = {}
        for name, header in options.columns.items():
            found = alike(stream_name(tidy(header)), streams)
            if len(found) != 1:
                table.require(header, "columns")
                raise DataError(f"columns= names {quoted(header)}, which is not a whole stream.")
            chosen[stream_name(name)] = found[0]
    for name in set(repeated).intersection(chosen.values()):
        raise DataError(
            f"{table.source} has more than one column for {quoted(name)}.",
            hint="Rename or remove all but one.",
        )
    return {name: streams[found] for name, found in chosen.items()}


def _read_streams(
    table: Table, streams: Streams, numbers: NumberReader, options: Options
) -> tuple[dict[str, Floats], dict[str, DataError]]:
    values, unread = {}, {}
    for name, columns in streams.items():
        try:
            if name in ("time", "group"):
                raise DataError(f"A stream cannot be named '{name}'.", hint="Rename the column.")
            values[name] = _read_stream(table, name, columns, numbers)
        except DataError as fault:
            optional = name in ("time", "group") or all(map(_is_words, columns.values()))
            if options.columns is not None or not (optional or options.defer_errors):
                raise
            unread[name] = fault.with_traceback(None)
    for name in table.constants:
        unread[name] = DataError(f"{quoted(name)} in {table.source} has no time axis.")
    return values, unread


def _read_stream(
    table: Table, name: str, columns: dict[tuple[int, ...], Column], numbers: NumberReader
) -> Floats:
    if list(columns) == [()]:
        return numbers.read(columns[()])
    headers = listing(column.name for column in columns.values())
    if len(set(map(len, columns))) > 1 or any(c.cells.ndim > 1 for c in columns.values()):
        raise DataError(f"In {table.source}, the columns {headers} do not make one array.")
    if any(0 in index for index in columns):
        raise DataError(f"In {table.source}, the columns {headers} must count from 1.")
    shape = tuple(max(sizes) for sizes in zip(*columns, strict=True))
    # Only as many cells as there are columns need be tried before one is found wanting.
    ranges = (range(1, min(size, len(columns) + 1) + 1) for size in shape)
    for index in itertools.product(*ranges):
        if index not in columns:
            absent = cell_name(name, [at - 1 for at in index])
            raise DataError(
                f"{table.source} has {headers}, but no column {quoted(absent)}.",
                hint="Add it. It may be empty.",
            )
    cells = [numbers.read(columns[index]) for index in sorted(columns)]
    return np.stack(cells, axis=1).reshape(len(table.rows), *shape)


def _series(
    table: Table,
    rows: NDArray[np.intp],
    times: Floats,
    values: dict[str, Floats],
    axes: Sequence[Key],
    unread: dict[str, DataError],
) -> Series:
    distinct, at = np.unique(times[rows], return_inverse=True)
    shape = (len(distinct), *(len(key.labels) for key in axes))
    if axes and math.prod(shape) * max(1, len(values)) > MAX_CELLS:
        raise DataError(
            f"{table.source} would fill arrays of {' x '.join(map(str, shape))} cells, and the "
            f"limit is {MAX_CELLS:,} in all.",
            hint="Check that axes= names columns of labels, not of values.",
        )
    place = (at, *(key.codes[rows] for key in axes))
    numbers = np.zeros(shape, dtype=np.int64)
    numbers[place] = table.rows[rows]
    arrays = {name: np.full(shape + v.shape[1:], np.nan) for name, v in values.items()}
    for name, array in arrays.items():
        array[place] = values[name][rows]
    labels = {stream_name(key.column.name): key.labels for key in axes}
    return Series(distinct, arrays, table.source, numbers, labels, unread)


def _warn_of_encoding(table: Table, names: Sequence[str]) -> None:
    if doubtful := [name for name in names if not name.isascii()]:
        warnings.warn(
            f"{table.source} is not UTF-8, and was read as Western European text, giving "
            f"{listing(doubtful, 3)}. If that is wrong, name the encoding, as with "
            "encoding='cp1250'.",
            MotesWarning,
            stacklevel=5,
        )
