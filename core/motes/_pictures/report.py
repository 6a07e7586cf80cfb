"""One page that says what was fitted, what was found, and whether to believe it.

It has no scripts and fetches nothing, so it can be mailed or archived as it is.
"""

from __future__ import annotations

import base64
import importlib.resources
import io
import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from motes._data.calendar import show_time
from motes._data.data import Data
from motes._execution.convergence import MAX_RHAT, MIN_ESS
from motes._labels import cells
from motes._markup import Markup, bullets, facts, flows_html, folded, summary_table, table, tag
from motes._pictures import canvas
from motes._pictures.notebook import Summarised
from motes._pictures.plot import Drawing
from motes.errors import MotesError

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_PARAMETERS = 500
_SOLVER = ("rtol", "atol", "max_steps")
_MOST_ROWS = 2000
_MOST_COLUMNS = 40
_LONGEST_SETTING = 400
_PICTURES = {
    "fit": (
        "The fit over the data",
        "Bands hold 50% and 95% of the data that the fitted model would give, along the hidden "
        "paths that it inferred. About one point in twenty, or fewer, should lie outside.",
    ),
    "states": ("Hidden states", "What the model infers at each time, given all of the data."),
    "traces": (
        "Traces",
        "Chains should overlap and show no trend. Searches for a maximum should level off at the "
        "same log-likelihood.",
    ),
    "pairs": (
        "Pairs of parameters",
        "A slanted cloud shows parameters that the data cannot tell apart. Where a histogram "
        "looks like its prior, the data said little.",
    ),
    "filter": (
        "The particle filter",
        "One run at central parameters. Few effective particles mark an observation that the "
        "model found surprising.",
    ),
    "profile": (
        "The profile",
        "The best log-likelihood at each value. The interval is where the curve is above the "
        "dashed line.",
    ),
}


class Reported(Summarised, Protocol):
    likelihood: Any
    method: str
    backend: str
    seed: int
    seconds: float | None
    settings: dict[str, Any]
    versions: dict[str, str]

    def _pictures(self) -> Mapping[str, object]: ...

    def _drawing(self, kind: str | None, variables: None, forecast: Any) -> Drawing: ...


def page(result: Reported, forecast: Any) -> str:
    name = result.likelihood.model.name
    css = importlib.resources.files(__package__).joinpath("report.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{name}: {result.method}"),
        tag("style", Markup(css)),
    )
    body = tag(
        "main",
        tag("h1", name),
        tag("p", result._headline(), class_="aside"),
        *_verdict(result),
        tag("h2", "Parameters"),
        summary_table(result.summary(), _MOST_PARAMETERS),
        *_pictures(result, forecast),
        *_model(result),
        *_data(result.likelihood.data),
        *_recipe(result),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", body), lang="en") + "\n"


def _verdict(result: Reported) -> Iterator[Markup]:
    for text in result.warnings:
        yield tag("p", tag("strong", "Warning: "), text, class_="doubt")
    if not result.warnings:
        text, summary = "No check found a reason for doubt.", result.summary()
        if "r_hat" in summary and summary["r_hat"].notna().any():
            ess = np.nanmin(summary[["ess_bulk", "ess_tail"]].to_numpy(float))
            text += (
                f" The chains agree: R-hat is at most {summary['r_hat'].max():.3f}, where above "
                f"{MAX_RHAT} would be poor. They are worth at least {ess:.0f} independent draws "
                f"(ESS), where under {MIN_ESS} would be few."
            )
        text += " Whether the model suits the data is for you to judge, from the pictures."
        yield tag("p", text, class_="sound")
    if result.notes:
        yield bullets(result.notes)


def _pictures(result: Reported, forecast: Any) -> Iterator[Markup]:
    if forecast is not None:
        caption = "Bands hold 50% and 95% of the simulated data."
        yield tag("h2", "Forecast")
        yield _image(result._drawing(None, None, forecast), "Forecast")
        yield tag("p", caption, class_="aside")
    for kind in result._pictures():
        title, caption = _PICTURES[kind]
        yield tag("h2", title)
        try:
            yield _image(result._drawing(kind, None, None), title)
        except MotesError as error:
            caption = f"This could not be drawn. {error}"
        yield tag("p", caption, class_="aside")


def _image(draw: Drawing, title: str) -> Markup:
    """SVG whose text the browser sets, since it has fonts for scripts that matplotlib lacks."""
    options: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "motes"}
    with canvas.style(), mpl.rc_context(options), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure(layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    encoded = base64.b64encode(svg.getvalue()).decode()
    return tag("img", src=f"data:image/svg+xml;base64,{encoded}", alt=title)


def _model(result: Reported) -> Iterator[Markup]:
    model = result.likelihood.model
    yield tag("h2", "Model")
    text = getattr(model, "text", None)
    yield tag("pre", text) if text else tag("p", "It is written by hand, and has no text to show.")
    yield flows_html(model)
    for file, code in getattr(model, "includes", {}).items():
        yield folded(file, tag("pre", code))
    if prior := result.settings.get("prior"):
        yield tag("h3", "Prior")
        yield tag("pre", prior.strip() if isinstance(prior, str) else json.dumps(prior, indent=2))


def _data(data: Data) -> Iterator[Markup]:
    yield tag("h2", "Data")
    for group, series in zip(data.groups or [None], data.series, strict=True):
        columns = dict(cells(series.values, 1))
        shown = dict(list(columns.items())[:_MOST_COLUMNS])
        times = [show_time(time, data.dated) for time in series.times]
        rows = [
            [time, *("" if np.isnan(v[row]) else f"{v[row]:.10g}" for v in shown.values())]
            for row, time in enumerate(times[:_MOST_ROWS])
        ]
        title = f"{len(times)} times, from {times[0]} to {times[-1]}" if rows else "No rows"
        if len(rows) < len(times) or len(shown) < len(columns):
            title += f" (the first {len(rows)} rows and {len(shown)} columns are shown)"
        header = ["date" if data.dated else "time", *shown]
        yield folded(title if group is None else f"{group}: {title}", table(header, rows))


def _recipe(result: Reported) -> Iterator[Markup]:
    likelihood = result.likelihood
    settings = dict(result.settings)
    chosen = settings.pop("chose_particles", False) or likelihood.chose_particles
    given = None if chosen else likelihood.n_particles
    run = {"n_particles": given, "resample_below": likelihood.resample_below}
    run = {**({} if likelihood.exact else run), **likelihood.options, "backend": result.backend}
    run |= {} if likelihood.filter == "bootstrap" else {"filter": likelihood.filter}
    # The fit's seed stands in for the likelihood's, and only an ODE has a solver.
    for unused in ("seed", "chain", *([] if likelihood.model.continuous else _SOLVER)):
        del run[unused]
    entries = {
        "method": result.method,
        "seed": result.seed,
        "settings": _keywords({k: v for k, v in settings.items() if k != "prior"}),
        "likelihood": _keywords(run),
        "versions": ", ".join(f"{name} {version}" for name, version in result.versions.items()),
    }
    if result.seconds is not None:
        entries["time taken"] = f"{result.seconds:,.1f} s"
    yield tag("h2", "To repeat the run")
    yield facts(entries)


def _keywords(values: Mapping[str, Any]) -> str:
    texts = [
        f"{key}={value!r}" if isinstance(value, str) else f"{key}={value}"
        for key, value in values.items()
        if value is not None and not (isinstance(value, list | tuple | dict) and not value)
    ]
    return ", ".join(t if len(t) < _LONGEST_SETTING else f"{t[:_LONGEST_SETTING]}…" for t in texts)
