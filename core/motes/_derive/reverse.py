"""Reverse mode, for models in discrete time.

A first job records the state before every step. The program made here then takes the steps last to
first: each row of its segments holds one step's starting state and data, and its own state is the
derivative of the log-likelihood by each variable. Its `update` repeats that step, keeping whatever
is overwritten, and then undoes it. Its `begin`, run once at the end, does so for the start.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from motes._derive.flow import active_variables, inputs, relocated
from motes._derive.partials import chain, is_active
from motes._lower.builder import Builder, Loop, table_cell
from motes._lower.kernels import running
from motes._lower.layout import Layout, Timing
from motes._lower.lowering import Lowered, Lowering
from motes.ir import (
    Expr,
    For,
    If,
    Kernel,
    Load,
    Op,
    Program,
    Stage,
    Statement,
    Store,
    Var,
    operands,
    statements,
)


@dataclass(frozen=True)
class Tape:
    """The columns that follow a segment's own, in the backward job."""

    stepping: int
    observed: int
    state: slice
    data: slice

    @staticmethod
    def of(layout: Layout) -> Tape:
        first = Timing.CUES + len(layout.periods)
        data = first + 2 + layout.n_state
        return Tape(first, first + 1, slice(first + 2, data), slice(data, data + layout.n_data))


def _on_tape(name: str, start: int, size: int = 1) -> Var:
    return Var(f"tape_{name}", "segment", Stage.UNIFORM, size, start)


@dataclass(frozen=True)
class Adjoint:
    """Its results are rows of the state: the log-likelihood `total`, and each of `wrt`."""

    wrt: tuple[str, ...]

    def __call__(self, lowering: Lowering) -> Lowered:
        forward, names, layout = running(lowering), lowering.names, lowering.layout
        kernels, tape = forward.program.kernels, Tape.of(layout)
        active = active_variables(forward, self.wrt)
        names.sizes["state"] = 0
        total = names.place("total", "state")
        lasting = sorted(
            (v for v in active if v.space in ("shared", "state")), key=lambda v: v.name
        )
        adjoints = {var: names.place(f"by_{var.name}", "state", var.size) for var in lasting}

        step = Sweep(lowering, active, adjoints)
        for state in layout.states.values():
            step.load(state, _on_tape(state.name, tape.state.start + state.start, state.size))
        for var in layout.data.values():
            step.moved[var] = _on_tape(var.name, tape.data.start + var.start, var.size)
        moving = If(
            Load(_on_tape("stepping_0", tape.stepping)) > 0,
            kernels["begin"].body + kernels["update"].body,
        )
        scoring = If(Load(_on_tape("observed_0", tape.observed)) > 0, kernels["compare"].body)
        update = step.run([moving, scoring], scoring.condition, total)
        begin = Sweep(lowering, active, adjoints).run(
            kernels["setup"].body + kernels["initial"].body
        )

        clear = lowering.builder()
        for var in (total, *adjoints.values()):
            clear.fill(var, lambda _: 0)
        setup = lowering.setup.builder.kernel()
        program = Program(
            {
                "setup": setup,
                "initial": clear.kernel(),
                "begin": begin,
                "update": update,
                "record": Kernel(),
            },
            names.sizes["shared"],
            names.sizes["state"],
            included_c=forward.program.included_c,
        )
        slopes = {name: adjoints[layout.parameters[name]] for name in self.wrt}
        return replace(forward, program=program, results={"total": {"": total}, "gradient": slopes})


def _stores(
    body: Iterable[Statement], loops: tuple[For, ...] = ()
) -> Iterator[tuple[Store, tuple[For, ...]]]:
    for statement in body:
        if isinstance(statement, Store):
            yield statement, loops
        elif isinstance(statement, For | If):
            yield from _stores(
                statement.body, (*loops, statement) if isinstance(statement, For) else loops
            )


def _addend(store: Store) -> Expr | None:
    """What a store adds to its own cell, if that is all it does."""
    value = store.value
    if isinstance(value, Op) and value.name == "add" and value.args[0] == store.cell:
        return None if store.cell.var in inputs(value.args[1]) else value.args[1]
    return None


