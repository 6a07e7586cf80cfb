"""Text files: their encoding, and what separates their cells."""

from __future__ import annotations

import codecs
import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator

from motes._data.grid import HEADER_WITHIN, Row, find_header, names_the_time, to_table
from motes._data.names import tidy
from motes._data.numerals import is_number
from motes._data.options import Options
from motes._data.table import Table
from motes.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS = ",;\t| "
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def _detect_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > min(len(raw), 4000) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(raw: bytes, source: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text of a file, and whether its code page had to be assumed."""
    stated = encoding or _detect_encoding(raw)
    try:
        return raw.decode(stated or "utf-8").removeprefix("\ufeff"), False
    except UnicodeError as fault:
        if stated:
            raise DataError(
                f"{source} is not valid {stated}: {getattr(fault, 'reason', fault)}.",
                hint="It may be cut short. If it has another encoding, name it with encoding=.",
            ) from None
    # Digits and separators are the same in every code page, so only names can come out wrong.
    return raw.decode("cp1252", errors="replace"), True


def _rejoin_indices(cells: list[str]) -> list[str]:
    """A header's `cases[1,2]` is one cell, even if nobody put it in quotes."""
    joined: list[str] = []
    for cell in cells:
        if joined and re.search(r"\w\[[\d, ]+$", joined[-1]) and re.fullmatch(r"\d+ ?\]?", cell):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined


def _split(text: str, separator: str, source: str, options: Options) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines, written = itertools.tee(lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if any("\n" in cell and _swallows_a_row(cell, separator, len(cells)) for cell in cells):
                raise _open_quote(number, source)
            line = "".join(itertools.islice(written, reader.line_num + 1 - number)).strip()
            row = Row(number, [tidy(cell) for cell in cells], line[:1] == '"' != line[-1:])
            if row.filled and number not in options.skip:
                indexed = number <= HEADER_WITHIN and any("[" in cell for cell in cells)
                yield row._replace(cells=_rejoin_indices(row.cells)) if indexed else row
            number = reader.line_num + 1
    except csv.Error:
        raise _open_quote(number, source) from None


def _open_quote(number: int, source: str) -> DataError:
    return DataError(
        f"{source}, row {number}: a cell runs on and on, as when a quotation mark is not closed.",
        hint="Close it, or remove it.",
    )


def _swallows_a_row(cell: str, separator: str, width: int) -> bool:
    """Whether a later line of a cell looks like a row, as it does after a stray quotation mark."""
    rows = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(row) >= max(width, 2) and any(map(is_number, row)) for row in rows)


def _separator_score(text: str, separator: str, options: Options) -> tuple[bool, bool, float]:
    """How well a separator explains the top of a file."""
    rows: list[Row] = []
    with contextlib.suppress(DataError):  # the rows above a fault are enough to judge by
        rows.extend(itertools.islice(_split(text, separator, "", options), HEADER_WITHIN + 50))
    at = find_header(rows, options)
    if at is None or len(rows[at].filled) < 2:
        return False, False, 0.0
    header, body = rows[at], rows[at + 1 :]
    width = len(header.filled)
    share = sum(len(row.cells) >= width for row in body) / len(body) if body else 1.0
    # Any title splits at its spaces, so spaces count only if the rows below split too.
    if separator == " " and share < 0.5:
        return False, False, 0.0
    return names_the_time(header, options), separator != " " and share >= 0.5, share


def read_delimited(raw: bytes | str, source: str, options: Options) -> Table:
    text, guessed = (raw, False) if isinstance(raw, str) else decode(raw, source, options.encoding)
    text = text.removeprefix("\ufeff").rstrip("\x1a\x00")
    if _CONTROL.search(text):
        raise DataError(
            f"{source} is not a text file or an xlsx workbook.", hint="Save it as CSV or xlsx."
        )
    separator = options.separator
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() :], separator or declared[1]
    top = text[:1_000_000]
    separator = separator or max(_SEPARATORS, key=lambda each: _separator_score(top, each, options))
    table = to_table(list(_split(text, separator, source, options)), source, options, ragged=False)
    if separator != ",":
        table = dataclasses.replace(table, decimal_point="unknown" if separator == ";" else "usual")
    return dataclasses.replace(table, guessed_encoding=guessed)
