"""Dates as times. A model's time is the number of days since the date `t0`."""

from __future__ import annotations

import contextlib
import datetime
import math
import numbers
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from motes.errors import ParameterError

_EPOCH = datetime.datetime(1970, 1, 1)
_WEEK = re.compile(r"\d{4}-W\d\d")  # which stands for its last day, as in a table
MONTHS = {"month": 1, "quarter": 3, "year": 12}
_TICKS = 86_400_000  # milliseconds in a day: times are rounded to these, so that sums are exact


def is_date(value: Any) -> bool:
    """Whether a value, or the first of a sequence, is meant as a date rather than a number."""
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            return True
        return False
    if isinstance(value, datetime.date | np.datetime64) or is_period(value):
        return True
    if isinstance(value, list | tuple):
        return bool(value) and is_date(value[0])
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        kind = array.dtype.kind
        return kind == "M" or (kind in "OU" and array.size > 0 and is_date(array.flat[0]))
    return False


def is_period(value: Any) -> bool:
    """Whether it is a pandas period, which is told without importing pandas."""
    return type(value).__name__ == "Period"


def period_date(period: Any) -> datetime.datetime:
    """Its last day. An hour or a minute stands for its beginning."""
    last = period.end_time.normalize()
    return max(last, period.start_time).to_pydatetime()  # type: ignore[no-any-return]


def is_real_date(value: Any) -> bool:
    """Whether a value, or any cell of an array, can be read as a date. Other text is not one."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return is_date(value) and not math.isnan(days_since_1970(value))
        return False
    if isinstance(value, list | tuple):
        return any(is_real_date(cell) for cell in value if type(cell) not in (float, int))
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "OU":
        return is_real_date(array.ravel().tolist())
    return is_date(value)


def days_since_1970(date: Any) -> float:
    """A date by its own clock, whatever its time zone. NaN stands for a missing date."""
    if isinstance(date, str):
        text = date.strip()
        date = datetime.datetime.fromisoformat(text + "-7" * bool(_WEEK.fullmatch(text)))
    if is_period(date):
        date = period_date(date)
    if date != date:
        return math.nan
    if isinstance(date, np.datetime64):
        return float(date.astype("datetime64[ms]").astype(np.int64) / _TICKS)
    if not isinstance(date, datetime.datetime):
        date = datetime.datetime.combine(date, datetime.time())
    return float((date.replace(tzinfo=None) - _EPOCH) / datetime.timedelta(days=1))


def dates_from_days(days: ArrayLike) -> NDArray[np.datetime64]:
    ticks = np.round(np.asarray(days, dtype=float) * _TICKS).astype(np.int64)
    return np.asarray(ticks.astype("datetime64[ms]"), dtype="datetime64[us]")


def month_of(days: ArrayLike) -> NDArray[np.int64]:
    """Months since January 1970."""
    return dates_from_days(days).astype("datetime64[M]").astype(np.int64)


def month_start(months: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)


def is_month_end(days: Any) -> NDArray[np.bool_]:
    return np.asarray(month_of(days + 1) > month_of(days))


def add_months(days: Any, count: Any) -> NDArray[np.float64]:
    """The same day of another month. The last day of a month goes to the last day."""
    month = month_of(days)
    last = month_start(month + count + 1) - 1 + days % 1
    same = month_start(month + count) + days - month_start(month)
    return np.asarray(np.where(is_month_end(days), last, np.minimum(same, last)))


def show_time(time: float, dated: bool) -> str:
    """A time as a user would write it."""
    if not dated:
        return f"{time:.12g}"
    return str(dates_from_days(time).astype("datetime64[s]")).removesuffix("T00:00:00")


class Calendar:
    """Converts between dates and days since `t0`, itself a date or a number of days since 1970."""

    def __init__(self, t0: Any) -> None:
        self.origin = float(t0) if isinstance(t0, numbers.Real) else _days(t0)

    def to_times(self, values: Any) -> NDArray[np.float64]:
        """Dates as days since `t0`. Numbers are taken to be that already."""
        if not isinstance(values, list | tuple):
            values = np.asarray(values)
        if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
            return values.astype(float)
        if isinstance(values, np.ndarray):
            return np.array([self._time(value) for value in values.flat]).reshape(values.shape)
        return np.array([self._time(value) for value in values], dtype=float)

    def to_dates(self, times: ArrayLike) -> NDArray[np.datetime64]:
        return dates_from_days(self.origin + np.asarray(times, dtype=float))

    def _time(self, value: Any) -> float:
        if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
            return float(value)
        return round((_days(value) - self.origin) * _TICKS) / _TICKS

    def __repr__(self) -> str:
        return f"Calendar('{show_time(self.origin, True)}')"


def _days(date: Any) -> float:
    try:
        days = days_since_1970(date)
    except (TypeError, ValueError):
        days = math.nan
    if math.isnan(days):
        raise ParameterError(
            f"{str(date)[:60]!r} is not a date.", hint="Write it as year-month-day: 2021-03-04."
        )
    return days
