"""A program as Python text. What varies is an array over particles, and the rest are scalars."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from motes import ir

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_INFIX |= {"ne": "!=", "and": "&", "or": "|"}


def _is_scalar(var: ir.Var) -> bool:
    return var.space == "local" and var.size == 1


def _array(var: ir.Var) -> str:
    return var.name if var.space == "local" else var.space


def _position(cell: ir.Load) -> str:
    at = cell.at + cell.var.start
    if cell.shift is None:
        return str(at)
    position = f"{at} + whole({_text(cell.shift)})"
    return f"{position}, *particles" if cell.var.varies and cell.shift.varies else position


def _cell(cell: ir.Load) -> str:
    return cell.var.name if _is_scalar(cell.var) else f"{_array(cell.var)}[{_position(cell)}]"


def _listed(exprs: Iterable[ir.Expr]) -> str:
    return ", ".join(map(_text, exprs))


def _text(expr: ir.Expr) -> str:
    match expr:
        case ir.Const(value):
            return repr(value) if math.isfinite(value) else f"real('{value}')"
        case ir.Count(value):
            return f"real({value})"
        case ir.Clock():
            return "clock"
        case ir.Load():
            return _cell(expr)
        case ir.Search(knots, value):
            cells = f"{_array(knots)}[{knots.start}:{knots.start + knots.size}]"
            return f"search({cells}, {_text(value)})"
        case ir.Op(name, (left, right)) if name in _INFIX:
            return f"({_text(left)} {_INFIX[name]} {_text(right)})"
        case ir.Op("neg", (operand,)):
            return f"(-{_text(operand)})"
        case ir.Op("select", (condition, if_true, if_false)) if not condition.varies:
            return f"({_number(if_true)} if {_text(condition)} else {_number(if_false)})"
        case ir.Op("select", (condition, if_true, if_false)):
            return f"op_select({_text(condition)}, {_number(if_true)}, {_number(if_false)})"
        case ir.Op(name, args):
            return f"op_{name}({_listed(args)})"
        case ir.External(name, args):
            return f"external_{name}({_listed(args)})"
    raise AssertionError(expr)


def _number(expr: ir.Expr) -> str:
    """As a NumPy value, which unlike a float may be divided by zero."""
    return (
        f"real({expr.value!r})"
        if isinstance(expr, ir.Const) and math.isfinite(expr.value)
        else _text(expr)
    )


def _lines(body: Iterable[ir.Statement], indent: str) -> Iterator[str]:
    for statement in body:
        match statement:
            case ir.For(counter, start, stop, inner, backward):
                turns = f"range({start}, {stop})"
                yield f"{indent}for {counter} in {f'reversed({turns})' if backward else turns}:"
                yield from _lines(inner, indent + "    ")
                continue
            case ir.If(condition, inner):
                yield f"{indent}if {_text(condition)}:"
                yield from _lines(inner, indent + "    ")
                continue
            case ir.Store(cell, value):
                # A row of an array is a view of it, and the plus sign makes a copy.
                view = isinstance(value, ir.Load) or getattr(value, "name", "") == "select"
                text = f"{_cell(cell)} = {'+' * (view and _is_scalar(cell.var))}{_number(value)}"
            case ir.Draw(var, primitive, args):
                text = f"{var.name} = run.draw({', '.join([repr(primitive), *map(_text, args)])})"
            case ir.Check(condition, site, values):
                shown = ", ".join([str(site), "holds", *map(_text, values)])
                text = f"if not everywhere(holds := {_text(condition)}): raise failure({shown})"
            case ir.Recall(var, time):
                text = f"{var.name} = run.recall({_text(time)}){'[0]' * _is_scalar(var)}"
        yield f"{indent}{text}" + (f"  # line {statement.line}" if statement.line else "")


def program_source(program: ir.Program) -> str:
    lines = []
    for name, kernel in program.kernels.items():
        lines += [
            f"def {name}(run, shared, state, segment, data, result, clock):",
            "    particles = run.particles",
        ]
        for var in kernel.locals:
            if not _is_scalar(var):
                shape = f"({var.size}, *run.shape)" if var.varies else var.size
                lines.append(f"    {var.name} = empty({shape})")
        lines += [*_lines(kernel.body, "    "), "", ""]
    return "\n".join(lines[:-1])
