"""Rows that share a time: refusing them with the right advice, adding them up, or counting them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import show_time
from motes._data.data import Floats, Rows
from motes._data.dates import looks_like_dates
from motes._data.labels import Key, count_distinct
from motes._data.names import loosely, quoted
from motes._data.periods import period_end, unit_named
from motes._data.reshaping import gaps, spellings
from motes._data.table import Column, Table
from motes._data.times import Times
from motes._limits import MAX_CELLS
from motes._warning import warn_user
from motes.errors import DataError

_COUNTS = re.compile(r"case|death|count|total|value|number|new|inc|admi|^[ny]$")
_TOTALS = frozenset(["total", "totals", "grand total", "all", "all ages", "overall", "world"])


def find_repeat(
    table: Table, time: Column, times: Times, keys: Sequence[Key], as_of: Floats | None
) -> DataError | None:
    known = [times.values, *(key.codes for key in keys), *([] if as_of is None else [as_of])]
    seen: dict[tuple[Any, ...], int] = {}
    for row, place in enumerate(zip(*(each.tolist() for each in known), strict=True)):
        if (first := seen.setdefault(place, row)) != row:
            labels = "".join(f", {k.column.name} {quoted(k.labels[k.codes[row]])}" for k in keys)
            return table.fault(
                row, time,
                f"the time {show_time(times.values[row], times.dated)}{labels} is repeated from "
                f"row {table.rows[first]}.",
                f"To leave this row out, pass skip=[{table.rows[row]}]. If a column tells such "
                "rows apart, name it with group= for separate series, or axes= for the cells of "
                "an array.",
            )  # fmt: skip
    return None


def _codes(column: Column) -> NDArray[np.intp]:
    return np.unique(np.array(spellings(column), dtype=object), return_inverse=True)[1]


def advice_on_repeats(
    known: list[Any],
    grouped: bool,
    times: Times,
    words: Sequence[Column],
    numeric: Sequence[Column],
) -> str:
    """The likeliest remedy first. `known` has each row's time, and the keys already in use."""
    adding = "To add such rows up, pass repeats='sum'."
    counting = "If each row is one case, pass count='cases'."
    n_rows, flat = len(times.values), [c for c in (*numeric, *words) if c.cells.ndim == 1]
    counts = any(_COUNTS.search(loosely(column.name)) for column in numeric)
    either = f"{adding} {counting}" if counts else f"{counting} {adding}"
    if not numeric or any(map(_is_serial_number, flat)):
        return f"{counting} {adding}"
    if times.as_written is not None and count_distinct(times.as_written, *known[1:]) == n_rows:
        return either
    labels = {
        c: _codes(c) for c in words if c in flat and not (gaps(c).any() or looks_like_dates(c))
    }
    telling: list[Column] = []
    for column in sorted(labels, key=lambda column: labels[column].max()):
        if count_distinct(*known, labels[column]) > count_distinct(*known):
            known, telling = [*known, labels[column]], [*telling, column]
    if count_distinct(*known) < n_rows or any(2 * labels[c].max() > n_rows for c in telling):
        return either
    # A column that says Week or Month tells versions of one series apart, and never groups.
    places = [c for c in telling if not grouped and not unit_named(str(c.cells[0]))]
    group = sorted(places, key=lambda column: -labels[column].max())[:1]
    kept = {
        c.name: Counter(map(str, c.cells)).most_common(1)[0][0] for c in telling if c not in group
    }
    options = ", ".join([f"group={c.name!r}" for c in group] + [f"keep={kept!r}"] * bool(kept))
    return f"To have one row for each time, pass {options}. {either}"


def _is_serial_number(column: Column) -> bool:
    """Whether a column is named as the identifier of a case is, and never repeats."""
    last = column.name.casefold().replace(" ", "_").replace(".", "_").rpartition("_")[2]
    return last in ("id", "caseid") and _codes(column).max() + 1 == len(column.cells)


def warn_of_totals(table: Table, labels: Sequence[Column]) -> None:
    """A row that totals the others would be counted beside them."""
    for column in labels:
        texts = spellings(column) if column.cells.ndim == 1 else []
        if (totals := _TOTALS.intersection(texts)) and len(set(texts)) > len(totals):
            row = min(map(texts.index, totals))
            fault = table.fault(
                row, column,
                f"{quoted(column.cells[row])} looks like a total of the other rows, which would "
                "then count twice.",
                "Choose the rows to read with keep= or skip=.",
            )  # fmt: skip
            warn_user(str(fault))
            return


def summed(rows: Rows) -> Rows:
    """One row for each time and cell. A sum with a missing part is missing."""
    places = np.stack([rows.times, *rows.codes])
    _, first, into = np.unique(places, axis=1, return_index=True, return_inverse=True)
    totals = {name: np.zeros((len(first), *v.shape[1:])) for name, v in rows.values.items()}
    for name, total in totals.items():
        np.add.at(total, into.ravel(), rows.values[name])
    return replace(rows.take(first), values=totals)


def in_part_periods(times: Times, groups: NDArray[np.intp]) -> NDArray[np.bool_]:
    """The rows of a group's first or last period, if its rows begin or stop part-way through."""
    partial = np.zeros(len(groups), dtype=bool)
    if times.as_written is None or times.period is None:
        return partial
    for group in np.unique(groups):
        own = groups == group
        written = np.unique(times.as_written[own])
        if len(written) > len(np.unique(times.values[own])):
            gap = np.diff(written).max()
            beyond = np.array([written[0] - gap, written[-1] + gap])
            ends = period_end(beyond, times.period, times.weeks)
            partial |= own & np.isin(times.values, ends)
    return partial


def with_zeros(rows: Rows, times: Times, source: str) -> Rows:
    """Counts of a line list, with a row of 0 for every time and cell that the list spans."""
    if not times.dated and (times.values % 1).any():
        message = f"The rows of {source} can be counted only by date, or by whole-numbered time."
        raise DataError(message, hint="Round the times up.")
    sizes = [len(labels) for labels in rows.blank.axes.values()]
    if (np.ptp(times.values) + 1) * np.prod(sizes) > MAX_CELLS / 10:
        first, last = (show_time(end(times.values), times.dated) for end in (np.min, np.max))
        message = f"The rows of {source} run from {first} to {last}, which is too far to count."
        raise DataError(message, hint="Look for a mistyped time.")
    spanned = times.every_period()
    at, *cells = np.indices((len(spanned), *sizes)).reshape(1 + len(sizes), -1)
    zeros = np.zeros(len(at), dtype=np.int64)
    return replace(
        rows,
        times=np.append(rows.times, spanned[at]),
        numbers=np.append(rows.numbers, zeros),
        codes=[np.append(own, more) for own, more in zip(rows.codes, cells, strict=True)],
        values={name: np.append(ones, zeros) for name, ones in rows.values.items()},
    )
