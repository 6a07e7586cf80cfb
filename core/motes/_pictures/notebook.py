"""How models and results show themselves, in a notebook and in a terminal."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from motes._pictures.markup import bullets, figure, folded, summary_table, table, tag

if TYPE_CHECKING:
    from motes._results.result import Result
    from motes.protocols import Parameter

_MOST_ROWS = 60
_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset what is between dollars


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
        folded(f"{len(rows)} parameters", parameters) if len(rows) > _MOST_ROWS / 3 else parameters,
        folded("Equations", tag("pre", text)) if text else "",
        class_=_NO_MATHS,
    )


def _parameter_row(parameter: Parameter) -> list[str]:
    if parameter.default is None:
        default = "required" if parameter.required else "computed"
    else:
        default = "array" if np.ndim(parameter.default) else f"{parameter.default:g}"
    kind = f"{parameter.type} array of rank {parameter.rank}" if parameter.rank else parameter.type
    bounded = math.isfinite(parameter.min) or math.isfinite(parameter.max)
    span = f"{parameter.min:g} to {parameter.max:g}" if bounded else ""
    return [parameter.name, default, kind, span]


def result_html(result: Result) -> str:
    return tag(
        "div",
        tag("p", result._headline()),
        summary_table(result.summary(), _MOST_ROWS),
        *(tag("p", tag("strong", "Warning: "), text) for text in result.warnings),
        folded("Notes", bullets(result.notes)) if result.notes else "",
        class_=_NO_MATHS,
    )


def result_text(result: Result) -> str:
    frame = result.summary()
    shown = frame.head(_MOST_ROWS).apply(
        lambda values: values.map(lambda v: figure(v, values.name))
    )
    more = [f"and {len(frame) - _MOST_ROWS} more, in summary()."] if len(frame) > _MOST_ROWS else []
    doubts = [f"Warning: {text}" for text in result.warnings]
    return "\n".join([result._headline(), shown.to_string(index_names=False), *more, *doubts])
