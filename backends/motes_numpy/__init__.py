"""The reference backend: plain NumPy, with one array operation for all particles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import motes

if TYPE_CHECKING:
    from motes.backend import Backend, Engine
    from motes.ir import Program


class NumpyBackend:
    name = "numpy"
    priority = 10
    has_loops = True

    def why_unavailable(self) -> str | None:
        return None

    def source(self, program: Program) -> str:
        from motes import ir, ode
        from motes_numpy.source import program_source

        return program_source(ir.lockstep(ode.with_solver(program)))

    def compile(self, program: Program) -> Engine:
        from motes import ode
        from motes_numpy.engine import NumpyEngine

        if program.included_c:
            message = "This model includes C, which only the C backend can run."
            raise motes.BackendError(message, hint='Use backend="c".')
        return ode.engine(program, NumpyEngine)


@motes.hookimpl
def motes_backends() -> list[Backend]:
    return [NumpyBackend()]
