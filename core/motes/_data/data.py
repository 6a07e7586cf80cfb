"""Observations in the one form that the rest of motes sees."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import Calendar, dates_from_days, is_date, show_time
from motes._data.coords import Coords, GivenAxis
from motes._limits import MAX_CELLS
from motes.errors import DataError, suggest

if TYPE_CHECKING:
    import xarray as xr

Floats = NDArray[np.float64]

# In a dataset, groups share their times and variables, so these say what each group really has.
HAS_ROW = "has_row_"
ABSENT_FROM = "absent_from_groups"


def cell_name(stream: str, cell: Sequence[int]) -> str:
    """A cell as a model or a header writes it, counting from 1."""
    return f"{stream}[{', '.join(str(index + 1) for index in cell)}]" if len(cell) else stream


@dataclass(frozen=True, eq=False)
class Series:
    """The observations of one group: `values` by (time, *axes), NaN where they are missing."""

    times: Floats
    values: Mapping[str, Floats]
    source: str = "the data"
    # The number of each row in the source, by (time, *axes of a long table); 0 where it has none.
    rows: NDArray[np.int64] | None = None
    # The labels along each axis that a long table filled, by the name of their column.
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Columns that hold no observations, each with the error for a model that asks for it.
    unread: Mapping[str, DataError] = field(default_factory=dict)
    # By stream, the name and any labels of each axis that it had in an xarray dataset.
    labels: Mapping[str, Sequence[GivenAxis]] = field(default_factory=dict)
    # The `axes` whose order is not known, each with the error unless `coords` then gives one.
    unordered: Mapping[str, DataError] = field(default_factory=dict)
    # Every version of every row, if the table has a column `as_of`.
    revisions: Rows | None = None

    def where(self, row: int, stream: str | None = None, cell: Sequence[int] | None = None) -> str:
        """Words for the place in the user's table of `times[row]`, or of one of its values."""
        cell = () if cell is None else tuple(cell)
        number = row + 1
        if self.rows is not None:
            numbers = np.asarray(self.rows[row])
            if len(cell) >= numbers.ndim and numbers[cell[: numbers.ndim]]:
                number, cell = int(numbers[cell[: numbers.ndim]]), cell[numbers.ndim :]
            else:
                number = int(numbers[numbers > 0].min()) if numbers.any() else 0
        place = f"{self.source}, row {number}" if number else self.source
        return place if stream is None else f"{place}, column {cell_name(stream, cell)!r}"


