"""Tables as CSV, in which a user's text stays text, to a file that is whole or unchanged."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from motes._files import replacing

# A spreadsheet runs a cell that starts so, and in some countries it starts a cell at each ";".
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def text_cell(text: str) -> str:
    text = _FORMULA.sub(r"\1'", printable(text))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\n]', text) else text


def cell(value: Any) -> str:
    """A number to the last bit, a whole one without its point, and a blank for NaN."""
    if isinstance(value, str):
        return text_cell(value)
    if value is None or value != value:
        return ""
    return repr(float(value)).removesuffix(".0")


def write_table(
    header: Sequence[str], rows: Iterable[Iterable[Any]], path: str | os.PathLike[str] | None
) -> None:
    lines = (",".join(map(cell, row)) + "\n" for table in ([header], rows) for row in table)
    if path is None:
        sys.stdout.writelines(lines)
        sys.stdout.flush()
        return
    with replacing(path) as draft:
        with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.writelines(lines)
        # Without a byte-order mark, Excel garbles every letter outside ASCII.
        if not (content := draft.read_bytes()).isascii():
            draft.write_bytes(b"\xef\xbb\xbf" + content)
