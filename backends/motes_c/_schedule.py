"""Arranging a kernel, which is written for one particle, to run on a tile of them.

Draws and costly functions become calls that each take a whole row of the tile. The arithmetic
between them is gathered into sweeps: loops over the tile's vectors, within which values can stay in
registers. What is alike in all particles is done once, ahead of the sweep that needs it.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from motes import ir
from motes.ir import loops
from motes_c._cells import CellDraws, batched_draws
from motes_c._expressions import ROW_FUNCTIONS, is_call

_SHORT_SUM = 64
SHORT_LOOP = 8  # turns


@dataclass(frozen=True, slots=True)
class RowCall:
    """`out = name(*args)` for the whole tile, where `name` is a function or a draw."""

    name: str
    out: ir.Load
    args: tuple[ir.Load, ...]
    is_draw: bool
    line: int
    where: ir.Load | None = None


@dataclass(frozen=True, slots=True)
class Block:
    """A loop or branch, whose own `body` is replaced; or, with no `head`, a sweep."""

    head: ir.For | ir.If | ir.While | None
    body: tuple[Step, ...]


Step = ir.Store | ir.Check | ir.Draw | ir.Call | RowCall | CellDraws | Block


def schedule(kernel: ir.Kernel, *, tiled: bool, compact: bool) -> tuple[Step, ...]:
    """With `compact`, every short loop goes inside a sweep if it can."""
    if not tiled:
        return tuple(_alone(kernel.body, loops.uses(kernel)))
    uses = Counter(var for s in all_steps(_alone(kernel.body, None)) for var in reads(s))
    return _Tiler(itertools.count(1), uses, compact=compact).arrange(kernel.body)


def _alone(body: Iterable[ir.Statement | CellDraws], uses: loops.Uses | None) -> Iterator[Step]:
    """The statements as they are written; but given `uses`, with draws made in batches."""
    for statement in body:
        if uses and isinstance(statement, ir.For) and (cut := batched_draws(statement, uses)):
            yield from _alone(cut, None)
        elif isinstance(statement, ir.For | ir.If | ir.While):
            yield Block(statement, tuple(_alone(statement.body, uses)))
        else:
            assert not isinstance(statement, ir.Recall)  # the solver has expanded these
            yield statement


def evaluated(step: Step) -> tuple[ir.Expr, ...]:
    """The expressions that a step itself evaluates, leaving out its body."""
    if isinstance(step, RowCall):
        return (*step.args, *ir.children(step.out), *([step.where] if step.where else []))
    if isinstance(step, CellDraws):
        return tuple(ir.Load(var) for var in (*step.args, step.words) if var)
    if isinstance(step, Block):
        return ir.operands(step.head) if step.head else ()
    return ir.operands(step)


def reads(step: Step) -> Iterator[ir.Var]:
    for operand in evaluated(step):
        for node in ir.subexpressions(operand):
            if isinstance(node, ir.Load):
                yield node.var
            elif isinstance(node, ir.Search):
                yield node.knots


def written(step: Step) -> ir.Var | None:
    match step:
        case ir.Store(ir.Load(var)) | RowCall(out=ir.Load(var)) | ir.Draw(var) | CellDraws(out=var):
            return var
    return None


def all_steps(body: Iterable[Step]) -> Iterator[Step]:
    for step in body:
        yield step
        if isinstance(step, Block):
            yield from all_steps(step.body)


def _is_row(expr: ir.Expr) -> bool:
    return isinstance(expr, ir.Load) and expr.var.varies and not (expr.shift and expr.shift.varies)


def _is_row_function(expr: ir.Expr) -> bool:
    return isinstance(expr, ir.Op) and expr.varies and expr.name in ROW_FUNCTIONS and is_call(expr)


def _is_slow(expr: ir.Expr) -> bool:
    nodes = ir.subexpressions(expr)
    return any(is_call(node) or (isinstance(node, ir.Op) and node.name == "div") for node in nodes)


def _turns(statement: ir.Statement) -> int:
    """Of the innermost loop, counting any whose length is not fixed as one."""
    if not isinstance(statement, ir.For):
        return 1
    length = statement.stop + statement.start * -1
    return (1 if length.terms else length.base) * max(map(_turns, statement.body), default=1)


def _reduction(loop: ir.For, body: tuple[Step, ...], *, any_stores: bool) -> Block | None:
    """The loop as part of a sweep, if it only adds up scalars, which then stay in registers."""
    match body:
        case (Block(None, inner),):
            for step in all_steps(inner):
                var = written(step)
                is_total = not var or (var.size == 1 and var.space == "local")
                if isinstance(step, ir.Check) or not (is_total or any_stores):
                    return None
            return Block(loop, inner)
    return None


class _Tiler:
    """Arranges one body. `uses` says how often the kernel reads each variable."""

    def __init__(
        self, numbers: Iterator[int], uses: Mapping[ir.Var, int], *, compact: bool
    ) -> None:
        self._numbers, self._uses, self._compact = numbers, uses, compact
        self._done: list[Step] = []
        self._sweep: list[Step] = []
        self._sweep_reads: set[ir.Var] = set()
        self._line = 0

    def arrange(self, body: Iterable[ir.Statement]) -> tuple[Step, ...]:
        for statement in body:
            if isinstance(statement, ir.For | ir.If | ir.While):
                self._block(statement)
            else:
                assert not isinstance(statement, ir.Recall)
                self._line = statement.line
                self._statement(statement)
        self._end_sweep()
        return tuple(self._done)

    def _block(self, head: ir.For | ir.If | ir.While) -> None:
        # A long sum is best with the sweep inside it, since it then reads memory in order.
        long = _turns(head) > _SHORT_SUM
        body = _Tiler(self._numbers, self._uses, compact=self._compact).arrange(head.body)
        short = self._compact and _turns(head) <= SHORT_LOOP
        if (
            isinstance(head, ir.For)
            and not long
            and (reduction := _reduction(head, body, any_stores=short))
        ):
            self._in_sweep(reduction)
        else:
            self._after_sweep(Block(head, body))

    def _statement(self, statement: ir.Store | ir.Check | ir.Draw | ir.Call) -> None:
        match statement:
            case ir.Draw(var, primitive, args, _, where):
                rows = tuple(self._as_row(arg, apart_from=var) for arg in args)
                self._after_sweep(RowCall(primitive, ir.Load(var), rows, True, self._line, where))
            case ir.Store(cell, ir.Op() as value) if _is_row(cell) and _is_row_function(value):
                self._row_call(value, cell)
            case ir.Store(cell, ir.Load() as value) if call := self._call_made_only_for(
                cell, value
            ):
                self._done[-1] = dataclasses.replace(call, out=cell)
            case ir.Store(cell, value) if cell.var.varies:
                self._in_sweep(dataclasses.replace(statement, value=self._simplified(value)))
            case ir.Store(cell):
                self._before_sweep(statement, cell.var)
            case ir.Check(condition) if any(e.varies for e in ir.operands(statement)):
                self._in_sweep(
                    dataclasses.replace(statement, condition=self._simplified(condition))
                )
            case _:
                self._after_sweep(statement)

    def _call_made_only_for(self, cell: ir.Load, value: ir.Load) -> RowCall | None:
        """The call just made, if it could as well put its `value` straight into `cell`."""
        call = self._done[-1] if self._done and not self._sweep else None
        if not isinstance(call, RowCall) or call.out != value or not _is_row(cell):
            return None
        private = value.var.space == "local" and self._uses[value.var] == 1
        return call if private and cell.var not in reads(call) else None

    def _in_sweep(self, step: Step) -> None:
        self._sweep.append(step)
        for inner in all_steps([step]):
            self._sweep_reads.update(reads(inner))

    def _before_sweep(self, step: Step, target: ir.Var) -> None:
        if target in self._sweep_reads:
            self._end_sweep()
        self._done.append(step)

    def _after_sweep(self, step: Step) -> None:
        self._end_sweep()
        self._done.append(step)

    def _end_sweep(self) -> None:
        if self._sweep:
            self._done.append(Block(None, tuple(self._sweep)))
        self._sweep, self._sweep_reads = [], set()

    def _temporary(self, stage: ir.Stage) -> ir.Load:
        return ir.Load(ir.Var(f"t{next(self._numbers)}", "local", stage))

    def _stored(self, value: ir.Expr) -> ir.Load:
        cell = self._temporary(ir.Stage.VARYING)
        self._in_sweep(ir.Store(cell, value, self._line))
        return cell

    def _as_row(self, expr: ir.Expr, apart_from: ir.Var | None = None) -> ir.Load:
        simple = self._simplified(expr)
        if isinstance(simple, ir.Load) and _is_row(simple) and simple.var != apart_from:
            return simple
        return self._stored(simple)

    def _row_call(self, call: ir.Op, out: ir.Load) -> ir.Load:
        rows = tuple(map(self._as_row, call.args))
        self._after_sweep(RowCall(call.name, out, rows, False, self._line))
        return out

    def _simplified(self, expr: ir.Expr) -> ir.Expr:
        """`expr`, with its calls and its slow uniform parts worked out beforehand."""
        if not expr.varies and not ir.is_condition(expr):
            if not _is_slow(expr):
                return expr
            cell = self._temporary(ir.Stage.UNIFORM)
            self._before_sweep(ir.Store(cell, expr, self._line), cell.var)
            return cell
        if isinstance(expr, ir.Op) and _is_row_function(expr):
            return self._row_call(expr, self._temporary(ir.Stage.VARYING))
        parts = [self._simplified(child) for child in ir.children(expr)]
        if is_call(expr):  # made lane by lane, so its arguments are worked out once, first
            parts = [self._as_row(part) if part.varies else part for part in parts]
        match expr:
            case ir.Op(name):
                return ir.Op(name, tuple(parts))
            case ir.External(name):
                return ir.External(name, tuple(parts))
            case ir.Search(knots):
                return ir.Search(knots, parts[0])
            case ir.Load(var, at) if parts:
                return ir.Load(var, at, parts[0])
        return expr
