"""Finding the table among the rows of a file: below its title, and above its footnotes."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from motes._data.names import loosely, quoted
from motes._data.options import Options
from motes._data.reshaping import is_time_header
from motes._data.table import Column, Table, objects
from motes.errors import DataError

HEADER_WITHIN = 200  # rows that are not empty
_STARTS_AS_NUMBER = re.compile(r"[-+−<>]?[.,]?\d")
_SHEET_ERROR = re.compile(r"#N/A|#[A-Z/0_]+[!?]")
_WORD = re.compile(r"[^\W\d]{3}")


class Row(NamedTuple):
    number: int
    cells: list[Any]  # text is tidy, and an empty cell is ""
    named: bool = False  # its first cell is in quotes, and its last is not

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if cell != ""]


def _is_name(cell: Any) -> bool:
    return isinstance(cell, str) and not _STARTS_AS_NUMBER.match(cell)


def names_the_time(row: Row, options: Options) -> bool:
    names = options.time_names
    if not options.time and not _count_values(row):  # these words are common as cells too
        names = (*names, "week", "month")
    return any(isinstance(cell, str) and loosely(cell) in names for cell in row.cells)


def _count_values(row: Row) -> int:
    return sum(not _is_name(cell) for cell in row.filled)


def _heads_dates(row: Row) -> bool:
    """Whether a row is only names and dates, as the header of a table with a column for each."""
    dates = [cell for cell in row.filled if not _is_name(cell)]
    return len(dates) > 1 and all(map(is_time_header, dates))


def find_header(rows: Sequence[Row], options: Options) -> int | None:
    """The position of the first row that is most like a header, of those above the numbers."""
    found, best = None, (False, False, 0)
    for at, row in enumerate(rows[:HEADER_WITHIN]):
        wide = _heads_dates(row) and not any(map(_heads_dates, rows[at + 1 : at + 2]))
        width, values = len(row.filled), 0 if wide else _count_values(row)
        timed = width > 1 and names_the_time(row, options)
        if (timed or not values) and (timed, not values, width) > best:
            found, best = at, (timed, not values, width)
        elif width > 1 and ((values and best[:2] == (True, True)) or (values > 1 and best[2] > 1)):
            break
    return found


def _check_title(above: Sequence[Row], header: Row, source: str) -> None:
    for row in above:
        values = _count_values(row)
        comment = str(row.cells[0]).startswith("# ")
        if values > 1 and len(row.filled) in (values, len(header.filled)) and not comment:
            raise DataError(
                f"{source}, row {row.number}: there are values above the header in row "
                f"{header.number}.",
                hint=f"Move the header up, or leave the row out with skip=[{row.number}].",
            )


def _is_comment(row: Row, header: Row, options: Options) -> bool:
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith("#") or _SHEET_ERROR.fullmatch(first):
        return False
    if len(row.filled) > 1 and set(first) == {"#"}:  # a date too wide for its column
        return False
    # In a first column of labels, "#1" is a label.
    timed = names_the_time(Row(0, header.cells[:1]), options)
    return timed or len(row.filled) == 1 or len(row.cells) != len(header.cells)


def _is_remark(row: Row) -> bool:
    """Words that hold no observation: units below the header, or a footnote."""
    filled = row.filled
    sentence = _is_name(filled[0]) and _WORD.search(filled[0]) and len(filled) == 1
    return bool(sentence) or all(_is_name(cell) and not re.search(r"\d", cell) for cell in filled)


def _check_width(row: Row, header: Row, source: str, ragged: bool) -> None:
    width = max(at for at, name in enumerate(header.cells) if name != "") + 1
    beyond = [cell for cell in row.cells[width:] if cell != ""]
    if beyond and not (ragged and all(map(_is_name, beyond))):
        raise DataError(
            f"{source}, row {row.number}: {quoted(beyond[0])} lies beyond the last column of the "
            f"header in row {header.number}.",
            hint="Give its column a name, or remove it."
            + " A number with a comma, such as 1,234, needs quotes round it." * (not ragged),
        )
    if len(row.cells) < width and not ragged:
        raise DataError(
            f"{source}, row {row.number}: the row has {len(row.cells)} of the {width} cells of the "
            f"header in row {header.number}, so it is not clear which are missing.",
            hint=f"Write NA for each missing value, or leave the row out with skip=[{row.number}].",
        )


def _past_row_names(header: Row, body: Sequence[Row], source: str, options: Options) -> Row:
    """R's `write.table` begins each row with its name, in quotes, and gives that no header."""
    width = len(header.filled)
    fits = len(header.cells) == width and all(any(row.cells[width:]) for row in body)
    fits = fits and all(len(row.filled) <= width + 1 for row in body)
    names = {str(row.cells[0]) for row in body}
    if options.row_names is False or not fits or len(names) < max(len(body), 1):
        return header
    if options.row_names or all(row.named and str(row.cells[0]).isdecimal() for row in body):
        return Row(header.number, ["", *header.cells])
    raise DataError(
        f"{source}, row {body[0].number}: {quoted(body[0].filled[-1])} lies beyond the last column "
        f"of the header in row {header.number}, as one cell of every row does.",
        hint="If each row begins with its name, as R writes them, pass row_names=True. If not, "
        "give the last column a name. A number with a comma, such as 1,234, needs quotes round it.",
    )


def to_table(rows: Sequence[Row], source: str, options: Options, *, ragged: bool) -> Table:
    """No row is empty. In a `ragged` grid, as a sheet is, a short row is no cause for doubt."""
    if not rows:
        raise DataError(f"{source} is empty.")
    at = find_header(rows, options)
    if at is None:
        raise DataError(
            f"{source} has no header: row {rows[0].number} begins {quoted(rows[0].filled[0])}.",
            hint="Add a first row that names the columns, such as time,cases.",
        )
    header = rows[at]
    _check_title(rows[:at], header, source)
    body = [
        row
        for row in rows[at + 1 :]
        if row.cells != header.cells and not _is_comment(row, header, options)
    ]
    if not all(map(_is_remark, body)):
        body = list(itertools.dropwhile(_is_remark, reversed(body)))[::-1]
        body = list(itertools.dropwhile(_is_remark, body))
    if not ragged or options.row_names:
        header = _past_row_names(header, body, source, options)
    for row in body:
        _check_width(row, header, source, ragged)
    columns = [
        Column(
            str(name).removeprefix("#").strip() if index == 0 else str(name),
            objects(row.cells[index] if index < len(row.cells) else "" for row in body),
        )
        for index, name in enumerate(header.cells)
        if name != ""  # no model can ask for a column with no name, such as R's row names
    ]
    return Table(source, columns, np.array([row.number for row in body], dtype=np.int64))
