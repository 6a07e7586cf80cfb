"""The limits on a model, each far above real use."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from motes.errors import ParameterError

MAX_CHARACTERS = 2_000_000
MAX_NESTING = 200  # brackets, signs and branches inside one another
MAX_DEPTH = 1000  # operations that feed one another in one expression
MAX_RANK = 8
MAX_CELLS = 50_000_000  # in all of a model's arrays together
MAX_OPERATIONS = 1_000_000  # once users' functions are written out
MAX_STEPS = 2**53
MAX_EVENTS = 20_000_000  # of Gillespie's method, for one particle in one step
MANY_PEOPLE = 10_000_000  # above this, a run is refused once it looks set to pass ten times that
MAX_DATA_BYTES = 200_000_000  # in a file of observations

_recursion_lock = threading.RLock()


@contextlib.contextmanager
def deep_recursion() -> Iterator[None]:
    """Room to walk an expression of `MAX_DEPTH`, which takes several frames a level."""
    with _recursion_lock:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(before + 12 * MAX_DEPTH)
        try:
            yield
        finally:
            sys.setrecursionlimit(before)


def memory_limit() -> float:
    """The bytes that this process can hope for: the least of the machine's and any cap on it."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_doubles: float, what: str, hint: str) -> None:
    needed = 8 * n_doubles
    if needed > 2e8 and needed > (limit := memory_limit()):
        raise ParameterError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f}.",
            hint=hint,
        )
