"""What every picture shares: its style, its grid of panels, and labels that stay plain text."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Item = TypeVar("Item")
_dates: Any = dates  # which has no annotations

MOST_PANELS = 24
GREY = "#8a8f98"
INK = "#1b1f24"
# Okabe and Ito's colours, which people with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#7f5a2b")
_LONGEST_LABEL = 60
# For ticks that are years, months, days, hours, minutes or seconds apart.
_DATES = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}
_STYLE: dict[Any, Any] = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "font.size": 9.5,
    "legend.frameon": False,
    "text.parse_math": True,  # which is what turns the escapes of `plain` back into dollars
    "text.usetex": False,
}


@contextlib.contextmanager
def style() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def plain(text: object) -> str:
    """A user's text as a label: one short line, in which dollars do not start mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > _LONGEST_LABEL:
        shown = shown[: _LONGEST_LABEL - 1] + "…"
    return shown.replace("$", r"\$")


def first_few(figure: Figure, items: Sequence[Item], most: int = MOST_PANELS) -> Sequence[Item]:
    """As many items as fit. The figure says so if that is not all."""
    if len(items) > most:
        note = f"The first {most} of {len(items)}. Choose others with variables=."
        figure.supxlabel(note, color=GREY, fontsize="small")
    return items[:most]


def grid(figure: Figure, count: int) -> list[Axes]:
    """Panels in reading order, on a figure of a size to suit them."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    width, height = {1: (7.5, 4.0), 2: (4.6, 3.1)}.get(columns, (3.3, 2.5))
    figure.set_size_inches(width * columns, height * rows + 0.4)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def time_axis(axes: Axes, times: Any) -> None:
    if np.issubdtype(np.asarray(times).dtype, np.datetime64):
        wide = axes.get_subplotspec().get_gridspec().ncols == 1  # type: ignore[union-attr]
        # Round days of the month crowd together where one month meets the next.
        days = np.ptp(axes.get_xlim())
        counts = (3, 9) if wide else (2, 5)
        locator = _dates.AutoDateLocator(None, *counts, interval_multiples=not 5 < days < 100)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(_dates.ConciseDateFormatter(locator, **_DATES))
    else:
        axes.set_xlabel("time")


def count_axis(axes: Axes, label: str) -> None:
    axes.xaxis.set_major_locator(ticker.MaxNLocator(nbins=6, integer=True))
    axes.set_xlabel(label)


def legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    # The labels are set afterwards, since matplotlib drops those that start with an underscore.
    made = figure.legend(
        list(entries.values()),
        ["label"] * len(entries),
        loc="outside upper right",
        ncols=min(len(entries), 7 if sum(map(len, entries)) < 6.5 * figure.get_figwidth() else 3),
    )
    for text, label in zip(made.get_texts(), entries, strict=True):
        text.set_text(plain(label))
