"""One step of a Rosenbrock method, on the exact Jacobian, with a sparse LU factorisation.

There is no pivoting. The matrix is `I / (gamma h) - J`, whose diagonal dominates as the step
shrinks, so a poor factorisation shows as a large error and is mended by the next, shorter try.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

from motes._builtins.algebra import ZERO, absolute, counted, equal, select
from motes._derive.flow import assignments, reach
from motes._derive.forward import Tangents
from motes._derive.partials import smooth_inputs
from motes._lower.builder import Builder, count_statements
from motes.ir import Affine, Call, Const, Expr, Load, Stage, Store, Var, operands, statements
from motes.ode._explicit import STABILITY
from motes.ode._history import keep_dense_output
from motes.ode._sparsity import find_sparsity, members
from motes.ode._tableaus import Rosenbrock
from motes.ode._workspace import Workspace, add_square, combined, variable

_MOST_DIRECTIONS = 8  # of the derivatives that one pass over the rates takes
_MOST_UNROLLED = 120  # entries and products, up to which the algebra is written out in full


def _cell(var: Var, index: Expr) -> Load:
    return (
        Load(var, Affine(int(index.value))) if isinstance(index, Const) else Load(var, shift=index)
    )


class _Table:
    """Whole numbers, looked up as the program is written if the index is known, else as it runs."""

    def __init__(self, work: Workspace, name: str, values: Sequence[int]) -> None:
        self._values, self.var = values, work.table(name, [*values, 0])

    def __getitem__(self, index: Expr) -> Expr:
        if isinstance(index, Const):
            return Const(float(self._values[int(index.value)]))
        return _cell(self.var, index)


class LinearSystem:
    """`matrix` holds the entries of the factors row by row, and then the rates' slopes in time."""

    def __init__(self, work: Workspace) -> None:
        self._work, n, plan = work, work.n, find_sparsity(work)
        entries = [(i, j) for i, row in zip(plan.order, plan.factors, strict=True) for j in row]
        place = {entry: position for position, entry in enumerate(entries)}
        place |= {(i, n): len(entries) + i for i in range(n)}
        rank = {cell: position for position, cell in enumerate(plan.order)}
        self.matrix = work.names.place("matrix", "result", len(place))
        self.vector = work.names.place("vector", "result", n)
        self._n_entries, self._reads_time = len(entries), any(row >> n for row in plan.rows)
        self._unrolled = len(entries) + plan.n_products <= _MOST_UNROLLED
        self._order = _Table(work, "order", plan.order)
        self._first = _Table(work, "first", [0, *itertools.accumulate(map(len, plan.factors))])
        self._diagonal = _Table(work, "diagonal", [place[i, i] for i in plan.order])
        self._column = _Table(work, "column", [j for _, j in entries])
        self._pivot = _Table(work, "pivot", [rank[j] for _, j in entries])

        n_colours = max(plan.colours) + 1
        self._n_passes = math.ceil(n_colours / _MOST_DIRECTIONS)
        self._width = width = math.ceil(n_colours / self._n_passes)
        found = sorted(
            (plan.colours[j] // width, place[i, j], i * width + plan.colours[j] % width)
            for i, row in enumerate(plan.rows)
            for j in members(row)
        )
        counts = [0] * (self._n_passes + 1)
        for which, _, _ in found:
            counts[which + 1] += 1
        self._colour = _Table(work, "colour", plan.colours)
        self._pass = _Table(work, "pass", list(itertools.accumulate(counts)))
        self._target = _Table(work, "target", [target for _, target, _ in found])
        self._source = _Table(work, "source", [source for _, _, source in found])
        self._seeds = work.names.place("seeds", "result", (n + 1) * width)
        self._slopes = work.names.place("slopes", "result", n * width)
        self._write_tangents()
        self._write_solve()

        rates = 4 * count_statements(work.kernels["deriv"].body)
        algebra = (plan.n_products + 12 * len(entries)) * (2 if self._unrolled else 8)
        self.dearer = ((8 + 2 * n_colours) * rates + algebra + 120 * n) / (6 * rates + 70 * n)
        """Roughly how many explicit steps could be taken for the price of an implicit one."""

    def drift(self, at: Affine) -> Expr:
        """The derivative of a rate by time."""
        return -Load(self.matrix, at + self._n_entries) if self._reads_time else ZERO

    def _each(
        self, builder: Builder, start: Expr | int, stop: Expr | int, *, backward: bool = False
    ) -> Iterator[Expr]:
        """The body of a `for` over this is written for every index, or once inside a loop."""
        low, high = (Const(float(x)) if isinstance(x, int) else x for x in (start, stop))
        if self._unrolled:
            assert isinstance(low, Const) and isinstance(high, Const)
            indices = range(int(low.value), int(high.value))
            yield from (Const(float(index)) for index in indices[:: -1 if backward else 1])
            return
        index, end = (Load(builder.local(name, Stage.UNIFORM)) for name in ("index", "end"))
        builder.store(index, high - 1 if backward else low)
        builder.store(end, low if backward else high)
        with builder.repeat_while(index >= end if backward else index < end):
            yield index
            builder.store(index, index - 1 if backward else index + 1)

    def _write_tangents(self) -> None:
        work, kernel = self._work, self._work.kernels["deriv"]
        tangents = Tangents(self._width)
        tangents.places[work.now.var] = self._seeds, work.n * self._width
        for statement in statements(kernel.body):
            written = [statement.cell.var] if isinstance(statement, Store) else []
            for var in (
                *written,
                *(v for expr in operands(statement) for v in smooth_inputs(expr)),
            ):
                if var.space == "result" and var.start < work.n:
                    tangents.places[var] = self._slopes, var.start * self._width
                elif var.space == "result" and 0 <= (cell := var.start - work.trial.start) < work.n:
                    tangents.places[var] = self._seeds, cell * self._width
        active = reach(tangents.places, assignments(kernel.body, smooth_inputs))
        with work.kernel("tangents", kernel) as builder:
            tangents.add_locals(builder, [var for var in kernel.locals if var in active])
            tangents.write(builder, kernel.body)

    def linearise(self, builder: Builder) -> None:
        """At `now` and `trial`, put the rates in `rates`, and minus their Jacobian in `matrix`."""
        width = self._width
        builder.fill(self.matrix, lambda _: 0)
        for which in self._each(builder, 0, self._n_passes):
            with builder.loop(0, self._work.n + 1) as at, builder.loop(0, width) as direction:
                is_seeded = equal(Load(self._colour.var, at), which * width + counted(direction))
                builder.store(Load(self._seeds, at * width + direction), is_seeded)
            builder.emit(Call("tangents"))
            for entry in self._each(builder, self._pass[which], self._pass[which + 1]):
                # A slope may be infinite where the rate is not, as that of sqrt(x) is at 0.
                slope = _cell(self._slopes, self._source[entry])
                negated = select(absolute(slope) < math.inf, -slope, 0)
                builder.store(_cell(self.matrix, self._target[entry]), negated)

    def factor(self, builder: Builder, shift: Expr) -> Expr:
        """Add `shift` to the diagonal, and factor in place. Gives the Jacobian's fastest rate."""
        first, diagonal, fastest = self._first, self._diagonal, variable(builder, "fastest", 0)

        def spread(entry: Expr) -> Load:
            return _cell(self.vector, self._column[entry])

        for row in self._each(builder, 0, self._work.n):
            own = _cell(self.matrix, diagonal[row])
            builder.store(fastest, select(fastest < absolute(own), absolute(own), fastest))
            builder.store(own, own + shift)
            for entry in self._each(builder, first[row], first[row + 1]):
                builder.store(spread(entry), _cell(self.matrix, entry))
            for entry in self._each(builder, first[row], diagonal[row]):
                pivot = builder.bind(self._pivot[entry], "pivot")
                ratio = variable(
                    builder, "ratio", spread(entry) * _cell(self.matrix, diagonal[pivot])
                )
                builder.store(spread(entry), ratio)
                for above in self._each(builder, diagonal[pivot] + 1, first[pivot + 1]):
                    builder.store(spread(above), spread(above) - ratio * _cell(self.matrix, above))
            for entry in self._each(builder, first[row], first[row + 1]):
                builder.store(_cell(self.matrix, entry), spread(entry))
            builder.store(own, 1 / own)
        return fastest

    def _write_solve(self) -> None:
        """The routine that turns `vector` from a right-hand side into the solution."""
        first, diagonal = self._first, self._diagonal
        with self._work.kernel("solve") as builder:
            for upper in (False, True):
                for row in self._each(builder, 0, self._work.n, backward=upper):
                    own = _cell(self.vector, self._order[row])
                    rest = variable(builder, "rest", own)
                    ends = (
                        (diagonal[row] + 1, first[row + 1])
                        if upper
                        else (first[row], diagonal[row])
                    )
                    for entry in self._each(builder, *ends):
                        known = _cell(self.vector, self._column[entry])
                        builder.store(rest, rest - _cell(self.matrix, entry) * known)
                    builder.store(own, rest * _cell(self.matrix, diagonal[row]) if upper else rest)


def implicit_step(
    work: Workspace, builder: Builder, method: Rosenbrock, system: LinearSystem, dearer: float
) -> None:
    """Leaves the new state in `trial`."""
    step, last = work.step, len(method.stages) - 1
    changes = [
        *(builder.local("change", Stage.VARYING, work.n) for _ in range(last)),
        system.vector,
    ]

    def known(at: Affine) -> list[Expr]:
        return [Load(var, at) for var in changes]

    builder.copy(work.trial, work.y)
    builder.store(work.now, work.time)
    system.linearise(builder)
    inverse = variable(builder, "inverse", 1 / step)
    fastest = system.factor(builder, builder.bind(inverse * (1 / method.gamma), "shift"))
    for stage, node in enumerate(method.nodes):
        if stage:
            with builder.loop(0, work.n) as at:
                builder.store(Load(changes[stage - 1], at), Load(system.vector, at))
                move = combined(method.stages[stage], known(at))
                builder.store(Load(work.trial, at), Load(work.y, at) + move)
            work.call(builder, "derivative", work.time + node * step)
        with builder.loop(0, work.n) as at:
            side = inverse * combined(method.couplings[stage], known(at)) if stage else ZERO
            if method.drifts[stage] and system.drift(at) != ZERO:
                side = side + method.drifts[stage] * step * system.drift(at)
            builder.store(Load(system.vector, at), Load(work.rates, at) + side)
        builder.emit(Call("solve"))

    errors = variable(builder, "errors", 0)
    with builder.loop(0, work.n) as at:
        builder.store(Load(work.trial, at), Load(work.trial, at) + Load(system.vector, at))
        scale = builder.bind(work.scale(at), "scale")
        add_square(builder, errors, Load(system.vector, at) / scale)
        if work.always_dense:
            # A fast state can be right at both ends of a long step, and wrong between them.
            add_square(builder, errors, combined(method.dense[2], known(at)) / (16 * scale))
    builder.store(work.error, work.norm(errors))
    longest = select(work.next_step < work.span, work.next_step, work.span)
    builder.store(work.is_doubtful, longest * fastest < STABILITY * dearer)

    def curve(at: Affine, _: Expr) -> tuple[Expr, ...]:
        flat, linear, square = (builder.bind(combined(row, known(at))) for row in method.dense)
        return flat, linear + square, -square

    if work.always_dense:
        with builder.when(work.error <= 1):
            keep_dense_output(work, builder, curve)
