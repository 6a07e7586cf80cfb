"""The times of a prediction: checking those asked for, and labelling what comes back."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._data.calendar import is_date, show_time
from motes._labels import free_names, labelled
from motes._prediction.paths import Values
from motes._prediction.scenarios import Change
from motes.errors import ParameterError, suggest
from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr

    from motes._likelihood.likelihood import Likelihood


class Timeline:
    def __init__(
        self, likelihood: Likelihood, split: Sequence[Likelihood], per_group: frozenset[str]
    ) -> None:
        self._calendar = likelihood._calendar
        self._groups = tuple(likelihood.groups or ())
        self._streams = likelihood.model.streams
        self._per_group = per_group
        self.observed = [np.asarray(own.times, dtype=float) for own in split]
        start = 0.0 if self._calendar else float(likelihood.options["t0"])
        self.ends = [float(times[-1]) if len(times) else start for times in self.observed]

    def origin(self) -> str | float:
        """The end of the data, as a dataset's attribute can hold it."""
        return self._shown(max(self.ends)) if self._calendar else max(self.ends)

    def require_data(self) -> None:
        if not any(len(times) for times in self.observed):
            raise ParameterError("The data have no rows, so there are no times to predict at.")

    def time_of(self, value: Any) -> float:
        (time,) = self.model_times([value])
        return float(time)

    def model_times(self, values: Any) -> Floats:
        values = [values] if isinstance(values, str) or not np.iterable(values) else list(values)
        if self._calendar:
            times = np.asarray(self._calendar.to_times(values), dtype=float)
        elif any(is_date(value) for value in values):
            raise ParameterError("The data have no dates, so give times as numbers.")
        else:
            try:
                times = np.array(values, dtype=float)
            except (TypeError, ValueError):
                raise ParameterError("Times must be numbers.") from None
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise ParameterError("Give one or more finite times, in a flat list.")
        return times

    def _shown(self, time: float) -> str:
        calendar = self._calendar
        return show_time(time + calendar.origin if calendar else time, calendar is not None)

    def _end(self, place: int) -> str:
        whose = f"the data of '{self._groups[place]}'" if self._groups else "the data"
        return f"{whose} end at {self._shown(self.ends[place])}"

    def ahead(self, values: Any) -> Floats:
        """Model times for a forecast, which may begin at the last observation."""
        times = self.model_times(values)
        for before, after in itertools.pairwise(times):
            if after <= before:
                raise ParameterError(
                    f"Times must increase, but {self._shown(after)} follows {self._shown(before)}."
                )
        if times[0] < max(self.ends):
            raise ParameterError(
                f"A forecast cannot begin at {self._shown(times[0])}: "
                f"{self._end(int(np.argmax(self.ends)))}.",
                hint="Times are on the data's own axis, not counted from their end. "
                "trajectories() and posterior_predictive() cover the time before.",
            )
        return times

    def require_ahead(self, scenarios: Mapping[str, Sequence[Change]]) -> None:
        for name, changes in scenarios.items():
            for change in changes:
                for place, group in enumerate(self._groups or [None]):
                    applies = change.group in (None, group)
                    if applies and change.time is not None and change.time < self.ends[place]:
                        raise ParameterError(
                            f"Scenario '{name}' changes {change.name} at "
                            f"{self._shown(change.time)}, but {self._end(place)}.",
                            hint="A scenario changes only what is still to come.",
                        )

    def given(self, given: Any, count: int) -> list[list[dict[str, Any]]]:
        """By group and time, the future values of data that distributions read."""
        if not isinstance(given := {} if given is None else given, Mapping):
            raise ParameterError('given is a dict by stream, such as {"tests": 100}.')
        for name in given:
            if name not in self._streams:
                hint = suggest(name, self._streams)
                raise ParameterError(f"given has '{name}', which is not a stream.", hint=hint)
        by_group = []
        for group in self._groups or [None]:
            series = {name: _series(name, value, group, count) for name, value in given.items()}
            by_group.append([{k: v[row] for k, v in series.items()} for row in range(count)])
        return by_group

    def dataset(
        self,
        runs: Sequence[Sequence[Values]],
        times: Sequence[Floats],
        draws: Sequence[Mapping[str, Any]],
        scenarios: Sequence[str] | None,
    ) -> xr.Dataset:
        """`runs` is by scenario and group. Where a group has no such time, it is NaN."""
        every = np.unique(np.concatenate(times))
        axes: dict[str, Any] = {"scenario": scenarios, "group": list(self._groups)}
        lead: Any = tuple(slice(None) if labels else 0 for labels in axes.values())
        arrays = {}
        for name in dict.fromkeys(name for values in runs[0] for name in values):
            # Groups may differ in the sizes of their arrays.
            own = np.max([values[name].shape[2:] for values in runs[0] if name in values], axis=0)
            array = np.full((len(runs), len(times), len(draws), len(every), *map(int, own)), np.nan)
            for scenario, group in np.ndindex(array.shape[:2]):
                if (values := runs[scenario][group].get(name)) is not None:
                    columns = np.searchsorted(every, times[group])
                    cells: Any = (slice(None), columns, *map(slice, values.shape[2:]))
                    array[scenario, group][cells] = values
            arrays[name] = array[lead]
        axes = {axis: labels for axis, labels in axes.items() if labels}
        axes |= {"draw": None, "time": self._calendar.to_dates(every) if self._calendar else every}
        dataset = labelled(arrays, axes)
        for name, shown in free_names(draws[0], ("scenario", "group", "draw", "time")).items():
            if shown not in dataset.variables:
                values = np.array([draw[name] for draw in draws])
                dims = ["draw", "group"] if name in self._per_group else ["draw"]
                dims += [f"{shown}_dim_{axis}" for axis in range(values.ndim - len(dims))]
                dataset.coords[shown] = (dims, values)
        return dataset


def _series(name: str, value: Any, group: str | None, count: int) -> Floats:
    if isinstance(value, Mapping):
        if group not in value:
            raise ParameterError(f"given['{name}'] is by group, and has no entry for '{group}'.")
        value = value[group]
    try:
        series = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ParameterError(f"given['{name}'] must be numbers.") from None
    if series.ndim and len(series) != count:
        raise ParameterError(
            f"given['{name}'] has {len(series)} rows, and the forecast has {count} times.",
            hint="Give one number for all times, or a row for each.",
        )
    return series if series.ndim else np.full(count, series)
