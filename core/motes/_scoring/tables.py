"""Long tables of forecasts or observations, whose messages name rows as the user knows them."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from motes._data.delimited import decode
from motes._data.names import listing, quoted, tidy
from motes._data.read import file_content
from motes.errors import DataError


@dataclass(frozen=True)
class LongTable:
    """The index of `frame` is each row's number: its line in a file, or its place from 1."""

    frame: pd.DataFrame
    source: str

    def fault(self, row: Any, message: str, hint: str | None = None) -> DataError:
        return DataError(f"{self.source}, row {row}: {message}", hint=hint)

    def require(self, *columns: str) -> None:
        if absent := [column for column in columns if column not in self.frame]:
            raise DataError(
                f"There is no column {quoted(absent[0])} in {self.source}.",
                hint=f"It needs {listing(columns)}, and has {listing(self.frame.columns)}.",
            )

    def where(self, keep: pd.Series[bool]) -> LongTable:
        return LongTable(self.frame[keep], self.source)

    def numbers(self, column: str) -> pd.Series[float]:
        """NaN where a cell is missing."""
        cells = self.frame[column]
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        self._refuse(column, cells.notna() & ~np.isfinite(numbers), "a finite number")
        # to_numeric can be out in the last bit.
        return cells.where(cells.notna(), np.nan).astype(float)

    def times(self, column: str) -> pd.Series[Any]:
        """Numbers if the first cell is one, and else dates."""
        cells = self.frame[column]
        if (
            cells.dtype.kind != "M"
            and pd.to_numeric(cells.dropna()[:1], errors="coerce").notna().all()
        ):
            return self.numbers(column)
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        self._refuse(column, cells.notna() & dates.isna(), "a date such as 2025-01-18")
        return dates.dt.tz_localize(None).astype("datetime64[us]")

    def _refuse(self, column: str, bad: pd.Series[bool], expected: str) -> None:
        if bad.any():
            cell, row = self.frame[column][bad].iloc[0], bad.idxmax()
            raise self.fault(
                row, f"{quoted(cell)} in the column {quoted(column)} is not {expected}."
            )


def long_table(source: Any, name: str) -> LongTable:
    """Every cell of a file is read as text, so that a location such as 01 keeps its zero."""
    if isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        return LongTable(_read_folder(name) if os.path.isdir(name) else _read_csv(name), name)
    if not isinstance(source, pd.DataFrame | Mapping):
        raise DataError(
            f"A {type(source).__name__} cannot serve as {name}.",
            hint="Give a pandas data frame, or the path of a CSV file.",
        )
    try:
        frame = pd.DataFrame(source)
    except ValueError as fault:
        raise DataError(f"The columns of {name} do not make a table: {fault}.") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return LongTable(frame.set_axis(frame.index + 1), name)


def _read_folder(name: str) -> pd.DataFrame:
    if not (files := sorted(Path(name).glob("*.csv"))):
        raise DataError(f"There are no CSV files in {name}.")
    return pd.concat(_read_csv(str(f)).add_suffix(f" of {f.name}", axis=0) for f in files)


def _read_csv(name: str) -> pd.DataFrame:
    text, _ = decode(file_content(name), name)
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            dtype=str,
            keep_default_na=False,
            na_values=["", "NA", "NaN"],
            skip_blank_lines=False,
        )
    except ValueError as fault:
        raise DataError(f"{name} is not a CSV file: {str(fault).strip()}") from None
    frame = frame.reset_index(drop=True).rename(columns=tidy)
    for column in frame.columns.difference(["value"]):
        cells = frame[column]
        frame[column] = cells.map({cell: tidy(cell) for cell in cells.dropna().unique()})
    return frame.set_axis(frame.index + 2).dropna(how="all")
