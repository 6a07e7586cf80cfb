"""Running totals made into counts, and the negative counts that publishers' corrections leave."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from motes._data.data import Floats, Series
from motes._data.names import alike, listing, quoted, stream_name
from motes._data.options import Options
from motes._warning import warn_user
from motes.errors import DataError, suggest


def by_stream(
    given: Any, option: str, streams: Collection[str], options: Options
) -> dict[str, Any]:
    """An option that has one value for all streams, or a dict by stream or header."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(streams, given) if given else {}
    renamed = {header: stream_name(name) for name, header in (options.columns or {}).items()}
    found = {}
    for name, value in given.items():
        if len(named := alike(renamed.get(name) or name, streams)) != 1:
            raise DataError(
                f"{option}= names {quoted(name)}, which is not a column of numbers that is read.",
                hint=suggest(name, streams, f"Those are: {listing(streams)}."),
            )
        found[named[0]] = value
    return found


def differenced(series: Series, streams: Collection[str]) -> Series:
    """The first total covers an unknown time, so its count is missing unless it is 0."""
    values = dict(series.values)
    for name in streams:
        totals = values[name]
        values[name] = np.diff(totals, axis=0, prepend=np.where(totals[:1] == 0, 0, np.nan))
    return replace(series, values=values)


def without_negatives(
    values: Mapping[str, Floats], remedies: Mapping[str, str]
) -> dict[str, Floats]:
    filling = {name: 0.0 if remedy == "zero" else math.nan for name, remedy in remedies.items()}
    return {n: np.where(v < 0, filling[n], v) if n in filling else v for n, v in values.items()}


def warn_of_running_totals(each: Sequence[Series]) -> None:
    """Tables with a column for each date most often hold these. Corrections make a few falls."""
    changes = [np.diff(values, axis=0).ravel() for one in each for values in one.values.values()]
    signs = np.sign(np.concatenate([[], *changes]))
    if (rises := np.sum(signs > 0)) >= 3 and 20 * np.sum(signs < 0) <= rises:
        message = (
            f"The values of {each[0].source} hardly ever fall, as if they were running totals. For "
            "the new counts at each time, pass differences=True. To keep them, differences=False."
        )
        warn_user(message)
