"""Which picture shows which object."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import xarray as xr
from matplotlib.figure import Figure

import motes
from motes._labels import Arrays
from motes._pictures import canvas
from motes._pictures.likelihoods import draw_filter, draw_profile
from motes._pictures.parameters import draw_pairs, draw_traces
from motes._pictures.ribbons import draw_ribbons
from motes._results.estimate import Estimate
from motes._results.fit import Fit
from motes._results.profile import Profile
from motes._results.result import Result
from motes.errors import ParameterError, suggest

if TYPE_CHECKING:
    from motes._results.predictive import Predictive

Drawing = Callable[[Figure], None]
Variables = Sequence[str] | None


def plot(run: Any, *, variables: Variables = None, data: Any = None) -> Figure:
    """Draw a simulation or forecast as ribbons, or the result of `likelihood.run` time by time.

    `variables` picks panels by name (`"I"`) or by cell (`"I[2]"`). `data` is drawn as points
    over the streams of the same names.
    """
    if isinstance(run, Result):
        return run.plot(variables=variables)
    if isinstance(run, xr.DataArray):
        run = run.to_dataset(name="value" if run.name is None else run.name)
    if isinstance(run, xr.Dataset):
        points = None if data is None else motes.read_data(data)
        return shown(lambda figure: draw_ribbons(figure, {"": run}, variables, points))
    if isinstance(run, motes.FilterResult):
        return shown(lambda figure: draw_filter(figure, run))
    raise ParameterError(
        f"motes.plot cannot draw a {type(run).__name__}.",
        hint="It takes a simulation, a forecast, a fit, or the result of likelihood.run.",
    )


def shown(drawing: Drawing) -> Figure:
    """The drawing on a figure that pyplot knows, so that `plt.show()` and notebooks show it."""
    from matplotlib import pyplot

    with canvas.style():
        figure = pyplot.figure(layout="constrained")
        try:
            drawing(figure)
        except BaseException:
            pyplot.close(figure)
            raise
    return figure


def kinds(result: Result) -> list[str]:
    """The pictures that a result has, the usual one first."""
    if isinstance(result, Profile):
        return ["profile"]
    filtered = [] if result.likelihood.exact else ["filter"]
    if isinstance(result, Fit):
        return ["fit", "states", *(["traces"] if result._markov else []), "pairs", *filtered]
    assert isinstance(result, Estimate)
    several = any(len(ends) > 1 for ends in result._starts.values())
    searches = [*(["traces"] if result._trace else []), *(["pairs"] if several else [])]
    return ["fit", "states", *searches, *filtered]


def drawing(result: Any, kind: str | None, variables: Variables, forecast: Any) -> Drawing:
    """Do the runs that a picture of a result needs, and return what draws it."""
    known = kinds(result)
    kind = known[0] if kind is None else kind
    if kind not in known:
        hint = suggest(kind, known, f"It has: {', '.join(known)}.")
        raise ParameterError(f"This result has no picture called '{kind}'.", hint=hint)
    if kind in ("fit", "states"):
        return _through_time(result, kind, variables, forecast)
    if forecast is not None:
        raise ParameterError(f"A forecast cannot be drawn on the '{kind}' picture.")
    if kind == "profile":
        return lambda figure: draw_profile(figure, result)
    if kind == "filter":
        run = result._typical_filter()
        return lambda figure: draw_filter(figure, run)
    return (_traces if kind == "traces" else _pairs)(result, variables)


def _through_time(result: Predictive, kind: str, variables: Variables, forecast: Any) -> Drawing:
    if forecast is not None and not isinstance(forecast, xr.Dataset):
        raise ParameterError("forecast must be what fit.forecast returned.")
    asked = [variables] if isinstance(variables, str) else variables or ()
    names = list(dict.fromkeys(str(name).partition("[")[0] for name in asked)) or None
    run = (result.posterior_predictive if kind == "fit" else result.trajectories)(variables=names)
    runs = {"fit": run}
    if forecast is not None:
        runs["forecast"] = forecast[[name for name in run.data_vars if name in forecast]]
    data, calendar = result.likelihood.data, result.likelihood._calendar
    if calendar and not data.dated:
        series = tuple(replace(one, times=one.times + calendar.origin) for one in data.series)
        data = replace(data, series=series, dated=True)
    return lambda figure: draw_ribbons(figure, runs, variables, data)


def _traces(result: Fit | Estimate, variables: Variables) -> Drawing:
    if isinstance(result, Fit):
        lines, stats, run, step = result._draws, result._stats, "chain", "draw"
        warmup = {**result._cells(result._warmup, 2), **_height(result._warmup_stats)}
    else:
        lines, stats, run, step = result._trace, result._trace_stats, "start", "iteration"
        warmup = {}
    traces = {**result._cells(lines, 2, variables), **({} if variables else _height(stats))}
    return lambda figure: draw_traces(figure, traces, warmup, run=run, step=step)


def _height(stats: Arrays) -> Arrays:
    found = {name: values for name, values in stats.items() if name.endswith("log_likelihood")}
    return {name.replace("_", " "): values for name, values in found.items()}


def _pairs(result: Fit | Estimate, variables: Variables) -> Drawing:
    if isinstance(result, Estimate):
        ends = {**_height(result._start_stats), **result._cells(result._starts, 1, variables)}
        return lambda figure: draw_pairs(figure, ends, {}, what="where the searches ended")
    result._total()
    draws, prior = result._cells(result._draws, 2, variables), result._cells(result._prior, 2)
    return lambda figure: draw_pairs(figure, draws, prior, what="posterior")
