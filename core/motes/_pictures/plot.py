"""Which picture shows which object."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from motes._data.read import read_data
from motes._likelihood.outcomes import FilterResult
from motes._pictures import canvas
from motes._pictures.likelihoods import draw_filter
from motes._pictures.ribbons import draw_ribbons
from motes.errors import ParameterError

Drawing = Callable[[Figure], None]


def plot(run: Any, *, variables: Sequence[str] | None = None, data: Any = None) -> Figure:
    """Draw a simulation or forecast as ribbons, or the result of `likelihood.run` time by time.

    Args:
        run: What `simulate`, `forecast`, `likelihood.run` or `fit` returned.
        variables: The panels to draw, by name ("I") or by cell ("I[2]"). By default, all.
        data: Anything that `read_data` takes, to draw as points over the streams of those names.

    Returns:
        A matplotlib figure, which `plt.show()` and notebooks show.

    Example:
        >>> import motes
        >>> model = motes.parse("initial(x) <- 0; update(x) <- x + Normal(0, 1)")
        >>> run = motes.simulate(model, {}, range(20), n_particles=100, seed=1)
        >>> motes.plot(run).savefig("walk.png")
    """
    if hasattr(type(run), "_drawing"):  # a result knows its own pictures
        return shown(run._drawing(None, variables, None))
    if isinstance(run, xr.DataArray):
        run = run.to_dataset(name="value" if run.name is None else run.name)
    if isinstance(run, xr.Dataset):
        points = None if data is None else read_data(data)
        return shown(lambda figure: draw_ribbons(figure, {"": run}, variables, points))
    if isinstance(run, FilterResult):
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
