"""Cutting a run into segments, at its output times, its resets and the knots of its inputs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._data.calendar import Calendar, is_date, show_time
from motes._limits import MAX_STEPS, require_memory
from motes._lower.layout import Timing
from motes._warning import warn_user
from motes.backend import Column
from motes.errors import MotesError, ParameterError
from motes.protocols import Floats

Period = tuple[float, float]
"""A `zero_every`, and its offset."""

_NO_TIMES = np.empty(0)


@functools.lru_cache(maxsize=64)
def _as_ratio(dt: float) -> tuple[float, float]:
    ratio = Fraction(dt).limit_denominator(10**7)
    return (float(ratio.numerator), float(ratio.denominator)) if float(ratio) == dt else (dt, 1.0)


@dataclass(frozen=True)
class Grid:
    """The times at which a run can stop. With no `dt`, time is continuous.

    A position is a count of steps where they are all equal, and is otherwise the time itself.
    """

    t0: float
    dt: float | None
    fit_steps: bool = False
    calendar: Calendar | None = None

    @property
    def regular(self) -> bool:
        return self.dt is not None and not self.fit_steps

    @functools.cached_property
    def ratio(self) -> tuple[float, float]:
        return _as_ratio(self.dt or 1.0)

    @functools.cached_property
    def origin(self) -> float:
        """Steps are counted from 0 where they pass through it, and else from `t0`."""
        above, below = self.ratio
        steps = self.t0 * below / above
        return (
            0.0 if abs(steps) < MAX_STEPS and round(steps) * above / below == self.t0 else self.t0
        )

    def times(self, positions: Floats) -> Floats:
        return (
            self.origin + positions * self.ratio[0] / self.ratio[1] if self.regular else positions
        )

    def positions(self, times: Floats) -> Floats:
        """The nearest."""
        return np.rint(self._steps(times)) if self.regular else times

    def _steps(self, times: Floats) -> Floats:
        return (times - self.origin) * self.ratio[1] / self.ratio[0]

    def locate(self, times: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The nearest positions, and whether each time is on the grid."""
        if not self.regular:
            return times, np.ones(len(times), dtype=bool)
        steps = self._steps(times)
        nearest, rounding = np.rint(steps), 1e-15 * np.abs(times) * self.ratio[1] / self.ratio[0]
        return nearest, np.abs(steps - nearest) <= 1e-5 + rounding

    def show(self, time: float) -> str:
        return show_time(self.calendar.origin + time, True) if self.calendar else f"{time:.12g}"

    def read(self, times: Any) -> Floats:
        """A user's times or dates, as a vector of model times."""
        if self.calendar:
            return np.atleast_1d(self.calendar.to_times(times))
        if is_date(times):
            raise ParameterError(
                "The times are dates, so t0 must be one.", hint='Pass t0="2021-03-01", say.'
            )
        try:
            found = np.atleast_1d(np.asarray(times, dtype=float))
        except (TypeError, ValueError):
            found = np.empty((0, 0))
        if found.ndim != 1:
            raise ParameterError(f"The times must be a list of numbers, not {times!r:.60}.")
        return found

    def check(
        self,
        start: float,
        times: Floats,
        where: Callable[[int], str] | None = None,
        kind: type[MotesError] = ParameterError,
    ) -> None:
        def refuse_first(wrong: NDArray[np.bool_], words: str, hint: str | None) -> None:
            if wrong.any():
                row = int(np.argmax(wrong))
                time, place = times[row], where(row) if where else f"times[{row}]"
                shown = self.show(time) if math.isfinite(time) else time
                raise kind(f"{place}: the time {shown} {words}.", hint=hint)

        refuse_first(~np.isfinite(times), "is not a finite number", None)
        positions, on_grid = self.locate(times)
        first = self.positions(np.array([start]))[0]
        hint = "Set t0 no later than the first time; a system cannot run backward."
        refuse_first(positions < first, f"is before the start, {self.show(start)}", hint)
        if self.dt:
            hint = "Use a longer dt."
            refuse_first((times - start) / self.dt >= MAX_STEPS, "is too many steps away", hint)
        if not on_grid.all():
            time, near = times[np.argmin(on_grid)], positions[np.argmin(on_grid)]
            low = near - (self.times(near) > time)
            before, after = map(self.show, self.times(np.array([low, low + 1])))
            words = f"falls between the steps at {before} and {after}"
            hint = f"Steps of dt = {self.dt:g} start at t0 = {self.show(self.t0)}. "
            refuse_first(~on_grid, words, hint + "Change those, or pass fit_steps=True.")
        gaps = positions - np.concatenate(([-np.inf], positions[:-1]))
        refuse_first(gaps == 0, "is repeated", "Give each time once.")
        refuse_first(gaps < 0, "is earlier than the one before it", "Put the times in order.")

    def _resets(self, period: Period | Floats, start: float, end: float) -> Floats:
        if not isinstance(period, tuple):  # the times themselves
            return self.positions(period)
        every, offset = period
        if self.regular and self.dt and every < self.dt:
            first, last = self.positions(np.array([start, end]))
            windows = (self.times(np.arange(first, last)) - offset) / every
            times = offset + every * np.rint(windows[np.abs(windows - np.rint(windows)) < 1e-6])
            missed = len(times) < len(windows)
        else:
            first, last = (start - offset) / every - 1e-9, (end - offset) / every - 1e-9
            require_memory(20 * (last - first), "The resets of this run", "Raise zero_every.")
            times = offset + every * np.arange(math.ceil(first), math.ceil(last))
            missed = False
        positions, on_grid = self.locate(times)
        if missed or not on_grid.all():
            message = (
                f"zero_every = {every:g} does not fall on the steps of dt = {self.dt:g} from "
                f"t0 = {self.show(self.t0)}, so some resets are missed. Change dt or t0, or pass "
                "fit_steps=True."
            )
            warn_user(message)
        return positions[on_grid]

    def segments(
        self,
        start: float,
        times: Floats,
        *,
        report: bool = True,
        periods: Sequence[Period | Floats] = (),
        marks: Floats = _NO_TIMES,
        knots: Floats = _NO_TIMES,
    ) -> Floats:
        """The rows of a job from `start` through `times`. At `marks`, a new interval begins."""
        cuts = self.positions(np.append(start, times))
        ends, cuts = cuts[1:], _merged(cuts)
        end = times[-1] if len(times) else start
        events = [self.positions(marks), *(self._resets(p, start, end) for p in periods), knots]
        for n, event in enumerate(events):
            if not len(event):
                continue
            event = event if self.regular else _snapped(event, cuts)
            events[n] = event = event[(event >= cuts[0]) & (event < cuts[-1])]
            cuts = _merged(cuts, event)
        if not len(ends) or ends[0] == cuts[0]:
            cuts = np.concatenate([cuts[:1], cuts])
        starts, stops = cuts[:-1], cuts[1:]
        rows = np.zeros((len(starts), Timing.CUES + len(periods)))
        rows[:, Column.START], rows[:, Column.END] = self.times(starts), self.times(stops)
        rows[:, Column.REPORT] = -1
        if report:
            rows[np.searchsorted(stops, ends), Column.REPORT] = np.arange(len(ends))
        # A first segment of no length only reports, and what happens at its time follows it.
        moving = int(starts[0] == stops[0])
        columns = [Timing.FRESH, *range(Timing.CUES, rows.shape[1]), Column.RESTART]
        for column, event in zip(columns, events, strict=True):
            if len(event):
                cued = moving + starts[moving:].searchsorted(event)
                rows[cued, column] = rows[cued, Column.RESTART] = 1
        self._add_steps(rows, starts, stops, moving)
        return rows

    def instant(self, time: float, n_periods: int, *, report: bool) -> Floats:
        """The one row of a job that takes no time."""
        at, rows = self.positions(np.array([time])), np.zeros((1, Timing.CUES + n_periods))
        rows[:, Column.START] = rows[:, Column.END] = self.times(at)
        rows[:, Column.REPORT] = 0 if report else -1
        self._add_steps(rows, at, at, 1)
        return rows

    def _add_steps(self, rows: Floats, starts: Floats, stops: Floats, moving: int) -> None:
        rows[:, Timing.NUMERATOR], rows[:, Timing.DENOMINATOR] = self.ratio
        rows[:, Column.HORIZON] = rows[:, Column.END]
        if self.regular:
            rows[:, Column.N_STEPS] = stops - starts
            rows[:, Timing.ORIGIN], rows[:, Timing.FIRST] = self.origin, starts
        elif self.dt:
            lengths = (stops - starts)[moving:]
            n_steps = np.maximum(np.ceil(lengths / self.dt - 1e-8), 1)
            rows[moving:, Column.N_STEPS] = rows[moving:, Timing.DENOMINATOR] = n_steps
            rows[moving:, Timing.NUMERATOR], rows[:, Timing.ORIGIN] = lengths, starts
        else:
            rows[moving : moving + 1, Column.RESTART] = 1
            restarts = np.append(starts[rows[:, Column.RESTART] > 0], stops[-1])
            rows[:, Column.HORIZON] = restarts[np.searchsorted(restarts, stops)]


