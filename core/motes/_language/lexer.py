"""Text to tokens."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from motes._language.syntax import refuse
from motes._limits import MAX_CHARACTERS
from motes.errors import ModelError, Place

_TOKEN = re.compile(
    r"""(?P<space>[\s\ufeff\u200b]+|\#.*)
      | (?P<number>(?:0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?)
      | (?P<name>(?:[^\W\d_]|\.)[\w.\u0300-\u036f]*)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol><-|<=|>=|==|!=|&&|\|\||\*\*|%%|%/%|[-+*/^<>=!&|~:,;()\[\]{}])""",
    re.VERBOSE,
)

_LOOKALIKES = {"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "–": "-", "×": "*", "←": "<-"}
_HINTS = {
    "%": "The operators are %% (remainder) and %/% (whole division). For a matrix product, "
    "multiply cell by cell and sum().",
    '"': "A quotation must close on the line where it opens.",
    "'": "A quotation must close on the line where it opens.",
    "_": "A name starts with a letter or a dot.",
}


@dataclass(frozen=True, slots=True)
class Token:
    kind: str  # number, name, string, symbol, newline or end
    text: str
    place: Place


def split_lines(text: str) -> list[str]:
    """Lines as an editor counts them: `str.splitlines` would break at form feeds too."""
    return re.split(r"\r\n|\r|\n", text)


def tokens(text: str, source: str) -> Iterator[Token]:
    """Made on demand, so that a fault early in a huge text is found at once."""
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"The text has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.",
            hint="Pass tables of numbers as parameters, and use arrays for repeated equations.",
            place=Place(1, 1, 1, split_lines(text[:200])[0], source),
            code="limit",
        )
    last = Place(1, 1, 1, "", source)
    for number, line in enumerate(split_lines(text), start=1):
        column = 0
        while column < len(line):
            found = _TOKEN.match(line, column)
            if found is None:
                raise _stray(Place(number, column + 1, 1, line, source))
            if found.lastgroup != "space":
                place = Place(number, column + 1, found.end() - column, line, source)
                last = Place(number, found.end() + 1, 1, line, source)
                yield Token(str(found.lastgroup), unicodedata.normalize("NFC", found[0]), place)
            column = found.end()
        if last.line == number:
            yield Token("newline", "", last)
    yield Token("end", "", last)


def _stray(place: Place) -> ModelError:
    character = place.text[place.column - 1]
    hint = _HINTS.get(character, "Remove it, or put it in a comment after #.")
    if character in _LOOKALIKES:
        hint = f"Type {_LOOKALIKES[character]} instead; a word processor may have changed it."
    return refuse("syntax", f"Unexpected character {character!r}.", place, hint)
