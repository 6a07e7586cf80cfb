"""Pictures of likelihoods: how a filter fared at each time, and a profile."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from motes._likelihood.outcomes import FilterResult
from motes._pictures import canvas

_MOST_NAMED = 10


def draw_filter(figure: Figure, result: FilterResult) -> None:
    """The effective sample size, and the term of the log-likelihood, at each time."""
    figure.set_size_inches(7.5, 5)
    ess_axes = figure.add_subplot(2, 1, 1)
    term_axes = figure.add_subplot(2, 1, 2, sharex=ess_axes)
    entries: dict[str, Any] = {}
    runs = result.groups or {"": result}
    for place, (group, run) in enumerate(runs.items()):
        times, terms = np.asarray(run.times), np.asarray(run.terms)
        look: dict[str, Any] = {"color": canvas.colour(place), "linewidth": 1.1}
        look["marker"] = "." if len(times) <= 100 else ""
        (line,) = ess_axes.plot(times, run.ess, **look)
        term_axes.plot(times, np.where(np.isfinite(terms), terms, np.nan), **look)
        if result.groups and len(runs) <= _MOST_NAMED:
            entries[str(group)] = line
        for time in times[np.isneginf(terms)][:1]:
            for axes in (ess_axes, term_axes):
                entries["data impossible"] = axes.axvline(time, color=canvas.INK, linestyle=":")
    ess_axes.set(title="Effective number of particles", ylim=(0, None))
    term_axes.set_title("Log-likelihood of each observation, given those before")
    canvas.time_axis(term_axes, times)
    ess_axes.tick_params(labelbottom=False)
    if entries:
        canvas.legend(figure, entries)


def draw_profile(
    figure: Figure,
    points: xr.Dataset,
    curve: xr.Dataset,
    *,
    name: str,
    estimate: float,
    interval: tuple[float, float],
    level: float,
    drop: float,
) -> None:
    """The points, the smooth curve through them, and the interval."""
    (axes,) = canvas.grid(figure, 1)
    maxima = points["log_likelihood"].values
    errors = np.nan_to_num(points["standard_error"].values)
    values, seen = points["value"].values, np.isfinite(maxima)
    axes.plot(curve["value"], curve["log_likelihood"], color=canvas.colour(0))
    axes.errorbar(values[seen], maxima[seen], 2 * errors[seen], fmt="o", c=canvas.INK, ms=4, lw=1)
    window = axes.get_xlim()
    # An interval may be open at an end, and then runs to the edge of the picture.
    low, high = np.clip(np.where(np.isnan(interval), window, interval), *window)
    axes.axvspan(low, high, color=canvas.colour(0), alpha=0.12, linewidth=0)
    axes.axhline(float(curve["log_likelihood"].max()) - drop, color=canvas.GREY, ls="--")
    axes.axvline(estimate, color=canvas.colour(0), linewidth=0.8)
    axes.set(xlim=window, xlabel=canvas.plain(name), ylabel="profile log-likelihood")
    label = "{:.0%} interval: {:.4g} to {:.4g}".format(level, *interval)
    point = Line2D([], [], color=canvas.INK, marker="o", markersize=4, linestyle="")
    canvas.legend(
        figure,
        {
            "maximum ± 2 s.e." if errors.any() else "maximum": point,
            label: Patch(color=canvas.colour(0), alpha=0.12, linewidth=0),
        },
    )
