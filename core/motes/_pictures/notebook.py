"""How results show themselves, in a notebook and in a terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from motes._markup import NO_MATHS, bullets, figure, summary_table, tag

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 60


class Summarised(Protocol):
    notes: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def summary(self) -> pd.DataFrame: ...

    def _headline(self) -> str: ...


def result_html(result: Summarised) -> str:
    return tag(
        "div",
        tag("p", result._headline()),
        summary_table(result.summary(), _MOST_ROWS),
        *(tag("p", tag("strong", "Warning: "), text) for text in result.warnings),
        bullets(result.notes) if result.notes else "",
        class_=NO_MATHS,
    )


def result_text(result: Summarised) -> str:
    frame = result.summary()
    shown = frame.head(_MOST_ROWS).apply(
        lambda values: values.map(lambda v: figure(v, values.name))
    )
    more = [f"and {len(frame) - _MOST_ROWS} more, in summary()."] if len(frame) > _MOST_ROWS else []
    doubts = [*(f"Note: {n}" for n in result.notes), *(f"Warning: {w}" for w in result.warnings)]
    return "\n".join([result._headline(), shown.to_string(index_names=False), *more, *doubts])
