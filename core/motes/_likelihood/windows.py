"""Holding the windows of a model's accumulators to the spacing of each stream of its data."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import MONTHS, Calendar, add_months, is_month_end, month_of, show_time
from motes._data.data import Data, Series
from motes._data.names import alike
from motes._lower.constants import Constants
from motes._lower.layout import reset_period
from motes._model import AnyModel, Model
from motes._run.options import Options
from motes._run.windows import (
    SINCE_LAST,
    accumulators_read,
    in_days,
    read_windows,
    shifted,
    slack,
)
from motes._warning import warn_user
from motes.errors import DataError
from motes.protocols import Floats

_ALIKE = 1.125  # the most that two windows of one kind differ by: 31 days to 28, and rounding
_FAR = 1.5  # how much longer than every other a window of uneven data must be to stand out
_OVERLAP = (
    "Windows cannot overlap. Shorten them, or leave out some rows. Streams with different windows "
    "need an accumulator each."
)


def _present(values: Floats) -> NDArray[np.bool_]:
    return np.asarray(~np.isnan(values).all(axis=tuple(range(1, values.ndim))))


def _show(time: float, options: Options) -> str:
    calendar = options.calendar
    return show_time(time + calendar.origin, True) if calendar else f"{time:.10g}"


def _reset_by_rows(model: AnyModel) -> list[str]:
    """The accumulators that have `zero_every = "data"`."""
    if isinstance(model, Model):
        return [name for name, reset in model._compiler.model.resets.items() if reset.every is None]
    return [name for name, every in getattr(model, "zero_every", {}).items() if every == "data"]


def first_window_start(
    model: AnyModel, options: Mapping[str, Any], data: Data, days: Floats, gap: float
) -> float:
    """The default `t0` of dated data: one interval before them, or as early as a window needs."""
    start = days[0] - gap
    if len(days) > 1 and _reset_by_rows(model) and is_month_end(days).all():
        start = float(add_months(days[0], -np.diff(month_of(days)).min()))
    starts = []
    for name, length in read_windows("windows", options.get("windows") or {}).items():
        for series in data.series:
            columns = alike(name, series.values)
            seen = series.times[_present(series.values[columns[0]])] if columns else series.times
            if len(seen) and length != SINCE_LAST:
                starts.append(float(shifted(seen[0], in_days(length), -1, Calendar(0))))
    return min([start, *starts])


def window_ends(
    options: Options, series: Series, times: Floats, streams: Mapping[str, Floats] | None
) -> dict[str, Floats]:
    """The times at which each accumulator that `windows` governs is observed."""
    found = {}
    for name, length in options.windows.lengths.items():
        readers = [streams[stream] for stream in options.windows.readers[name]] if streams else []
        seen = np.any([_present(values) for values in readers] or [np.isfinite(times)], axis=0)
        found[name] = ends = times[seen]
        if length == SINCE_LAST:
            continue
        starts = shifted(ends, length, -1, options.calendar)
        early = starts + slack(length) < np.append(options.start, ends)[:-1]
        if early.any():
            at, begins = int(early.argmax()), _show(starts[early][0], options)
            fault = "the observation before it" if at else f"t0, {_show(options.start, options)}"
            typed = repr(begins) if options.calendar else begins
            raise DataError(
                f"{series.where(int(np.flatnonzero(seen)[at]))}: the window of '{name}' that ends "
                f"at {_show(ends[at], options)} begins at {begins}, which is before {fault}.",
                hint=_OVERLAP if at else f"Pass t0={typed}, or leave this value out.",
            )
    return found


def _usual(gaps: Floats) -> float | None:
    """The length that at least half of the gaps have, and at least two unless there is only one."""
    if not len(gaps):
        return None
    middle = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    count = np.sum(~_unlike(gaps, middle))
    return middle if 2 * count >= len(gaps) and count >= min(len(gaps), 2) else None


def _unlike(lengths: Floats, usual: Any) -> NDArray[np.bool_]:
    return np.asarray((lengths > _ALIKE * usual) | (usual > _ALIKE * lengths))


def _odd(lengths: Floats, gaps: Floats) -> NDArray[np.bool_]:
    """Which windows stand out from data with these gaps."""
    usual = _usual(gaps)
    odd = _unlike(lengths, usual) if usual else lengths > _FAR * gaps.max(initial=0)
    return np.asarray(odd & (lengths > 0) & (len(gaps) > 0))


def _counts_agree(counts: Floats, lengths: Floats, odd: NDArray[Any], chosen: Any) -> bool:
    """Whether the counts in the `chosen` windows are clearly in proportion to their lengths."""
    if odd.all() or not (usual := np.flatnonzero(~odd & (lengths > 0))).size:
        return False
    nearby = np.interp(chosen, usual, counts[usual])
    rates = np.interp(chosen, usual, counts[usual] / lengths[usual])
    total, same, scaled = counts[chosen].sum(), nearby.sum(), (rates * lengths[chosen]).sum()
    if min(total, same, scaled) <= 0 or abs(total - same) <= 3 * math.sqrt(same):
        return False
    return 3 * abs(math.log(total / scaled)) < abs(math.log(scaled / same))


def _counts_ignore_lengths(counts: Floats, lengths: Floats) -> bool:
    """Whether, from one value to the next, the counts clearly fail to grow with their windows."""
    if len(counts) < 4 or counts.min() < 0 or lengths.min() <= 0:
        return False
    x, y = np.diff(np.log(lengths)), np.diff(np.log(counts + 0.5))
    if (spread := x @ x) < 0.25 or counts.mean() < 5:
        return False
    slope = x @ y / spread  # 1 for counts in proportion, and 0 for counts of one fixed window
    error = math.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 1) / spread)
    return bool(slope < 0.5 and slope + 4 * error < 1)


class WindowCheck:
    """Warns where an accumulator does not count the time that its observations seem to cover.

    `streams` is None where a Python function does the comparing.
    """

    def __init__(
        self,
        model: AnyModel,
        options: Options,
        series: Series,
        times: Floats,
        streams: Mapping[str, Floats] | None,
    ) -> None:
        self._model, self._options, self._series, self._times = model, options, series, times
        self._streams = streams
        self._lengths = np.diff(times, prepend=options.start)

    def _pairs(self, accumulators: Collection[str]) -> Iterator[tuple[str, str, Floats]]:
        """Each accumulator that `windows` leaves alone, a name for its data, and their values."""
        names = [name for name in accumulators if name not in self._options.windows.lengths]
        if not names or not len(self._times):
            return
        if isinstance(self._model, Model) and self._streams is not None:
            for stream, read in accumulators_read(self._model._compiler.graph).items():
                yield from ((name, stream, self._streams[stream]) for name in read if name in names)
        else:
            # Python code may read any state and any column, so only the rows can be checked.
            yield names[0], names[0], np.zeros(len(self._times))

    def _warn(self, fault: str, stream: str, seen: Floats, otherwise: str) -> None:
        """Advise the window that the times at which a stream is `seen` suggest."""
        gaps = np.diff(seen) if len(seen) > 1 else self._lengths[:1]
        length = f"{gaps.min():.10g}"
        advice = f"the last {length}, pass windows={{{stream!r}: {length}}}. {otherwise}"
        if not isinstance(self._model, Model):
            advice = f"the last {length}, make that its zero_every."
        elif self._options.calendar and (gaps % 28).any():
            for word in (k for k, n in MONTHS.items() if 28 * n <= gaps.min() <= 31 * n):
                advice = f"its {word}, pass windows={{{stream!r}: {word!r}}}. {otherwise}"
        warn_user(f"{fault} If each value counts {advice}")

    def of_periods(self, constants: Constants) -> None:
        """Check the accumulators that are reset at a fixed period."""
        periods = {name: reset_period(name, constants) for name in constants.model.resets}
        fixed = {name: period for name, period in periods.items() if period}
        for name, stream, values in self._pairs(fixed):
            (every, offset), seen = fixed[name], self._times[_present(values)]
            windows = (seen - offset) / every
            if (np.abs(windows - np.rint(windows)) > 1e-5).any():
                fault = "part-way through its windows"
            elif len(seen) > 2 and np.diff(windows).min() > 1.5:
                fault = f"every {np.diff(seen).min():g} or more"
            else:
                continue
            self._warn(
                f"'{name}' is reset every {every:g}, but '{stream}' is observed {fault}, so it "
                "does not count what happened between observations.",
                stream, seen, "Or change zero_every or zero_offset.",
            )  # fmt: skip

    def of_rows(self) -> None:
        """Check the accumulators that are reset after each row of the data."""
        for name, stream, values in self._pairs(_reset_by_rows(self._model)):
            rows = np.flatnonzero(_present(values))
            counts = np.nansum(values[rows], axis=tuple(range(1, values.ndim)))
            if not self._of_month_starts(stream, rows) and not self._of_sparse(name, stream, rows):
                self._of_odd_windows(name, stream, rows, counts)

    def _of_month_starts(self, stream: str, rows: NDArray[np.intp]) -> bool:
        calendar = self._options.calendar
        if not calendar or len(rows) < 2:
            return False
        days = self._times[rows] + calendar.origin
        if not is_month_end(days - 1).all() or (days % 1).any():
            return False
        months = np.diff(month_of(days)).min()
        period = next((word for word, n in MONTHS.items() if n == months), "month")
        message = (
            f"'{stream}' is dated by the first day of each {period}, so each value is compared "
            f"with the {period} before. If it is the total of the {period} that begins then, read "
            f"the data with period={period!r}. If not, pass windows={{{stream!r}: {period!r}}}."
        )
        warn_user(message)
        return True

    def _of_sparse(self, name: str, stream: str, rows: NDArray[np.intp]) -> bool:
        """A weekly stream beside a daily one, as opposed to a few missing values."""
        seen, skips = self._times[rows], np.diff(rows) > 1
        even = len(rows) == 2 and rows[1] == 2 * rows[0] + 1
        if not (len(rows) > 2 or even) or skips.mean() <= 0.75:
            return False
        short = f"{np.median(self._lengths[rows[1:]]):.10g}"
        self._warn(
            f"'{name}' is reset after every row of the data, but '{stream}' has a value only every "
            f"{np.median(np.diff(seen)):g}, and each is compared with just the last {short}.",
            stream, seen, f"If {short} is right, pass windows={{{stream!r}: {short}}}.",
        )  # fmt: skip
        return True

    def _of_odd_windows(self, name: str, stream: str, rows: Any, counts: Floats) -> None:
        """A long lead-in, or rows that are absent."""
        lengths, gaps = self._lengths[rows], self._lengths[1:]
        odd, usual = _odd(lengths, gaps), _usual(gaps)
        if usual is None and _counts_ignore_lengths(counts, lengths):  # many rows are absent
            odd = _unlike(lengths, usual := gaps.min())
        for chosen in (np.flatnonzero(odd & (rows == 0)), np.flatnonzero(odd & (rows > 0))):
            if len(chosen) and not _counts_agree(counts, lengths, odd, chosen):
                row = int(rows[chosen[0]])
                more = f" So do {len(chosen) - 1} more." * (len(chosen) > 1)
                self._warn(
                    f"{self._series.where(row)}: '{name}' counts the {self._lengths[row]:g} since "
                    f"{'the row before' if row else 't0'}, unlike the other windows, of about "
                    f"{usual or np.median(gaps):g}.{more}",
                    stream, self._times,
                    "If it counts all the time since the last value, pass "
                    f"windows={{{stream!r}: {SINCE_LAST!r}}}.",
                )  # fmt: skip
                return

    def of_forecast(self, ahead: Floats, variables: Collection[str]) -> None:
        """Check that the counts of a forecast cover as long as those of the data."""
        for name, stream, _ in self._pairs(_reset_by_rows(self._model)):
            lengths = np.diff(ahead, prepend=self._times[-1])
            gaps = self._lengths[1:] if len(self._times) > 1 else self._lengths
            odd = _odd(lengths, gaps)
            if odd.any() and (stream in variables or name in variables):
                at = int(odd.argmax())
                message = (
                    f"At {_show(ahead[at], self._options)}, the forecast of '{stream}' counts the "
                    f"{lengths[at]:g} since the time before, but each value of the data counts "
                    f"about {np.median(gaps):g}. For counts like the data's, forecast at every "
                    f"{np.median(gaps):g} from {_show(self._times[-1], self._options)}, or give "
                    "the likelihood the option windows."
                )
                warn_user(message)
