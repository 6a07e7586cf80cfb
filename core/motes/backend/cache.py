"""Built files, kept between processes, up to a limit on their size.

An entry is a folder named for what went into its file, and the file is named for its own digest.
It arrives by an atomic rename and is checked before each use, so neither a race nor damage can put
bad code into a process. Any entry may be removed at any moment: whoever wanted it builds it again.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from motes.backend.host import cache_directory, cache_root
from motes.errors import ParameterError

__all__ = ["cached", "digest"]

Loaded = TypeVar("Loaded")

_DEFAULT_LIMIT = "500"  # megabytes
_SLACK = 0.02  # the share of the limit that is written, on average, between two prunings
_LONGEST_WAIT = 120  # seconds, for another process that is building the same file
_LONGEST_BUILD = 24 * 3600  # seconds; an older build folder was left by a process that was killed
# Nothing else is ever removed, since MOTES_CACHE_DIR may name a folder that holds other things.
_ENTRY = re.compile(r"\w+-[0-9a-f]{32}(\.lock|\.bin)?")


def digest(*parts: str | bytes) -> str:
    """32 hexadecimal digits that differ whenever `parts` do."""
    hasher = hashlib.sha256()
    for part in parts:
        content = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        hasher.update(b"%d:" % len(content) + content)
    return hasher.hexdigest()[:32]


def cached(
    backend: str,
    key: str,
    build: Callable[[Path], Path],
    load: Callable[[Path], Loaded],
    *,
    slow: bool = False,
) -> Loaded:
    """What `load` makes of the file that is kept under `key`, which is `f"{word}-{digest(...)}"`.

    If there is none, `build` makes it in the empty folder that it is given. `load` must not count
    on the path afterwards. Processes take turns at a `slow` build, so that one does the work.
    """
    entry = cache_directory(backend) / key
    with contextlib.suppress(OSError):
        return load(_sound_file(entry))
    with _lock(entry) if slow else contextlib.nullcontext():
        with contextlib.suppress(OSError):
            return load(_sound_file(entry))
        return _build(entry, build, load)


def _name(entry: Path, file: Path) -> str:
    return digest(entry.name, file.read_bytes()) + file.suffix


def _sound_file(entry: Path) -> Path:
    for file in sorted(entry.iterdir()):
        if file.is_file() and file.name == _name(entry, file):
            with contextlib.suppress(OSError):
                os.utime(entry)  # the time of its last use
            return file
    raise FileNotFoundError(entry)


@contextlib.contextmanager
def _lock(entry: Path) -> Iterator[None]:
    import filelock

    with contextlib.ExitStack() as stack:
        # The lock only saves work, so a timeout, or a file system that cannot lock, is no obstacle.
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(entry.with_suffix(".lock"), _LONGEST_WAIT))
        yield


def _build(entry: Path, build: Callable[[Path], Path], load: Callable[[Path], Loaded]) -> Loaded:
    limit, folder = size_limit(), entry.with_name(f"building-{uuid.uuid4().hex}")
    folder.mkdir(parents=True)
    try:
        built = build(folder)
        # Loaded here, where no other process can remove it.
        loaded, name, size = load(built), _name(entry, built), built.stat().st_size
        with contextlib.suppress(OSError):  # a file that cannot be kept costs only time
            entry.mkdir(exist_ok=True)
            os.replace(built, entry / name)
    finally:
        _remove(folder)
    # To list a full cache takes as long as to build a small model, so only a share of builds do.
    if int(name[:8], 16) / 16**8 * limit * _SLACK <= size:
        prune(limit)
    return loaded


def size_limit() -> float:
    """In bytes."""
    asked = os.environ.get("MOTES_CACHE_MB") or _DEFAULT_LIMIT
    with contextlib.suppress(ValueError):
        if float(asked) >= 0:
            return float(asked) * 1e6
    raise ParameterError(f"MOTES_CACHE_MB must be a number of megabytes, not {asked!r}.")


class Entry(NamedTuple):
    used: float
    size: int
    path: Path


def entries() -> list[Entry]:
    """Those of every backend, the most recently used first. Builds under way are left out."""
    found = []
    for path in cache_root().glob("*/*-*"):
        if not _ENTRY.fullmatch(path.name):
            continue
        with contextlib.suppress(OSError):
            used = path.stat().st_mtime
            if not path.name.startswith("building-") or time.time() - used > _LONGEST_BUILD:
                files = path.iterdir() if path.is_dir() else [path]
                found.append(Entry(used, sum(file.stat().st_size for file in files), path))
    return sorted(found, reverse=True)


def prune(limit: float) -> None:
    """Remove the least recently used entries, until at most `limit` bytes are left."""
    total = 0
    for entry in entries():
        total += entry.size
        if total > limit or not limit:
            _remove(entry.path)


def _remove(path: Path) -> None:
    """Windows keeps a library that is loaded, and any system another user's files."""
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()
