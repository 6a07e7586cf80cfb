"""A table of named columns whose cells are not yet understood, and how one is made in memory."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import is_period, period_date
from motes._data.coords import GivenAxis
from motes._data.names import alike, listing, loosely, quoted, tidy
from motes.errors import DataError, suggest

TIME_NAMES = ("time", "date", "dates", "times", "day", "days", "t")  # the first found is the time
_MISSING = frozenset(["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "#n/a", "<na>", "."])


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.casefold() in _MISSING
    return cell is None or (isinstance(cell, float) and cell != cell)


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` is by (row, *axes). It holds numbers, or else objects whose text is tidy."""

    name: str
    cells: NDArray[Any]
    order: Sequence[Any] | None = None  # of its labels, where the source states one
    axes: Sequence[GivenAxis] = ()  # the names and labels of its own axes, in a dataset


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: Sequence[Column]
    rows: NDArray[np.int64]  # the number by which the user knows each row
    # How safe it is to read the text 1.234 with a decimal point, when nothing else says.
    decimal_point: Literal["certain", "usual", "unknown"] = "certain"
    guessed_encoding: bool = False
    constants: Collection[str] = ()  # variables that do not vary with time

    def fault(self, row: int, column: Column | None, message: str, hint: str | None) -> DataError:
        place = f"{self.source}, row {self.rows[row]}"
        if column is not None:
            place += f", column {quoted(column.name)}"
        return DataError(f"{place}: {message}", hint=hint)

    def find(self, name: str) -> Column | None:
        found = alike(tidy(name), [column.name for column in self.columns])
        matches = [column for column in self.columns if column.name in found]
        if len(matches) > 1:
            raise DataError(
                f"{self.source} has more than one column named {quoted(name)}.",
                hint="Rename or remove all but one.",
            )
        return matches[0] if matches else None

    def require(self, name: str, option: str) -> Column:
        if column := self.find(name):
            return column
        names = [column.name for column in self.columns]
        raise DataError(
            f"{option}= names {quoted(name)}, but there is no such column in {self.source}.",
            hint=suggest(name, names, f"The columns are: {listing(names)}."),
        )

    def keep_rows(self, keep: NDArray[np.bool_]) -> Table:
        columns = [replace(column, cells=column.cells[keep]) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[keep])


def plain(cell: Any) -> Any:
    """A cell with its text tidied, and None for each way that a library marks a gap."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, np.datetime64):
        return cell.astype("datetime64[us]").item()
    if is_period(cell):
        return period_date(cell)
    if type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    is_number = isinstance(cell, np.generic) and not isinstance(cell, np.timedelta64)
    return cell.item() if is_number else cell


def objects(cells: Iterable[Any]) -> NDArray[np.object_]:
    return np.fromiter(cells, dtype=object)


def _as_cells(values: Any, what: str) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    array = np.asarray(values) if hasattr(values, "__array__") else None
    if array is not None and array.dtype.kind in "biuf" and array.ndim:
        return array
    if array is not None and array.ndim:
        values = list(array)
    elif array is not None or isinstance(values, str | bytes | Mapping | set):
        values = None
    if not isinstance(values, Iterable):
        raise DataError(f"{what} must be a list or array, with a value for each time.")
    rows = list(values)
    nested = [isinstance(row, list | tuple) or getattr(row, "ndim", 0) > 0 for row in rows]
    if not any(nested):
        return objects(map(plain, rows))
    inner = {at: _as_cells(row, what) for at, row in enumerate(rows) if nested[at]}
    shape = next(iter(inner.values())).shape
    cells = np.full((len(rows), *shape), None, dtype=object)
    for at, row in enumerate(rows):
        if at in inner and inner[at].shape == shape:
            cells[at] = inner[at]
        elif at in inner or not is_missing(plain(row)):
            raise DataError(f"{what} has the shape {shape} in one row, but not in row {at + 1}.")
    return cells


def _column(name: Any, values: Any, source: str) -> Column:
    dtype: Any = getattr(values, "dtype", None)
    order = list(dtype.categories) if getattr(dtype, "ordered", False) else None
    name = period_date(name) if is_period(name) else name
    return Column(tidy(str(name)), _as_cells(values, f"{quoted(name)} in {source}"), order)


def from_columns(pairs: Iterable[tuple[Any, Any]], source: str) -> Table:
    columns = [_column(name, values, source) for name, values in pairs]
    length = len(columns[0].cells) if columns else 0
    for column in columns:
        if len(column.cells) != length:
            raise DataError(
                f"In {source}, {quoted(columns[0].name)} has {length} values, "
                f"but {quoted(column.name)} has {len(column.cells)}.",
                hint="Time is the first axis of each array. Mark gaps with None or NaN.",
            )
    return Table(source, columns, np.arange(1, length + 1))


def from_records(records: Sequence[Mapping[Any, Any]], source: str) -> Table:
    names = dict.fromkeys(name for record in records for name in record)
    return from_columns(
        ((name, [record.get(name) for record in records]) for name in names), source
    )


def from_frame(frame: Any, source: str) -> Table:
    """A pandas data frame. Its index counts as columns where it is named or holds dates."""
    pairs = [(name, frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
    taken = {loosely(str(name)) for name in frame.columns}
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        dated = values.dtype.kind == "M" or str(values.dtype).startswith("period")
        if name is None and dated and taken.isdisjoint(TIME_NAMES):
            name = "date"
        if name is not None and loosely(str(name)) not in taken:
            pairs.insert(level, (name, values))
    return from_columns(pairs, source)
