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
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from motes.backend.cache import cached, digest
from motes.errors import BackendError, MotesWarning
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
# Windows aligns the stack to 16 bytes, and GCC stores wider vectors there as if it did better.
_UNALIGNED = "-Wa,-muse-unaligned-vector-move"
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
double probe(real *x) {
  real root = lanes_sqrt(greater(lanes_floor(x[0]), x[1]));
  return tan(narrow(root, x[1])[0]) + any(root < x[2]) + any_negative((ints)root);
}
"""
_SAID_ONCE = "`motes plugins` shows this again. If you mend it, run `motes cache --clear`."
_HINT = "Install GCC or Clang, or name one in the environment variable CC."


class CompilerFailed(Exception):
    """The argument is what the compiler printed."""


def _cause(fault: Exception) -> str:
    lines = str(fault).splitlines() or [type(fault).__name__]
    return next((line for line in lines if "error" in line), lines[0]).strip()[:200]


@dataclass(frozen=True, slots=True)
class Toolchain:
    """`identity` changes with anything that could change the machine code.

    `shortfalls` say what this compiler could not do, why, and what that costs.
    """

    command: tuple[str, ...]
    identity: str = ""
    shortfalls: tuple[str, ...] = ()

    def warn_once(self) -> None:
        """Of the shortfalls: once for each compiler, and not for each process."""

        def warn(folder: Path) -> Path:
            words = [f"The C backend works with '{self.command[0]}', but not at full speed."]
            words += [*self.shortfalls, _SAID_ONCE]
            warnings.warn("\n".join(words), MotesWarning, stacklevel=2)
            (folder / "warned").touch()
            return folder / "warned"

        if self.shortfalls:
            cached("c", f"warned-{self.identity}", warn, Path.read_bytes)

    def run(self, folder: Path, *arguments: str | Path) -> None:
        command = [*self.command, "-I", RUNTIME, *arguments]
        plain = os.environ | {"LC_ALL": "C", "TMPDIR": ".", "TMP": "."}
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
            candidates = [shlex.split(asked.replace("\\", "/") if os.name == "nt" else asked)]
        except ValueError as fault:
            return f"CC is not a command: {fault}."
    reason = f"The C compiler '{asked}' was not found." if asked else "No C compiler was found."
    for name, *options in candidates:
        if program := shutil.which(name, path=path):
            try:
                return _examine(os.path.abspath(program), options)
            except (CompilerFailed, OSError) as fault:
                reason = f"The C compiler '{name}' does not work ({_cause(fault)})."
    return reason


def _examine(program: str, options: list[str]) -> Toolchain:
    status = os.stat(program)
    command = (program, *options, *_FLAGS)
    sources = (path.read_bytes() for path in (Path(__file__), *sorted(RUNTIME.glob("*.h"))))
    identity = digest(*command, f"{status.st_size} {status.st_mtime_ns}", _processor(), *sources)
    record = cached("c", f"flags-{identity}", functools.partial(_probe, command), Path.read_bytes)
    flags, shortfalls = json.loads(record)
    return Toolchain((*command, *flags), digest(identity, *flags), tuple(shortfalls))


def _probe(command: tuple[str, ...], folder: Path) -> Path:
    """Records the best flags that work, and what is lost with those that do not."""
    # A Mac with no compiler has a stand-in, which opens a dialogue box each time that it is run.
    stand_in = sys.platform == "darwin" and command[0].startswith("/usr/bin/")
    if stand_in and subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True).returncode:
        raise CompilerFailed("run `xcode-select --install` to get it")
    (folder / "probe.c").write_text(_PROBE)

    def attempt(flags: list[str]) -> None:
        name = f"probe-{digest(*flags)}.so"
        Toolchain(command).run(folder, *flags, "-shared", "probe.c", "-o", name, "-lm")
        keep_loaded(folder / name, command[0])

    flags: list[str] = []
    shortfalls = []
    for wanted, loss in _wishes(command):
        try:
            attempt([*flags, *wanted])
            flags += wanted
        except (CompilerFailed, OSError) as fault:
            shortfalls += [f"{loss}, as {' '.join(wanted)} failed ({_cause(fault)})."] * bool(loss)
    if not flags:
        attempt([])
    (record := folder / "flags.json").write_text(json.dumps([flags, shortfalls]))
    return record


def _wishes(command: tuple[str, ...]) -> Iterator[tuple[list[str], str | None]]:
    """Flags to try, each with what the user loses if they fail."""
    if not any(option.startswith(("-march=", "-mcpu=")) for option in command):
        if platform.machine().lower() in ("x86_64", "amd64"):
            safe = [_UNALIGNED] * (os.name == "nt" and "clang" not in Path(command[0]).name)
            yield ["-march=native", *safe], "It cannot use this processor's wide vectors"
        else:
            yield ["-mcpu=native"], None  # the vectors are as wide without it
    yield ["-fopenmp"], "Each filter or simulation runs on one thread, without OpenMP"
    yield [_DEEP_BRACKETS], None
    yield ["-fno-tree-pre"], None  # GCC's pass leaves some plain loops unfit for vectors


def _processor() -> str:
    """Nodes of a cluster share a cache, but not always an instruction set."""
    wanted = ("model name", "flags", "Features", "CPU implementer", "CPU part", "isa", "cpu\t")
    lines = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as file:
        lines = [
            line for line in iter(lambda: file.readline().strip(), "") if line.startswith(wanted)
        ]
    return " ".join([platform.system(), platform.machine(), *(lines or [platform.node()])])
