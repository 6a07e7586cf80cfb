"""A model as a plain function of standard normals, and its Gaussian twin.

A run is a list of stages: the start, and then each step. A stage takes the state and a vector of
noise to the next state, which the data may then score. Each draw that can reach the data has a cell
of that noise. In the twin, it is its mean plus that many standard deviations.
"""

from __future__ import annotations

import enum
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from motes._builtins.algebra import ZERO, clamp, pnorm, rounded, select, sqrt
from motes._derive.flow import inputs, reach
from motes._derive.tangent import feeds, rewrite
from motes._lower.builder import Builder, Loop, table_cell
from motes._lower.layout import Timing
from motes._lower.lowering import Lowered
from motes.ir import (
    Affine,
    Check,
    Clock,
    Const,
    Draw,
    Expr,
    For,
    If,
    Load,
    Op,
    Stage,
    Statement,
    Store,
    Var,
    children,
    statements,
)
from motes.ir.walk import with_children

_ROUNDINGS = {"round": 0.0, "floor": -0.5, "trunc": -0.5, "ceil": 0.5}
# The variance below which a count's sd falls in proportion, so that its slope stays finite at 0.
_SMALL_VARIANCE = 1e-4
_CURVED = 3  # any degree above a quadratic's


class Flag(enum.IntEnum):
    """The columns of a stage that follow those of a segment."""

    STARTING = 0
    STEPPING = 1
    OBSERVED = 2


def is_plain(lowered: Lowered) -> bool:
    """Whether a model is only steps of arithmetic and draws, and so has a twin."""
    program = lowered.program
    found = (s for kernel in program.kernels.values() for s in statements(kernel.body))
    return not program.n_integrated and all(
        isinstance(s, Store | Draw | Check | For) or (isinstance(s, If) and not s.condition.varies)
        for s in found
    )


class Stages:
    """Which states and draws of a model matter. With `whole`, so do those that no datum feels.

    `blocks` lays the states out in one vector. The first `n_seen` cells are random and are read by
    the `~` lines, and the first `n_random` are random. The noise of the draws in `~` lines is kept
    as a state, `drawn`, so that a score depends on the state alone.
    """

    def __init__(self, lowered: Lowered, whole: bool) -> None:
        kernels, layout = lowered.program.kernels, lowered.layout
        self.initial, self.compare = kernels["initial"].body, kernels["compare"].body
        self.step = kernels["begin"].body + kernels["update"].body
        self.move_locals = [x for n in ("initial", "begin", "update") for x in kernels[n].locals]
        self.score_locals = kernels["compare"].locals
        self.first_flag = Timing.CUES + len(layout.periods)
        body, states = (*self.initial, *self.step, *self.compare), list(layout.states.values())
        self.density = next(
            s.cell.var
            for s in statements(self.compare)
            if isinstance(s, Store) and s.cell.var.space == "result"
        )
        pairs = list(feeds(body, inputs))
        felt = reach([self.density, *states * whole], ((b, a) for a, b in pairs))
        draws = [s for s in statements(body) if isinstance(s, Draw) and s.var in felt]
        self.random = reach((draw.var for draw in draws), pairs) & felt

        self.slots: dict[Var, Affine] = {}
        self.spans: dict[Var, range] = {}
        # The start shares its cells with the steps, unless one of them cannot be steered.
        apart = any(draw.primitive == "hypergeometric" for draw in draws)
        n_starting = self._number(self.initial, 0)
        self.n_moving = max(n_starting, self._number(self.step, n_starting * apart))
        self.n_noise = self._number(self.compare, self.n_moving)
        n_drawn = self.n_noise - self.n_moving
        self.drawn = Var("drawn_0", "state", Stage.VARYING, n_drawn, lowered.program.n_state)
        self.n_rows = self.drawn.start + n_drawn

        read = {source for source, _ in feeds(self.compare, inputs)}
        random = [var for var in states if var in self.random]
        seen = [var for var in random if var in read] + [self.drawn] * bool(n_drawn)
        self.blocks, self.n_states = dict[Var, int](), 0
        for var in dict.fromkeys([*seen, *random, *states]):
            self.blocks[var], self.n_states = self.n_states, self.n_states + var.size
        self.n_seen = sum(var.size for var in seen)
        self.n_random = sum(var.size for var in {*seen, *random})

        degrees = _degrees(body, draws)
        self.is_linear = degrees[self.density] <= 2 and all(degrees[var] <= 1 for var in random)

    def _number(self, body: Iterable[Statement], first: int, loops: tuple[Loop, ...] = ()) -> int:
        for s in body:
            if isinstance(s, For):
                first = self._number(s.body, first, (*loops, Loop(s.counter, s.start, s.stop)))
            elif isinstance(s, If):
                first = self._number(s.body, first, loops)
            elif isinstance(s, Draw) and s.var in self.random:
                at, size = table_cell(loops)
                self.slots[s.var], self.spans[s.var] = at + first, range(first, first + size)
                first += size
        return first

    def column(self, name: str, after: int, size: int = 1) -> Var:
        """Cells of a stage's row, counting from its first flag."""
        return Var(f"{name}_0", "segment", Stage.UNIFORM, size, self.first_flag + after)

    def flag(self, which: Flag) -> Expr:
        return Load(self.column(which.name.lower(), which)) > 0

    def cells(self, builder: Builder, count: int) -> Iterator[tuple[Var, Affine, Affine]]:
        """Loop over the first `count` cells: each state, a place in it, and that in the vector."""
        for var, first in self.blocks.items():
            if first < count:
                with builder.loop(0, var.size) as at:
                    yield var, at, at + first

    def move(self, builder: Builder, noise: Var, write: Writer) -> None:
        """Write one stage, in which `write` says what each statement becomes."""
        for flag, body in ((Flag.STARTING, self.initial), (Flag.STEPPING, self.step)):
            with builder.when(self.flag(flag)):
                self._write(builder, body, write, lambda slot: Load(noise, slot))
        builder.fill(self.drawn, lambda at: Load(noise, at + self.n_moving))

    def score(self, builder: Builder, write: Writer) -> None:
        self._write(
            builder, self.compare, write, lambda slot: Load(self.drawn, slot + -self.n_moving)
        )

    def _write(
        self,
        builder: Builder,
        body: Sequence[Statement],
        write: Writer,
        noise: Callable[[Affine], Expr],
    ) -> None:
        def simple(statement: Statement) -> None:
            slot = self.slots.get(statement.var) if isinstance(statement, Draw) else None
            write(builder, statement, None if slot is None else noise(slot))

        rewrite(builder, body, simple)

    def smoothly(self, builder: Builder, statement: Statement, noise: Expr | None) -> None:
        """The twin's `Writer`. It has no checks: where the model would fail, the score is NaN."""
        if isinstance(statement, Draw):
            args = [builder.bind(self._unrounded(arg)) for arg in statement.args]
            value = _TWINS[statement.primitive](builder, noise or ZERO, *args)
            builder.store(Load(statement.var), value)
        elif isinstance(statement, Store):
            cell = self._unrounded(statement.cell)
            assert isinstance(cell, Load)
            builder.store(cell, self._unrounded(statement.value))

    def _unrounded(self, node: Expr) -> Expr:
        if isinstance(node, Clock):
            return ZERO  # a stage is one step, and may be run as a report
        new = with_children(node, [self._unrounded(child) for child in children(node)])
        if isinstance(new, Load) and new.shift and new.shift.varies:
            return replace(new, shift=rounded(new.shift))
        if isinstance(new, Op) and new.name in _ROUNDINGS and self.random & set(inputs(node)):
            return new.args[0] + _ROUNDINGS[new.name]
        return new


