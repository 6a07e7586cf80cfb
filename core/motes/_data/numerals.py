"""Cells as numbers, in whichever way the table writes them."""

from __future__ import annotations

import contextlib
import decimal
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from motes._data.data import Floats
from motes._data.names import quoted
from motes._data.options import Options
from motes._data.table import Column, Table, is_missing

_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}
_PLAIN_SIGNS = str.maketrans("−–－．，", "---.,")


def _pattern(mark: str) -> re.Pattern[str]:
    point, other = re.escape(mark), re.escape(_OTHER[mark])
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[ '’{other}])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{thousands}|{lakhs})(?:{point}\d*)?"
        rf"|(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?)"
    )


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


class _Readings(NamedTuple):
    """The value of some text with a decimal point, and with a decimal comma."""

    point: float | None
    comma: float | None

    def under(self, mark: str) -> float | None:
        return self.point if mark == "." else self.comma

    @property
    def proves(self) -> str | None:
        """The decimal mark, if only one makes sense of the text."""
        if (self.point is None) == (self.comma is None):
            return None
        return "," if self.point is None else "."


def _read(text: str) -> _Readings:
    if len(text) > 400:
        return _Readings(None, None)
    if text.isdecimal():
        return _Readings(float(text), float(text))
    if (word := _WORDS.get(text := text.casefold().translate(_PLAIN_SIGNS))) is not None:
        return _Readings(word, word)
    values: list[float | None] = []
    for mark, pattern in _PATTERNS.items():
        value = math.inf
        if pattern.fullmatch(text):
            value = float(re.sub(rf"[ '’{_OTHER[mark]}]", "", text).replace(",", "."))
        values.append(value if math.isfinite(value) else None)
    return _Readings(*values)


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return _read(cell) != (None, None)
    return isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, np.timedelta64)


class NumberReader:
    """Reads the columns of one table, whose cells bear witness to one another's decimal mark."""

    def __init__(self, table: Table, columns: Iterable[Column], options: Options) -> None:
        self._table, self._options = table, options
        columns = [column for column in columns if column.cells.dtype == object]
        # Among whole numbers, such as 950, 1.234 may well be one too.
        self._whole = {c for c in columns if any(str(cell).isdecimal() for cell in c.cells.flat)}
        self._readings = {
            cell: _read(cell)
            for column in columns
            for cell in column.cells.flat
            if isinstance(cell, str) and cell.casefold() not in options.replace
        }
        proofs = [(text, r.proves) for text, r in self._readings.items() if r.proves]
        self._marks = {mark for _, mark in proofs}
        self._grouped = any(_OTHER[mark] in text for text, mark in proofs)

    def read(self, column: Column, *, replacing: bool = True) -> Floats:
        replace = self._options.replace if replacing else {}
        if column.cells.dtype != object:
            values = column.cells.astype(float)
            for old, new in replace.items():
                if isinstance(old, float):
                    values[column.cells == old] = new
            return values
        first_proofs: dict[str, int] = {}
        flat = []
        for (row, *_), cell in np.ndenumerate(column.cells):
            if isinstance(cell, str) and cell.casefold() in replace:
                flat.append(replace[cell.casefold()])
            elif is_missing(cell):
                flat.append(math.nan)
            else:
                value = self._cell(cell, column, row, first_proofs)
                flat.append(replace.get(value, value))
        return np.array(flat, dtype=float).reshape(column.cells.shape)

    def _cell(self, cell: Any, column: Column, row: int, first_proofs: dict[str, int]) -> float:
        if isinstance(cell, str):
            return self._text(cell, column, row, first_proofs)
        with contextlib.suppress(OverflowError, ValueError):
            if is_number(cell):
                return float(cell)
        raise self._not_a_number(str(cell), column, row)

    def _text(self, text: str, column: Column, row: int, first_proofs: dict[str, int]) -> float:
        readings = self._readings.get(text) or _read(text)
        if readings == (None, None):
            raise self._not_a_number(text, column, row)
        mark = self._options.decimal or readings.proves or self._settle(text, readings, column)
        if mark is None:
            point, comma = (f"{reading:.15g}" for reading in readings)
            hint = f"Pass decimal='.' for {point}, or decimal=',' for {comma}."
            if self._marks == {","}:
                hint = f"Pass decimal=',' for {comma}, since other cells have a decimal comma."
            raise self._table.fault(
                row, column, f"{quoted(text)} could be {point} or {comma}.", hint
            )
        value = readings.under(mark)
        if value is None:
            message = f"{quoted(text)} is not a number with a {_MARK_NAMES[mark]}."
            raise self._table.fault(row, column, message, "Correct it, or change decimal=.")
        if readings.proves:
            first_proofs.setdefault(mark, row)
            if (other := first_proofs.get(_OTHER[mark])) is not None:
                raise self._table.fault(
                    row, column,
                    f"{quoted(text)} needs a {_MARK_NAMES[mark]}, but row "
                    f"{self._table.rows[other]} needs a {_MARK_NAMES[_OTHER[mark]]}.",
                    "Write the whole column in one way.",
                )  # fmt: skip
        return value

    def _settle(self, text: str, readings: _Readings, column: Column) -> str | None:
        """The decimal mark for text such as 1,234, if the rest of the table leaves no doubt."""
        if readings.point == readings.comma:
            return "."
        written = "." if "." in text.translate(_PLAIN_SIGNS) else ","
        if self._marks == {written}:
            return written
        # Where commas are decimal, a point among whole numbers can only separate thousands.
        separates = self._grouped or (written == "." and column in self._whole)
        if self._marks == {_OTHER[written]} and separates:
            return _OTHER[written]
        if written == "," or "," in self._marks or self._table.decimal_point == "unknown":
            return None
        return "." if self._table.decimal_point == "certain" or column not in self._whole else None

    def _not_a_number(self, text: str, column: Column, row: int) -> Exception:
        shown = quoted(text)
        hint = (
            f"Pass missing=[{shown}] to leave it out, or replace={{{shown}: a number}}. "
            "If the column is not needed, name those that are with columns=."
        )
        if text.startswith("="):
            hint = "It is a formula with no value yet. Open the file in a spreadsheet, and save it."
        return self._table.fault(row, column, f"{shown} is not a number.", hint)
