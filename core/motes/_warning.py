"""Warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

from motes.errors import MotesWarning

_OURS = ("motes", "motes_inference", "motes_filters", "contextlib", "functools")


def is_ours(frame: FrameType) -> bool:
    """Whether it runs our code, or a wrapper that lies between a user's call and that."""
    return frame.f_globals.get("__name__", "").split(".")[0] in _OURS


def warn_user(message: str) -> None:
    """Python shows a warning once for each line, so one blamed on ours would seldom show again."""
    frame, level = sys._getframe(), 1
    while frame.f_back and is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MotesWarning, stacklevel=level)
