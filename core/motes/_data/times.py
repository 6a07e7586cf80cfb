"""The times of a table: which columns hold them, and whether they are numbers, dates or periods."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from motes._data.calendar import month_start
from motes._data.data import Floats
from motes._data.dates import looks_like_dates, read_dates, refuse_gaps, unreadable
from motes._data.names import listing, loosely, quoted
from motes._data.numerals import NumberReader, is_number
from motes._data.options import ROW_NUMBER, Options
from motes._data.periods import (
    CHOOSE_WEEKS,
    WEEK_ENDS,
    Numbered,
    count_in_year,
    last_day,
    month_number,
    parse_period,
    period_end,
    unit_named,
)
from motes._data.table import TIME_NAMES, Column, Table, is_missing, objects
from motes._warning import warn_user
from motes.errors import DataError

AS_OF = "as_of"


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row, in days since 1970 if `dated`."""

    values: Floats
    dated: bool
    period: str | None = None  # of which each is the last day
    weeks: str = "iso"
    as_written: Floats | None = None  # before they were moved to the end of their period

    def every_period(self) -> Floats:
        """From the first time to the last, with none left out."""
        days = np.arange(self.values.min(), self.values.max() + 1)
        return np.unique(period_end(days, self.period, self.weeks)) if self.period else days


def time_columns(table: Table, options: Options) -> list[Column]:
    """The one column of times, or the several that together give them."""
    names: Sequence[str] = options.time
    if names == (ROW_NUMBER,) and not table.find(ROW_NUMBER):
        return [Column(ROW_NUMBER, np.arange(1, len(table.rows) + 1))]
    if len(names) == 1 and not table.find(names[0]):
        names = names[0].split(",")
    found = [table.require(name, "time") for name in names] or _find_time(table, options)
    for column in found:
        if column.cells.ndim > 1:
            raise table.fault(0, column, "a time cannot be an array.", None)
    return found


def named_time(table: Table) -> Column | None:
    named = (
        column
        for name in TIME_NAMES
        # A T further along is more likely to be a temperature.
        if (column := table.find(name)) and (column.name != "T" or column is table.columns[0])
    )
    return next(named, None)


def _by_unit(table: Table) -> dict[str, Column]:
    """The columns that are named for a unit of the calendar, where no other is named for it."""
    units = [(unit_named(column.name), column) for column in table.columns]
    names = [unit for unit, _ in units]
    return {unit: c for unit, c in units if unit and names.count(unit) == 1 and c.cells.ndim == 1}


def _find_time(table: Table, options: Options) -> list[Column]:
    units, named = _by_unit(table), named_time(table)
    if named and not (options.weeks and "week" in units and not looks_like_dates(named)):
        return [named]
    columns = [column for column in table.columns if loosely(column.name) != AS_OF]
    found = list(filter(looks_like_dates, columns or table.columns)) if not named else []
    found = found or list(filter(looks_like_periods, columns))
    if len(found) == 1:
        return found
    if not found and (unit := next((u for u in ("week", "month", "quarter") if u in units), None)):
        whole = any(map(_is_year_and_number, units[unit].cells[:50]))
        if "year" in units and not whole:
            return [units["year"], units[unit]]
        if whole or options.weeks:
            return [units[unit]]
    names = [column.name for column in found or table.columns]
    # Of a period's first and last dates, a count belongs with the last.
    likely = sorted(found, key=lambda column: "end" not in loosely(column.name).split("_"))
    likely = likely or [*units.values(), *filter(_counts_up, table.columns)]
    hints = [f"If it is {quoted(c.name)}, pass time={c.name!r}." for c in likely[:1]]
    if not found:
        hints.append(f"If the rows are simply times 1, 2, 3 and so on, pass time={ROW_NUMBER!r}.")
    message = f"It is not clear which column of {table.source} holds the time: {listing(names)}."
    raise DataError(message, hint=" ".join(hints))


def _counts_up(column: Column) -> bool:
    """Whether its numbers are evenly spaced, as times most often are."""
    try:
        gaps = np.diff(np.unique(column.cells.astype(float)))
    except (TypeError, ValueError):
        return False
    return len(gaps) > 0 and bool(np.allclose(gaps, gaps[0]))


def _is_year_and_number(cell: object) -> bool:
    return len(text := str(cell).removesuffix(".0")) == 6 and text.isdecimal()


def looks_like_periods(column: Column) -> bool:
    cells = [cell for cell in column.cells.flat[:50] if not is_missing(cell)]
    return 2 * sum(1 for cell in cells if parse_period(cell)) > len(cells)


