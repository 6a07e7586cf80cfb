"""The usual gap between observations, in which forecast horizons are counted."""

from __future__ import annotations

import numpy as np

from motes._data.calendar import dates_from_days
from motes._data.data import Data
from motes.protocols import Floats

_MONTH = 365.25 / 12


def spacing(data: Data) -> float:
    """The median gap, or 1 if there is none. Calendar months count as equally long."""
    gaps = np.sort(np.concatenate([np.diff(series.times) for series in data.series]))
    gap = float(f"{gaps[(len(gaps) - 1) // 2]:.12g}") if len(gaps) else 1.0
    return gap if gap < 28 or _day_of_month(data) is None else round(gap / _MONTH) * _MONTH


def next_times(data: Data, count: int) -> Floats:
    """Where the next rows would be, on the data's own axis. There must be a row already."""
    last = max(series.times[-1] for series in data.series if len(series.times))
    gap, steps = spacing(data), np.arange(1, count + 1)
    if gap < 28 or (day := _day_of_month(data)) is None:
        return np.asarray(last + gap * steps)
    months = dates_from_days(last).astype("datetime64[M]") + round(gap / _MONTH) * steps
    first, after = (month.astype("datetime64[D]").astype(float) for month in (months, months + 1))
    return np.asarray(np.minimum(first + day, after - 1))


def _day_of_month(data: Data) -> float | None:
    """From 0, if all the dates share one. The last day of a month is the 31st."""
    if not data.dated:
        return None
    times = np.concatenate([series.times for series in data.series])
    today, tomorrow = (
        days - dates_from_days(days).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        for days in (times, times + 1)
    )
    return 30.0 if not tomorrow.any() else float(today[0]) if not np.ptp(today) else None
