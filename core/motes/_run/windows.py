"""The option `windows`: the stretch of time that each observation of a stream counts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from motes._data.calendar import MONTHS, Calendar, add_months
from motes._language.graph import Graph
from motes._limits import require_memory
from motes._run.schedule import Grid
from motes.errors import ParameterError, suggest
from motes.protocols import Floats

SINCE_LAST = "since_last"
_DAYS = {"day": 1.0, "week": 7.0}

Length = float | str


class Windows(dict[str, Length]):
    """The length of a window, by the name of a stream or an accumulator.

    Once the model is known, `lengths` has it for each accumulator that is affected, and `readers`
    has the streams that are compared with each.
    """

    lengths: Mapping[str, Length] = {}
    readers: Mapping[str, tuple[str, ...]] = {}

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


def read_windows(option: str, given: Any) -> Windows:
    hint = 'Write windows={"deaths": 7}, or "month" in place of the 7.'
    if not isinstance(given, Mapping):
        raise ParameterError(f"{option} must be a dict by stream, not {given!r:.60}.", hint=hint)
    words = [*_DAYS, *MONTHS, SINCE_LAST]
    for name, length in given.items():
        number = isinstance(length, numbers.Real) and 0 < float(length) < math.inf
        if not number and not (isinstance(length, str) and length in words):
            raise ParameterError(
                f"The window of '{name}' must be a number above 0, or one of "
                f"{', '.join(map(repr, words))}; not {length!r:.60}.",
                hint=suggest(length, words, hint),
            )
    return Windows({str(k): v if isinstance(v, str) else float(v) for k, v in given.items()})


def in_days(length: Length) -> Length:
    """A day or a week as a number. Months and years have no one length, and stay as words."""
    return _DAYS.get(str(length), length)


def accumulators_read(graph: Graph) -> dict[str, list[str]]:
    """By stream, the accumulators that its `~` lines read."""
    found: dict[str, list[str]] = {}
    for line in graph.model.comparisons:
        own, behind = found.setdefault(line.name, []), graph.behind(graph.reads([line.value]).names)
        own += [name for name in behind if name in graph.model.resets and name not in own]
    return found


def find_accumulators(windows: Windows, graph: Graph, *, dated: bool) -> Windows:
    read, resets = accumulators_read(graph), graph.model.resets
    lengths: dict[str, Length] = {}
    for key, length in windows.items():
        if isinstance(length, str) and length != SINCE_LAST and not dated:
            message = f"The window of '{key}' is a {length}, but the run has no dates."
            raise ParameterError(message, hint="Give its length as a number, in the model's time.")
        length = in_days(length)
        if key not in resets and not read.get(key):
            known = [stream for stream in read if read[stream]]
            advice = 'Count events in a state that is reset: initial(C, zero_every = "data") <- 0.'
            raise ParameterError(
                f"windows names '{key}', which is not a stream that is compared with an "
                "accumulator.",
                hint=advice if key in read else suggest(key, [*known, *resets], advice),
            )
        for name in [key] if key in resets else read[key]:
            if lengths.setdefault(name, length) != length:
                message = f"The accumulator '{name}' is given two different windows."
                raise ParameterError(message, hint="Give each stream an accumulator of its own.")
    bound = Windows(windows)
    bound.lengths = lengths
    bound.readers = {name: tuple(s for s in read if name in read[s]) for name in lengths}
    return bound


def shifted(times: Any, length: Length, count: Any, calendar: Calendar | None) -> Floats:
    """The times that are `count` windows later."""
    if not isinstance(length, str):
        return np.asarray(times + count * length, dtype=float)
    assert calendar
    return add_months(times + calendar.origin, count * MONTHS[length]) - calendar.origin


def slack(length: Length) -> float:
    """How far rounding may move the end of a window."""
    return 1e-6 * (1 if isinstance(length, str) else length)


class Windowing:
    """When one run's windows begin and end.

    A window ends at each of `ends`, and others follow on from the last of them, or from `t0`.
    """

    def __init__(self, windows: Windows, t0: float, calendar: Calendar | None) -> None:
        self._windows, self._t0, self._calendar = windows, t0, calendar
        self._ends = {name: np.empty(0) for name in windows.lengths}
        self._last_row = t0

    def follow(self, ends: Mapping[str, Floats], rows: Floats) -> None:
        """Take the times at which each accumulator is observed, among the `rows` of some data."""
        self._ends, self._last_row = dict(ends), rows.max(initial=self._t0)

    def aim_at(self, times: Floats) -> None:
        """Let a window end at each of these output times, unless the windows would overlap."""
        for name, length in self._windows.lengths.items():
            if length != SINCE_LAST:
                starts = shifted(times, length, -1, self._calendar) + slack(length)
                later = starts >= self._last_end(name)
                if (starts[later][1:] >= times[later][:-1]).all():
                    self._ends[name] = np.append(self._ends[name], times[later])

    def _last_end(self, name: str) -> float:
        return float(self._ends[name].max(initial=self._t0))

    def _following(self, name: str, end: float) -> Floats:
        length, anchor = self._windows.lengths[name], self._last_end(name)
        count = (end - anchor) / (28 * MONTHS[length] if isinstance(length, str) else length)
        require_memory(20 * count, "The windows of this run", "Make them longer.")
        return shifted(anchor, length, np.arange(1, math.ceil(count) + 1), self._calendar)

    def resets(self, name: str, marks: Floats, grid: Grid) -> Floats:
        """The times at which an accumulator goes to 0. `marks` are the rows and output times."""
        length, ends = self._windows.lengths[name], self._ends[name]
        if length == SINCE_LAST:
            return np.concatenate([[self._t0], ends, marks[marks > self._last_row]])
        starts = shifted(ends, length, -1, self._calendar)
        later = self._following(name, marks.max(initial=self._t0))
        times = np.concatenate([[self._t0], starts, ends, later])
        if not (on_grid := grid.locate(times)[1]).all():
            raise ParameterError(
                f"A window of '{name}' begins at {grid.show(times[on_grid.argmin()])}, which falls "
                f"between steps of dt = {grid.dt:g}.",
                hint="Change dt or the window, or pass fit_steps=True.",
            )
        return times

    def blank_partial(self, drawn: dict[str, Floats], time: float) -> dict[str, Floats]:
        """Simulated data, with NaN for each stream whose window does not end at this time."""
        for name, length in self._windows.lengths.items():
            if length != SINCE_LAST:
                ends = np.append(self._ends[name], self._following(name, time))
                if not (np.abs(ends - time) <= slack(length)).any():
                    drawn |= {
                        s: np.full_like(drawn[s], np.nan) for s in self._windows.readers[name]
                    }
        return drawn
