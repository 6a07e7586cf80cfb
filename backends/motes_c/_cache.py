"""Built files, kept between processes.

An entry is a folder named for what went into the file, and the file is named for its own digest.
It arrives by an atomic rename and is checked before each use, so neither a race nor damage can put
a bad library into a process.
"""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from motes.backend import cache_directory

_PATIENCE = 60  # seconds to wait for another process's build before making our own


def digest(*parts: str | bytes) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        content = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        hasher.update(b"%d:" % len(content) + content)
    return hasher.hexdigest()[:32]


def cached(key: str, build: Callable[[Path], Path], *, slow: bool = False) -> Path:
    """The file for `key`. If there is none, `build` makes it in the empty folder that it is given.

    Processes take turns at a `slow` build, so that only the first does the work.
    """
    entry = cache_directory("c") / key
    if found := _sound_file(entry):
        return found
    with _turn(entry) if slow else contextlib.nullcontext():
        return _sound_file(entry) or _build(entry, build)


def _sound_file(entry: Path) -> Path | None:
    with contextlib.suppress(OSError):
        for file in sorted(entry.iterdir()):
            if file.is_file() and file.stem == digest(file.read_bytes()):
                return file
    return None


@contextlib.contextmanager
def _turn(entry: Path) -> Iterator[None]:
    import filelock

    with contextlib.ExitStack() as stack:
        # The lock only saves work, so a file system that cannot lock is no obstacle.
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(entry.with_suffix(".lock"), timeout=_PATIENCE))
        yield


def _build(entry: Path, build: Callable[[Path], Path]) -> Path:
    with tempfile.TemporaryDirectory(prefix="building-", dir=entry.parent) as folder:
        built = build(Path(folder))
        name = digest(built.read_bytes()) + built.suffix
        try:
            entry.mkdir(exist_ok=True)
            os.replace(built, entry / name)
        except OSError:
            # Something else stands in the entry's place, or it belongs to another user.
            entry = Path(tempfile.mkdtemp(prefix="motes-"))
            atexit.register(_remove, entry, os.getpid())
            shutil.move(built, entry / name)
    return entry / name


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
