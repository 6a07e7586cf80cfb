"""`motes.score`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from motes._data.names import listing
from motes._scoring import rules
from motes._scoring.forecasts import Forecasts, as_dataset, from_dataset
from motes._scoring.hub import described, from_hub, hub_table
from motes._scoring.truth import observed, read_truth, standard_names
from motes._warning import warn_user
from motes.errors import DataError, ParameterError, suggest
from motes.protocols import Floats

Scale = Literal["natural", "log"]

SCORES = (
    "wis", "dispersion", "overprediction", "underprediction", "crps", "coverage_50", "coverage_95",
    "bias", "baseline_wis",
)  # fmt: skip
_NUMBERS = ("observed", *SCORES)
_LACKS = {"observed": "no truth", "wis": "missing values", "baseline_wis": "no baseline"}


def score(
    forecast: Any,
    truth: Any,
    *,
    scale: Scale = "natural",
    baseline: Any = None,
    by: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Score forecasts against what was observed. A lower WIS or CRPS is better.

    Args:
        forecast: What `fit.forecast` returned, or a data frame or CSV file in the hubverse's
            columns, of quantiles or samples, with its rows in any order.
        truth: Data, in any form that `motes.likelihood` takes, or a data frame or CSV file of
            `date`, `location` and `value`. With an `as_of` column, the latest version counts.
        scale: "log" scores log(1 + x), which measures relative and not absolute errors.
        baseline: Another forecast of the same things. It adds `baseline_wis` and `relative_wis`.
        by: Columns to average by, such as "horizon", or [] for the mean of all. `relative_wis` is
            then the ratio of the two means, and `n` counts the forecasts.

    Returns:
        A data frame with a row for each forecast: its labels, `observed`, the weighted interval
        score `wis`, its parts `dispersion`, `overprediction` and `underprediction`, `crps` if
        there are draws, `coverage_50` and `coverage_95` (1 if the interval holds the truth), and
        `bias` (from -1, too low, to 1). Forecasts that cannot be scored, as when they have no
        truth, are left out, and are counted in a warning and in `attrs["n_unscored"]`.

    Raises:
        DataError: If a forecast's quantiles cross, or a level is repeated. It names the row.

    Example:
        >>> import motes
        >>> forecast = {
        ...     "target_end_date": ["2025-01-18"] * 3,
        ...     "location": "01",
        ...     "output_type": "quantile",
        ...     "output_type_id": [0.25, 0.5, 0.75],
        ...     "value": [80, 100, 130],
        ... }
        >>> truth = {"date": ["2025-01-18"], "location": ["01"], "value": [120]}
        >>> motes.score(forecast, truth)[["location", "wis", "coverage_50"]]
          location   wis  coverage_50
        0       01  15.0          1.0
    """
    scores = score_each(forecast, truth, scale)
    if baseline is not None:
        scores = _with_baseline(scores, score_each(baseline, truth, scale, "the baseline"))
    return summarised(complete(scores, list(_LACKS)), by)


def score_each(forecast: Any, truth: Any, scale: Scale, name: str = "the forecast") -> pd.DataFrame:
    """A row for every forecast, with NaN for the scores that it cannot have."""
    if scale not in ("natural", "log"):
        raise ParameterError(f'scale is "natural" or "log", not {scale!r}.')
    if isinstance(forecast, xr.Dataset | xr.DataArray):
        known = read_truth(truth, forecast := as_dataset(forecast))
        blocks = list(from_dataset(forecast, _variables(forecast, known.frame)))
    else:
        table = hub_table(forecast, name)
        known, blocks = read_truth(truth, table.frame), list(from_hub(table))
    if not blocks:
        raise DataError(f"There are no quantiles or samples in {name}.")
    labels = pd.concat([block.labels for block in blocks], ignore_index=True)
    values = observed(labels, known)
    each = np.split(values, np.cumsum([len(block.labels) for block in blocks])[:-1])
    found = pd.concat(map(score_block, blocks, each, [scale] * len(blocks)), ignore_index=True)
    scores: pd.DataFrame = labels.assign(observed=values).join(
        found[[n for n in SCORES if n in found]]
    )
    if isinstance(forecast, xr.Dataset):
        # A stream has no forecast, and no truth, between the ends of its windows.
        absent: NDArray[np.bool_] = np.concatenate(
            [np.isnan(block.values).all(axis=1) for block in blocks]
        )
        return scores[~(absent & np.isnan(values))].reset_index(drop=True)
    # A forecast that has both quantiles and samples takes only its CRPS from the samples.
    return scores.groupby(list(labels), dropna=False, observed=True).first().reset_index()


