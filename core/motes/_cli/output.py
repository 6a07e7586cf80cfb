"""Where results go: tables as CSV, to standard output or to a file that is whole or unchanged."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from motes._csv import printable, write_table
from motes._files import replacing
from motes.errors import DataError

__all__ = ["check_outputs", "printable", "say", "write_table"]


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
