"""Pictures of parameters: the traces of chains and searches, and pairs with their priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from motes._labels import Arrays
from motes._pictures import canvas

_MOST_PAIRS = 8
_MOST_POINTS = 2000
_MOST_NAMED = 8
_SHOWN = [0.002, 0.998]  # so that a long tail does not squeeze the rest into a corner


def draw_traces(figure: Figure, traces: Arrays, warmup: Arrays, *, run: str, step: str) -> None:
    """A panel for each (run, step) array. Warm-up is drawn faintly, before step 0."""
    labels = canvas.first_few(figure, list(traces))
    for axes, label in zip(canvas.grid(figure, len(labels)), labels, strict=True):
        lines = traces[label].astype(float)
        width = 0.5 if lines.shape[1] > 200 else 1.1
        for place, line in enumerate(lines):
            axes.plot(line, color=canvas.colour(place), lw=width, alpha=0.8, rasterized=True)
        if label in warmup and warmup[label].size:
            _warmup(axes, warmup[label])
        axes.set_title(canvas.plain(label))
        canvas.count_axis(axes, step)
    entries: dict[str, Any] = {}
    if 1 < len(lines) <= _MOST_NAMED:
        entries = {f"{run} {n}": Line2D([], [], color=canvas.colour(n)) for n in range(len(lines))}
    if any(values.size for values in warmup.values()):
        entries["warm-up"] = Patch(color=canvas.GREY, alpha=0.15, linewidth=0)
    if entries:
        canvas.legend(figure, entries)


def _warmup(axes: Axes, lines: Any) -> None:
    # A distant start would flatten the part that matters, so the draws set the scale.
    low, high = axes.get_ylim()
    steps = np.arange(-lines.shape[1], 0)
    axes.axvspan(steps[0], 0, color=canvas.GREY, alpha=0.15, linewidth=0)
    for place, line in enumerate(lines):
        axes.plot(steps, line, color=canvas.colour(place), lw=0.5, alpha=0.35, rasterized=True)
    axes.set_ylim(low - (high - low) / 5, high + (high - low) / 5)


def draw_pairs(figure: Figure, draws: Arrays, prior: Arrays, *, what: str) -> None:
    """Each parameter's histogram under its prior, and each pair's scatter."""
    labels = canvas.first_few(figure, list(draws), _MOST_PAIRS)
    count = len(labels)
    side = max(4.5, min(2.2 * count, 12))
    figure.set_size_inches(side, side * 0.9)
    values = {label: draws[label].astype(float).ravel() for label in labels}
    limits = {label: _limits(values[label]) for label in labels}
    thinned = slice(None, None, max(1, len(values[labels[0]]) // _MOST_POINTS))
    for row, down in enumerate(labels):
        for column, across in enumerate(labels[: row + 1]):
            axes = figure.add_subplot(count, count, row * count + column + 1)
            if row == column:
                _histogram(axes, values[down], prior.get(down), limits[down])
            else:
                x, y = values[across][thinned], values[down][thinned]
                size, alpha = (5, 0.25) if len(x) > 100 else (22, 0.8)
                axes.scatter(x, y, size, canvas.colour(0), alpha=alpha, lw=0, rasterized=True)
                axes.set(ylim=limits[down], ylabel="" if column else canvas.plain(down))
                axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.set(xlim=limits[across], xlabel=canvas.plain(across) if row == count - 1 else "")
            axes.xaxis.set_major_locator(MaxNLocator(4 if count < 3 else 3))
            axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
    entries: Mapping[str, Any] = {what: Patch(color=canvas.colour(0), alpha=0.6, linewidth=0)}
    if any(label in prior for label in labels):
        entries = {**entries, "prior": Line2D([], [], color=canvas.colour(1))}
    canvas.legend(figure, entries)


def _limits(values: Any) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (
        np.quantile(finite, _SHOWN if finite.size > 500 else [0, 1]) if finite.size else (0, 0)
    )
    margin = (high - low) / 12 or abs(high) / 12 or 0.5
    margin = max(margin, abs(high) * 1e-9, 0.6 if _whole(finite) else 0)
    return float(low - margin), float(high + margin)


def _whole(values: Any) -> bool:
    return bool(np.array_equal(values, np.round(values)))


def _histogram(axes: Axes, values: Any, prior: Any, limits: tuple[float, float]) -> None:
    low, high = limits
    edges = np.linspace(low, high, 31)
    if _whole(values) and high - low < 60:
        edges = np.arange(np.floor(low) - 0.5, high + 1)
    axes.stairs(_density(values, edges), edges, fill=True, color=canvas.colour(0), alpha=0.6)
    if prior is not None:
        # A vague prior has few draws in this window, and so gets wider bins.
        inside = np.count_nonzero((prior >= low) & (prior <= high))
        if not _whole(values):
            edges = np.linspace(low, high, 1 + int(np.clip(inside // 120, 1, 20)))
        axes.stairs(_density(prior, edges), edges, baseline=None, color=canvas.colour(1), lw=1.4)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _density(values: Any, edges: Any) -> Any:
    """Of all the values, those outside the edges included."""
    return np.histogram(values.astype(float), edges)[0] / (values.size * np.diff(edges))