def _variables(forecast: xr.Dataset, truth: pd.DataFrame) -> list[str]:
    """Those that the truth has, or else the data streams; never data that the model only reads."""
    streams, inputs = (forecast.attrs.get(kind, "").split() for kind in ("streams", "inputs"))
    names = [str(name) for name in forecast.data_vars if name not in inputs]
    targets = {str(target).partition("[")[0] for target in set(truth.get("target", ()))}
    return [n for n in names if n in targets] or [n for n in names if n in streams] or names


def score_block(block: Forecasts, truth: Floats, scale: Scale) -> pd.DataFrame:
    usable = np.flatnonzero(np.isfinite(block.values).all(axis=1) & np.isfinite(truth))
    values, truth = block.values[usable], truth[usable]
    if scale == "log":
        if (low := np.minimum(values.min(axis=1), truth) <= -1).any():
            about = described(block.labels.iloc[usable[low.argmax()]])
            raise DataError(
                f"The forecast or truth of {about} is -1 or less: it has no log(1 + x)."
            )
        values, truth = np.log1p(values), np.log1p(truth)
    if block.levels is None:
        scores = rules.score_draws(values, truth)
    else:
        scores = rules.score_quantiles(block.levels[usable], values, truth)
    return pd.DataFrame(scores, index=usable).reindex(range(len(block.labels)))


def _with_baseline(scores: pd.DataFrame, baseline: pd.DataFrame) -> pd.DataFrame:
    ours, theirs = standard_names(scores), standard_names(baseline.dropna(subset="wis"))
    keys = [c for c in ours if c in theirs and c not in (*_NUMBERS, "model_id", "model")]
    if (repeated := theirs.duplicated(keys)).any():
        about = described(theirs[keys][repeated].iloc[0])
        raise DataError(f"The baseline has more than one forecast of {about}.")
    matched = ours[keys].astype(str).merge(theirs[keys].astype(str).join(theirs["wis"]), how="left")
    return scores.assign(baseline_wis=matched["wis"].to_numpy())


def complete(scores: pd.DataFrame, needed: Sequence[str]) -> pd.DataFrame:
    """The forecasts that have scores. The rest are counted in a warning."""
    kept, faults = scores, []
    for column in (column for column in needed if column in scores):
        if len(lacking := kept[kept[column].isna()]):
            first = described(lacking.drop(columns=list(_NUMBERS), errors="ignore").iloc[0])
            has = "has" if len(lacking) == 1 else "have"
            count = f"{len(lacking):,} of {len(scores):,} forecasts"
            faults.append(f"{count} {has} {_LACKS[column]} (the first: {first}).")
            kept = kept.drop(lacking.index)
    if faults:
        warn_user(" ".join([*faults, "They are left out."]))
    kept = kept.reset_index(drop=True)
    kept.attrs["n_unscored"] = len(scores) - len(kept)
    return kept


def summarised(scores: pd.DataFrame, by: str | Sequence[str] | None) -> pd.DataFrame:
    """The means by some columns, or with None the rows themselves, and their relative WIS."""
    table = scores
    if by is not None:
        columns = [by] if isinstance(by, str) else list(by)
        labels = [column for column in scores.columns if column not in _NUMBERS]
        for column in (column for column in columns if column not in labels):
            hint = suggest(column, labels, f"Choose from: {listing(labels)}.")
            raise ParameterError(f"The scores cannot be averaged by {column!r}.", hint=hint)
        scores = scores.assign(compared=scores["wis"] + 0 * scores.get("baseline_wis", 0))
        groups = scores.groupby(columns or np.zeros(len(scores)), dropna=False, observed=True)
        table = groups[[name for name in SCORES if name in scores]].mean()
        table.insert(0, "n", groups.size())
        if "baseline_wis" in scores:
            # Only forecasts that have a baseline are compared with it.
            compared = groups["compared"].mean()
            table["relative_wis"] = compared / table["baseline_wis"]
        table = table.reset_index(drop=not columns)
    elif "baseline_wis" in table:
        table = table.assign(relative_wis=table["wis"] / table["baseline_wis"])
    table.attrs = scores.attrs
    return table
