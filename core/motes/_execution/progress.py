"""Progress on standard error: a bar in a terminal, and plain lines in a notebook or a log."""

from __future__ import annotations

import contextlib
import datetime
import sys
import time
from typing import Any, Self

_LONGEST_SILENCE = 600.0  # seconds between the lines of a log


class Progress:
    def __init__(self, title: str, *, shown: bool) -> None:
        self._title, self._shown = title, shown and sys.stderr is not None
        self._began = time.monotonic()
        self._notebook = "ipykernel" in sys.modules
        self._due = 0.0 if self._notebook else 5.0
        self._bar: Any = None
        self._width = 0

    def __enter__(self) -> Self:
        if self._shown and not self._notebook and sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn(self._title, markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                progress.TimeRemainingColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                refresh_per_second=4,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("starting", total=None)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()
        elif self._width:
            self._write("\n")

    def say(self, line: str) -> None:
        if self._shown:
            self._write(f"{line}\n")

    def update(self, done: float, total: float | None, note: str = "") -> None:
        if self._bar:
            self._bar.update(self._task, completed=done, total=total, description=note)
            return
        spent = time.monotonic() - self._began
        if not self._shown or (spent < self._due and done != total):
            return
        share = f"{done / total:.0%}" if total else f"{done:g}"
        line = (
            f"{self._title}: {share} in {datetime.timedelta(seconds=round(spent))} {note}".strip()
        )
        if self._notebook:
            self._due, self._width = spent + 0.5, max(self._width, len(line))
            self._write(f"\r{line:{self._width}}")
        else:
            self._due = spent + min(max(spent, 5.0), _LONGEST_SILENCE)
            self._write(f"{line}\n")

    def _write(self, text: str) -> None:
        # A long fit outlives the terminal that it began in.
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()
