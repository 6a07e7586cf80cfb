"""Excel workbooks."""

from __future__ import annotations

import dataclasses
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from motes._data.grid import Row, find_header, names_the_time, to_table
from motes._data.names import alike, listing, quoted
from motes._data.options import Options
from motes._data.table import Table, plain
from motes._limits import MAX_DATA_BYTES
from motes.errors import DataError, suggest


def _rows(values: Any, formulas: Any, options: Options) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state a size that is too small, or absurd
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, written) in enumerate(pairs, start=1):
        # A formula that was never worked out has no value. It is shown, so as not to pass as a gap.
        found = [
            formula if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(cells, written, strict=True)
        ]
        row = Row(number, ["" if cell is None else plain(cell) for cell in found])
        while row.cells and row.cells[-1] == "":
            row.cells.pop()
        if row.cells and number not in options.skip:
            yield row


def _sheets(raw: bytes, source: str, options: Options) -> dict[str, list[Row]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_DATA_BYTES:
            raise DataError(
                f"{source} unpacks to more than {MAX_DATA_BYTES // 10**6} MB.",
                hint="Save the sheet that is needed as CSV.",
            )
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    names = [sheet.title for sheet in values.worksheets]
    if options.sheet is None:
        chosen = [name for name in names if values[name].sheet_state == "visible"]
    elif not (chosen := alike(options.sheet, names)):
        raise DataError(
            f"{source} has no sheet {quoted(options.sheet)}.",
            hint=suggest(options.sheet, names, f"The sheets are: {listing(names)}."),
        )
    return {name: list(_rows(values[name], formulas[name], options)) for name in chosen}


def _holds_a_series(rows: list[Row], options: Options) -> bool:
    at = find_header(rows, options)
    if at is None or not names_the_time(rows[at], options):
        return False
    below = itertools.chain.from_iterable(row.filled for row in rows[at + 1 :])
    return any(not isinstance(cell, str) or cell[0].isdigit() for cell in below)


def read_workbook(raw: bytes, source: str, options: Options) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            sheets = _sheets(raw, source, options)
    except DataError:
        raise
    except Exception:  # a damaged archive can fail anywhere inside the library
        raise DataError(
            f"{source} is damaged, or is an archive but not an xlsx workbook.",
            hint="Save it again as xlsx or CSV.",
        ) from None
    filled = [name for name, rows in sheets.items() if rows]
    likely = [name for name in filled if _holds_a_series(sheets[name], options)] or filled
    if len(likely) > 1:
        raise DataError(
            f"{source} has tables on the sheets {listing(likely)}.",
            hint=f"Choose one, as with sheet={likely[0]!r}.",
        )
    if likely and (len(filled) > 1 or options.sheet):
        source = f"{source}, sheet {quoted(likely[0])}"
    table = to_table(sheets[likely[0]] if likely else [], source, options, ragged=True)
    return dataclasses.replace(table, decimal_point="unknown")  # of numbers stored as text