def read_times(
    table: Table, columns: Sequence[Column], numbers: NumberReader, options: Options
) -> Times:
    for column in columns:
        refuse_gaps(table, column)
    times = _read_times(table, columns, numbers, options)
    period = options.period or ("week" if options.weeks else None)
    if period is None and options.count and times.dated:
        period = times.period or "day"
    if period is None or period == times.period or not len(times.values):
        return times
    if not times.dated and period == "year" and np.isin(times.values, range(1000, 9999)).all():
        times = Times(month_start(12 * (times.values.astype(int) - 1970)), True)
    if not times.dated:
        year = _by_unit(table).get("year")
        both = [year.name if year else "year", columns[0].name]
        raise table.fault(
            0, columns[0], f"{times.values[0]:g} is not a date, so it has no {period}.",
            f"If the year is in another column, name both: time={both!r}.",
        )  # fmt: skip
    if period == "week" and not options.weeks:
        raise DataError("It is not clear on which day a week ends.", hint=f"Pass {CHOOSE_WEEKS}.")
    weeks = options.weeks or "iso"
    return Times(period_end(times.values, period, weeks), True, period, weeks, times.values)


def _read_times(
    table: Table, columns: Sequence[Column], numbers: NumberReader, options: Options
) -> Times:
    first, *rest = columns
    if len(columns) == 2 and not looks_like_dates(first):
        return _year_and_number(table, columns, numbers, options)
    if rest:
        if len(columns) == 3:
            places = {"year": 0, "month": 1, "day": 2}
            columns = sorted(columns, key=lambda c: places.get(unit_named(c.name) or "", 1))
        texts = zip(*([str(x).removesuffix(".0") for x in c.cells] for c in columns), strict=True)
        first = Column(", ".join(c.name for c in columns), objects(map(" ".join, texts)))
        options = replace(options, dates=options.dates or ("ymd" if len(rest) == 2 else None))
    elif looks_like_periods(first) and "%" not in (options.dates or ""):
        return _written_periods(table, first, options)
    values, dated = read_dates(table, first, numbers, options)
    if dated or options.dates == "plain":
        return Times(values, dated)
    return _six_digits(table, first, values, options) or Times(values, False)


def _written_periods(table: Table, column: Column, options: Options) -> Times:
    found: list[Numbered] = []
    for row, cell in enumerate(column.cells):
        period = parse_period(cell)
        if period is None or (found and period.unit != found[0].unit):
            raise unreadable(table, column, row, "a week or a month, written as the others are")
        found.append(period)
    return _dated(table, column, found, options, form="%Y-%m")


def _six_digits(table: Table, column: Column, values: Floats, options: Options) -> Times | None:
    """Numbers such as 203105, which are most likely a year and a week or month."""
    years, numbers = np.divmod(values, 100)
    alike = (years >= 1800) & (years < 2200) & (numbers % 1 == 0)
    if not len(values) or not alike.all():
        return None
    if not (options.weeks or options.period):
        gaps = np.diff(np.unique(values))
        jumps = np.ptp(years) > 0 and (np.ptp(gaps) > 0 or (len(gaps) == 1 and gaps[0] % 100))
        if ((numbers < 1) | (numbers > 53)).any() or not (jumps or unit_named(column.name)):
            return None
        if not jumps:  # within one year, the plain numbers have the right spacing
            message = f"{table.source}: {values[0]:.0f} is read as a plain number."
            hint = _advice(int(numbers.max()), "%Y%m")
            warn_user(f"{message} {hint} To keep it, pass dates='plain'.")
            return None
    found = [Numbered("", int(y), int(n)) for y, n in zip(years, numbers, strict=True)]
    return _dated(table, column, found, options, form="%Y%m")


def _year_and_number(
    table: Table, columns: Sequence[Column], numbers: NumberReader, options: Options
) -> Times:
    year, other = sorted(columns, key=lambda column: unit_named(column.name) != "year")
    years = numbers.read(year, replacing=False)
    if (wrong := ~((years >= 1000) & (years < 9999) & (years % 1 == 0))).any():
        raise unreadable(table, year, int(wrong.argmax()), "a year of four digits")
    found = []
    for row, cell in enumerate(other.cells):
        text = str(cell).casefold().removesuffix(".0")
        if is_number(cell) and text.isdecimal():
            unit = "day" if unit_named(other.name) == "day" else ""
            found.append(Numbered(unit, int(years[row]), int(text)))
        elif len(text) >= 3 and month_number(text):
            found.append(Numbered("month", int(years[row]), month_number(text)))
        elif period := parse_period(f"{years[row]:.0f} {text}"):
            found.append(period._replace(unit=period.unit.removeprefix("iso ")))
        else:
            raise unreadable(table, other, row, "a week or a month")
    return _dated(table, other, found, options, year=year)


