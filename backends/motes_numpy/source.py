"""A program as Python text. What varies is an array over particles, and the rest are scalars.

With few particles that leaves NumPy little to do in each call. So `across_cells` also turns loops
into further axes, ahead of the particles, by making their counters arrays.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from motes import ir
from motes.ir import loops

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_INFIX |= {"ne": "!=", "and": "&", "or": "|"}
_ARGUMENTS = "run, shared, state, segment, data, result, clock"
_WORTH_AN_AXIS = 24  # statements; a draw costs more than that on its own


def _is_scalar(var: ir.Var) -> bool:
    return var.space == "local" and var.size == 1


def _array(var: ir.Var) -> str:
    return var.name if var.space == "local" else var.space


@dataclass(frozen=True)
class _Writer:
    uses: loops.Uses | None  # None to keep every loop
    indent: str = "    "
    axes: tuple[str, ...] = ()  # the counters that are arrays
    totals: frozenset[ir.Var] = frozenset()  # summed along the only axis

    def cell(self, cell: ir.Load) -> str:
        if _is_scalar(cell.var):
            return cell.var.name
        position = str(cell.at + cell.var.start)
        if cell.shift:
            position += f" + whole({self.text(cell.shift)})"
            if cell.var.varies and (cell.shift.varies or self.axes):
                position += ", *particles"
        elif cell.var.varies and any(counter in self.axes for counter, _ in cell.at.terms):
            position = f"run.rows({position})"
        return f"{_array(cell.var)}[{position}]"

    def listed(self, exprs: Iterable[ir.Expr], *first: object) -> str:
        return ", ".join([*map(str, first), *map(self.text, exprs)])

    def text(self, expr: ir.Expr) -> str:
        match expr:
            case ir.Const(value):
                return repr(value) if math.isfinite(value) else f"real('{value}')"
            case ir.Count(value):
                return f"real({value})"
            case ir.Clock():
                return "clock"
            case ir.Load():
                return self.cell(expr)
            case ir.Search(knots, value):
                cells = f"{_array(knots)}[{knots.start}:{knots.start + knots.size}]"
                return f"search({cells}, {self.text(value)})"
            case ir.Op(name, (left, right)) if name in _INFIX:
                return f"({self.text(left)} {_INFIX[name]} {self.text(right)})"
            case ir.Op("neg", (operand,)):
                return f"(-{self.text(operand)})"
            case ir.Op("select", (condition, *branches)):
                test, (if_true, if_false) = self.text(condition), map(self.number, branches)
                if condition.varies or self.axes:
                    return f"op_select({test}, {if_true}, {if_false})"
                return f"({if_true} if {test} else {if_false})"
            case ir.Op(name, args):
                return f"op_{name}({self.listed(args)})"
            case ir.External(name, args):
                return f"external_{name}({self.listed(args)})"
        raise AssertionError(expr)

    def number(self, expr: ir.Expr) -> str:
        """As a NumPy value, which unlike a float may be divided by zero."""
        finite = isinstance(expr, ir.Const) and math.isfinite(expr.value)
        return f"real({self.text(expr)})" if finite else self.text(expr)

    def block(self, body: Iterable[ir.Statement], word: ir.Affine) -> Iterator[str]:
        """Along an axis, the words for all turns are taken first, and `word` is the next to use."""
        for statement in body:
            if isinstance(statement, ir.For):
                yield from self.loop(statement, word)
            elif isinstance(statement, ir.If | ir.While):
                test, inner = self.text(statement.condition), self.indent + "    "
                test = f"anywhere({test})" if statement.condition.varies else test
                if isinstance(statement, ir.While):
                    yield f"{self.indent}while {test} and run.goes_on():"
                else:
                    yield f"{self.indent}if {test}:"
                yield from replace(self, indent=inner).block(statement.body, word)
            else:
                note = f"  # line {statement.line}" if statement.line else ""
                yield f"{self.indent}{self.simple(statement, word)}{note}"
            word += loops.count([statement], ir.Draw) if self.axes else 0

    def simple(self, statement: ir.Statement, word: ir.Affine) -> str:
        match statement:
            case ir.Store(cell, ir.Op(args=(_, term))) if cell.var in self.totals:
                listed = self.listed([cell, term], self.axes[0])
                return f"{cell.var.name} = add_up({listed})"
            case ir.Store(cell, value):
                # A row of an array is a view of it, and the plus sign makes a copy.
                view = isinstance(value, ir.Load) or getattr(value, "name", "") == "select"
                sign = "+" if view and _is_scalar(cell.var) else ""
                return f"{self.cell(cell)} = {sign}{self.number(value)}"
            case ir.Call(kernel):
                return f"{kernel}({_ARGUMENTS})"
            case ir.Draw(var, primitive, args, _, where):
                words = f"words[run.rows({word})]" if self.axes else "run.words(1)[0]"
                words = f"run.word_where({self.text(where)})" if where else words
                return f"{var.name} = draw({self.listed(args, repr(primitive), words)})"
            case ir.Check(condition, site, values):
                failure = f"failure({self.listed(values, 'run', site, 'holds')})"
                return f"if not everywhere(holds := {self.text(condition)}): raise {failure}"
        raise AssertionError(statement)

    def loop(self, loop: ir.For, word: ir.Affine) -> Iterator[str]:
        n_words, each = loops.count([loop], ir.Draw), loops.count(loop.body, ir.Draw)
        order = f"range({loop.start}, {loop.stop})"
        turn = ir.Affine(0, ((loop.counter, 1),)) + loop.start * -1
        if loop.backward:
            order, turn = f"reversed({order})", turn * -1 + ((loops.turns(loop) or 0) - 1)
        worthwhile = self.axes or n_words or loops.count([loop], object) >= _WORTH_AN_AXIS
        is_flat = not self.axes and not any(isinstance(s, ir.For) for s in loop.body)
        totals = frozenset(loops.running_totals(loop) if is_flat and not loop.backward else ())
        if self.uses is not None and worthwhile and loops.is_independent(loop, self.uses, totals):
            if n_words and not self.axes:
                yield f"{self.indent}words = run.words({n_words})"
            axis = f"run.axis({loop.start}, {loop.stop}, {len(self.axes)})"
            yield f"{self.indent}{loop.counter} = {axis}"
            inner = replace(self, axes=(*self.axes, loop.counter), totals=totals)
        else:
            yield f"{self.indent}for {loop.counter} in {order}:"
            inner = replace(self, indent=self.indent + "    ")
        yield from inner.block(loop.body, word + turn * each if inner.axes else word)


def program_source(program: ir.Program, *, across_cells: bool = False) -> str:
    lines = []
    for name, kernel in program.kernels.items():
        lines += [
            f"def {name}({_ARGUMENTS}):",
            "    particles = run.particles",
        ]
        for var in kernel.locals:
            if not _is_scalar(var):
                shape = f"({var.size}, *run.shape)" if var.varies else var.size
                lines.append(f"    {var.name} = empty({shape})")
        uses = loops.uses(kernel) if across_cells else None
        lines += [*_Writer(uses).block(kernel.body, ir.Affine()), "", ""]
    return "\n".join(lines[:-1])
