"""One column of times: numbers, or dates in whichever way the table writes them."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from motes._data.calendar import days_since_1970, show_time
from motes._data.data import Floats
from motes._data.names import loosely, quoted
from motes._data.numerals import NumberReader, is_number
from motes._data.options import DATE_ORDERS, Options
from motes._data.periods import month_number
from motes._data.table import Column, Table, is_missing

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?"
    r"(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DAY = re.compile(rf"{_PART}[-/., 年]+{_PART}[-/., 月]+{_PART}[.日]?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_SPAN = re.compile(r"\d{4}-\d\d-\d\d/(\d{4}-\d\d-\d\d)")  # how pandas writes a week
_EXCEL_1970 = 25569  # the serial number of 1 January 1970
_LAST_SHORT_YEAR = 2039  # a year of two digits falls in the century that ends here


class _Stamp(NamedTuple):
    days: float  # since 1970, by its own clock
    offset: float | None = None  # of that clock from UTC, in days


def _from_object(moment: dt.date) -> _Stamp:
    offset = moment.utcoffset() if isinstance(moment, dt.datetime) else None
    return _Stamp(days_since_1970(moment), None if offset is None else offset / dt.timedelta(1))


def _clock(found: re.Match[str] | None) -> dt.time:
    if found is None:
        return dt.time()
    hour, minute, seconds, half, zone = found.groups()
    second, fraction = divmod(float((seconds or "0").replace(",", ".")), 1)
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    zone = "z" if zone in ("utc", "gmt") else zone or ""
    clock = dt.time.fromisoformat(f"{hours:02}:{minute}:{int(second):02}{zone.upper()}")
    return clock.replace(microsecond=int(fraction * 1e6))


def _readings(cell: Any) -> dict[str, _Stamp]:
    """What a cell means under each order of day, month and year that makes sense of it."""
    if isinstance(cell, dt.date):
        return dict.fromkeys(DATE_ORDERS, _from_object(cell))
    text = _WEEKDAY.sub("", str(cell)[:80].casefold()).removesuffix(".0")
    if span := _SPAN.fullmatch(text):
        text = span[1]
    clock = _CLOCK.search(text)
    text = text[: clock.start()] if clock else text
    parts = _COMPACT.fullmatch(text) or _DAY.fullmatch(text)
    if parts is None:
        return {}
    readings = {}
    for order in DATE_ORDERS:
        year, month, day = (parts[order.index(letter) + 1] for letter in "ymd")
        if len(year) not in (2, 4) or len(day) > 2 or (month.isdecimal() and len(month) > 2):
            continue
        with contextlib.suppress(ValueError):
            full = int(year)
            if len(year) == 2:
                full = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - full) % 100
            date = dt.date(full, month_number(month), int(day))
            readings[order] = _from_object(dt.datetime.combine(date, _clock(clock)))
    if readings and (len(parts[1]) == 4 or (not text.isdecimal() and _spelt_out(parts))):
        return dict.fromkeys(DATE_ORDERS, next(iter(readings.values())))
    return readings


def _spelt_out(parts: re.Match[str]) -> bool:
    """With a month's name, the year comes last unless it has four digits: 04-Mar-21."""
    return any(part.isalpha() for part in parts.groups())


def is_written_date(cell: Any) -> bool:
    return not is_number(cell) and bool(_readings(cell))


def looks_like_dates(column: Column) -> bool:
    cells = [cell for cell in column.cells.flat[:50] if not is_missing(cell)]
    return 2 * sum(map(is_written_date, cells)) >= len(cells) > 0


def _is_compact(cell: Any) -> bool:
    return bool(_COMPACT.fullmatch(str(cell).removesuffix(".0")))


def refuse_gaps(table: Table, column: Column) -> None:
    for row, cell in enumerate(column.cells.tolist()):
        if is_missing(cell):
            hint = f"Fill it in, or leave the row out with skip=[{table.rows[row]}]."
            raise table.fault(row, column, "the row has values but no time.", hint)


def read_dates(
    table: Table, column: Column, numbers: NumberReader, options: Options
) -> tuple[Floats, bool]:
    """The time of each row, and whether those are dates (as days since 1970)."""
    cells = column.cells.tolist()
    if options.dates == "plain":
        return _read_numbers(table, column, numbers, options)
    if options.dates and "%" in options.dates:
        stamps = [_by_format(table, column, row, options.dates) for row in range(len(cells))]
    elif looks_like_dates(column) or (cells and all(map(_is_compact, cells))):
        stamps = _by_order(table, column, options)
    else:
        return _read_numbers(table, column, numbers, options)
    return _on_one_clock(stamps), True


