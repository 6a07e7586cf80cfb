"""Ribbons through time: simulations, the fit over the data, and forecast fans by scenario."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from motes._data.calendar import dates_from_days
from motes._labels import cell_label, chosen, own_labels
from motes._pictures import canvas
from motes.errors import ParameterError

if TYPE_CHECKING:
    import xarray as xr

    from motes._data.data import Data

_SHARED_AXES = ("scenario", "group", "time", "particle", "chain", "draw", "trajectory")
_BANDS = {"95%": (0.025, 0.975, 0.16), "50%": (0.25, 0.75, 0.3)}


@dataclass(frozen=True)
class _Panel:
    name: str
    cell: tuple[int, ...]
    group: str | None
    label: str = field(compare=False)

    @property
    def title(self) -> str:
        return self.label if self.group is None else f"{self.label}: {self.group}"


def draw_ribbons(
    figure: Figure,
    runs: Mapping[str, xr.Dataset],
    variables: Sequence[str] | None,
    data: Data | None,
) -> None:
    """A panel for each cell and group, with a ribbon for each run or each of its scenarios."""
    layers = [layer for label, run in runs.items() for layer in _by_scenario(label, run)]
    _draw(figure, [(label, [run]) for label, run in layers], variables, data)


def draw_fans(
    figure: Figure, forecasts: Sequence[xr.Dataset], variables: Sequence[str] | None, data: Data
) -> None:
    """Forecasts from many origins, in one colour."""
    _draw(figure, [("", forecasts)], variables, data)


def _draw(
    figure: Figure,
    layers: Sequence[tuple[str, Sequence[xr.Dataset]]],
    variables: Sequence[str] | None,
    data: Data | None,
) -> None:
    runs = [(place, run) for place, (_, alike) in enumerate(layers) for run in alike]
    panels = list(dict.fromkeys(panel for _, run in runs for panel in _panels(run)))
    if not panels:
        raise ParameterError(
            "There is nothing to draw: no variable runs through time.",
            hint="motes.plot takes a simulation, a forecast, or the result of likelihood.run.",
        )
    labels = [(panel.name, panel.label) for panel in panels]
    shown = canvas.first_few(figure, [panels[place] for place in chosen(labels, variables)])
    spread = observed = False
    for axes, panel in zip(canvas.grid(figure, len(shown)), shown, strict=True):
        for place, run in runs:
            if (found := _values(run, panel)) is not None:
                times, values = found
                spread |= len(values) > 1
                _ribbon(axes, times, values, canvas.colour(place))
        if data is not None:
            observed |= _points(axes, data, panel, times)
        axes.set_title(canvas.plain(panel.title))
        canvas.time_axis(axes, times)
    _legend(figure, [label for label, _ in layers], spread, observed)


def _by_scenario(label: str, run: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    if "scenario" not in run.dims:
        yield label, run
    else:
        for place, name in enumerate(run["scenario"].values):
            yield str(name), run.isel(scenario=place)


def _own_axes(array: xr.DataArray) -> list[str]:
    return [str(dim) for dim in array.dims if dim not in _SHARED_AXES]


def _groups(array: xr.DataArray) -> list[str]:
    # After `.sel(group=...)` a single name is left, with no axis.
    known = "group" in array.dims or "group" in array.coords
    return [str(group) for group in np.atleast_1d(array["group"].values)] if known else []


def _panels(run: xr.Dataset) -> Iterator[_Panel]:
    for name, array in run.data_vars.items():
        if "time" in array.dims and array.size:
            groups: Sequence[str | None] = _groups(array) or (None,)
            for cell in np.ndindex(*(array.sizes[dim] for dim in _own_axes(array))):
                label = cell_label(str(name), cell, labels=own_labels(array, _SHARED_AXES))
                yield from (_Panel(str(name), cell, group, label) for group in groups)


def _values(run: xr.Dataset, panel: _Panel) -> tuple[Any, Any] | None:
    """The times, and the (sample, time) values, of one panel."""
    if panel.name not in run.data_vars:
        return None
    array = run[panel.name]
    array = array.isel(dict(zip(_own_axes(array), panel.cell, strict=True)))
    if groups := _groups(array):
        if panel.group not in groups:
            return None
        array = array.isel(group=groups.index(panel.group), missing_dims="ignore")
    values = array.transpose(..., "time").values.astype(float).reshape(-1, array.sizes["time"])
    values[~np.isfinite(values)] = np.nan
    seen = ~np.isnan(values).all(axis=0)
    return array["time"].values[seen], values[:, seen]


def _ribbon(axes: Axes, times: Any, values: Any, colour: str) -> None:
    lone = len(times) == 1
    quantile: Any = np.nanquantile if np.isnan(values).any() else np.quantile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for low, high, alpha in _BANDS.values() if len(values) > 1 and len(times) else ():
            edges = quantile(values, [low, high], axis=0)
            if lone:
                axes.vlines(times, *edges, color=colour, alpha=alpha, linewidth=12)
            else:
                axes.fill_between(times, *edges, color=colour, alpha=alpha, linewidth=0)
        middle = np.nanmedian(values, axis=0)
    axes.plot(times, middle, color=colour, linewidth=1.6, marker="_" if lone else "", markersize=12)


def _points(axes: Axes, data: Data, panel: _Panel, times: Any) -> bool:
    if data.dated != np.issubdtype(times.dtype, np.datetime64):
        raise ParameterError(
            "The data and the run do not share a time axis: only one of them has dates.",
            hint="Give t0 and the times as dates if the data have dates, and as numbers if not.",
        )
    if data.groups and panel.group not in data.groups:
        return False
    series = data.series[data.groups.index(panel.group) if data.groups else 0]
    by_lower = {name.lower(): values for name, values in series.values.items()}
    values: Any = series.values.get(panel.name, by_lower.get(panel.name.lower()))
    if values is None or values.ndim != 1 + len(panel.cell):
        return False
    if any(index >= size for index, size in zip(panel.cell, values.shape[1:], strict=True)):
        return False
    when = dates_from_days(series.times) if data.dated else series.times
    size = 4.5 if len(when) <= 40 else 3 if len(when) <= 200 else 1.8
    axes.plot(when, values[(..., *panel.cell)], "o", color=canvas.INK, markersize=size, mew=0)
    return True


def _legend(figure: Figure, labels: Sequence[str], spread: bool, observed: bool) -> None:
    entries: dict[str, Any] = {}
    if len(labels) > 1:
        for place, label in enumerate(labels):
            entries[label] = Line2D([], [], color=canvas.colour(place))
    elif spread:
        entries["median"] = Line2D([], [], color=canvas.colour(0))
    if spread:
        shade = canvas.colour(0) if len(labels) == 1 else canvas.GREY
        entries.setdefault("50%", Patch(color=shade, alpha=0.42, linewidth=0))
        entries.setdefault("95%", Patch(color=shade, alpha=0.16, linewidth=0))
    if observed:
        point = Line2D([], [], color=canvas.INK, marker="o", markersize=4, linestyle="")
        entries.setdefault("data", point)
    if entries:
        canvas.legend(figure, entries)