@dataclass(frozen=True, eq=False)
class Rows:
    """One group's rows of a table, each with its time and its place along each of `blank.axes`."""

    blank: Series  # all of the series but its times and values
    times: Floats
    numbers: NDArray[np.int64]
    codes: Sequence[NDArray[np.intp]]
    values: Mapping[str, Floats]
    as_of: Floats | None = None

    def take(self, rows: Any) -> Rows:
        return Rows(
            self.blank,
            self.times[rows],
            self.numbers[rows],
            [codes[rows] for codes in self.codes],
            {name: values[rows] for name, values in self.values.items()},
            None if self.as_of is None else self.as_of[rows],
        )

    def latest(self) -> Rows:
        """The last version of each row, in order of time and cell."""
        order = np.argsort(self.times if self.as_of is None else -self.as_of, kind="stable")
        places = np.stack([self.times, *self.codes])[:, order]
        return self.take(order[np.unique(places, axis=1, return_index=True)[1]])

    def series(self) -> Series:
        rows = self if self.as_of is None or not len(self.times) else self.latest()
        distinct, at = np.unique(rows.times, return_inverse=True)
        shape = (len(distinct), *map(len, self.blank.axes.values()))
        if rows.codes and math.prod(shape) * max(1, len(rows.values)) > MAX_CELLS:
            raise DataError(
                f"{self.blank.source} would fill arrays of {' x '.join(map(str, shape))} cells, "
                f"and the limit is {MAX_CELLS:,} in all.",
                hint="Check that axes= names columns of labels, not of values.",
            )
        numbers = np.zeros(shape, dtype=np.int64)
        numbers[at, *rows.codes] = rows.numbers
        arrays = {name: np.full(shape + v.shape[1:], np.nan) for name, v in rows.values.items()}
        for name, array in arrays.items():
            array[at, *rows.codes] = rows.values[name]
        revisions = None if self.as_of is None else self
        return replace(self.blank, times=distinct, values=arrays, rows=numbers, revisions=revisions)


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Observations of one or more groups, as `read_data` returns them.

    Print it to see what was read. `groups` has the groups' names, or None if there are none. Each
    of `series` has one group's `times`, and its `values` by column. If `dated`, the times are days
    since 1970.
    """

    series: tuple[Series, ...]
    groups: tuple[str, ...] | None = None
    dated: bool = False
    coords: Coords = field(default_factory=Coords)  # once matched to a model's

    def select(self, group: object) -> Data:
        """The data of one group.

        Args:
            group: The group's name.

        Returns:
            Data with no groups.

        Example:
            >>> table = {"time": [1, 1], "group": ["north", "south"], "cases": [3, 5]}
            >>> motes.read_data(table).select("south")
            <motes.Data: 1 time from 1 to 1; cases>
        """
        known = self.groups or ()
        if str(group) not in known:
            listed = f"The groups are: {', '.join(known)}." if known else "They have no groups."
            raise DataError(
                f"The data have no group {str(group)!r}.", hint=suggest(group, known, listed)
            )
        return replace(self, series=(self.series[known.index(str(group))],), groups=None)

    def as_of(self, time: Any) -> Data:
        """The data as they stood at a time, with nothing that was published later.

        Where the table has a column `as_of`, each value is its last version up to then.

        Args:
            time: A date or a time. With dated data, a number counts the days since 1970.

        Returns:
            The rows up to and including that time.

        Example:
            >>> table = {"time": [1, 1, 2], "as_of": [1, 2, 2], "cases": [3, 5, 4]}
            >>> motes.read_data(table).as_of(1).to_xarray()["cases"].values
            array([3.])
        """
        if is_date(time) and not self.dated:
            raise DataError("These data have no dates, so give the time as a number.")
        limit = Calendar(time).origin + 1e-9
        revised = any(series.revisions for series in self.series)
        each = tuple(_as_of(series, limit) for series in self.series)
        # Revisions are kept in the table's own order, so they must be matched to labels again.
        return replace(self, series=each, coords=Coords() if revised else self.coords)

    def to_xarray(self) -> xr.Dataset:
        """The data as an xarray dataset.

        Returns:
            Each column by (group, time, its own axes), without `group` if there are no groups.

        Example:
            >>> motes.read_data({"time": [1, 2], "cases": [3, None]}).to_xarray()["cases"].values
            array([ 3., nan])
        """
        return self.coords.label(_to_dataset(self))

    @staticmethod
    def from_xarray(dataset: xr.Dataset) -> Data:
        """The inverse of `to_xarray`, and the same as `read_data(dataset)`.

        Args:
            dataset: Variables that have a `time` axis, and perhaps a `group` axis.

        Returns:
            The data.

        Example:
            >>> motes.Data.from_xarray(motes.read_data({"time": [1], "cases": [3]}).to_xarray())
            <motes.Data: 1 time from 1 to 1; cases>
        """
        from motes._data.read import read_data  # which makes Data, and so imports this module

        return read_data(dataset)

    def fingerprint(self) -> str:
        """A digest of the groups, times and values, whatever form they were read from.

        Returns:
            Text that is the same for the same data.

        Example:
            >>> columns, rows = {"time": [1], "cases": [3]}, [{"time": 1, "cases": 3}]
            >>> motes.read_data(columns).fingerprint() == motes.read_data(rows).fingerprint()
            True
        """
        digest = hashlib.sha256(repr((self.groups, self.dated)).encode())
        for series in self.series:
            names = sorted(series.values, key=lambda name: (name.casefold(), name))
            arrays = [("", series.times), *((n, series.values[n]) for n in names)]
            if (rows := series.revisions) and rows.as_of is not None:
                order = np.lexsort(places := np.stack([rows.as_of, *rows.codes, rows.times]))
                arrays += [("as_of", places[:, order])]
                arrays += [(n, rows.values[n][order]) for n in names if n in rows.values]
            for name, array in arrays:
                digest.update(repr((name.casefold(), array.shape)).encode())
                # Every NaN must have the same bits, and so must both zeros.
                digest.update(
                    np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes()
                )
        return digest.hexdigest()

    def __repr__(self) -> str:
        names: Sequence[Any] = self.groups or [None]
        lines = [
            ("" if name is None else f"{name}: ") + _describe(series, self.dated)
            for name, series in zip(names[:10], self.series, strict=False)
        ]
        if self.groups is None:
            return f"<motes.Data: {lines[0]}>"
        lines += ["..."] * (len(names) > 10)
        return f"<motes.Data in {len(names)} groups\n  " + "\n  ".join(lines) + ">"


def _as_of(series: Series, limit: float) -> Series:
    if fault := series.unread.get("as_of"):
        raise copy.copy(fault)
    if (rows := series.revisions) and rows.as_of is not None:
        return rows.take((rows.times <= limit) & (rows.as_of <= limit)).series()
    known = series.times <= limit
    values = {name: array[known] for name, array in series.values.items()}
    numbers = None if series.rows is None else series.rows[known]
    return replace(series, times=series.times[known], values=values, rows=numbers)


def _to_dataset(data: Data) -> xr.Dataset:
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
            dataset[name] = (dims, values, {ABSENT_FROM: absent} if absent else {})
    if data.groups is not None:
        dataset = dataset.assign_coords(group=list(data.groups))
    if not has_row.all():
        dataset = dataset.assign_coords({HAS_ROW: (("group", "time"), has_row.astype(np.int8))})
    return dataset


def _describe(series: Series, dated: bool) -> str:
    count = len(series.times)
    span = f"{count} time{'s' * (count != 1)}"
    if count:
        first, last = (show_time(time, dated) for time in series.times[[0, -1]])
        span += f" from {first} to {last}"
    streams = []
    for name, values in series.values.items():
        missing = int(np.isnan(values).sum())
        shape = str(list(values.shape[1:])) if values.ndim > 1 else ""
        streams.append(name + shape + (f" ({missing} missing)" if missing else ""))
    parts = [span, ", ".join(streams) or "no streams"]
    parts += [f"{name} runs {', '.join(labels)}" for name, labels in series.axes.items()]
    if series.unread:
        parts.append(f"not read: {', '.join(series.unread)}")
    return "; ".join(parts)
