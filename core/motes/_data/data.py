"""Observations in the one form that the rest of motes sees."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import show_time
from motes._data.coords import Coords, GivenAxis
from motes.errors import DataError, suggest

if TYPE_CHECKING:
    import xarray as xr

Floats = NDArray[np.float64]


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

    def where(self, row: int, stream: str | None = None, cell: Sequence[int] | None = None) -> str:
        """Words for the place in the user's table of `times[row]`, or of one of its values."""
        cell = () if cell is None else tuple(cell)
        number = row + 1
        if self.rows is not None:
            numbers = np.asarray(self.rows[row])
            if len(cell) >= numbers.ndim and numbers[cell[: numbers.ndim]]:
                number, cell = int(numbers[cell[: numbers.ndim]]), cell[numbers.ndim :]
            else:
                number = int(numbers[numbers > 0].min())
        place = f"{self.source}, row {number}"
        return place if stream is None else f"{place}, column {cell_name(stream, cell)!r}"


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Observations of one or more groups, as `read_data` returns them.

    If `dated`, the times of each series are days since 1970.
    """

    series: tuple[Series, ...]
    groups: tuple[str, ...] | None = None
    dated: bool = False
    coords: Coords = field(default_factory=Coords)  # once matched to a model's

    def select(self, group: object) -> Data:
        """The data of one group, as data with no groups."""
        known = self.groups or ()
        if str(group) not in known:
            listed = f"The groups are: {', '.join(known)}." if known else "They have no groups."
            raise DataError(
                f"The data have no group {str(group)!r}.", hint=suggest(group, known, listed)
            )
        return replace(self, series=(self.series[known.index(str(group))],), groups=None)

    def to_xarray(self) -> xr.Dataset:
        """Each stream by (group, time, *axes), without the first axis if there are no groups."""
        from motes._data.datasets import to_dataset

        return self.coords.label(to_dataset(self))

    @staticmethod
    def from_xarray(dataset: xr.Dataset) -> Data:
        """The inverse of `to_xarray`."""
        from motes._data.read import read_data

        return read_data(dataset)

    def fingerprint(self) -> str:
        """A digest of the groups, times and values, whatever form they were read from."""
        digest = hashlib.sha256(repr((self.groups, self.dated)).encode())
        for series in self.series:
            names = sorted(series.values, key=lambda name: (name.casefold(), name))
            for name, array in [("", series.times), *((n, series.values[n]) for n in names)]:
                digest.update(repr((name.casefold(), array.shape)).encode())
                # Every NaN must have the same bits, and so must both zeros.
                digest.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").data)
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
