"""What this computer offers a backend: cores, and somewhere to keep compiled code."""

from __future__ import annotations

import atexit
import functools
import os
import shutil
import sys
import tempfile
import uuid
from pathlib import Path


def thread_limit() -> int:
    """The most threads that a run may use by default."""
    for variable in ("MOTES_NUM_THREADS", "OMP_NUM_THREADS"):
        asked = os.environ.get(variable, "").partition(",")[0].strip()  # OpenMP takes a list
        if asked.isdecimal() and int(asked) > 0:
            return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _container_cores())


@functools.cache
def _container_cores(quota: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """A container sees all of its host's cores, but may have the time of only a few."""
    try:
        allowed, period = map(int, quota.read_text().split())
    except (OSError, ValueError):  # no limit is written "max"
        return sys.maxsize
    return -(-allowed // period)


def cache_root() -> Path:
    """`MOTES_CACHE_DIR`, or else the user's cache. It may not exist."""
    root = os.environ.get("MOTES_CACHE_DIR")
    if not root:
        import platformdirs

        root = platformdirs.user_cache_dir("motes")
    return Path(os.path.expanduser(root)).absolute()


def cache_directory(backend: str) -> Path:
    """A writable folder for one backend: under `MOTES_CACHE_DIR`, or else the user's cache.

    Where that cannot be written, it is a private folder that lasts as long as the process.
    """
    folder = cache_root() / backend
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not `tempfile`, which on Windows tries new names without end where it may not write.
        (trial := folder / uuid.uuid4().hex).touch()
        trial.unlink()
    except OSError:
        folder = _temporary_cache() / backend
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@functools.cache
def _temporary_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="motes-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
