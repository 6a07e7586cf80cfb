"""Object code: kept in the cache, and loaded into this process."""

from __future__ import annotations

import functools
import importlib.util
import sys
import threading
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite import binding as llvm

from motes import BackendError
from motes.backend import Column, Fault
from motes.backend.cache import cached, digest
from motes_numba._machine import processor, target_machine

_lock = threading.RLock()  # LLVM serves one thread at a time
_kernels: dict[str, tuple[int, ...]] = {}


@functools.cache
def _toolchain() -> str:
    """A digest of all that shapes the code, or that can stop Numba from making it."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    home = getattr(importlib.util.find_spec("numba"), "origin", None)
    versions = metadata.version("numba"), llvm.llvm_version_info, np.__version__, sys.version
    return digest(repr((home, versions, processor(), [*Column, *Fault])), *sources)


def _compile(build: Callable[[ModuleType], bytes]) -> bytes:
    try:
        from motes_numba._compiler import pipeline

        return build(pipeline)
    except Exception as fault:
        raise BackendError(
            f"Numba {metadata.version('numba')} could not compile motes's code: "
            f"{type(fault).__name__}: {str(fault).strip()[:300]}",
            hint='Use backend="c" or "numpy" for now, and please report this.',
        ) from fault


def _stored(key: str, build: Callable[[ModuleType], bytes]) -> bytes:
    """The code that is cached under `key`, which `build` makes from the compiler if need be."""

    def write(folder: Path) -> Path:
        (path := folder / "code.o").write_bytes(_compile(build))
        return path

    try:
        return cached("numba", key, write, Path.read_bytes, slow=True)
    except OSError:  # a full disk costs only time
        return _compile(build)


def _load(linker: Any, code: bytes) -> None:
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()


@functools.cache
def _linker() -> Any:
    """Holds the runtime, and every kernel that is loaded after it, for the life of the process."""
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(0))
    _load(linker, _stored(f"runtime-{_toolchain()}", lambda compiler: compiler.compile_runtime()))
    return linker


def routine_address(name: str) -> int:
    with _lock:
        return int(_linker().get_function_address(f"motes_{name}"))


def kernel_addresses(source: str, functions: Sequence[str]) -> tuple[int, ...]:
    """The addresses of the named functions of generated `source`."""
    key = digest(_toolchain(), source)
    symbols = {name: f"{name}_{key}" for name in functions}
    with _lock:
        if key not in _kernels:
            code = _stored(
                f"kernel-{key}", lambda compiler: compiler.compile_kernel(source, symbols)
            )
            _load(_linker(), code)
            _kernels[key] = tuple(map(_linker().get_function_address, symbols.values()))
        return _kernels[key]
