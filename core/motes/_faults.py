"""Exceptions from the user's own code that a method took as rejections, counted for a warning."""

from __future__ import annotations

import contextlib
import os
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

from motes._warning import is_ours
from motes.errors import MotesError, ParameterError, SimulationError

FAILURES = (SimulationError, ParameterError, ArithmeticError, ValueError)
"""What a model, or a user's function of its parameters, raises at values that do not suit it."""

Faults = dict[str, tuple[str, int]]
"""By the kind and place of an exception: the text of the first, and how many there were."""

_faults: ContextVar[Faults] = ContextVar("faults")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@contextlib.contextmanager
def rejecting() -> Iterator[None]:
    """Leave a `with` block quietly if the model fails in it, as it may at unsuitable values.

    An exception from the user's own code is shown in a warning when the fit ends. A `Target` does
    this itself, so it is for a method that runs the likelihood or a system directly.
    """
    try:
        yield
    except FAILURES as fault:
        note_fault(fault)


@contextlib.contextmanager
def counting_faults(faults: Faults) -> Iterator[Faults]:
    token = _faults.set(faults)
    try:
        yield faults
    finally:
        _faults.reset(token)


def note_fault(fault: Exception) -> None:
    if not isinstance(fault, MotesError):
        add_faults({f"{type(fault).__name__} {_place(fault)}": (str(fault).strip()[:300], 1)})


def add_faults(more: Faults) -> None:
    """Count these where `counting_faults` was last entered, if it was."""
    faults = _faults.get({})
    for place, (text, count) in more.items():
        first, before = faults.get(place, (text, 0))
        faults[place] = first, before + count


def fault_warnings(each: Iterable[Faults]) -> list[str]:
    with counting_faults({}) as faults:
        for own in each:
            add_faults(own)
    return [
        f'Your code raised {place}, {count:,} time{"s" * (count > 1)}: "{text}". Each time the '
        "fit took those parameter values to be impossible, which may have cut off part of the "
        "result. Mend the code, or return -inf or set bounds where values are truly impossible."
        for place, (text, count) in faults.items()
    ]


def _place(fault: Exception) -> str:
    """The innermost line of the user's own, rather than of the library that it called."""
    frames = list(traceback.walk_tb(fault.__traceback__))
    theirs = [f for f in frames if not is_ours(f[0])]
    own = [f for f in theirs if not f[0].f_code.co_filename.startswith(_LIBRARIES)]
    frame, line = (own or theirs[:1] or frames)[-1]
    code = frame.f_code
    return f"in {code.co_name} ({os.path.basename(code.co_filename)}, line {line})"
