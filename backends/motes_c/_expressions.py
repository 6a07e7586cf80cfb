"""Expressions as C. In a tile, what varies is vector `v` of a row; all else is a plain double."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass

from motes import ir

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_INFIX |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_LOGIC = {"and": ("&&", "&"), "or": ("||", "|")}
# For one double, and for a vector.
_INLINE = {"abs": ("__builtin_fabs", "magnitude")}
_INLINE |= {n: (f"__builtin_{n}", f"lanes_{n}") for n in ("floor", "ceil", "trunc", "sqrt")}
_INLINE |= {n: (f"motes_{n}", f"lanes_{n}") for n in ("min", "max", "round")}
_CHEAP = {*_INFIX, *_LOGIC, *_INLINE, "neg", "not", "select"}

ROW_FUNCTIONS = ir.OPERATIONS.keys() - _CHEAP - {"mod", "atan2", "tgamma", "digamma"}
"""The runtime has these in a form that takes a whole row of a tile."""


def _is_square(expr: ir.Op) -> bool:
    return expr.name == "pow" and expr.args[1] == ir.Const(2.0)


def _extreme(test: ir.Expr, yes: ir.Expr, no: ir.Expr) -> str | None:
    """The one instruction that makes this choice, if there is one."""
    if not isinstance(test, ir.Op) or test.name != "lt":
        return None
    return "lesser" if test.args == (yes, no) else "greater" if test.args == (no, yes) else None


def is_call(expr: ir.Expr) -> bool:
    """Whether the top of `expr` is a function call, and not a few instructions."""
    if isinstance(expr, ir.Op):
        return expr.name not in _CHEAP and not _is_square(expr)
    return isinstance(expr, ir.Search | ir.External)


def external_name(name: str, arity: int) -> str:
    return f"motes_included_{name}_of{arity}"


def _number(value: float) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if math.isnan(value):
        return "NOT_A_NUMBER"
    text = repr(abs(float(value))).replace("inf", "INF")
    return f"(-{text})" if math.copysign(1, value) < 0 else text


def bare(text: str) -> str:
    """Without brackets that enclose the whole."""
    if not text.startswith("("):
        return text
    depth = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return text[1:-1] if position == len(text) - 1 else text
    return text


@dataclass(frozen=True, slots=True)
class Printer:
    """`registers` are the locals that are C variables. Any other name is a pointer to cells."""

    tiled: bool
    registers: Container[ir.Var]

    def is_vector(self, item: ir.Expr | ir.Var) -> bool:
        return self.tiled and item.varies

    def vector(self, expr: ir.Expr) -> str:
        """As a vector or mask, even if it is alike in all particles."""
        if self.is_vector(expr):
            return self.text(expr)
        return f"{'everywhere' if ir.is_condition(expr) else 'splat'}({bare(self.text(expr))})"

    def text(self, expr: ir.Expr) -> str:
        match expr:
            case ir.Const(value):
                return _number(value)
            case ir.Count(value):
                return f"(double)({value})"
            case ir.Clock():
                return "clock"
            case ir.Load():
                return self._load(expr)
            case ir.Search(knots, value):
                fixed = (self.address(knots), str(knots.size))
                return self._call("motes_search", (value,), fixed)
            case ir.External(name, args):
                return self._call(external_name(name, len(args)), args)
        return self._operation(expr)

    def address(self, var: ir.Var) -> str:
        return f"&{var.name}" if var in self.registers else var.name

    def row(self, cell: ir.Load) -> str:
        """A cell of a varying variable, for all of the tile. A varying shift is left out."""
        return cell.var.name if cell.var.size == 1 else f"{cell.var.name}[{self._index(cell)}]"

    def _index(self, cell: ir.Load) -> str:
        if cell.shift is None or self.is_vector(cell.shift):
            return str(cell.at)
        return f"{cell.at} + (i64){self.text(cell.shift)}".removeprefix("0 + ")

    def is_scattered(self, cell: ir.Load) -> bool:
        """Whether the particles of a tile mean different cells."""
        return cell.shift is not None and cell.var.size != 1 and self.is_vector(cell.shift)

    def _load(self, cell: ir.Load) -> str:
        var = cell.var
        if cell.shift is not None and self.is_scattered(cell):
            shift = bare(self.text(cell.shift))
            if var.varies:
                return f"gather_rows({self.row(cell)} + v, WIDTH, {shift})"
            return f"gather({var.name} + ({cell.at}), {shift})"
        if var in self.registers:
            text = var.name
        elif self.is_vector(var):
            text = f"{self.row(cell)}[v]"
        else:
            text = f"{var.name}[{0 if var.size == 1 else self._index(cell)}]"
        return f"splat({text})" if self.is_vector(cell) and not var.varies else text

    def _call(self, function: str, args: tuple[ir.Expr, ...], fixed: tuple[str, ...] = ()) -> str:
        texts = [f"{self.text(a)}[lane]" if self.is_vector(a) else bare(self.text(a)) for a in args]
        call = f"{function}({', '.join([*fixed, *texts])})"
        return f"BY_LANE({call})" if any(map(self.is_vector, args)) else call

    def _operation(self, expr: ir.Op) -> str:
        name, args, lanes = expr.name, expr.args, self.is_vector(expr)
        operand = self.vector if lanes else self.text
        if name in _INFIX:
            return f"({self.text(args[0])} {_INFIX[name]} {self.text(args[1])})"
        if name in _LOGIC:
            return f"({operand(args[0])} {_LOGIC[name][lanes]} {operand(args[1])})"
        if name in ("neg", "not"):
            return f"({'-' if name == 'neg' else '~' if lanes else '!'}{self.text(args[0])})"
        if name == "select" and not self.is_vector(args[0]):
            return f"({self.text(args[0])} ? {operand(args[1])} : {operand(args[2])})"
        if name == "select" and (extreme := _extreme(*args)):
            return f"{extreme}({bare(operand(args[1]))}, {bare(operand(args[2]))})"
        if _is_square(expr):
            return f"{'lanes' if lanes else 'motes'}_square({bare(self.text(args[0]))})"
        if name in _CHEAP:
            function = "choose" if name == "select" else _INLINE[name][lanes]
            return f"{function}({', '.join(bare(operand(arg)) for arg in args)})"
        return self._call(f"motes_{name}", args)
