"""Which rows of a table are read, and the turning of a table that has a column for each date."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._data.coords import spelling
from motes._data.dates import is_written_date
from motes._data.names import listing, quoted
from motes._data.numerals import is_number
from motes._data.options import Options
from motes._data.periods import parse_period
from motes._data.table import Column, Table, is_missing, objects
from motes.errors import DataError, suggest

_MADE_A_NAME = re.compile(r"^X(?=\d+\.\d+\.\d+$)")  # R writes the header 3/13/31 as X3.13.31


def gaps(column: Column) -> NDArray[np.bool_]:
    """The rows in which a column has no value."""
    cells = column.cells
    each = np.vectorize(is_missing, [bool])(cells) if cells.dtype == object else cells != cells
    return np.asarray(each.all(axis=tuple(range(1, cells.ndim))))


def rows_in_use(table: Table, options: Options) -> Table:
    used = ~np.all([gaps(column) for column in table.columns], axis=0)
    used &= ~np.isin(table.rows, list(options.skip))
    for name, wanted in options.keep.items():
        used &= _matching(table, table.require(name, "keep"), wanted or (), used)
    return table if used.all() else table.keep_rows(used)


def spellings(column: Column) -> list[str]:
    """Each cell as text that is the same for the same label. It is empty where there is none."""
    texts = ("" if x is None or x != x else spelling(x) for x in column.cells.tolist())
    return [text.removesuffix(" 00:00:00") for text in texts]


def _matching(table: Table, column: Column, wanted: Sequence[Any], among: Any) -> NDArray[np.bool_]:
    texts, found = np.array(spellings(column), dtype=object), np.zeros(len(table.rows), dtype=bool)
    for value in wanted:
        same = texts == spellings(Column("", objects([value])))[0]
        if isinstance(value, int):  # 1 is also the code 01
            same |= [
                text.isdecimal() and text.lstrip("0") == str(value).lstrip("0") for text in texts
            ]
        if not (same & among).any():
            known = list(dict.fromkeys(map(str, column.cells[among])))
            raise DataError(
                f"keep= asks for {quoted(value)} in the column {quoted(column.name)}, but no "
                f"{'other ' * bool(same.any())}row of {table.source} has it.",
                hint=suggest(value, known[:1000], f"It has: {listing(known)}."),
            )
        found |= same
    return found


def is_time_header(cell: Any) -> bool:
    text = _MADE_A_NAME.sub("", cell) if isinstance(cell, str) else cell
    return is_written_date(text) or parse_period(text) is not None


def has_dates_as_columns(table: Table) -> bool:
    return sum(is_time_header(column.name) for column in table.columns) > 1


def dates_to_rows(table: Table, options: Options) -> tuple[Table, Options]:
    """A long table, whose one stream is `value`. Each row of the wide one becomes a group."""
    dated = [column for column in table.columns if is_time_header(column.name)]
    others = [column for column in table.columns if column not in dated]
    labels = [table.require(name, "group") for name in options.group]
    labels += [table.require(name, "axes") for name in options.axes]
    if not labels and len(table.rows) > 1 and options.repeats is None:
        labels = _row_names(others)
    if options.repeats:  # so that a row of totals can be noticed
        labels += [column for column in _words(others) if column not in labels]
    wanted = list((options.columns or {}).values())
    stream = wanted[0] if len(wanted) == 1 and not table.find(wanted[0]) else "value"
    headers = objects(_MADE_A_NAME.sub("", column.name) for column in dated)
    cells = np.stack([column.cells.astype(object) for column in dated], axis=1)
    columns = [
        Column("date", np.tile(headers, len(table.rows))),
        *(replace(column, cells=np.repeat(column.cells, len(dated))) for column in labels),
        Column(stream, cells.ravel()),
    ]
    long = replace(table, columns=columns, rows=np.repeat(table.rows, len(dated)))
    return long, replace(options, time=("date",))


def _words(columns: Sequence[Column]) -> list[Column]:
    return [c for c in columns if not all(is_number(x) or is_missing(x) for x in c.cells.flat)]


def _row_names(columns: Sequence[Column]) -> list[Column]:
    """The first column that names each row, or else the columns of words joined into one."""
    words = _words(columns)
    parts = zip(
        *(["" if x is None or x != x else str(x) for x in c.cells] for c in words), strict=True
    )
    joined = [Column("", objects(", ".join(filter(None, row)) for row in parts))] * bool(words)
    for column in (*words, *joined, *(() if words else columns)):
        if len(names := set(spellings(column))) == len(column.cells) and "" not in names:
            return [replace(column, name="group")]
    return []