def _advice(largest: int, form: str | None) -> str:
    weeks = f"For weeks, pass {CHOOSE_WEEKS}."
    if largest > 12:
        return weeks
    given = f"dates={form!r}, " if form == "%Y-%m" else ""
    return f"For months, pass {given}period='month'. {weeks}"


def _unit(found: Sequence[Numbered], column: Column, options: Options) -> str | None:
    """What the numbers count, if the text, the header, the options or the new year shows it."""
    named = unit_named(column.name)
    if unit := found[0].unit or (named if named in ("week", "month", "quarter") else None):
        return unit
    if options.weeks:
        return "week"
    pairs = {period[1:] for period in found}
    new_year = any((year + 1, 1) in pairs for year, number in pairs if number == 12)
    if options.period in ("month", "quarter"):
        return options.period
    return "month" if new_year and max(number for _, number in pairs) == 12 else None


def _dated(
    table: Table,
    column: Column,
    found: Sequence[Numbered],
    options: Options,
    form: str | None = None,
    year: Column | None = None,
) -> Times:
    if not found:
        return Times(np.empty(0), True)
    unit, cell = _unit(found, column, options), quoted(column.cells[0])
    stated = options.weeks or next((w for w in WEEK_ENDS if w in column.name.casefold()), None)
    if unit == "week" and not stated:
        both = f"time={[year.name, column.name]!r}, " if year and not options.time else ""
        message = f"{cell} is a week, but there are two ways of numbering weeks."
        raise table.fault(0, column, message, f"Pass {both}{CHOOSE_WEEKS}.")
    if unit is None:
        written = form if year or "-" in str(column.cells[0])[4:5] else None
        hint = _advice(max(period.number for period in found), written)
        hint += " For plain numbers, pass dates='plain'." * (form == "%Y%m")
        raise table.fault(0, column, f"{cell} could be a week or a month of a year.", hint)
    unit, weeks = unit.removeprefix("iso "), stated or "iso"
    days = {}
    for row, (_, *period) in enumerate(found):
        if (key := tuple(period)) not in days:
            _require_in_year(table, column, row, unit, period[0], period[1], weeks)
            days[key] = last_day(unit, period[0], period[1], weeks)
    return Times(np.array([days[period[1:]] for period in found], dtype=float), True, unit, weeks)


def _require_in_year(
    table: Table, column: Column, row: int, unit: str, year: int, number: int, weeks: str
) -> None:
    if not 1 <= number <= (count := count_in_year(unit, year, weeks)):
        other = "mmwr" if weeks == "iso" else "iso"
        hint = f"Correct it, or leave the row out with skip=[{table.rows[row]}]."
        if unit == "week" and number == 53 == count_in_year(unit, year, other):
            hint = f"It has 53 with weeks={other!r}."
        kind = f"{weeks.upper()} weeks" if unit == "week" else f"{unit}s"
        raise table.fault(row, column, f"{year} has {count} {kind}, so {number} is not one.", hint)


def calendar_advice(
    table: Table, time: Column, times: Floats, assigned: Collection[Column], options: Options
) -> str | None:
    """What to say if a column of numbers gives only a part of each date, such as its week."""
    units = {unit: c for unit, c in _by_unit(table).items() if c is time or c not in assigned}
    own = unit_named(time.name)
    if options.dates == "plain" or (own == "year" and (options.repeats or options.count)):
        return None
    for parts in (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "day")):
        if own in parts and all(unit in units for unit in parts):
            keys = [_as_numbers(units[unit]) for unit in parts]
            if np.isnan(keys).any():
                continue
            rows = np.unique([*keys, times], axis=1)
            if (np.diff(rows[-1]) > 0).all():
                return None
            weeks = f", {CHOOSE_WEEKS}" * ("week" in parts)
            names = [units[unit].name for unit in parts]
            return f"{quoted(time.name)} is only a part of each date. Pass time={names!r}{weeks}."
    order = list(dict.fromkeys(times.tolist()))
    falls = [pair for pair in itertools.pairwise(order) if pair[1] < pair[0]]
    last = {"week": (52, 53), "month": (12,)}.get(own or "", ())
    restarts = len(falls) == 1 and falls[0][0] in last and falls[0][1] == 1
    if restarts and "year" not in _by_unit(table):
        return (
            f"{quoted(time.name)} starts again at 1, so the new year would come first. Add a "
            f"column of years, or if the rows are in order, pass time={ROW_NUMBER!r}."
        )
    return None


def _as_numbers(column: Column) -> Floats:
    texts = (str(cell).casefold().removesuffix(".0") for cell in column.cells)
    return np.array([(text and month_number(text)) or np.nan for text in texts], dtype=float)
