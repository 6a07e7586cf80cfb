"""Reading a model or C file, however an editor saved it."""

from __future__ import annotations

import codecs
from pathlib import Path

from motes._limits import MAX_CHARACTERS
from motes.errors import ModelError, suggest


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            # Anything longer is refused for its length, so the rest need not be read.
            raw = file.read(4 * MAX_CHARACTERS + 4)
    except (OSError, ValueError) as fault:
        reason = getattr(fault, "strerror", None) or fault
        raise ModelError(f"Cannot read {str(path)[:200]!r}: {reason}.", hint=_hint(path)) from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2] and len(raw) > 1:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _hint(path: Path) -> str | None:
    if "<-" in str(path) or "\n" in str(path):
        return "For a model's text rather than its path, use motes.parse(text)."
    try:
        return suggest(path.name, (other.name for other in path.parent.iterdir()))
    except (OSError, ValueError):
        return None
