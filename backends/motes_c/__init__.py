"""The C backend: tiles of particles in vector registers, shared among threads."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import motes

if TYPE_CHECKING:
    from motes.backend import Backend, Engine
    from motes.ir import Program

# A process with any other id was forked, and cannot use the OpenMP threads that it inherited.
_HOME_PROCESS = os.getpid()


class _CBackend:
    name = "c"
    priority = 30

    def why_unavailable(self) -> str | None:
        from motes_c._toolchain import find_toolchain

        try:
            find_toolchain()
        except motes.BackendError as fault:
            return f"{fault.message} {fault.hint}"
        return None

    def source(self, program: Program) -> str:
        from motes_c._source import model_source

        return model_source(program, width=1 if program.continuous else None)

    def compile(self, program: Program) -> Engine:
        from motes_c._engine import CEngine

        return CEngine(program, home_process=_HOME_PROCESS)


@motes.hookimpl
def motes_backends() -> list[Backend]:
    return [_CBackend()]
