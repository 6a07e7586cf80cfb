"""What a backend provides."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from motes.backend.job import Failure, Job
from motes.ir import Program


@runtime_checkable
class Engine(Protocol):
    """A program made ready to run. One engine may serve several jobs and threads at once."""

    @property
    def can_filter(self) -> bool:
        """Whether jobs may carry a `Weighing`. If not, the core filters one report at a time."""

    def bind(self, job: Job) -> Callable[[], Failure | None]:
        """A function that runs `job`, each time that it is called, on what the arrays then hold."""


@runtime_checkable
class Backend(Protocol):
    """A generator of engines. Plugins return these from the hook `motes_backends`.

    One that runs `While`, `Call` and an `If` whose condition varies says so with an attribute,
    `has_loops = True`. Any other is never given them, and so runs no model that needs them.
    """

    @property
    def name(self) -> str: ...

    @property
    def priority(self) -> int:
        """`backend="auto"` takes the available backend for which this is highest."""

    def why_unavailable(self) -> str | None:
        """What stops this backend working here, and what to do about it; None if it works."""

    def source(self, program: Program) -> str:
        """The code that this backend generates for `program`."""

    def compile(self, program: Program) -> Engine:
        """Raises `BackendError` if the program asks for something that this backend lacks."""
