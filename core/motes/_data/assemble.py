"""From a table to series: which column plays which part, and where each row belongs."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from motes._data.corrections import (
    by_stream,
    differenced,
    warn_of_running_totals,
    without_negatives,
)
from motes._data.data import Data, Floats, Rows, Series, cell_name
from motes._data.dates import looks_like_dates, read_dates, refuse_gaps
from motes._data.labels import Key, infer_axes, read_key
from motes._data.names import alike, listing, loosely, quoted, split_index, stream_name, tidy
from motes._data.numerals import NumberReader, is_number
from motes._data.options import Options
from motes._data.repeats import (
    advice_on_repeats,
    find_repeat,
    in_part_periods,
    summed,
    warn_of_totals,
    with_zeros,
)
from motes._data.reshaping import dates_to_rows, gaps, has_dates_as_columns, rows_in_use
from motes._data.table import Column, Table, is_missing
from motes._data.times import (
    AS_OF,
    calendar_advice,
    looks_like_periods,
    named_time,
    read_times,
    time_columns,
)
from motes._warning import warn_user
from motes.errors import DataError

Streams = dict[str, dict[tuple[int, ...], Column]]  # by name, the column for each index
_LETTERS = re.compile(r"[^\W\d]")


def assemble(table: Table, options: Options) -> Data:
    if not table.columns:
        return Data((Series(np.empty(0), {}, table.source),))
    table = rows_in_use(table, options)
    if wide := not options.time and not named_time(table) and has_dates_as_columns(table):
        table, options = dates_to_rows(table, options)
        warn_of_totals(table, [column for column in table.columns if column.name == "group"])
    if options.count:
        table = _without_undated_cases(table, options)
    data = _Assembler(table, options).data()
    if wide and options.differences is None:
        warn_of_running_totals(data.series)
    return data


class _Assembler:
    """Gives each column its part. Those that are `left` at the end hold the observations."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        time = time_columns(table, options)
        self.time, self.group = time[-1], _group_key(table, options)
        self.axes = [
            read_key(table, table.require(name, "axes"), order, option="axes")
            for name, order in options.axes.items()
        ]
        assigned = [*time, *(key.column for key in self.keys)]
        if len(set(assigned)) < len(assigned):
            raise DataError("time=, group= and axes= must name different columns.")
        self.left = [column for column in table.columns if column not in assigned]
        numeric = [column for column in self.left if not _is_words(column)]
        self.numbers = NumberReader(table, [*time, *numeric], options)
        self.times = read_times(table, time, self.numbers, options)
        self.doubt = None
        if not self.times.dated:
            self.doubt = calendar_advice(table, self.time, self.times.values, assigned, options)
        self.unread: dict[str, DataError] = {}
        self.as_of = self._read_as_of()
        self.groups = self.group.codes if self.group else np.zeros(len(table.rows), dtype=np.intp)

    @property
    def keys(self) -> list[Key]:
        return [key for key in (self.group, *self.axes) if key]

    def _read_as_of(self) -> Floats | None:
        """When each row was published. A column that cannot say is an error only if it is used."""
        table, options = self.table, self.options
        if (column := table.find(AS_OF)) not in self.left or column is None:
            return None
        self.left.remove(column)
        try:
            refuse_gaps(table, column)
            form = None if looks_like_dates(column) and "%" in str(options.dates) else options.dates
            as_of, dated = read_dates(table, column, self.numbers, replace(options, dates=form))
            if dated != self.times.dated:
                message = "as_of and the times must both be dates, or both be numbers."
                raise table.fault(0, column, message, None)
        except DataError as fault:
            self.unread[AS_OF] = fault.with_traceback(None)
            return None
        if options.repeats or options.count or options.differences:
            raise DataError(
                f"{table.source} has versions of its rows, by as_of, so they cannot be added up, "
                "counted or differenced.",
                hint="Do that to each version first, or keep one version and remove the column.",
            )
        return as_of

    def _place_rows(self) -> None:
        """Find any axes that were not named, and see that no two rows have one place."""
        table, times = self.table, self.times
        versions = [] if self.as_of is None else [self.as_of]
        if not self.axes:
            found = infer_axes(self.left, [times.values, self.groups, *versions])
            self.axes = [read_key(table, column, None, option="axes") for column in found]
            self.left = [column for column in self.left if column not in found]
        if fault := find_repeat(table, self.time, times, self.keys, self.as_of):
            words = [key.column for key in self.axes if key.unordered]
            words += filter(_is_words, self.left)
            numeric = [column for column in self.left if column not in words]
            known = [times.values, self.groups, *versions]
            known += [key.codes for key in self.axes if not key.unordered]
            advice = advice_on_repeats(known, bool(self.group), times, words, numeric)
            fault.hint = self.doubt or f"{advice} {fault.hint}"
            raise self.unread.get(AS_OF, fault)

    def data(self) -> Data:
        table, options = self.table, self.options
        if not (options.repeats or options.count):
            self._place_rows()
        unordered = {stream_name(k.column.name): k.unordered for k in self.axes if k.unordered}
        for fault in () if options.defer_errors else unordered.values():
            raise fault
        if self.doubt:
            warn_user(f"In {table.source}, {self.doubt}")
        streams = {} if options.count else _streams(table, self.left, options)
        values, unread = _read_streams(table, streams, self.numbers, options)
        if options.count:
            values[stream_name(options.count)] = np.ones(len(table.rows))
        elif options.repeats:
            warn_of_totals(table, list(filter(_is_words, self.left)))
            partial = in_part_periods(self.times, self.groups)
            values = {name: np.where(partial, np.nan, v.T).T for name, v in values.items()}
        names = self.group.labels if self.group else None
        if table.guessed_encoding:
            _warn_of_encoding(table, [*values, *(names or ())])
        blank = Series(
            np.empty(0),
            {},
            table.source,
            axes={stream_name(key.column.name): key.labels for key in self.axes},
            unread=self.unread | unread,
            labels={n: own[()].axes for n, own in streams.items() if () in own and own[()].axes},
            unordered=unordered,
        )
        codes = [key.codes for key in self.axes]
        rows = Rows(blank, self.times.values, table.rows, codes, values, self.as_of)
        each = (rows.take(self.groups == at) for at in range(len(names) if names else 1))
        return Data(tuple(map(self._series, each)), names or None, self.times.dated)

    def _series(self, rows: Rows) -> Series:
        options = self.options
        if options.count and len(self.times.values):
            rows = with_zeros(rows, self.times, self.table.source)
        if (options.repeats or options.count) and len(rows.times):
            rows = summed(rows)
        remedies = by_stream(options.negative, "negative", rows.values, options)
        if totals := by_stream(options.differences, "differences", rows.values, options):
            series = differenced(rows.series(), totals)
            return replace(series, values=without_negatives(series.values, remedies))
        return replace(rows, values=without_negatives(rows.values, remedies)).series()


def _without_undated_cases(table: Table, options: Options) -> Table:
    undated = np.any([gaps(column) for column in time_columns(table, options)], axis=0)
    if undated.any():
        message = (
            f"{table.source}: {undated.sum()} of {len(undated)} rows have no time, and are not "
            f"counted. The first is row {table.rows[undated][0]}."
        )
        warn_user(message)
    return table.keep_rows(~undated)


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
    return 2 * words > len(cells) or looks_like_dates(column) or looks_like_periods(column)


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


def _warn_of_encoding(table: Table, names: Sequence[str]) -> None:
    if doubtful := [name for name in names if not name.isascii()]:
        warn_user(
            f"{table.source} is not UTF-8, and was read as Western European text, giving "
            f"{listing(doubtful, 3)}. If that is wrong, name the encoding, as with "
            "encoding='cp1250'."
        )
