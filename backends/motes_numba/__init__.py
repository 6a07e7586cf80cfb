"""The Numba backend: generated Python, compiled to run a tile of particles at a time.

_source    the IR as Python, written in the words of `_runtime`
_runtime   what every model shares: draws, the driver of jobs and the filter
_compiler  from either of those to object code; nothing else imports Numba
_cache     object code on disk, and its loading
_engine    jobs, their memory and their threads
"""

from __future__ import annotations

import functools
import importlib.util
import sys
from typing import TYPE_CHECKING

import motes

if TYPE_CHECKING:
    from motes.backend import Backend, Engine
    from motes.ir import Program

_TESTED = "numba>=0.61,<0.69"


class NumbaBackend:
    name = "numba"
    priority = 20
    has_loops = True

    def why_unavailable(self) -> str | None:
        return _why_unavailable()

    def source(self, program: Program) -> str:
        from motes import ode
        from motes_numba._source import program_source

        _refuse_included_c(program)
        return program_source(ode.with_solver(program))

    def compile(self, program: Program) -> Engine:
        from motes import ode
        from motes_numba._engine import NumbaEngine

        _refuse_included_c(program)
        return ode.engine(program, NumbaEngine)


@functools.cache
def _why_unavailable() -> str | None:
    """We use Numba's internals, which any release may change, so the test is to build the runtime.

    A runtime in the cache shows that this installation has passed, with no need to import Numba.
    """
    try:
        if importlib.util.find_spec("numba") is None:
            return "Numba is not installed. Run `pip install numba`."
        from motes_numba._cache import routine_address

        if "numba" in sys.modules:
            importlib.import_module("motes_numba._compiler.pipeline")
        routine_address("lead")
    except Exception as fault:
        cause = fault.__cause__ if isinstance(fault, motes.BackendError) else fault
        words = str(cause).strip().partition("\n")[0][:200]
        return (
            f"This installation of Numba does not work with motes ({type(cause).__name__}: {words})"
            f". Run `pip install '{_TESTED}'`."
        )
    return None


def _refuse_included_c(program: Program) -> None:
    if program.included_c:
        raise motes.BackendError(
            "This model includes C code, which the Numba backend cannot run.",
            hint='Use backend="c", or write the function in the model: f <- function(x) ...',
        )


@motes.hookimpl
def motes_backends() -> list[Backend]:
    return [NumbaBackend()]