def _read_numbers(
    table: Table, column: Column, numbers: NumberReader, options: Options
) -> tuple[Floats, bool]:
    if column.cells.dtype == object:
        for row, cell in enumerate(column.cells):
            if isinstance(cell, dt.timedelta | np.timedelta64):
                hint = "Give the number of days, as with column / pd.Timedelta(days=1), or dates."
                raise table.fault(row, column, "a duration has no unit in the model's time.", hint)
            if not is_number(cell):
                raise unreadable(table, column, row, "a number or a date")
    if column.cells.dtype == np.float32:  # its 100.3 is not that of a step
        column = replace(column, cells=column.cells.astype(str).astype(float))
    times = numbers.read(column, replacing=False)
    if not (finite := np.isfinite(times)).all():
        raise unreadable(table, column, int(finite.argmin()), "a finite number")
    if options.dates == "excel":
        return times - _EXCEL_1970, True
    named_date = loosely(column.name) in ("date", "dates") and options.dates != "plain"
    if named_date and len(times) and times.min() > 10_000 and times.max() < 80_000:
        raise table.fault(
            0, column,
            f"{times[0]:g} could be a plain number, or a spreadsheet's number for "
            f"{show_time(times[0] - _EXCEL_1970, True)}.",
            "Pass dates='excel' for dates, or dates='plain' for plain numbers.",
        )  # fmt: skip
    return times, False


def unreadable(table: Table, column: Column, row: int, expected: str) -> Exception:
    return table.fault(
        row, column, f"{quoted(column.cells[row])} is not {expected}.",
        f"Correct it, or leave the row out with skip=[{table.rows[row]}]. "
        "For dates in an unusual form, pass their format, as with dates='%d%m%Y'.",
    )  # fmt: skip


def _by_format(table: Table, column: Column, row: int, form: str) -> _Stamp:
    cell = column.cells[row]
    try:
        moment = cell if isinstance(cell, dt.date) else dt.datetime.strptime(str(cell), form)
    except (ValueError, re.error):
        raise unreadable(table, column, row, f"a date of the form {form!r}") from None
    return _from_object(moment)


def _by_order(table: Table, column: Column, options: Options) -> list[_Stamp]:
    cells = column.cells.tolist()
    known = {cell: _readings(cell) for cell in cells if isinstance(cell, str)}
    readings = [known[cell] if isinstance(cell, str) else _readings(cell) for cell in cells]
    orders = [options.dates] if options.dates in DATE_ORDERS else list(DATE_ORDERS)
    because = f"dates={options.dates!r}"
    for row, reading in enumerate(readings):
        if not reading:
            raise unreadable(table, column, row, "a date")
        possible = [order for order in orders if order in reading]
        if not possible:
            message = f"{quoted(cells[row])} does not have day and month in the order of {because}."
            raise table.fault(row, column, message, "Write every date in one way.")
        if possible != orders:
            orders, because = possible, f"{quoted(cells[row])} in row {table.rows[row]}"
    by_order = {order: [reading[order] for reading in readings] for order in orders}
    spans = {order: _span(stamps) for order, stamps in by_order.items()}
    # Days of one month, 13/03/21 and 14/03/21, are not 21 March of one year after another.
    if spans.get("ymd", 0) > min(spans.values()) + 360:
        del by_order["ymd"]
    (order, stamps), *others = by_order.items()
    for other, rivals in others:
        for row in (row for row, stamp in enumerate(stamps) if stamp != rivals[row]):
            one, two = show_time(stamps[row].days, True), show_time(rivals[row].days, True)
            raise table.fault(
                row, column, f"{quoted(cells[row])} could be {one} or {two}.",
                f"Pass dates={order!r} for the first, or dates={other!r} for the second.",
            )  # fmt: skip
    if spans[order] > 50 * 365.25:
        _refuse_short_years(table, column)
    return stamps


def _span(stamps: Sequence[_Stamp]) -> float:
    return float(np.ptp([stamp.days for stamp in stamps]))


def _refuse_short_years(table: Table, column: Column) -> None:
    for row, cell in enumerate(column.cells):
        if isinstance(cell, str) and not re.search(r"\d{4}", cell):
            message = f"the century of {quoted(cell)} is not clear, since the dates lie far apart."
            raise table.fault(row, column, message, "Write years with four digits.")


def _on_one_clock(stamps: Sequence[_Stamp]) -> Floats:
    """Local midnights stay whole days across summer time. Other times take the first's zone."""
    days = np.array([stamp.days for stamp in stamps], dtype=float)
    zoned = [stamp for stamp in stamps if stamp.offset is not None]
    if not zoned or (days % 1 == 0).all():
        return days
    home = min(zoned).offset or 0.0
    shifts = [0.0 if stamp.offset is None else home - stamp.offset for stamp in stamps]
    return np.asarray(np.round((days + shifts) * 86_400_000) / 86_400_000)
