"""Forward mode, for models in continuous time: the solver integrates the sensitivities too."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

from motes._builtins.algebra import ONE, ZERO
from motes._derive.flow import active_variables, relocated
from motes._derive.partials import chain, scaled
from motes._lower.builder import Builder, Loop
from motes._lower.kernels import running
from motes._lower.lowering import Lowered, Lowering
from motes.ir import (
    Affine,
    For,
    If,
    Kernel,
    Load,
    Program,
    Recall,
    Stage,
    Statement,
    Store,
    Var,
    statements,
)


@dataclass(frozen=True)
class Sensitivities:
    """`compare` gives the log density, and then its derivative by each cell of each of `wrt`."""

    wrt: tuple[str, ...]

    def __call__(self, lowering: Lowering) -> Lowered:
        forward = running(lowering)
        tangents = _Tangents(lowering, forward, self.wrt)
        kernels = {
            name: tangents.kernel(name, kernel)
            for name, kernel in forward.program.kernels.items()
            if name != "record"
        }
        program = Program(
            kernels,
            lowering.names.sizes["shared"],
            forward.program.n_state * (1 + tangents.width),
            forward.program.n_integrated * (1 + tangents.width),
            forward.program.included_c,
        )
        return replace(forward, program=program, results={"gradient": tangents.directions})


class _Tangents:
    """Cell `c` of an active variable has its derivative in direction `d` at `c * width + d`.

    The state holds the integrated rows, their tangents, the other rows, and their tangents.
    """

    def __init__(self, lowering: Lowering, forward: Lowered, wrt: tuple[str, ...]) -> None:
        self._lowering, layout = lowering, forward.layout
        self._active = active_variables(forward, wrt)
        self.width, self.directions = 0, dict[str, Var]()
        for name in wrt:
            self.directions[name] = replace(layout.parameters[name], start=1 + self.width)
            self.width += layout.parameters[name].size
        self._moved: dict[Var, Var] = {}
        self._tangents: dict[Var, tuple[Var, int]] = {}  # a variable, and the first cell in it
        self._n = n = forward.program.n_integrated
        for var in layout.states.values():
            if var.start < n:
                self._place(var, var.start, n + var.start * self.width)
            else:
                after = n * self.width + forward.program.n_state
                self._place(var, var.start + n * self.width, after + (var.start - n) * self.width)
        for var in sorted((v for v in self._active if v.space == "shared"), key=lambda v: v.name):
            tangent = lowering.names.place(f"d_{var.name}", "shared", var.size * self.width)
            self._tangents[var] = tangent, 0

    def _place(self, var: Var, start: int, tangent_start: int) -> None:
        self._moved[var] = moved = replace(var, start=start)
        tangent = replace(
            var, name=f"d_{var.name}", size=var.size * self.width, start=tangent_start
        )
        self._tangents[moved] = tangent, 0

    def _tangent(self, cell: Load, direction: Affine) -> Load:
        var, first = self._tangents[cell.var]
        return Load(
            var, cell.at * self.width + direction + first, cell.shift and cell.shift * self.width
        )

    def kernel(self, name: str, kernel: Kernel) -> Kernel:
        builder = Builder(
            self._lowering.names, least=Stage.SHARED if name == "setup" else Stage.UNIFORM
        )
        recalled = {s.var for s in statements(kernel.body) if isinstance(s, Recall)}
        for var in kernel.locals:
            if var in recalled:
                self._moved[var] = wide = replace(var, size=var.size * (1 + self.width))
                self._tangents[wide] = wide, var.size
            elif var in self._active:
                self._tangents[var] = (
                    builder.local(f"d_{var.name}", var.stage, var.size * self.width),
                    0,
                )
            builder.locals.append(self._moved.get(var, var))
        n_smooth = self._n if name == "deriv" else kernel.n_results
        stored = (s.cell.var for s in statements(kernel.body) if isinstance(s, Store))
        for var in (var for var in stored if var.space == "result"):
            if var.start < n_smooth:
                self._place(var, var.start, n_smooth + var.start * self.width)
            else:
                self._moved[var] = replace(var, start=var.start + n_smooth * self.width)
        builder.n_results = kernel.n_results + n_smooth * self.width
        if name == "setup":
            self._seed(builder)
        self._write(builder, relocated(kernel.body, self._moved))
        return builder.kernel()

    def _seed(self, builder: Builder) -> None:
        for name, direction in self.directions.items():
            var = self._lowering.layout.parameters[name]
            builder.fill(self._tangents[var][0], lambda _: 0)
            with builder.loop(0, var.size) as at:
                builder.store(self._tangent(Load(var, at), at + (direction.start - 1)), 1)

    def _write(self, builder: Builder, body: Iterable[Statement]) -> None:
        for statement in body:
            if isinstance(statement, For):
                loop = Loop(statement.counter, statement.start, statement.stop)
                with builder.repeat(loop, backward=statement.backward):
                    self._write(builder, statement.body)
            elif isinstance(statement, If):
                with builder.when(statement.condition):
                    self._write(builder, statement.body)
            else:
                if isinstance(statement, Store) and statement.cell.var in self._tangents:
                    self._differentiate(builder, statement)
                builder.emit(statement)

    def _differentiate(self, builder: Builder, store: Store) -> None:
        builder.line = store.line
        slopes = chain(builder, store.value, ONE, self._tangents)
        terms = [(cell, builder.bind(slope, "slope")) for cell, slope in slopes]
        with builder.loop(0, self.width) as direction:
            parts = (scaled(self._tangent(cell, direction), slope) for cell, slope in terms)
            builder.store(
                self._tangent(store.cell, direction), functools.reduce(operator.add, parts, ZERO)
            )
