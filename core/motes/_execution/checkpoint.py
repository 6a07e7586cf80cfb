"""The file from which a killed fit goes on, and the check that it belongs to this fit."""

from __future__ import annotations

import contextlib
import glob
import os
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from motes import _serialisation as serialisation
from motes._files import replacing
from motes.errors import DataError, FitError, ParameterError
from motes.method import Record
from motes.protocols import Floats

_SHORTEST_GAP = 0.5  # seconds between writes
_WRITING_SHARE = 0.03  # of the time, at most


@dataclass
class Saved(Record):
    seed: int
    identity: dict[str, Any]
    probe: Floats
    state: Any
    centring: Any = field(default=None, metadata=serialisation.ADDED)  # of the fit's request


class Checkpoint:
    """With no path, this keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise ParameterError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path = None if path is None else Path(path).expanduser()
        self._saved = self._read()
        self._due = 0.0
        self.centring = self._saved.centring if self._saved else None

    @property
    def seed(self) -> int | None:
        return self._saved.seed if self._saved else None

    def has(self, name: str, value: Any) -> bool:
        """Whether there is a file to go on from, and it was opened with this fact."""
        return self._saved is not None and self._saved.identity.get(name) == _digest(value)

    def number(self, name: str) -> Any:
        """A count that the file was opened with, or None."""
        return self._saved.identity.get(name) if self._saved else None

    def open(
        self,
        seed: int,
        facts: Callable[[], Mapping[str, Any]],
        probe: Callable[[], Floats] = lambda: np.empty(0),
        defaults: Collection[str] = (),
    ) -> Any:
        """The state to go on from, or None.

        The file must have the same `facts`, and the same numbers from `probe`. It may be older than
        the facts named in `defaults`, which are options at their default.
        """
        if self._path is None:
            return None
        identity = {name: _digest(value) for name, value in facts().items()}
        if self._saved is None:
            self._saved = Saved(seed, identity, probe(), None, self.centring)
            self.write(None)  # so that a path that cannot be written shows at once
        else:
            newer = set(defaults) - self._saved.identity.keys()
            self._require_same(
                self._saved, {n: identity[n] for n in identity if n not in newer}, probe
            )
        for draft in self._path.parent.glob(f".{glob.escape(self._path.name)}.????????.part"):
            with contextlib.suppress(OSError):
                draft.unlink()  # left by a run that was killed as it wrote
        return self._saved.state

    def offer(self, state: Callable[[], Any]) -> None:
        """Write, unless the last write was too recent."""
        if self._path and time.monotonic() >= self._due:
            self.write(state())

    def write(self, state: Any) -> None:
        if self._path is None or self._saved is None:
            return
        began = time.monotonic()
        self._saved.state = state
        with replacing(self._path) as draft:
            draft.write_bytes(serialisation.to_bytes(self._saved, "checkpoint"))
        self._due = began + max(_SHORTEST_GAP, (time.monotonic() - began) / _WRITING_SHARE)

    def _read(self) -> Saved | None:
        if self._path is None or not self._path.is_file():
            return None
        try:
            stored = self._path.read_bytes()
        except OSError as fault:
            raise DataError(f"Cannot read '{self._path}': {fault.strerror}.") from None
        if not stored:  # as tempfile and touch leave it
            return None
        try:
            saved: Saved = serialisation.from_bytes(stored, "checkpoint", f"'{self._path}'")
        except DataError as fault:
            fault.hint = fault.hint or "It was left as it is. Give checkpoint= another path."
            raise
        return saved

    def _require_same(
        self, saved: Saved, identity: dict[str, Any], probe: Callable[[], Floats]
    ) -> None:
        names = [n for n in saved.identity | identity if saved.identity.get(n) != identity.get(n)]
        differences = [
            f"{name} (was {was})"
            if isinstance(was := saved.identity.get(name), int | float)
            else name
            for name in names
        ]
        if not differences and not np.allclose(probe(), saved.probe, rtol=1e-9, atol=1e-9):
            differences = ["the Python code of the model, prior, transform or comparison"]
        if differences:
            raise FitError(
                f"The checkpoint '{self._path}' is of another fit. It differs in: "
                f"{', '.join(differences)}.",
                hint="Undo the change to go on, or give checkpoint= another path to begin afresh.",
            )


def _digest(value: Any) -> Any:
    return value if isinstance(value, int | float | None) else serialisation.digest(value)
