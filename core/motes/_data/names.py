"""When two spellings of a column's name mean the same."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))
_INDEXED = re.compile(r"(.*\S) ?\[ ?(\d{1,9}(?: ?, ?\d{1,9})*) ?\]")
_GUARDED = re.compile(r"(?:^|(?<=;))'(?=[=+\-@])")  # how text is kept from a spreadsheet's formulas


def tidy(text: str) -> str:
    """Text without stray spaces or invisible marks."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return _GUARDED.sub("", " ".join(text.split()))


def stream_name(header: str) -> str:
    """A header as a name that a model could use and a NetCDF file can hold."""
    return "_".join(part for part in re.split(r"[^\w.]+", header) if part) or "_"


def loosely(name: str) -> str:
    return stream_name(name).casefold().replace(".", "_")


def alike(name: str, known: Iterable[str]) -> list[str]:
    """`name` itself if it is known, or else all that differ from it by case and punctuation."""
    known = list(known)
    return [name] if name in known else [k for k in known if loosely(k) == loosely(name)]


def split_index(header: str) -> tuple[str, tuple[int, ...]]:
    """`cases[2, 1]` as its name and its indices."""
    if found := _INDEXED.fullmatch(header):
        return found[1], tuple(int(index) for index in found[2].split(","))
    return header, ()


def quoted(value: object) -> str:
    """A user's cell, cut short and made safe to print."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(map(quoted, names[:most])) + ", ..." * (len(names) > most)
