"""Dense output, and the ring of past steps that `Recall` reads. `backend.Solver` has the layout."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from motes._builtins.algebra import floor, select
from motes._lower.builder import Builder
from motes.backend import Fault
from motes.ir import Affine, Check, Expr, Load, Recall, Stage, Statement, Var, statements
from motes.ode._workspace import Workspace, variable

Entry = Callable[[int, Affine], Expr]
"""A cell of one of a step's seven blocks: its start, its length, and five of coefficients."""


def interpolant(builder: Builder, entry: Entry, time: Expr) -> Callable[[Affine], Expr]:
    part = builder.bind((time - entry(0, Affine())) / entry(1, Affine()), "part")
    rest = builder.bind(1 - part, "rest")

    def value(at: Affine) -> Expr:
        a, b, c, d, e = (entry(block, at) for block in range(2, 7))
        return a + part * (b + rest * (c + part * (d + rest * e)))

    return value


def latest_entry(work: Workspace) -> Entry:
    return lambda block, at: Load(work.latest[block], at)


def keep_dense_output(
    work: Workspace, builder: Builder, curve: Callable[[Affine, Expr], Sequence[Expr]]
) -> None:
    """From a cell and its change over the step, `curve` gives its last three coefficients."""
    start, length, *blocks = work.latest
    builder.store(Load(start), work.time)
    builder.store(Load(length), work.step)
    with builder.loop(0, work.n) as at:
        change = builder.bind(Load(work.trial, at) - Load(work.y, at), "change")
        for block, value in zip(
            blocks, (Load(work.y, at), change, *curve(at, change)), strict=True
        ):
            builder.store(Load(block, at), value)


class Ring:
    """Its rows come last in the state, past the program's own: a job says how many there are."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._width = work, 2 + 5 * work.n
        self.count = work.row("n_history")
        self._cells = Var(
            "history_0", "state", Stage.VARYING, self._width, self.count.var.start + 1
        )

    def _cell(self, first: Expr, block: int, at: Affine) -> Load:
        start = sum(var.size for var in self._work.latest[:block])
        return Load(self._cells, at + start, first)

    def _slot(self, builder: Builder, step: Expr) -> Expr:
        size = self._work.n_entries
        return builder.bind(step - size * floor(step / size), "slot")

    def add_latest(self, builder: Builder) -> None:
        first = builder.bind(self._slot(builder, self.count) * self._width, "first")
        for block, var in enumerate(self._work.latest):
            with builder.loop(0, var.size) as at:
                builder.store(self._cell(first, block, at), Load(var, at))
        builder.store(self.count, self.count + 1)

    def expand_recalls(self, name: str) -> None:
        kernel = self._work.kernels[name]
        if any(isinstance(statement, Recall) for statement in statements(kernel.body)):
            with self._work.kernel(name, kernel) as builder:
                builder.replay(kernel.body, lambda statement: self._recall(builder, statement))

    def _recall(self, builder: Builder, recall: Statement) -> bool:
        if not isinstance(recall, Recall):
            return False
        size, time = self._work.n_entries, builder.bind(recall.time, "time")
        kept = builder.bind(select(size < self.count, size, self.count), "kept")
        oldest = self._slot(builder, self.count - kept)

        def first_cell(age: Expr) -> Expr:
            slot = builder.bind(oldest + age, "slot")
            return builder.bind(select(slot < size, slot, slot - size) * self._width, "first")

        low, high = variable(builder, "low", 0), variable(builder, "high", kept)
        with builder.repeat_while(low < high):
            middle = builder.bind(floor((low + high) / 2), "middle")
            start = builder.bind(self._cell(first_cell(middle), 0, Affine()), "start")
            builder.store(low, select(start <= time, middle + 1, low))
            builder.store(high, select(start <= time, high, middle))
        builder.emit(Check((low > 0) | (self.count <= size), int(Fault.HISTORY_FULL), (time,)))
        first = first_cell(select(low > 0, low - 1, 0))
        value = interpolant(builder, lambda block, at: self._cell(first, block, at), time)
        builder.fill(recall.var, lambda at: select(low > 0, value(at), 0))
        return True
