"""Weeks, months, quarters and years. Each is dated by its last day, so that a count covers it."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np

from motes._data.calendar import MONTHS, month_of, month_start
from motes._data.data import Floats

MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
PERIODS = ("day", "week", *MONTHS)
# Days from a Thursday, as 1 January 1970 was, to the last day of a week: Sunday or Saturday.
WEEK_ENDS = {"iso": 3, "mmwr": 2}
CHOOSE_WEEKS = (
    "weeks='iso' (Monday to Sunday, as in Europe) or weeks='mmwr' (Sunday to Saturday, as in the "
    "Americas)"
)

_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_MARKED = r"(?P<mark>[a-z]{1,4}|)\.? ?(?P<number>\d\d?)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?=\D)[-_/, ]*{_MARKED}",
        rf"{_MARKED}[-_/, ]+{_YEAR}",
        rf"{_YEAR}[-/, ]*(?P<name>[a-z]{{3,9}})\.?",
        rf"(?P<name>[a-z]{{3,9}})[-/., ]*{_YEAR}",
    )
]
_DECIMAL = re.compile(r"\d+[.,]\d+")
_MARKS = {
    **dict.fromkeys(("w", "kw"), "iso week"),
    **dict.fromkeys(("wk", "week", "ew", "se"), "week"),
    "m": "month",
    "q": "quarter",
    "": "",
}
_HEADERS = {
    "year": r"years?|yr|jahr|ann[ée]e|a[ñn]o|anno",
    "quarter": r"quarters?|qtr",
    "month": r"months?|mon|mo|monat|mois|m[eê]s|mese",
    "week": r"weeks?|wk|kw|woche|semaine|semana|settimana",
    "day": r"days?|doy|tag|jour|d[ií]a|giorno",
}


class Numbered(NamedTuple):
    """A period by its year and number. `unit` is empty where the text does not say, as 2031-02."""

    unit: str
    year: int
    number: int


def month_number(text: str) -> int:
    """0 if it is no month's name or number."""
    if text.isdecimal():
        return int(text)
    return next((at + 1 for at, name in enumerate(MONTH_NAMES) if name.startswith(text)), 0)


def parse_period(cell: Any) -> Numbered | None:
    """Such as 2031-W05, 2031M02, Feb 2031, 2031-Q1 or 2031-02."""
    if not isinstance(cell, str) or len(cell) > 20 or _DECIMAL.fullmatch(cell):
        return None
    for form in _FORMS:
        if found := form.fullmatch(cell.casefold()):
            parts = found.groupdict()
            unit = "month" if "name" in parts else _MARKS.get(parts["mark"])
            number = month_number(parts.get("name") or parts["number"])
            if unit is not None and (number or "name" not in parts):
                return Numbered(unit, int(parts["year"]), number)
    return None


def unit_named(header: str) -> str | None:
    """The unit of the calendar that a header ends with, as `MMWR week` and `YearMonth` do."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", header).casefold().strip()
    for unit, names in _HEADERS.items():
        prefix = "(?:epi|iso|mmwr|year|calendar|melde|kalender)?"
        if re.search(rf"(?:^| ){prefix}(?:{names})(?: (?:no|nr|num|number|of year))?$", words):
            return unit
    return None


def week_end(days: Any, weeks: str) -> Any:
    """The last day of the week that holds each day."""
    return days + (WEEK_ENDS[weeks] - days) % 7


def _first_week_end(year: int, weeks: str) -> int:
    """Under both systems, week 1 is the one that holds 4 January."""
    return int(week_end((dt.date(year, 1, 4) - dt.date(1970, 1, 1)).days, weeks))


def count_in_year(unit: str, year: int, weeks: str) -> int:
    if unit == "week":
        return (_first_week_end(year + 1, weeks) - _first_week_end(year, weeks)) // 7
    if unit == "day":
        return dt.date(year, 12, 31).timetuple().tm_yday
    return 12 // MONTHS[unit]


def last_day(unit: str, year: int, number: int, weeks: str) -> float:
    """Of a year's numbered week, month or other period, in days since 1970."""
    if unit == "week":
        return _first_week_end(year, weeks) + 7 * (number - 1)
    if unit == "day":
        return float(month_start(12 * (year - 1970))) + number - 1
    return float(month_start(12 * (year - 1970) + number * MONTHS[unit])) - 1


def period_end(days: Floats, period: str, weeks: str) -> Floats:
    """The last day of the period that holds each time."""
    days = np.floor(days)
    if period in MONTHS:
        return month_start((month_of(days) // MONTHS[period] + 1) * MONTHS[period]) - 1
    return np.asarray(week_end(days, weeks)) if period == "week" else days
