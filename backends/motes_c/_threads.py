"""Living with OpenMP, whose threads outlast a run and do not survive a fork."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags
_SPINS = "10000"  # about as long as Python takes between two runs of a filter


def _was_forked() -> bool:
    with contextlib.suppress(OSError, ValueError, IndexError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    return False


HOME_PROCESS = 0 if _was_forked() else os.getpid()
"""Any other process was forked, and must not use the threads that it seems to have inherited."""


def keep_loaded(library: Path, compiler: str) -> None:
    """Loads `library` for good, and OpenMP with it: idle threads crash if their code goes away.

    By default they also spin for milliseconds, which takes a busy machine's cores from real work.
    OpenMP reads its settings as it loads, so ours need not stay in the environment.
    """
    if sys.platform == "win32":  # which looks for a library's own libraries only where it is told
        os.add_dll_directory(os.path.dirname(compiler))
    ours = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    if ours:
        os.environ["GOMP_SPINCOUNT"] = _SPINS
    try:
        ctypes.CDLL(os.fspath(library))
    finally:
        if ours:
            os.environ.pop("GOMP_SPINCOUNT", None)