class Sweep:
    """One kernel that runs some statements forward, and then back with their derivatives."""

    def __init__(self, lowering: Lowering, active: set[Var], lasting: dict[Var, Var]) -> None:
        self.builder: Builder = lowering.builder()
        self.moved: dict[Var, Var] = {}
        self._active, self._adjoints = active, dict(lasting)
        self._loaded: set[Var] = set()
        self._tapes: dict[int, Load] = {}

    def _own(self, var: Var) -> Var:
        """A local stand-in for a variable that the statements write."""
        if var not in self.moved:
            self.moved[var] = own = self.builder.local(var.name, var.stage, var.size)
            if var in self._adjoints:
                self._adjoints[own] = self._adjoints[var]
            elif var in self._active:
                self._adjoints[own] = self.builder.local(f"by_{var.name}", Stage.VARYING, var.size)
                self.builder.fill(self._adjoints[own], lambda _: 0)
        return self.moved[var]

    def load(self, var: Var, source: Var) -> None:
        self.builder.copy(self._own(var), source)
        self._loaded.add(self.moved[var])

    def run(
        self, body: Sequence[Statement], scored: Expr | None = None, total: Var | None = None
    ) -> Kernel:
        written = [store.cell.var for store, _ in _stores(body)]
        for var in written:
            self._own(var)
        body = relocated(body, self.moved)
        self._plan(body)
        self._forward(body)
        if scored and total:
            density = next(self.moved[var] for var in written if var.space == "result")
            with self.builder.when(scored):
                self.builder.store(Load(total), Load(total) + Load(density))
                if density in self._adjoints:
                    self.builder.store(Load(self._adjoints[density]), 1)
        self._backward(body)
        return self.builder.kernel()

    def _needed(self, expr: Expr) -> Iterator[Var]:
        """The variables whose values the derivative of `expr` reads."""
        if not is_active(expr, self._adjoints):
            return
        if isinstance(expr, Op) and expr.name in ("add", "sub", "neg", "select"):
            yield from inputs(expr.args[0]) if expr.name == "select" else ()
            yield from (var for arg in expr.args for var in self._needed(arg))
        elif isinstance(expr, Load):
            yield from inputs(expr.shift) if expr.shift else ()
        else:
            yield from inputs(expr)

    def _plan(self, body: Sequence[Statement]) -> None:
        """Find the stores whose old values must be kept, and make room for those."""
        stores = list(_stores(body))
        needed = {v for s in statements(body) if isinstance(s, If) for v in inputs(s.condition)}
        for store, _ in stores:
            needed.update(
                self._needed(store.value), inputs(store.cell.shift) if store.cell.shift else ()
            )
        counts, first_loops = Counter(store.cell.var for store, _ in stores), dict[Var, int]()
        for store, loops in stores:
            cell, depth = store.cell, first_loops.setdefault(store.cell.var, len(loops))
            own_cell = not cell.shift and len(cell.at.terms) == len(loops)
            if cell.var not in needed or (
                own_cell and counts[cell.var] == 1 and cell.var not in self._loaded
            ):
                continue
            if counts[cell.var] == 2 and len(loops) > depth and _only_sums(store, loops[depth]):
                continue
            at, size = table_cell(tuple(Loop(x.counter, x.start, x.stop) for x in loops))
            self._tapes[id(store)] = Load(self.builder.local("kept", cell.var.stage, size), at)
            if cell.var not in self._loaded:
                self._loaded.add(cell.var)
                self.builder.fill(cell.var, lambda _: 0)

    def _forward(self, body: Sequence[Statement]) -> None:
        for statement in body:
            if isinstance(statement, For | If):
                with self.builder.at(replace(self.builder.position, body=[])) as inner:
                    self._forward(statement.body)
                statement = replace(statement, body=tuple(inner))
            elif isinstance(statement, Store) and id(statement) in self._tapes:
                self.builder.emit(Store(self._tapes[id(statement)], statement.cell, statement.line))
            self.builder.emit(statement)

    def _backward(self, body: Sequence[Statement]) -> None:
        for statement in reversed(body):
            if isinstance(statement, For):
                loop = Loop(statement.counter, statement.start, statement.stop)
                with self.builder.repeat(loop, backward=not statement.backward):
                    self._backward(statement.body)
            elif isinstance(statement, If):
                with self.builder.when(statement.condition):
                    self._backward(statement.body)
            elif isinstance(statement, Store):
                self._undo(statement)

    def _adjoint(self, cell: Load) -> Load:
        return Load(self._adjoints[cell.var], cell.at, cell.shift)

    def _undo(self, store: Store) -> None:
        builder = self.builder
        builder.line = store.line
        if id(store) in self._tapes:
            builder.emit(Store(store.cell, self._tapes[id(store)], store.line))
        if store.cell.var not in self._adjoints:
            return
        weight, addend = self._adjoint(store.cell), _addend(store)
        if addend is None:
            held = Load(builder.local("weight", Stage.VARYING))
            builder.store(held, weight)
            builder.store(weight, 0)
            weight = held
        for cell, amount in chain(builder, addend or store.value, weight, self._adjoints):
            builder.store(self._adjoint(cell), self._adjoint(cell) + amount)


def _only_sums(store: Store, loop: For) -> bool:
    """Whether a store is a running total that nothing reads until its loop is done."""
    others = (s for s in statements(loop.body) if s is not store)
    read = any(store.cell.var in inputs(expr) for other in others for expr in operands(other))
    return store.cell.var.size == 1 and _addend(store) is not None and not read
