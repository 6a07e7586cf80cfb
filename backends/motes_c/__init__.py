"""The C backend: tiles of particles in vector registers, shared among threads."""

from __future__ import annotations

from typing import TYPE_CHECKING

import motes
from motes_c import _threads  # noqa: F401  (it must see this process before any fork)

if TYPE_CHECKING:
    import os

    from motes.backend import Backend, Engine
    from motes.ir import Program


class _CBackend:
    name = "c"
    priority = 30
    has_loops = True

    def why_unavailable(self) -> str | None:
        from motes_c._toolchain import find_toolchain

        try:
            find_toolchain()
        except motes.BackendError as fault:
            return f"{fault.message} {fault.hint}"
        return None

    def describe(self) -> list[str]:
        """Lines for `motes plugins`."""
        from motes_c._toolchain import find_toolchain

        toolchain = find_toolchain()
        chosen = [flag for flag in toolchain.command if flag.startswith(("-m", "-fopenmp"))]
        return [" ".join([toolchain.command[0], *chosen]), *toolchain.shortfalls]

    def source(self, program: Program) -> str:
        from motes import ode
        from motes_c._source import ModelSource

        return ModelSource(ode.with_solver(program), width=None).whole

    def compile(self, program: Program) -> Engine:
        from motes import ode
        from motes_c._engine import CEngine

        return ode.engine(program, CEngine)

    def load_system(self, path: str | os.PathLike[str]) -> motes.NumpyModel:
        """What `motes.load_c` gives."""
        from motes_c._handwritten import load_system

        return load_system(path)


@motes.hookimpl
def motes_backends() -> list[Backend]:
    return [_CBackend()]
