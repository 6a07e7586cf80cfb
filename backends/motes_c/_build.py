"""From generated source to a loaded library. The runtime is compiled once, and linked into each."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cffi

from motes.errors import BackendError
from motes_c._cache import cached, digest
from motes_c._source import Unit
from motes_c._threads import keep_loaded
from motes_c._toolchain import RUNTIME, CompilerFailed, Toolchain, find_toolchain

_GUESSWORK = "counts.c"  # the one file whose results are checked, and so may round as it likes

_in_use: set[Toolchain] = set()

ffi: Any = cffi.FFI()
ffi.cdef((RUNTIME / "job.h").read_text())


def load_library(units: Sequence[Unit], included: str) -> Any:
    """`included` is a further source file, with the user's own functions, or is empty."""
    toolchain = find_toolchain()
    key = digest(toolchain.identity, _runtime_digest(), *(unit.text for unit in units), included)
    try:
        path = cached(f"model-{key}", functools.partial(_build_model, toolchain, units, included))
        if toolchain not in _in_use:
            keep_loaded(path)
            _in_use.add(toolchain)
        return ffi.dlopen(os.fspath(path))
    except CompilerFailed as fault:
        raise BackendError(
            f"The C compiler failed on code that motes wrote: {_first_errors(fault)}",
            hint='Please report this. Meanwhile, backend="numba" gives the same answers.',
        ) from None
    except OSError as fault:
        raise BackendError(
            f"The compiled model could not be written or loaded: {fault}",
            hint="Check that the included C defines all that it calls."
            if included and "symbol" in str(fault)
            else "Set MOTES_CACHE_DIR to a folder that has room, and from which code may be run.",
        ) from None


def _first_errors(fault: CompilerFailed) -> str:
    lines = str(fault).splitlines()
    errors = [line for line in lines if "error" in line or "undefined" in line]
    return "".join(f"\n  {line}" for line in (errors or lines)[:5])


@functools.cache
def _runtime_digest() -> str:
    # This file is among them, since it holds flags.
    return digest(
        *(file.read_bytes() for file in [*sorted(RUNTIME.rglob("*.[ch]")), Path(__file__)])
    )


def _compile_part(toolchain: Toolchain, part: Path | Unit, folder: Path) -> Path:
    if isinstance(part, Path):
        flags = ["-O2", "-ftree-vectorize", *["-ffp-contract=fast"] * (part.name == _GUESSWORK)]
        toolchain.run(folder, *flags, "-c", part, "-o", "part.o")
    else:
        (folder / "part.c").write_text(part.text)
        toolchain.run(folder, "-O2" if part.optimise else "-O1", "-w", "-c", "part.c")
    return folder / "part.o"


def _objects(toolchain: Toolchain, units: Sequence[Unit]) -> list[Path]:
    """Of these units and of the runtime, each from the cache or else compiled now."""
    from concurrent.futures import ThreadPoolExecutor

    def find(part: Path | Unit) -> Path:
        label, text = (part.stem, "") if isinstance(part, Path) else ("unit", repr(part))
        key = f"{label}-{digest(toolchain.identity, _runtime_digest(), text)}"
        return cached(key, functools.partial(_compile_part, toolchain, part), slow=True)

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
    objects = _objects(toolchain, units[1:])
    if included:
        _compile_included(toolchain, included, folder)
        objects.append(folder / "included.o")
    (folder / "model.c").write_text(units[0].text)
    toolchain.run(folder, "-O2", "-w", "-shared", "model.c", *objects, "-o", "model.so", "-lm")
    return folder / "model.so"
