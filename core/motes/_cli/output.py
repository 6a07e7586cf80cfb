"""Where results go: tables as CSV, to standard output or to a file that is whole or unchanged."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from motes._files import replacing
from motes.errors import DataError

# A spreadsheet runs a cell that starts so, and in some countries it starts a cell at each ";".
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _same_file(one: Path, other: Path) -> bool:
    with contextlib.suppress(OSError):
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, a file that cannot be written or must not be."""
    taken = [(path.expanduser(), "an input") for path in inputs if path]
    for path in (path.expanduser() for path in outputs if path):
        for other, role in taken:
            if _same_file(path, other):
                raise DataError(f"Cannot write '{path}': it is {role}.", hint="Name another file.")
        with contextlib.suppress(_Rehearsal), replacing(path):
            raise _Rehearsal
        taken.append((path, "named for two outputs"))


class _Rehearsal(Exception):
    """Abandons a draft that was made only to see that it could be."""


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


def write_table(header: Sequence[str], rows: Iterable[Iterable[Any]], path: Path | None) -> None:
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
