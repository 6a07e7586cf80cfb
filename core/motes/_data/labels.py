"""The columns of a long table that say which group or which cell of an array a row is for."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._data.names import listing, quoted, split_index
from motes._data.table import Column, Table, plain
from motes.errors import DataError

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_BELOW = re.compile(r"<|≤|under|below|less|up to")
_UNIT = re.compile(r"(?<![a-z])(?:d|days?|w|wks?|weeks?|m|mo|mths?|months?)(?![a-z])")
_BAND_WORDS = re.compile(
    r"(?<![a-z])(?:under|below|less|than|up|to|over|above|and|or|older|more|plus|inf"
    r"|ages?|aged|y|yrs?|years?)(?![a-z])"
)


@dataclass(frozen=True, eq=False)
class Key:
    """A column of labels: the labels in their order, and the position among them of each row's."""

    column: Column
    labels: tuple[str, ...]
    codes: NDArray[np.intp]
    unordered: DataError | None = None  # if the labels are in an order that was only assumed


def _label(cell: Any) -> str:
    if isinstance(cell, float):
        cell = None if math.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None else str(cell)


def _natural(label: str) -> list[tuple[float, str]]:
    pieces = re.split(r"(\d{1,15})", label.casefold())
    return [(float(p), "") if at % 2 else (math.inf, p) for at, p in enumerate(pieces)]


def _by_number(labels: Sequence[str]) -> list[str] | None:
    """Labels such as 2, 5-14 and 65+ in the order of their numbers, if those settle it."""
    try:
        sizes = [(float(label), True) for label in labels]
    except ValueError:
        lowered = [label.casefold() for label in labels]
        found = [_NUMBER.search(label) for label in lowered]
        words = {"".join(re.findall(r"[^\W\d_]", _BAND_WORDS.sub("", text))) for text in lowered}
        # Different words may be different units: "6 months" comes before "2 years".
        if not all(found) or len(words) > 1 or len({bool(_UNIT.search(t)) for t in lowered}) > 1:
            return None
        sizes = [(float(n[0]), not _BELOW.search(n.string[: n.start()])) for n in found if n]
    if len(set(sizes)) < len(labels):
        return None
    return [label for _, label in sorted(zip(sizes, labels, strict=True))]


def _row_labels(table: Table, column: Column) -> list[str]:
    """Each row's label. Spellings that differ only in case are one label, the commonest."""
    if column.cells.ndim > 1:
        raise table.fault(0, column, "a label cannot be an array.", None)
    written = [_label(cell) for cell in column.cells.tolist()]
    if "" in written:
        hint = "Give every row its label, also where cells were merged."
        raise table.fault(written.index(""), column, "the label is missing.", hint)
    for label in dict.fromkeys(written):
        if any(unicodedata.category(c) == "Cc" for c in label):
            message = f"{quoted(label)} holds a control character."
            raise table.fault(written.index(label), column, message, "Remove it.")
    spellings, counts = np.unique(np.array(written, dtype=object), return_counts=True)
    usual = {s.casefold(): s for _, s in sorted(zip(counts.tolist(), spellings, strict=True))}
    return [usual[label.casefold()] for label in written]


def read_key(table: Table, column: Column, order: Sequence[Any] | None, *, option: str) -> Key:
    """The order never depends on that of the rows, so that sorting a table changes nothing."""
    written = _row_labels(table, column)
    found = list(dict.fromkeys(written))
    order, unordered = column.order if order is None else order, None
    if order is not None:
        labels = list(dict.fromkeys(_label(plain(label)) for label in order))
    elif option == "group":
        labels = sorted(found, key=lambda label: (_natural(label), label))
    elif len(found) < 2:
        labels = found
    elif not (labels := _by_number(found) or []):
        labels, unordered = sorted(found), table.fault(
            0, column, f"nothing says in which order the model has {listing(found)}.",
            f"Give the order, as with axes={{{quoted(column.name)}: [{listing(found)}]}}. "
            f"If these are separate series, pass group={quoted(column.name)}.",
        )  # fmt: skip
    positions = {label.casefold(): at for at, label in enumerate(labels)}
    for label in found:
        if label.casefold() not in positions:
            raise table.fault(
                written.index(label), column, f"{quoted(label)} is not among {listing(labels)}.",
                f"Correct it, or add it to the labels in {option}=.",
            )  # fmt: skip
    codes = np.array([positions[label.casefold()] for label in written], dtype=np.intp)
    return Key(column, tuple(labels), codes, unordered)


def count_distinct(*codes: NDArray[Any]) -> int:
    return int(np.unique(np.stack(codes), axis=1).shape[1]) if len(codes[0]) else 0


def infer_axes(columns: Sequence[Column], known: list[NDArray[Any]]) -> list[Column]:
    """Where most times repeat, the leftmost columns whose few labels tell their rows apart.

    `known` has each row's time, group and version. A wrong choice cannot pass unseen: no stream
    would have the shape that the model asks for.
    """
    chosen: list[Column] = []
    rows, apart = len(known[0]), count_distinct(*known)
    cells = occasions = apart
    for column in columns:
        if 2 * rows <= 3 * apart or column.cells.ndim > 1 or split_index(column.name)[1]:
            continue
        written = [_label(cell).casefold() for cell in column.cells.tolist()]
        labels, codes = np.unique(np.array(written, dtype=object), return_inverse=True)
        finer = count_distinct(*known, codes)
        fills_a_grid = 3 * finer >= 2 * cells * len(labels) and (occasions > 1 or finer == rows)
        if 2 * finer > 3 * apart and fills_a_grid and len(chosen) + 1 < len(columns):
            known.append(codes)
            chosen.append(column)
            apart, cells = finer, cells * len(labels)
    return chosen