def _merged(*positions: Floats) -> Floats:
    """Each once, in order. For a few, this is several times quicker than `np.union1d`."""
    every = np.concatenate(positions)
    every.sort()
    return every[np.concatenate(([True], every[1:] != every[:-1]))]


def _snapped(events: Floats, cuts: Floats) -> Floats:
    """Times that differ from a cut only by rounding become that cut."""
    above = np.minimum(np.searchsorted(cuts, events), len(cuts) - 1)
    for near in (cuts[above], cuts[np.maximum(above - 1, 0)]):
        events = np.where(np.abs(events - near) <= 1e-12 * (1 + np.abs(near)), near, events)
    return events


def step_time(row: Floats, step: float) -> float:
    steps = (row[Timing.FIRST] + step) * row[Timing.NUMERATOR]
    return float(row[Timing.ORIGIN] + steps / row[Timing.DENOMINATOR])


def single_steps(segments: Floats) -> Floats:
    counts = np.maximum(segments[:, Column.N_STEPS], 1).astype(int)
    steps = np.repeat(segments, counts, axis=0)
    within = np.arange(len(steps)) - np.repeat(np.cumsum(counts) - counts, counts)
    steps[within + 1 < steps[:, Column.N_STEPS], Column.REPORT] = -1
    steps[within > 0, Column.RESTART] = steps[within > 0, Timing.FRESH :] = 0
    steps[:, Timing.FIRST] += within
    steps[:, Column.N_STEPS] = np.minimum(steps[:, Column.N_STEPS], 1)
    return steps


def standing(segment: Floats) -> Floats:
    row = segment.copy()
    row[Column.END], row[Column.N_STEPS], row[Column.RESTART] = row[Column.START], 0, 0
    return row
