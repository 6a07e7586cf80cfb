"""Running a list of promises, and saying which were broken."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from motes.errors import MotesWarning

Subject = TypeVar("Subject")


def hold(name: str, subject: Subject, promises: Iterable[Callable[[Subject], None]]) -> None:
    """Try every promise. Each is a function whose name says what it promises."""
    broken: list[tuple[str, Exception]] = []
    for promise in promises:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MotesWarning)  # the runs are short on purpose
                promise(subject)
        except Exception as fault:
            broken.append((promise.__name__.strip("_").replace("_", " "), fault))
    if broken:
        lines = [
            f"- {words}\n{textwrap.indent(f'{type(fault).__name__}: {fault}', '    ')}"
            for words, fault in broken
        ]
        message = "\n".join([f"{name} does not keep these promises:", *lines])
        raise AssertionError(message) from broken[0][1]


def require(condition: Any, otherwise: str) -> None:
    """An assertion that `python -O` does not remove."""
    if not condition:
        raise AssertionError(otherwise)


def require_same(got: Mapping[Any, Any], want: Mapping[Any, Any], tolerance: float = 0.0) -> None:
    require(set(got) == set(want), f"got {sorted(got)}, not {sorted(want)}")
    for name in want:
        np.testing.assert_allclose(
            got[name], want[name], rtol=tolerance, atol=tolerance, err_msg=f"in '{name}'"
        )
