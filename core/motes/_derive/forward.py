"""Forward mode, for models with a solver or other loops. A solver integrates the slopes too."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

from motes._builtins.algebra import ONE, ZERO
from motes._derive.flow import active_variables, relocated
from motes._derive.partials import chain, scaled
from motes._lower.builder import Builder
from motes._lower.kernels import running
from motes._lower.lowering import Lowered, Lowering
from motes.ir import (
    Affine,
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
        tangents = _ByParameters(lowering, forward, self.wrt)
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


class Tangents:
    """Writes statements with their derivatives in `width` directions, for variables in `places`.

    That gives each a variable and a first cell, from which the derivative of its cell `c` in
    direction `d` lies at `c * width + d`.
    """

    def __init__(self, width: int) -> None:
        self.width, self.places = width, dict[Var, tuple[Var, int]]()

    def add_locals(self, builder: Builder, active: Iterable[Var]) -> None:
        for var in active:
            self.places[var] = builder.local(f"d_{var.name}", var.stage, var.size * self.width), 0

    def of(self, cell: Load, direction: Affine) -> Load:
        var, first = self.places[cell.var]
        shift = cell.shift and cell.shift * self.width
        return Load(var, cell.at * self.width + direction + first, shift)

    def write(self, builder: Builder, body: Iterable[Statement]) -> None:
        def differentiate(store: Statement) -> bool:
            if isinstance(store, Store) and store.cell.var in self.places:
                builder.line = store.line
                slopes = chain(builder, store.value, ONE, self.places)
                terms = [(cell, builder.bind(slope, "slope")) for cell, slope in slopes]
                with builder.loop(0, self.width) as direction:
                    parts = (scaled(self.of(cell, direction), slope) for cell, slope in terms)
                    total = functools.reduce(operator.add, parts, ZERO)
                    builder.store(self.of(store.cell, direction), total)
            return False

        builder.replay(body, differentiate)


class _ByParameters(Tangents):
    """The state holds the integrated rows, their tangents, the other rows, and their tangents."""

    def __init__(self, lowering: Lowering, forward: Lowered, wrt: tuple[str, ...]) -> None:
        super().__init__(0)
        self._lowering, layout = lowering, forward.layout
        self._active = active_variables(forward, wrt)
        self.directions = dict[str, Var]()
        for name in wrt:
            self.directions[name] = replace(layout.parameters[name], start=1 + self.width)
            self.width += layout.parameters[name].size
        self._moved: dict[Var, Var] = {}
        self._n = n = forward.program.n_integrated
        of_events = (var for pair in layout.conditions.values() for var in pair)
        for var in (*layout.states.values(), *of_events, *filter(None, [layout.events_done])):
            if var.start < n:
                self._place(var, var.start, n + var.start * self.width)
            else:
                after = n * self.width + forward.program.n_state
                self._place(var, var.start + n * self.width, after + (var.start - n) * self.width)
        for var in sorted((v for v in self._active if v.space == "shared"), key=lambda v: v.name):
            tangent = lowering.names.place(f"d_{var.name}", "shared", var.size * self.width)
            self.places[var] = tangent, 0

    def _place(self, var: Var, start: int, tangent_start: int) -> None:
        self._moved[var] = moved = replace(var, start=start)
        tangent = replace(
            var, name=f"d_{var.name}", size=var.size * self.width, start=tangent_start
        )
        self.places[moved] = tangent, 0

    def kernel(self, name: str, kernel: Kernel) -> Kernel:
        builder = Builder(
            self._lowering.names, least=Stage.SHARED if name == "setup" else Stage.UNIFORM
        )
        recalled = {s.var for s in statements(kernel.body) if isinstance(s, Recall)}
        for var in kernel.locals:
            if var in recalled:
                self._moved[var] = wide = replace(var, size=var.size * (1 + self.width))
                self.places[wide] = wide, var.size
            elif var in self._active:
                self.add_locals(builder, [var])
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
        self.write(builder, relocated(kernel.body, self._moved))
        return builder.kernel()

    def _seed(self, builder: Builder) -> None:
        for name, direction in self.directions.items():
            var = self._lowering.layout.parameters[name]
            builder.fill(self.places[var][0], lambda _: 0)
            with builder.loop(0, var.size) as at:
                builder.store(self.of(Load(var, at), at + (direction.start - 1)), 1)