Writer = Callable[[Builder, Statement, Expr | None], None]
"""Takes a statement of the model, and its cell of the noise if it is a draw that has one."""


def _count(builder: Builder, w: Expr, mean: Expr, p: Expr = ZERO) -> Expr:
    """A draw of variance `mean * (1 - p)`, bent in its tails to stay from 0 to `mean / p`.

    The bend begins with the third derivative, so the mean and sd near the centre are kept.
    """
    mean = builder.bind(mean, "mean")
    variance = builder.bind(mean * (1 - p), "variance")
    scaled = builder.bind(w / sqrt(variance + _SMALL_VARIANCE), "scaled")
    bend = builder.bind(scaled * select(w < 0, p - 1, p), "bend")
    return mean + variance * scaled * (1 + bend) / (1 + bend * (1 + bend))


def _hypergeometric(builder: Builder, w: Expr, m: Expr, n: Expr, k: Expr) -> Expr:
    total = clamp(m + n, 1e-9, math.inf)
    return _count(builder, w, k * m / total, builder.bind(1 - n / total * (1 - k / total)))


_TWINS: dict[str, Callable[..., Expr]] = {
    "uniform": lambda builder, w: pnorm(w),
    "normal": lambda builder, w: w,
    "binomial": lambda builder, w, n, p: _count(builder, w, n * p, p),
    "poisson": _count,
    "gamma": _count,
    "hypergeometric": _hypergeometric,
}


def _degrees(body: Sequence[Statement], draws: Iterable[Draw]) -> dict[Var, int]:
    """Of each variable, as a polynomial in the normal draws."""
    degrees = defaultdict(int, {d.var: 1 if d.primitive == "normal" else _CURVED for d in draws})

    def degree(node: Expr) -> int:
        inner = [degree(child) for child in children(node)]
        name = node.name if isinstance(node, Op) else ""
        endless = [isinstance(x, Const) and not math.isfinite(x.value) for x in children(node)]
        if isinstance(node, Load):
            return _CURVED if any(inner) else degrees[node.var]
        # A normal density asks whether its mean is finite, and has a point mass for an sd of 0.
        if (name in ("lt", "le") and any(endless)) or (name == "select" and all(endless[1:])):
            return 0
        if name in ("add", "sub", "neg") or (name == "select" and not inner[0]):
            return max(inner)
        if name == "mul" or (name == "div" and not inner[1]):
            return min(sum(inner), _CURVED)
        return _CURVED if any(inner) else 0

    stores, grown = [s for s in statements(body) if isinstance(s, Store)], True
    while grown:
        before = dict(degrees)
        for store in stores:
            degrees[store.cell.var] = max(degree(store.cell), degree(store.value))
        grown = any(value > before.get(var, 0) for var, value in degrees.items())
    return degrees
