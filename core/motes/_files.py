"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from motes.errors import DataError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty draft to write, which takes the place of `path` if the block ends with no error."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write '{path}': it is a folder or a device.", hint="Name a file.")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        draft.touch(exist_ok=False)
        yield draft
        with draft.open("r+b") as stream:
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        missing = not target.parent.is_dir()
        hint = f"There is no folder '{target.parent}'." if missing else "Nothing was changed."
        raise DataError(f"Cannot write '{path}': {reason}.", hint=hint) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
