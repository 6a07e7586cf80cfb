"""Forecasts as the hubverse's tables: a row for each quantile or sample."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from motes._csv import write_table
from motes._data.calendar import Calendar, is_date, show_time
from motes._data.names import listing, quoted
from motes._labels import chosen
from motes._scoring.forecasts import Forecasts, as_dataset, from_dataset
from motes._scoring.rules import HUB_LEVELS, SAME_LEVEL
from motes._scoring.tables import LongTable, long_table
from motes.errors import ParameterError

_OUTPUT = ["output_type", "output_type_id", "value"]
_TIMES = ("reference_date", "origin_date", "target_end_date", "target_date")
_RENAMED = {"time": "target_end_date", "group": "location", "scenario": "scenario_id"}


def to_hub(
    forecast: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str] | None = None,
    *,
    target: str | Mapping[str, str] | None = None,
    location: str | None = None,
    reference_date: Any = None,
    output_type: Literal["quantile", "sample"] = "quantile",
    quantiles: Sequence[float] = HUB_LEVELS,
) -> pd.DataFrame:
    """Put a forecast in the columns that forecast hubs take, and write it as CSV if asked.

    Args:
        forecast: From `fit.forecast`, or one of a backtest's `forecasts`.
        path: The CSV file to write.
        target: The hub's name for the forecast's one data stream, or a dict from each variable to
            write to its name. By default, every data stream is written under its own name.
        location: The location of a forecast that has no groups. Otherwise each group is one.
        reference_date: The date or time of horizon 0. By default, the end of the data.
        output_type: "quantile", or "sample" for every draw.
        quantiles: The levels to write. By default, the 23 that the hubs ask for.

    Returns:
        A data frame with the columns reference_date, target, horizon, target_end_date, location,
        output_type, output_type_id and value. Scenarios and labelled axes add a column each.
        The horizon is counted in the spacing of the data.

    Example:
        >>> import motes
        >>> forecast = fit.forecast([11, 12], n_draws=20)
        >>> table = motes.to_hub(forecast, "forecast.csv", target="inc case", location="01")
        >>> len(table), table["horizon"].unique().tolist()
        (46, [1, 2])
    """
    forecast = as_dataset(forecast)
    if output_type not in ("quantile", "sample"):
        raise ParameterError(f'output_type is "quantile" or "sample", not {output_type!r}.')
    levels, targets = _levels(quantiles), _targets(forecast, target)
    reference, unit = _reference(forecast, reference_date)
    tables = []
    for name, block in zip(targets, from_dataset(forecast, targets), strict=True):
        block = _present(block)
        labels = block.labels.rename(columns=_RENAMED)
        labels["target"] = targets[name] + labels["target"].str.removeprefix(name)
        sampled = output_type == "sample"
        values = block.values if sampled else np.quantile(block.values, levels, axis=1).T
        ids = np.arange(1, values.shape[1] + 1) if sampled else levels
        rows = labels.loc[labels.index.repeat(len(ids))]
        ids = np.tile(ids, len(labels))
        tables.append(
            rows.assign(output_type=output_type, output_type_id=ids, value=values.ravel())
        )
    table = pd.concat(tables, ignore_index=True)
    if location is not None:
        if "location" in table:
            raise ParameterError("The forecast has locations of its own, so leave out location=.")
        table["location"] = str(location)
    table = table.assign(reference_date=reference, horizon=_horizons(table, reference, unit))
    first = ["reference_date", "target", "horizon", "target_end_date"]
    table = table[[*first, *table.columns.difference([*first, *_OUTPUT], sort=False), *_OUTPUT]]
    if path is not None:
        write_frame(table, path)
    return table


def _levels(quantiles: Sequence[float]) -> np.ndarray:
    try:
        levels = np.unique(np.asarray(quantiles, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not (len(levels) and 0 <= levels[0] <= levels[-1] <= 1):
        raise ParameterError("quantiles must be a list of levels from 0 to 1.")
    return levels


def _targets(forecast: xr.Dataset, target: str | Mapping[str, str] | None) -> dict[str, str]:
    names = [str(name) for name in forecast.data_vars]
    if isinstance(target, Mapping):
        chosen([(name, name) for name in names], list(target))
        return {name: str(shown) for name, shown in target.items()}
    names = [name for name in names if name in forecast.attrs.get("streams", "").split()] or names
    if target is not None and len(names) > 1:
        raise ParameterError(
            f"One target cannot name all of {listing(names)}.",
            hint=f"Say which, as with target={{{names[-1]!r}: {target!r}}}.",
        )
    return {name: name if target is None else str(target) for name in names}


def _reference(forecast: xr.Dataset, given: Any) -> tuple[Any, float]:
    """Horizon 0, and the length of one horizon."""
    times = forecast["time"].values
    reference, dated = forecast.attrs.get("origin") if given is None else given, is_date(times)
    if reference is None or is_date(reference) != dated:
        raise ParameterError(f"Give reference_date as a {'date' if dated else 'number'}.")
    if dated:
        calendar = Calendar(reference)
        reference, offsets = calendar.to_dates(0), calendar.to_times(times)
    else:
        reference = float(reference)
        offsets = times - reference
    gaps = np.diff(np.union1d(offsets, [0]))
    return reference, forecast.attrs.get("spacing") or (gaps.min() if len(gaps) else 1.0)


def _horizons(table: pd.DataFrame, reference: Any, unit: float) -> pd.Series[Any]:
    spans: Any = table["target_end_date"] - reference
    horizons: pd.Series[Any] = (
        spans / pd.Timedelta(days=1) if spans.dtype.kind == "m" else spans
    ) / unit
    slack = 0.1 if spans.dtype.kind == "m" and unit > 30 else 1e-6  # months differ in length
    whole = ((horizons - horizons.round()).abs() < slack).all()
    return horizons.round().astype(int) if whole else horizons


def _present(block: Forecasts) -> Forecasts:
    """A stream has no forecast between the ends of its windows."""
    absent = np.asarray(np.isnan(block.values).all(axis=1))
    if (bad := ~np.isfinite(block.values).all(axis=1) & (~absent | absent.all())).any():
        raise ParameterError(
            f"The forecast of {described(block.labels.iloc[bad.argmax()])} is not a finite number.",
            hint="If its distribution reads other data, pass their future values as given=.",
        )
    return Forecasts(block.labels[~absent], block.values[~absent])


def described(labels: pd.Series[Any]) -> str:
    return ", ".join(f"{name} {_text(label)}" for name, label in labels.dropna().items())


def _text(label: Any) -> str:
    if isinstance(label, pd.Timestamp):
        return show_time(Calendar(label).origin, True)
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str] | None) -> None:
    """As CSV, to standard output if there is no path."""
    columns = [
        cells.map({date: _text(date) for date in cells.dropna().unique()})
        if cells.dtype.kind == "M"
        else cells
        for _, cells in frame.items()
    ]
    write_table(list(frame.columns), zip(*(cells.tolist() for cells in columns), strict=True), path)


def read_hub(source: Any) -> pd.DataFrame:
    """Read and check a table of forecasts in the hubverse's columns.

    Args:
        source: A CSV file, a folder of them, or a data frame. The rows may be in any order.

    Returns:
        A data frame in the same order. Dates, horizons and values are converted, and so are the
        levels in a table of quantiles alone. The rest stays text, as the location "01" does.

    Raises:
        DataError: If a forecast's quantiles cross, or a level is repeated. It names the row.

    Example:
        >>> import motes
        >>> _ = motes.to_hub(fit.forecast([11], n_draws=20), "forecast.csv", location="01")
        >>> motes.read_hub("forecast.csv")["location"][0]
        '01'
    """
    table = hub_table(source, "the forecast")
    list(from_hub(table))
    frame = table.frame
    if (frame["output_type"] == "quantile").all():
        frame = frame.assign(output_type_id=table.numbers("output_type_id"))
    return frame.reset_index(drop=True)


def hub_table(source: Any, name: str) -> LongTable:
    table = long_table(source, name)
    table.require(*_OUTPUT)
    columns = {column: table.times(column) for column in _TIMES if column in table.frame}
    columns["value"] = table.numbers("value")
    if "horizon" in table.frame:
        horizons = table.numbers("horizon")
        columns["horizon"] = horizons.astype(int) if (horizons % 1 == 0).all() else horizons
    return LongTable(table.frame.assign(**columns), table.source)


def from_hub(table: LongTable) -> Iterator[Forecasts]:
    """The quantiles and then the samples, in blocks of forecasts that have equally many."""
    for kind in ("quantile", "sample"):
        rows = table.where(table.frame["output_type"] == kind)
        frame, keys = rows.frame, list(table.frame.columns.difference(_OUTPUT, sort=False))
        if frame.empty:
            continue
        ids = rows.numbers("output_type_id") if kind == "quantile" else frame["output_type_id"]
        number = frame.groupby(keys, dropna=False, observed=True).ngroup() if keys else 0
        ordered = pd.DataFrame({"forecast": number, "id": ids, "value": frame["value"]})
        _check(rows, ordered := ordered.sort_values(["forecast", "id"], kind="stable"), kind)
        for size, block in ordered.groupby(ordered.groupby("forecast")["value"].transform("size")):
            shape: Any = (-1, size)
            yield Forecasts(
                frame.loc[block.index[:: shape[1]], keys].reset_index(drop=True),
                block["value"].to_numpy().reshape(shape),
                block["id"].to_numpy().reshape(shape) if kind == "quantile" else None,
            )


def _check(table: LongTable, rows: pd.DataFrame, kind: str) -> None:
    """`rows` are in order of forecast, and then of level or sample."""

    def refuse(bad: pd.Series[bool], fault: str, hint: str | None = None) -> None:
        if bad.any():
            at = int(bad.argmax())
            this, last = rows.iloc[at], rows.iloc[at - 1]
            about = described(table.frame.loc[this.name].drop(_OUTPUT))  # type: ignore[call-overload]
            words = fault.format(this=this, last=last, id=quoted(this["id"]))
            raise table.fault(this.name, f"{words}, in the forecast of {about}.", hint)

    refuse(rows["value"].isna(), "the value is missing")
    before = rows.shift()
    follows = rows["forecast"] == before["forecast"]
    if kind == "sample":
        repeated = follows & (rows["id"] == before["id"])
        refuse(repeated, "the sample {id} is repeated from row {last.name}")
        return
    refuse(~rows["id"].between(0, 1), "the level {this.id:g} is not from 0 to 1")
    refuse(
        follows & (rows["id"] - before["id"] < SAME_LEVEL),
        "the {this.id:g} quantile is repeated from row {last.name}",
        "Remove one. If the rows are of different models, add a column that names them.",
    )
    refuse(
        follows & (rows["value"] < before["value"]),
        "the quantiles cross: the {this.id:g} quantile is {this.value:.15g}, below the "
        "{last.id:g} quantile of row {last.name}, which is {last.value:.15g}",
    )
