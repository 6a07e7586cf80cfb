"""From generated source to a loaded library. The runtime is compiled once, and linked into each."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cffi

from motes.backend.cache import cached, digest
from motes.errors import BackendError
from motes_c._source import Unit
from motes_c._threads import keep_loaded
from motes_c._toolchain import RUNTIME, CompilerFailed, Toolchain, find_toolchain

_MAY_FUSE = "counts.c"  # the one file whose results are checked, and so may round as it likes
_OPTIMISE = ("-O2", "-ftree-vectorize")
_UNDEFINED = "Check that the included C defines all that it calls."

_in_use: set[Toolchain] = set()

ffi: Any = cffi.FFI()
ffi.cdef((RUNTIME / "job.h").read_text(encoding="utf-8"))


def load_library(units: Sequence[Unit], included: str) -> Any:
    """`included` is a further source file, with the user's own functions, or is empty."""
    toolchain = find_toolchain()
    key = digest(toolchain.identity, _runtime_digest(), *(unit.text for unit in units), included)
    build = functools.partial(_build_model, toolchain, units, included)
    try:
        return cached("c", f"model-{key}", build, functools.partial(_load, toolchain))
    except CompilerFailed as fault:
        if included and "undefined" in str(fault).lower():  # Linux finds this out on loading
            message = f"The model's own C code cannot be linked: {_first_errors(fault)}"
            raise BackendError(message, hint=_UNDEFINED) from None
        raise BackendError(
            f"The C compiler failed on code that motes wrote: {_first_errors(fault)}",
            hint='Please report this. Meanwhile, backend="numba" gives the same answers.',
        ) from None
    except OSError as fault:
        raise BackendError(
            f"The compiled model could not be written or loaded: {fault}",
            hint=_UNDEFINED
            if included and "symbol" in str(fault)
            else "Set MOTES_CACHE_DIR to a folder that has room, and from which code may be run.",
        ) from None


def _load(toolchain: Toolchain, path: Path) -> Any:
    # On Windows, OpenMP may be linked into each library, whose idle threads then need its code.
    if toolchain not in _in_use or os.name == "nt":
        keep_loaded(path, toolchain.command[0])
        _in_use.add(toolchain)
    return ffi.dlopen(os.fspath(path))


def _first_errors(fault: CompilerFailed) -> str:
    lines = str(fault).splitlines()
    errors = [line for line in lines if re.search("error|ndefined|referenced from", line)]
    return "".join(f"\n  {line}" for line in (errors or lines)[:5])


@functools.cache
def _runtime_digest() -> str:
    # This file is among them, since it holds flags.
    return digest(
        *(file.read_bytes() for file in [*sorted(RUNTIME.rglob("*.[ch]")), Path(__file__)])
    )


def _compile_part(toolchain: Toolchain, part: Path | Unit, folder: Path) -> Path:
    if isinstance(part, Path):
        flags = [*_OPTIMISE, *["-ffp-contract=fast"] * (part.name == _MAY_FUSE)]
        toolchain.run(folder, *flags, "-c", part, "-o", "part.o")
    else:
        (folder / "part.c").write_text(part.text, encoding="utf-8")
        toolchain.run(folder, *(_OPTIMISE if part.optimise else ["-O1"]), "-w", "-c", "part.c")
    return folder / "part.o"


def _objects(toolchain: Toolchain, units: Sequence[Unit]) -> list[bytes]:
    """Of these units and of the runtime, each from the cache or else compiled now."""
    from concurrent.futures import ThreadPoolExecutor

    def find(part: Path | Unit) -> bytes:
        label, text = (part.stem, "") if isinstance(part, Path) else ("unit", repr(part))
        key = f"{label}-{digest(toolchain.identity, _runtime_digest(), text)}"
        build = functools.partial(_compile_part, toolchain, part)
        return cached("c", key, build, Path.read_bytes, slow=True)

    parts: list[Path | Unit] = [*units, *sorted(RUNTIME.glob("*.c"))]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        return list(pool.map(find, parts))


def _compile_included(toolchain: Toolchain, included: str, folder: Path) -> None:
    (folder / "included.c").write_text(included, encoding="utf-8", errors="replace")
    try:
        toolchain.run(folder, "-O2", "-Werror=implicit-function-declaration", "-c", "included.c")
    except CompilerFailed as fault:
        raise BackendError(
            f"The model's own C code does not compile: {_first_errors(fault)}",
            hint=None if "motes.h" in included else "A model's C functions take and give doubles.",
        ) from None


def _build_model(toolchain: Toolchain, units: Sequence[Unit], included: str, folder: Path) -> Path:
    """The first unit, often the only one, is compiled in the same call as the linking."""
    toolchain.warn_once()
    objects = []
    for number, code in enumerate(_objects(toolchain, units[1:])):
        objects.append(f"part{number}.o")
        (folder / objects[-1]).write_bytes(code)
    if included:
        _compile_included(toolchain, included, folder)
        objects.append("included.o")
    (folder / "model.c").write_text(units[0].text, encoding="utf-8")
    toolchain.run(folder, *_OPTIMISE, "-w", "-shared", "model.c", *objects, "-o", "model.so", "-lm")
    return folder / "model.so"
