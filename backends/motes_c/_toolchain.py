"""Finding a C compiler, and the flags that it takes on this processor."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import platform
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from motes.errors import BackendError
from motes_c._cache import cached, digest
from motes_c._threads import keep_loaded

RUNTIME = Path(__file__).parent / "runtime"

# No flag here may change a result: arithmetic is never reordered or fused.
_FLAGS = (
    "-std=gnu11",
    "-fPIC",
    "-pipe",
    "-fvisibility=hidden",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-strict-aliasing",
)
_DEEP_BRACKETS = "-fbracket-depth=8192"  # Clang stops at 256, which a long sum passes
_PROBE = """\
#include <math.h>
#include <stdatomic.h>
#ifdef _OPENMP
#include <omp.h>
int threads(void) { return omp_get_max_threads(); }
#endif
#include "singles.h"
#if defined(__FAST_MATH__) || __FLT_EVAL_METHOD__ == 2
#error "motes needs IEEE arithmetic"
#endif
double probe(real *x) { return tan(narrow(x[0], x[1])[0]); }
"""
_HINT = "Install GCC or Clang, or name one in the environment variable CC."


class CompilerFailed(Exception):
    """The argument is what the compiler printed."""


@dataclass(frozen=True, slots=True)
class Toolchain:
    """`identity` changes with anything that could change the machine code."""

    command: tuple[str, ...]
    identity: str = ""

    def run(self, folder: Path, *arguments: str | Path) -> None:
        command = [*self.command, "-I", RUNTIME, *arguments]
        plain = os.environ | {"LC_ALL": "C", "TMPDIR": os.fspath(folder)}
        try:
            done = subprocess.run(
                command, cwd=folder, env=plain, stdin=subprocess.DEVNULL, capture_output=True
            )
        except OSError as fault:
            raise CompilerFailed(str(fault)) from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()
            raise CompilerFailed(said or f"it ended with status {done.returncode}")


def find_toolchain() -> Toolchain:
    """Raises `BackendError` if no compiler works. Once one has, it is not run again to find out."""
    found = _search(os.environ.get("CC", "").strip(), os.environ.get("PATH", os.defpath))
    if isinstance(found, str):
        raise BackendError(found, hint=_HINT)
    return found


@functools.cache
def _search(asked: str, path: str) -> Toolchain | str:
    if not asked:
        candidates = [["cc"], ["gcc"], ["clang"]]
    elif shutil.which(asked, path=path):
        candidates = [[asked]]
    else:
        try:
            candidates = [shlex.split(asked)]
        except ValueError as fault:
            return f"CC is not a command: {fault}."
    reason = f"The C compiler '{asked}' was not found." if asked else "No C compiler was found."
    for name, *options in candidates:
        if program := shutil.which(name, path=path):
            try:
                return _examine(os.path.abspath(program), options)
            except (CompilerFailed, OSError) as fault:
                lines = str(fault).splitlines()
                cause = next((line for line in lines if "error" in line), lines[0])
                reason = f"The C compiler '{name}' does not work ({cause})."
    return reason


def _examine(program: str, options: list[str]) -> Toolchain:
    status = os.stat(program)
    command = (program, *options, *_FLAGS)
    identity = digest(
        *command, f"{status.st_size} {status.st_mtime_ns}", _processor(), _PROBE, _DEEP_BRACKETS
    )
    record = cached(f"flags-{identity}", functools.partial(_probe, command))
    flags = json.loads(record.read_text())
    return Toolchain((*command, *flags), digest(identity, *flags))


def _probe(command: tuple[str, ...], folder: Path) -> Path:
    """Records the best flags that work: this processor's instructions, and OpenMP."""
    (folder / "probe.c").write_text(_PROBE)
    chosen = any(option.startswith(("-march=", "-mcpu=")) for option in command)
    targets = [[]] if chosen else [["-march=native"], ["-mcpu=native"], []]
    attempts = [[*target, *threads] for target in targets for threads in (["-fopenmp"], [])]
    for flags in attempts:
        with contextlib.suppress(*([] if flags is attempts[-1] else [CompilerFailed, OSError])):
            Toolchain(command).run(folder, *flags, "-shared", "probe.c", "-o", "probe.so", "-lm")
            keep_loaded(folder / "probe.so")
            break
    with contextlib.suppress(CompilerFailed):
        Toolchain(command).run(folder, _DEEP_BRACKETS, "-fsyntax-only", "probe.c")
        flags = [*flags, _DEEP_BRACKETS]
    (record := folder / "flags.json").write_text(json.dumps(flags))
    return record


def _processor() -> str:
    """Nodes of a cluster share a cache, but not always an instruction set."""
    wanted = ("model name", "flags", "Features", "CPU implementer", "CPU part", "isa", "cpu\t")
    lines = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as file:
        lines = [
            line for line in iter(lambda: file.readline().strip(), "") if line.startswith(wanted)
        ]
    return " ".join([platform.system(), platform.machine(), *(lines or [platform.node()])])
