"""Warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings

from motes.errors import MotesWarning

OURS = ("motes", "motes_inference", "motes_filters", "contextlib", "functools")
"""The packages whose frames lie between a user's call and our code."""


def warn_user(message: str) -> None:
    """Python shows a warning once for each line, so one blamed on ours would seldom show again."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MotesWarning, stacklevel=level)
