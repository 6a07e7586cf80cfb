"""The IR as text. Two programs that print alike behave alike, so the text can key a cache."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from motes.ir.expressions import Affine, Clock, Const, Count, Expr, External, Load, Op, Search, Var
from motes.ir.statements import Call, Check, Draw, For, If, Program, Recall, Statement, Store, While
from motes.ir.walk import operands, statements, subexpressions

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_INFIX |= {"ne": "!=", "and": "and", "or": "or"}


def _listed(exprs: Iterable[Expr]) -> str:
    return ", ".join(map(expression_text, exprs))


def expression_text(expr: Expr) -> str:
    match expr:
        case Const(value):
            return repr(value)
        case Count(value):
            return f"real({value})"
        case Clock():
            return "clock"
        case Load(var, at, None):
            return var.name if var.size == 1 and at == Affine() else f"{var.name}[{at}]"
        case Load(var, at, shift):
            assert shift is not None
            return f"{var.name}[{at} + {expression_text(shift)}]"
        case Search(knots, value):
            return f"search({knots.name}, {expression_text(value)})"
        case Op(name, (left, right)) if name in _INFIX:
            return f"({expression_text(left)} {_INFIX[name]} {expression_text(right)})"
        case Op(name, args):
            return f"{name}({_listed(args)})"
        case External(name, args):
            return f"external {name}({_listed(args)})"
    raise AssertionError(expr)


def _lines(body: Iterable[Statement], indent: str) -> Iterator[str]:
    for statement in body:
        match statement:
            case For(counter, start, stop, inner, backward):
                yield f"{indent}for {counter} in [{start}, {stop}){' backward' * backward}:"
                yield from _lines(inner, indent + "  ")
                continue
            case If(condition, inner) | While(condition, inner):
                yield f"{indent}{type(statement).__name__.lower()} {expression_text(condition)}:"
                yield from _lines(inner, indent + "  ")
                continue
            case Store(cell, value):
                text = f"{expression_text(cell)} = {expression_text(value)}"
            case Draw(var, primitive, args, _, where):
                text = f"{var.name} ~ {primitive}({_listed(args)})"
                text += f" where {expression_text(where)}" if where else ""
            case Call(kernel):
                text = f"call {kernel}"
            case Check(condition, site, values):
                text = f"check {site} {expression_text(condition)} showing ({_listed(values)})"
            case Recall(var, time):
                text = f"{var.name} = recall({expression_text(time)})"
        yield f"{indent}{text}" + (f"  # line {statement.line}" if statement.line else "")


def _placed_variables(program: Program) -> list[Var]:
    found: set[Var] = set()
    for kernel in program.kernels.values():
        for statement in statements(kernel.body):
            if isinstance(statement, Store):
                found.add(statement.cell.var)
            for operand in operands(statement):
                for node in subexpressions(operand):
                    if isinstance(node, Load | Search):
                        found.add(node.var if isinstance(node, Load) else node.knots)
    return sorted(
        (v for v in found if v.space != "local"), key=lambda v: (v.space, v.start, v.name)
    )


def program_text(program: Program) -> str:
    lines = [
        f"program: {program.n_shared} shared cells, {program.n_state} state rows, "
        f"{program.n_integrated} integrated"
    ]
    lines += [
        f"  {v.name} = {v.space}[{v.start}:{v.start + v.size}]" for v in _placed_variables(program)
    ]
    for name, kernel in program.kernels.items():
        lines.append(f"\n{name} -> {kernel.n_results} results:")
        lines += [f"  {v.stage.name.lower()} {v.name}[{v.size}]" for v in kernel.locals]
        lines += _lines(kernel.body, "  ")
    if program.included_c:
        lines.append(f"\nincluded C:\n{program.included_c}")
    return "\n".join(lines) + "\n"
