"""The options of `read_data`, checked and put in one form."""

from __future__ import annotations

import codecs
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from motes._data.names import loosely, tidy
from motes._data.periods import PERIODS, WEEK_ENDS
from motes._data.table import TIME_NAMES
from motes.errors import DataError

# The columns that label rows, each with the order of its labels if the user gave one.
Keys = Mapping[str, tuple[Any, ...] | None]

DATE_ORDERS = ("dmy", "mdy", "ymd")
ROW_NUMBER = "row_number"


@dataclass(frozen=True)
class Options:
    time: tuple[str, ...] = ()
    columns: Mapping[str, str] | None = None  # the header of each stream to keep
    group: Keys = field(default_factory=dict)
    axes: Keys = field(default_factory=dict)
    replace: Mapping[str | float, float] = field(default_factory=dict)
    decimal: str | None = None
    dates: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: Collection[int] = frozenset()
    weeks: str | None = None
    period: str | None = None
    row_names: bool | None = None
    keep: Keys = field(default_factory=dict)
    repeats: str | None = None
    count: str | None = None  # the name of the stream
    differences: bool | Mapping[str, bool] | None = None
    negative: str | Mapping[str, str] | None = None
    defer_errors: bool = False  # a faulty column is no error until a model asks for it

    @property
    def time_names(self) -> Collection[str]:
        """The headers that would name the time, in their loose spelling."""
        return [
            loosely(part) for name in self.time for part in (name, *name.split(","))
        ] or TIME_NAMES


def _require(holds: bool, option: str, value: Any, expected: str) -> None:
    if not holds:
        raise DataError(f"{option}= must be {expected}, not {value!r:.80}.")


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _keys(option: str, value: Any) -> Keys:
    keys = dict(value) if isinstance(value, Mapping) else dict.fromkeys(map(str, _several(value)))
    for name, labels in keys.items():
        _require(labels is None or len(_several(labels)) > 0, option, value, "given some labels")
        keys[name] = None if labels is None else tuple(_several(labels))
    return {str(name): labels for name, labels in keys.items()}


def _replacements(missing: Any, replace: Any) -> dict[str | float, float]:
    """By the text of a cell in lower case, and by its value too if it is a number."""
    _require(replace is None or isinstance(replace, Mapping), "replace", replace, "a dict")
    table: dict[str | float, float] = {}
    for old, new in [*((old, math.nan) for old in _several(missing)), *(replace or {}).items()]:
        new = math.nan if new is None else new
        _require(isinstance(new, numbers.Real), "replace", replace, "a dict of numbers")
        table[tidy(str(old)).casefold()] = float(new)
        if isinstance(old, numbers.Real) or str(old).removeprefix("-").isdecimal():
            table[float(old)] = float(new)
    return table


def _is_text_encoding(name: Any) -> bool:
    try:
        return isinstance("".encode(codecs.lookup(name).name), bytes)
    except (LookupError, TypeError, ValueError):
        return False


def checked_options(**given: Any) -> Options:
    decimal, dates, separator = given["decimal"], given["dates"], given["separator"]
    columns, encoding, skip = given["columns"], given["encoding"], _several(given["skip"])
    _require(decimal in (None, ".", ","), "decimal", decimal, "'.' or ','")
    _require(
        dates in (None, "excel", "plain", *DATE_ORDERS) or (type(dates) is str and "%" in dates),
        "dates", dates, "'dmy', 'mdy', 'ymd', 'excel', 'plain' or a format such as '%d%m%Y'",
    )  # fmt: skip
    one_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    _require(separator is None or one_character, "separator", separator, "one character")
    known = encoding is None or _is_text_encoding(encoding)
    _require(known, "encoding", encoding, "the name of an encoding, such as 'cp1250'")
    _require(all(isinstance(row, numbers.Integral) for row in skip), "skip", skip, "row numbers")
    group = _keys("group", given["group"])
    _require(len(group) <= 1, "group", given["group"], "one column")
    if columns is not None:
        pairs = columns if isinstance(columns, Mapping) else {c: c for c in _several(columns)}
        columns = {str(stream): str(header) for stream, header in pairs.items()}
    time = tuple(map(str, _several(given["time"])))
    _require(len(time) <= 3, "time", given["time"], "one, two or three columns")
    return Options(
        time=time,
        columns=columns,
        group=group,
        axes=_keys("axes", given["axes"]),
        replace=_replacements(given["missing"], given["replace"]),
        decimal=decimal,
        dates=dates,
        separator=separator,
        encoding=encoding,
        sheet=None if given["sheet"] is None else str(given["sheet"]),
        skip=frozenset(skip),
        weeks=_one_of("weeks", given["weeks"], WEEK_ENDS),
        period=_one_of("period", given["period"], PERIODS),
        row_names=_one_of("row_names", given["row_names"], (True, False)),
        **_checked_reshaping(given),
    )


def _one_of(option: str, value: Any, choices: Collection[Any]) -> Any:
    value = value.lower() if isinstance(value, str) else value
    known = value is None or (isinstance(value, str | bool) and value in choices)
    _require(known, option, value, " or ".join(map(repr, choices)))
    return value


def _checked_reshaping(given: Mapping[str, Any]) -> dict[str, Any]:
    keep, count = given["keep"] or {}, "cases" if given["count"] is True else given["count"]
    _require(isinstance(keep, Mapping), "keep", keep, "a dict, such as {'country': 'Chad'}")
    _require(not count or isinstance(count, str), "count", count, "a name for the counts")
    differences, negative, remedies = given["differences"], given["negative"], ("missing", "zero")
    if differences is not None and not isinstance(differences, bool):
        differences = dict.fromkeys(map(str, _several(differences)), True)
    if isinstance(negative, Mapping):
        negative = {str(k): _one_of("negative", v, remedies) for k, v in negative.items() if v}
    else:
        negative = _one_of("negative", negative, remedies)
    return {
        "keep": _keys("keep", {name: _several(cells) or [""] for name, cells in keep.items()}),
        "repeats": _one_of("repeats", given["repeats"], ["sum"]),
        "count": count or None,
        "differences": differences,
        "negative": negative,
    }
