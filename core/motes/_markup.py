"""HTML in which text is escaped unless it is known to be markup."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motes.protocols import Parameter

if TYPE_CHECKING:
    import pandas as pd

NO_MATHS = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset what is between dollars
_MOST_UNFOLDED = 20


class Markup(str):
    """HTML that this package built. Any other string is a user's text."""


def joined(*parts: object) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else html.escape(str(p)) for p in parts))


def tag(name: str, /, *content: object, **attributes: str) -> Markup:
    """An element. Write `class_` for `class`, and `http_equiv` for `http-equiv`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
    )
    close = "" if name in ("img", "meta") else f"</{name}>"
    return Markup(f"<{name}{pairs}>{joined(*content)}{close}")


def folded(title: str, *content: object) -> Markup:
    return tag("details", tag("summary", title), *content)


def bullets(items: Iterable[object]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    """The first cell of each row heads it. Notebooks style it as they do a data frame."""
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = (tag("tr", tag("th", row[0]), *(tag("td", cell) for cell in row[1:])) for row in rows)
    return tag("table", head if header else "", tag("tbody", *body), class_="dataframe")


def facts(entries: Mapping[str, object]) -> Markup:
    return tag("div", table((), entries.items()), class_="facts")


def summary_table(frame: pd.DataFrame, most: int) -> Markup:
    rows = [
        [label, *(figure(value, str(column)) for column, value in row.items())]
        for label, row in frame.head(most).iterrows()
    ]
    more = tag("p", f"and {len(frame) - most} more, in summary().") if len(frame) > most else ""
    return joined(table([frame.index.name, *frame.columns], rows), more)


def figure(value: float, column: str = "") -> str:
    """A number of a summary, to the digits that mean something in its column."""
    if math.isnan(value):
        return ""
    if column.startswith("ess_") or 1e4 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:.3f}" if column == "r_hat" else f"{value:#.4g}".removesuffix(".")


def model_html(model: Any) -> str:
    kind = "continuous" if model.continuous else "discrete"
    chance = "stochastic" if model.stochastic else "deterministic"
    lists = {
        "States": model.states,
        "Outputs": getattr(model, "outputs", ()),
        "Data": model.streams,
    }
    rows = [_parameter_row(one) for one in model.parameters.values()]
    parameters = table(["parameter", "default", "kind", "range"], rows) if rows else ""
    text = getattr(model, "text", None)
    return tag(
        "div",
        tag("p", tag("strong", model.name), f": a {chance} model in {kind} time"),
        bullets(f"{title}: {', '.join(names)}" for title, names in lists.items() if names),
        folded(f"{len(rows)} parameters", parameters) if len(rows) > _MOST_UNFOLDED else parameters,
        folded("Equations", tag("pre", text)) if text else "",
        flows_html(model),
        class_=NO_MATHS,
    )


def flows_html(model: Any) -> Markup:
    """The diagram of any flows, and the equations that they became."""
    if not getattr(model, "flows", ()):
        return Markup()
    equations = tag("pre", model.equations(model._dynamics))
    title = f'The flows as equations, with dynamics="{model._dynamics}"'
    return joined(tag("div", model.diagram()), folded(title, equations))


def _parameter_row(parameter: Parameter) -> list[str]:
    if parameter.default is None:
        default = "required" if parameter.required else "computed"
    else:
        default = "array" if np.ndim(parameter.default) else f"{parameter.default:g}"
    kind = f"{parameter.type} array of rank {parameter.rank}" if parameter.rank else parameter.type
    bounded = math.isfinite(parameter.min) or math.isfinite(parameter.max)
    span = f"{parameter.min:g} to {parameter.max:g}" if bounded else ""
    return [parameter.name, default, kind, span]
