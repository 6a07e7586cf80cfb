"""The solver's variables, which follow the model's own in each space."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from motes._builtins.algebra import ZERO, absolute, select, sqrt
from motes._lower.builder import Builder, Names
from motes._lower.layout import column
from motes.backend import Column
from motes.ir import Affine, Call, Expr, Kernel, Load, Program, Recall, Stage, Var, statements
from motes.ir.expressions import Space

_LONG = 32

AFRESH = 2
"""A value of `Column.RESTART`: the solver forgets its step and method too, as at a job's start."""


class _OwnNames(Names):
    def fresh(self, name: str) -> str:
        """A leading zero keeps these apart from the model's."""
        return super().fresh(name).rpartition("_")[0] + f"_0{self.count}"


class Workspace:
    """What lasts from step to step is in the state. What routines hand on is in `result`."""

    def __init__(self, program: Program) -> None:
        self.n = n = program.n_integrated
        self.kernels = dict(program.kernels)
        every = (s for kernel in program.kernels.values() for s in statements(kernel.body))
        self.has_delays = any(isinstance(statement, Recall) for statement in every)
        self.has_updates, self.has_conditions = "update" in self.kernels, "watch" in self.kernels
        self.has_jumps = not self.kernels.keys().isdisjoint(("fire", "stops"))
        self.overshoots = not (self.has_updates or self.has_jumps)
        """Whether a step may pass an output time, which is then read from its dense output."""
        self.always_dense = self.has_delays or self.has_conditions
        self.timed_sites: set[int] = set()  # the checks whose last value is the time
        self.tables: list[float] = []  # the last cells of `shared`

        given = (
            self.kernels[name].n_results
            for name in ("deriv", "watch", "stops")
            if name in self.kernels
        )
        sizes = {"shared": program.n_shared, "state": program.n_state, "result": max(given)}
        self.names = _OwnNames(Counter(sizes))
        self.rtol, self.atol, self.max_steps, self.patience, self.n_entries = (
            Load(self.names.place(name, "shared"))
            for name in ("rtol", "atol", "max_steps", "patience", "n_entries")
        )

        self.state = Var("state_0", "state", Stage.VARYING, n)  # as the model last saw it
        self.y, self.slope = (self.array(name, "state") for name in ("y", "slope"))
        self.time, self.next_step, self.growth, self.longest = map(
            self.row, ("time", "next_step", "growth", "longest")
        )
        self.doubt = self.row("doubt")  # counts the signs that the other method would be quicker
        self.latest: list[Var] = []
        if self.overshoots or self.always_dense:
            self.latest += [self.row("start").var, self.row("length").var]
            self.latest += [self.array("dense", "state") for _ in range(5)]
        """The dense output of the latest step: the blocks of an entry of `Solver.history`."""

        self.rates = Var("rates_0", "result", Stage.VARYING, n)
        self.answer = Load(Var("answer_0", "result", Stage.VARYING))  # of `watch` or `stops`
        self.allowed = Load(Var("allowed_0", "result", Stage.VARYING, 1, n))
        self.trial = self.array("trial", "result")
        self.now, self.step, self.arrival, self.is_cut, self.error, self.is_doubtful = (
            Load(self.names.place(name, "result"))
            for name in ("now", "step", "arrival", "is_cut", "error", "is_doubtful")
        )

    def row(self, name: str) -> Load:
        return Load(self.names.place(name, "state"))

    def array(self, name: str, space: Space) -> Var:
        """One cell for each equation. A long one is aligned, for a lone particle's vectors."""
        self.names.sizes[space] += -self.names.sizes[space] % 8 * (self.n >= _LONG)
        return self.names.place(name, space, self.n)

    def table(self, name: str, values: Sequence[int]) -> Var:
        self.tables += values
        return self.names.place(name, "shared", len(values))

    @contextlib.contextmanager
    def kernel(self, name: str, old: Kernel | None = None) -> Iterator[Builder]:
        """Write a kernel, perhaps with the locals and results of an `old` one."""
        builder = Builder(self.names)
        if old:
            builder.locals, builder.n_results = list(old.locals), old.n_results
        yield builder
        self.kernels[name] = builder.kernel()

    def call(self, builder: Builder, kernel: str, time: Expr) -> None:
        """Run one of the model's kernels at this time."""
        builder.store(self.now, time)
        builder.emit(Call(kernel))

    def scale(self, at: Affine) -> Expr:
        """The error that a step may make in one cell."""
        old, new = absolute(Load(self.y, at)), absolute(Load(self.trial, at))
        return self.atol + self.rtol * select(new < old, old, new)

    def norm(self, sum_of_squares: Expr) -> Expr:
        return sqrt(sum_of_squares * (1 / max(self.n, 1)))

    @property
    def span(self) -> Expr:
        """The longest possible step of the implicit method, which stops at every output time."""
        length = column(Column.END) - column(Column.START)
        length = length / column(Column.N_STEPS) if self.has_updates else length
        return select(self.longest < length, self.longest, length)


def combined(weights: Iterable[float], values: Iterable[Expr]) -> Expr:
    terms = (weight * value for weight, value in zip(weights, values, strict=False) if weight)
    return functools.reduce(operator.add, terms, ZERO)


def variable(builder: Builder, name: str, value: Expr | float) -> Load:
    """A new local, which keeps this value until it is given another."""
    cell = Load(builder.local(name, Stage.VARYING))
    builder.store(cell, value)
    return cell


def add_square(builder: Builder, total: Load, value: Expr) -> None:
    value = builder.bind(value)
    builder.store(total, total + value * value)
