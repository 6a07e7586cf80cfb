"""`read_data`: from whatever the user has to `Data`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from motes._data.assemble import assemble
from motes._data.data import Data
from motes._data.datasets import tables_of
from motes._data.delimited import read_delimited
from motes._data.names import loosely, quoted
from motes._data.options import Options, checked_options
from motes._data.table import Table, from_columns, from_frame, from_records
from motes._data.workbook import read_workbook
from motes._limits import MAX_DATA_BYTES
from motes._warning import warn_user
from motes.errors import DataError, suggest

Labelling = str | Sequence[str] | Mapping[str, Sequence[Any] | None]

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or one with a password",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "a NetCDF or HDF5 file",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
}


def read_data(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    group: Labelling | None = None,
    axes: Labelling | None = None,
    missing: Iterable[str | float] | str | float | None = None,
    replace: Mapping[Any, float] | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip: Iterable[int] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    period: Literal["day", "week", "month", "quarter", "year"] | None = None,
    row_names: bool | None = None,
    keep: Mapping[str, Any] | None = None,
    repeats: Literal["sum"] | None = None,
    count: str | None = None,
    differences: bool | str | Sequence[str] | None = None,
    negative: Literal["missing", "zero"] | Mapping[str, str] | None = None,
) -> Data:
    """Read observations from a CSV, TSV or xlsx file, a data frame, an xarray dataset or a dict.

    A list or dict of any of these makes groups. Most tables need no options: where one is
    ambiguous, a `DataError` names the cell and the option that settles it.

    Args:
        source: A path, an open file, a data frame, an xarray dataset, a dict of columns or a list
            of rows.
        time: The column of times or dates, if it is not named time, date, day or t; or several,
            such as ["year", "week"]; or "row_number" to number the rows from 1.
        columns: The columns to read, or a dict from each `data()` of the model to its column.
        group: The column that names each row's series, if it is not named group.
        axes: The columns whose labels index arrays, or a dict from each to its labels in order.
        missing: Further cells that mean a missing value, such as "-" or -999.
        replace: The number to read for each of some cells, such as {"<5": 2}.
        decimal: The decimal mark. The other mark may then separate thousands.
        dates: "dmy", "mdy", "ymd", "excel" for serial numbers, a format such as "%d%m%Y", or
            "plain" for numbers that only look like dates.
        separator: The character between the cells of a text file.
        encoding: The encoding of a text file, such as "cp1250".
        sheet: The name of the sheet of a workbook.
        skip: The numbers of rows to leave out, counted as messages count them.
        weeks: "iso" (Monday to Sunday) or "mmwr" (Sunday to Saturday). A week, like a month, is
            dated by its last day.
        period: Date each row by the last day of its "day", "week", "month", "quarter" or "year".
        row_names: Whether each row begins with a name that has no header, as R writes them.
        keep: Read only the rows that have these cells, such as {"country": ["Chad", "Mali"]}.
        repeats: "sum" adds up the rows that share a time, a group and a cell of an array.
        count: For a list with a row for each case, the name to give to the counts of rows.
        differences: True, or the names of columns, to turn running totals into new counts.
        negative: "missing" or "zero" for each value below 0, or a dict of those by column.

    Returns:
        `Data`, for `likelihood` or `plot`. Print it to see what was read.

    Example:
        >>> motes.read_data({"date": ["3/4/21", "10/4/21"], "cases": [7, "-"]}, dates="dmy",
        ...                 missing="-")
        <motes.Data: 2 times from 2021-04-03 to 2021-04-10; cases (1 missing)>
    """
    options = checked_options(
        time=time, columns=columns, group=group, axes=axes, missing=missing, replace=replace,
        decimal=decimal, dates=dates, separator=separator, encoding=encoding, sheet=sheet,
        skip=skip, weeks=weeks, period=period, row_names=row_names, keep=keep, repeats=repeats,
        count=count, differences=differences, negative=negative,
    )  # fmt: skip
    if isinstance(source, Data) and options != Options():
        raise DataError("These data have been read already, so options cannot apply to them.")
    return _read(source, "the data", options)


def read_for_model(source: Any, **given: Any) -> Data:
    """As `read_data`, but a faulty column is refused only when it is matched to a stream."""
    defaults = read_data.__kwdefaults__ or {}
    for name in given.keys() - defaults.keys():
        hint = suggest(name, defaults, f"The options are: {', '.join(defaults)}.")
        raise DataError(f"There is no option {quoted(name)} for reading data.", hint=hint)
    options = dataclasses.replace(checked_options(**defaults | given), defer_errors=True)
    return _read(source, "the data", options)


def _from_library(source: Any, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(source).__mro__)


def _is_table(source: Any) -> bool:
    whole = hasattr(source, "columns") or hasattr(source, "data_vars") or hasattr(source, "read")
    return whole or isinstance(source, str | os.PathLike | Mapping | Data)


def _is_record(source: Any, options: Options) -> bool:
    """Whether a dict is one row, with a single time, rather than a table."""
    if not isinstance(source, Mapping):
        return False
    names = options.time_names
    times = [value for name, value in source.items() if loosely(str(name)) in names]
    return all(np.ndim(np.array(v, dtype=object)) == 0 for v in times or source.values())


def _parts(source: Any, options: Options) -> dict[str, Any] | None:
    """By group, the tables in a list or dict of them."""
    if isinstance(source, list | tuple) and source and all(map(_is_table, source)):
        if not all(_is_record(part, options) for part in source):
            return {str(at + 1): part for at, part in enumerate(source)}
    elif isinstance(source, Mapping) and source and all(map(_is_table, source.values())):
        if len(parts := {str(name): part for name, part in source.items()}) < len(source):
            raise DataError("Two groups of the data have the same name.")
        return parts
    return None


def _read(source: Any, name: str, options: Options) -> Data:
    if isinstance(source, Data):
        return source
    if _from_library(source, "xarray"):
        tables = tables_of(source, name, options)
        options = dataclasses.replace(options, group={})
        if isinstance(tables, Table):
            return assemble(tables, options)
        return _grouped({group: assemble(table, options) for group, table in tables.items()})
    if parts := _parts(source, options):
        if name != "the data":
            raise DataError(f"There are groups within {name}.", hint="Give one table a group.")
        return _grouped(
            {group: _read(part, f"group {quoted(group)}", options) for group, part in parts.items()}
        )
    return assemble(_table(source, name, options), options)


def _table(source: Any, name: str, options: Options) -> Table:
    if isinstance(source, str | os.PathLike):
        return _from_content(file_content(source), os.fsdecode(source), options)
    if _from_library(source, "pandas") and hasattr(source, "iloc"):
        return from_frame(source if source.ndim == 2 else source.to_frame(), name)
    if isinstance(source, Mapping):
        return from_columns(source.items(), name)
    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        return from_records(source, name)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return from_columns(((field, source[field]) for field in source.dtype.names), name)
    if callable(getattr(source, "read", None)):
        return _from_content(source.read(MAX_DATA_BYTES + 1), name, options)
    raise DataError(
        f"Data cannot be read from this {type(source).__name__}.",
        hint="Give a path, a pandas data frame, an xarray dataset, or a dict such as "
        "{'time': [1, 2], 'cases': [3, 5]}.",
    )


def file_content(source: str | os.PathLike[str]) -> bytes:
    path = Path(os.path.expanduser(source))
    try:
        if path.stat().st_size > MAX_DATA_BYTES:
            raise _too_large(str(path))
        with path.open("rb") as file:
            return file.read(MAX_DATA_BYTES + 1)
    except (OSError, ValueError) as fault:
        hint = None
        if "\n" in str(path):
            hint = "This is taken as a path. To read text, wrap it in io.StringIO."
        elif isinstance(fault, FileNotFoundError) and os.access(path.parent, os.R_OK):
            hint = suggest(path.name, os.listdir(path.parent))
        reason = getattr(fault, "strerror", None) or fault
        raise DataError(f"Cannot read {str(path)[:200]!r}: {reason}.", hint=hint) from None


def _too_large(name: str) -> DataError:
    return DataError(
        f"{name} is larger than {MAX_DATA_BYTES // 10**6} MB.",
        hint="Reduce it to the rows and columns that the model needs, and pass a data frame.",
    )


def _from_content(content: bytes | str, name: str, options: Options) -> Table:
    if len(content) > MAX_DATA_BYTES:
        raise _too_large(name)
    start = content[:4] if isinstance(content, bytes) else b""
    for mark, kind in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise DataError(
                f"{name} is {kind}.", hint="Save it as CSV or xlsx, or open it and pass the table."
            )
    if isinstance(content, bytes) and start == b"PK\x03\x04":
        table = read_workbook(content, name, options)
    else:
        table = read_delimited(content, name, options)
    if not len(table.rows):
        warn_user(f"{name} has a header but no rows.")
    return table


def _grouped(parts: Mapping[str, Data]) -> Data:
    if not parts:
        raise DataError("The data have an axis of groups, but no group.")
    shapes: dict[str, tuple[str, tuple[int, ...]]] = {}
    kinds: dict[bool, str] = {}
    for group, part in parts.items():
        if part.groups is not None and len(part.groups) > 1:
            raise DataError(f"There are groups within the group {quoted(group)}.")
        (series,) = part.series
        if len(series.times):
            kinds.setdefault(part.dated, group)
        for stream, values in series.values.items():
            first, shape = shapes.setdefault(stream, (group, values.shape[1:]))
            if shape != values.shape[1:]:
                raise DataError(
                    f"{quoted(stream)} has the shape {shape} in the group {quoted(first)}, "
                    f"but {values.shape[1:]} in {quoted(group)}.",
                    hint="In long tables, list all the labels with axes=.",
                )
    if len(kinds) > 1:
        raise DataError(
            f"The group {quoted(kinds[True])} has dates, but {quoted(kinds[False])} has numbers "
            "for its times."
        )
    return Data(tuple(part.series[0] for part in parts.values()), tuple(parts), True in kinds)
