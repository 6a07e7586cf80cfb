"""The errors and the warning that motes raises on purpose."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

__all__ = [
    "BackendError",
    "DataError",
    "FitError",
    "ModelError",
    "MotesError",
    "MotesWarning",
    "ParameterError",
    "Place",
    "SimulationError",
    "suggest",
]

_EXCERPT_WIDTH = 100


@dataclass(frozen=True, slots=True)
class Place:
    """A stretch of one line of a model's text. Lines and columns count from 1."""

    line: int
    column: int
    length: int
    text: str
    source: str

    def excerpt(self) -> str:
        """The line, cut to a readable width, with carets under the stretch."""
        start = max(0, self.column - _EXCERPT_WIDTH * 2 // 3)
        window = self.text[start : start + _EXCERPT_WIDTH]
        shown = "".join(c if c.isprintable() else " " for c in window)
        before = self.column - 1 - start
        carets = "^" * max(1, _width(shown[before : before + self.length]))
        gutter = " " * len(str(self.line))
        return f" {self.line} | {shown}\n {gutter} | {' ' * _width(shown[:before])}{carets}"


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


class MotesError(Exception):
    """The base of every error that motes raises on purpose.

    `hint` says what to do, `place` points into the model, and `code` names the kind of fault.
    """

    def __init__(
        self,
        message: str,
        *,
        hint: str | None = None,
        place: Place | None = None,
        code: str | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint
        self.place = place
        self.code = code

    @property
    def line(self) -> int | None:
        """The line of the model at fault, where there is one."""
        return self.place.line if self.place else None

    def __str__(self) -> str:
        head = f"{self.message} [{self.code}]" if self.code else self.message
        if self.place:
            head = f"{self.place.source}, line {self.line}: {head}\n{self.place.excerpt()}"
        return f"{head}\n{self.hint}" if self.hint else head

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message,), self.__dict__


class ModelError(MotesError):
    """The text of a model or prior is not valid."""


class ParameterError(MotesError):
    """A parameter, or an option of a run, is missing, unknown or not valid."""


class DataError(MotesError):
    """Data or a stored file cannot be read, or do not suit the model."""


class SimulationError(MotesError):
    """A run could not go on. `time` and `particle` say where, when they are known."""

    time: float | None = None
    particle: int | None = None


class BackendError(MotesError):
    """A backend or plugin is unknown, unavailable or broken."""


class FitError(MotesError):
    """A method cannot serve this likelihood, or could not start or resume."""


class MotesWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""


def suggest(name: object, known: Iterable[str], otherwise: str | None = None) -> str | None:
    """A hint that offers the known name nearest to `name`, or else `otherwise`."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower()[:100], by_lower, n=1, cutoff=0.6)
    return f"Did you mean '{by_lower[near[0]]}'?" if near else otherwise
