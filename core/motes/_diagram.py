"""A model's flows as boxes and arrows, in SVG."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from motes._language.definition import Flow
from motes._language.printer import show
from motes._markup import Markup, tag

_HEIGHT, _ROW, _LETTER, _MARGIN = 36, 130, 6.6, 75
_LONGEST_LABEL = 26
_INK = "#34495e"

Point = tuple[float, float]


@dataclass(frozen=True)
class Arrow:
    """An end that is None is the outside."""

    source: str | None
    target: str | None
    label: str


class Diagram(Markup):
    """SVG text, which a notebook shows as the picture."""

    def _repr_svg_(self) -> str:
        return str(self)


def draw_diagram(flows: Sequence[Flow]) -> Diagram:
    states = ([end.state if end else None for end in flow.ends] for flow in flows)
    arrows = [Arrow(s[0], s[1], show(flow.rate)) for s, flow in zip(states, flows, strict=True)]
    labels = [_shortened(arrow.label) for arrow in arrows]
    places = _lay_out(arrows)
    width = max(48, _LETTER * 1.4 * max(map(len, places)) + 20)
    column = width + max(70, _LETTER * max(map(len, labels)) + 24)
    side = width / 2 + _LETTER * max(map(len, labels)) / 2 + 20
    centres = {n: (side + x * column, _MARGIN + 20 + y * _ROW) for n, (x, y) in places.items()}
    parts = []
    for number, (arrow, label) in enumerate(zip(arrows, labels, strict=True)):
        ends = arrow.source, arrow.target
        repeats = sum((other.source, other.target) == ends for other in arrows[:number])
        route = _route(arrow, centres, width, column, repeats)
        parts.append(tag("g", tag("title", arrow.label), *_arrow(route, label)))
    for name, (x, y) in centres.items():
        box = _numbers(x=x - width / 2, y=y - _HEIGHT / 2, width=width, height=_HEIGHT, rx=5)
        parts.append(tag("rect", fill="#eaf1f8", stroke=_INK, **box))
        parts.append(tag("text", name, font_size="15", **_numbers(x=x, y=y + 5)))
    right, bottom = (max(centre[axis] for centre in centres.values()) for axis in (0, 1))
    size = _numbers(width=right + side + 40, height=bottom + _MARGIN + 20)
    frame = {"viewBox": f"0 0 {size['width']} {size['height']}", "style": "max-width: 100%"}
    style = {"font_family": "sans-serif", "font_size": "12", "text_anchor": "middle", "fill": _INK}
    paper = tag("rect", fill="white", **size)
    return Diagram(
        tag("svg", paper, *parts, xmlns="http://www.w3.org/2000/svg", **size, **frame, **style)
    )


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"


def _numbers(**values: float) -> dict[str, str]:
    return {name: f"{value:.0f}" for name, value in values.items()}


def _lay_out(arrows: Sequence[Arrow]) -> dict[str, tuple[int, int]]:
    """The column and row of each box. It stands to the right of the first that feeds it."""
    names = dict.fromkeys(name for x in arrows for name in (x.source, x.target) if name)
    places: dict[str, tuple[int, int]] = {}
    for root in names:
        pending = [(root, 0, 0)]
        while pending:
            name, column, row = pending.pop()
            if name not in places:
                while (column, row) in places.values():
                    row += 1
                places[name] = column, row
                onward = [x.target for x in arrows if x.source == name and x.target]
                pending += [(target, column + 1, row) for target in reversed(onward)]
    return places


def _route(
    arrow: Arrow, centres: Mapping[str, Point], width: float, column: float, repeats: int
) -> tuple[Point, Point, Point, Point]:
    """The start, control point and end of a curve, and the place of its label."""
    x, y = centres[arrow.source or arrow.target or ""]
    edge, step = _HEIGHT / 2, 14 * repeats
    if arrow.source is None:
        x, top = x - 18 - step, y - edge - 42 - step
        return (x, top), (x, top), (x, y - edge), (x, top - 5)
    if arrow.target is None:
        x, bottom = x + step, y + edge + 30 + step
        return (x, y + edge), (x, y + edge), (x, bottom), (x, bottom + 13)
    if arrow.source == arrow.target:
        top = y - edge - 40 - 2 * step
        return (x - 6, y - edge), (x + 8, top), (x + 22, y - edge), (x + 30, y - edge - 25 - step)
    far_x, far_y = centres[arrow.target]
    if far_x == x:
        way = 1 if far_y > y else -1
        x -= way * (6 + step)
        start, end = (x, y + way * edge), (x, far_y - way * edge)
        return start, start, end, (x, start[1] + way * (_ROW / 3 - edge / 2) + 4)
    if 0 < far_x - x < 1.5 * column:
        start, end = (x + width / 2, y), (far_x - width / 2, far_y)
        bend = 2.5 * step
    else:
        # Under the boxes between, or over them on the way back.
        way = 1 if far_x > x else -1
        start, end = (x + 14 * way, y + way * edge), (far_x - 14 * way, far_y + way * edge)
        bend = way * (min(45 + abs(far_x - x) / 8, 120) + 2 * step)
    middle = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
    return start, (middle[0], middle[1] + bend), end, (middle[0], middle[1] + bend / 2 - 6)


def _arrow(route: tuple[Point, Point, Point, Point], label: str) -> list[Markup]:
    start, control, (x, y), at = route
    angle = math.atan2(y - control[1], x - control[0])
    barbs = [(x - 9 * math.cos(angle + a), y - 9 * math.sin(angle + a)) for a in (-0.4, 0.4)]
    first, bend, last, *head = (f"{u:.1f},{v:.1f}" for u, v in (start, control, (x, y), *barbs))
    halo = {"stroke": "white", "stroke_width": "3", "paint_order": "stroke"}
    return [
        tag("path", d=f"M{first} Q{bend} {last}", fill="none", stroke=_INK),
        tag("polygon", points=" ".join([last, *head])),
        tag("text", label, **halo, **_numbers(x=at[0], y=at[1])),
    ]
