"""Data as a model sees them: in its time, in its order, and checked against it."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes._data.calendar import dates_from_days, is_date, show_time
from motes._data.data import Data, Series
from motes._data.matching import find_column, match_streams
from motes._likelihood.windows import WindowCheck, first_window_start, window_ends
from motes._lower.constants import Constants, NotGiven, Shape
from motes._model import AnyModel, Model
from motes._run.ensemble import Ensemble
from motes._run.options import Options
from motes._run.schedule import Grid
from motes._warning import warn_user
from motes.errors import DataError, ParameterError
from motes.protocols import Floats

_CALENDAR_YEARS = 1500, 2200


@dataclass
class Observed:
    """A series in model time. Copies of a likelihood share it, and so match its columns once."""

    series: Series
    times: Floats
    options: Options
    checked: bool = False
    _matched: dict[Any, dict[str, Floats]] = field(default_factory=dict)
    _window_ends: dict[str, Floats] = field(default_factory=dict)

    def attach(self, ensemble: Ensemble) -> None:
        """Make an ensemble's accumulators follow these data."""
        ensemble.data_times = self.times
        ensemble.windowing.follow(self._window_ends, self.times)

    def streams(self, model: AnyModel, shapes: Mapping[str, Shape] | None) -> dict[str, Floats]:
        key = None if shapes is None else tuple(shapes.items())
        if key not in self._matched:
            wanted = shapes or {name: self._shape(name, model.streams) for name in model.streams}
            self._matched[key] = match_streams(self.series, wanted, model.count_streams)
        return self._matched[key]

    def check(self, model: AnyModel, constants: Constants | None = None) -> None:
        """Hold the data to the model, as far as can be done with the parameters known so far."""
        streams = self.streams(model, None)
        if isinstance(model, Model) and not self.checked:
            constants = constants or Constants(model._compiler.model, {})
            with contextlib.suppress(NotGiven):
                self.streams(model, {name: constants.shape(name) for name in model.streams})
                self.windows(model, streams).of_periods(constants)
                self.checked = True

    def check_forecast(self, model: AnyModel, ahead: Floats, variables: Collection[str]) -> None:
        """Warn if the counts at these times would not be like those of the data."""
        streams = next(iter(self._matched.values()), None)
        self.windows(model, streams).of_forecast(ahead, variables)

    def windows(self, model: AnyModel, streams: Mapping[str, Floats] | None) -> WindowCheck:
        return WindowCheck(model, self.options, self.series, self.times, streams)

    def _shape(self, stream: str, streams: Sequence[str]) -> Shape:
        if not len(self.times):
            return ()
        return self.series.values[find_column(self.series, stream, streams)].shape[1:]


def in_model_time(
    model: AnyModel, data: Data, options: Options, *, has_compare: bool
) -> list[Observed]:
    """Each group's series. A `compare` function is given the columns as they are."""
    if not has_compare and not model._compares:
        hint = "Add y <- data() and y ~ Poisson(x), say, or pass compare=."
        raise DataError("The model does not say how it is compared with data.", hint=hint)
    calendar = options.calendar
    grid = Grid(options.start, model._step(options), options.fit_steps, calendar)
    each = []
    for series in data.series:
        times = series.times
        if calendar and data.dated:
            times = calendar.to_times(dates_from_days(times))
        if data.dated and not grid.locate(times)[1].all():
            _refuse_moving_hour(series)
        grid.check(options.start, times, series.where, DataError)
        each.append(observed := Observed(series, times, options))
        if not has_compare:
            observed.check(model)
        streams = None if has_compare else observed.streams(model, None)
        observed._window_ends = window_ends(options, series, times, streams)
        observed.windows(model, streams).of_rows()
    return each


def _refuse_moving_hour(series: Series) -> None:
    """Daily reports that are stamped with the hour at which each came out."""
    days, clocks = np.divmod(series.times, 1)
    moved = np.abs(clocks - clocks[0]) > 1e-6
    if moved.any() and np.diff(days).all():
        row = int(moved.argmax())
        raise DataError(
            f"{series.where(row)}: {show_time(series.times[row], True)} is at another time of day "
            "than the rows before it, so the rows are not whole steps apart.",
            hint="To read each row as a whole day, pass period='day' to read_data. If the hours "
            "matter, pass fit_steps=True.",
        )


def with_start(model: AnyModel, options: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
    """The options, with a date for `t0` if the data have dates."""
    if options.get("t0") is not None:
        if data.dated and not is_date(options["t0"]):
            hint = (
                'Pass t0="2021-03-01", say, or leave it out to start one interval before the data.'
            )
            raise ParameterError("The data are dated, so t0 must be a date.", hint=hint)
        return options
    times = np.unique(np.concatenate([series.times for series in data.series]))
    gap = np.diff(times).min() if len(times) > 1 else 1.0
    if data.dated:
        start = first_window_start(model, options, data, times, gap) if len(times) else 0.0
        return {**options, "t0": show_time(start, True)}
    if len(times) and _CALENDAR_YEARS[0] <= times[0] <= times[-1] <= _CALENDAR_YEARS[1]:
        message = (
            f"The data run from {times[0]:g} to {times[-1]:g}, but the model starts at time 0, "
            f"long before them. If these are calendar years, pass t0={times[0] - gap:.10g}, or "
            "another year. To start at 0 on purpose, pass t0=0."
        )
        warn_user(message)
    return options
