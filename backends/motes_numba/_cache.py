"""Object code: kept on disk, and loaded into this process.

A file is the SHA-256 of its name and code, then the code. One that fails that test is made again.
Files appear whole, by renaming. The lock only saves work: nothing goes wrong without it.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import threading
import uuid
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from llvmlite import binding as llvm

from motes import BackendError
from motes.backend import Column, Fault, cache_directory
from motes_numba._machine import processor, target_machine

_DIGEST_SIZE = hashlib.sha256().digest_size
_LONGEST_WAIT = 120  # seconds, for another process that is compiling the same code
_lock = threading.RLock()  # LLVM serves one thread at a time
_kernels: dict[str, tuple[int, ...]] = {}


def _digest(*pieces: bytes) -> bytes:
    return hashlib.sha256(b"\0".join(pieces)).digest()


@functools.cache
def _toolchain() -> bytes:
    """A digest of all that shapes the code, apart from a kernel's own source."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    facts = (metadata.version("numba"), llvm.llvm_version_info, processor(), [*Column, *Fault])
    return _digest(repr(facts).encode(), *sources)


def _compile(build: Callable[[ModuleType], bytes]) -> bytes:
    try:
        from motes_numba._compiler import pipeline

        return build(pipeline)
    except Exception as fault:
        raise BackendError(
            f"Numba {metadata.version('numba')} could not compile this model: "
            f"{type(fault).__name__}: {str(fault).strip()[:300]}",
            hint='Use backend="c" or "numpy" for now, and please report this with the model.',
        ) from fault


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_SIZE] == _digest(path.name.encode(), content[_DIGEST_SIZE:]):
            return content[_DIGEST_SIZE:]
    return None


def _write(path: Path, code: bytes) -> None:
    """A cache that cannot be written costs only time."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(_digest(path.name.encode(), code) + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def _stored(name: str, build: Callable[[ModuleType], bytes]) -> bytes:
    """The code that is cached under `name`, which `build` makes from the compiler if need be."""
    path = cache_directory("numba") / f"{name}.bin"
    if code := _read(path):
        return code
    import filelock

    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError too
            held.enter_context(filelock.FileLock(path.with_suffix(".lock"), _LONGEST_WAIT))
        if not (code := _read(path)):
            _write(path, code := _compile(build))
    return code


def _load(linker: Any, code: bytes) -> None:
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()


@functools.cache
def _linker() -> Any:
    """Holds the runtime, and every kernel that is loaded after it, for the life of the process."""
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(0))
    name = f"runtime-{_toolchain().hex()[:32]}"
    _load(linker, _stored(name, lambda compiler: compiler.compile_runtime()))
    return linker


def routine_address(name: str) -> int:
    with _lock:
        return int(_linker().get_function_address(f"motes_{name}"))


def kernel_addresses(source: str, functions: Sequence[str]) -> tuple[int, ...]:
    """The addresses of the named functions of generated `source`."""
    key = _digest(_toolchain(), source.encode()).hex()[:32]
    symbols = {name: f"{name}_{key}" for name in functions}
    with _lock:
        if key not in _kernels:
            code = _stored(
                f"kernel-{key}", lambda compiler: compiler.compile_kernel(source, symbols)
            )
            _load(_linker(), code)
            _kernels[key] = tuple(map(_linker().get_function_address, symbols.values()))
        return _kernels[key]
