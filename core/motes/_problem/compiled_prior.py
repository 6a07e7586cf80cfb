"""The prior of a few plain numbers, as one generated Python function.

A chain evaluates its prior at every step, and NumPy's cost for each call would rival that of a
small filter. The source holds only operations and numbered variables, and none of the user's text.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from motes._problem.layout import Layout, Role
from motes._problem.priors.formula import Formula
from motes._problem.priors.part import Part
from motes._problem.scales import Scales
from motes.ir import Const, Load, Op

Shortcut = Callable[[list[float]], tuple[float, list[float]]]
"""From `x` to the log prior and the cells asked for. It may raise where NumPy would not."""

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_INFIX |= {"ne": "!=", "and": "and", "or": "or"}
_FUNCTIONS = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "pow", "lgamma", "erfc")
_FORMS = {
    **{name: f"{{}} {symbol} {{}}" for name, symbol in _INFIX.items()},
    **{name: f"{name}({{}}, {{}})" if name == "pow" else f"{name}({{}})" for name in _FUNCTIONS},
    "neg": "-{}",
    "not": "not {}",
    "abs": "abs({})",
    "select": "{1} if {0} else {2}",
}
_NAMES = {name: getattr(math, name) for name in (*_FUNCTIONS, "inf", "nan")}


def make_shortcut(
    layout: Layout, scales: Scales, parts: Sequence[Part], wanted: Sequence[int]
) -> Shortcut | None:
    """None if the prior has arrays, whole numbers, Python code or a rare function."""
    if not scales.plain or any(v.cells.ndim for v in layout.variables.values()):
        return None
    lines = ["total = 0.0"]
    for k, cell in enumerate(scales.cells):
        lines += _natural(f"x[{k}]", f"v{cell}", float(scales.low[k]), float(scales.high[k]))
    for part in parts:
        if part.written is None or (result := _write(part.written[1], lines)) is None:
            return None
        cell = part.written[0]
        lines.append(f"total += {result}" if cell is None else f"v{cell} = {result}")
    table = layout.table
    inside = [
        f"{_number(table['low'][cell])} <= v{cell} <= {_number(table['high'][cell])}"
        for cell in wanted
        if table["role"][cell] == Role.DERIVED
    ]
    cells = ", ".join(f"v{cell}" for cell in wanted)
    lines.append(f"return total if {' and '.join(inside) or True} else nan, [{cells}]")
    namespace: dict[str, Any] = dict(_NAMES)
    exec("\n    ".join(["def shortcut(x):", *lines]), namespace)
    shortcut: Shortcut = namespace["shortcut"]
    return shortcut


def _natural(x: str, name: str, low: float, high: float) -> list[str]:
    if math.isinf(low) and math.isinf(high):
        return [f"{name} = {x}"]
    if math.isinf(low) or math.isinf(high):
        value = f"{high!r} - exp({x})" if math.isinf(low) else f"{low!r} + exp({x})"
        return [f"{name} = {value}", f"total += {x}"]
    return [
        f"{name} = min({low!r} + {high - low!r} / (1 + exp(-{x})), {high!r})",
        f"total += {math.log(high - low)!r} - abs({x}) - 2 * log1p(exp(-abs({x})))",
    ]


def _write(formula: Formula, lines: list[str]) -> str | None:
    """Add the lines that work out a formula, and give the name of its value."""
    names: dict[int, str] = {}
    for node in formula.nodes:
        if isinstance(node, Const):
            names[id(node)] = _number(node.value)
        elif isinstance(node, Load):
            names[id(node)] = f"v{formula.inputs[node.at.base]}"
        elif isinstance(node, Op) and node.name in _FORMS:
            names[id(node)] = f"t{len(lines)}"
            value = _FORMS[node.name].format(*(names[id(arg)] for arg in node.args))
            lines.append(f"{names[id(node)]} = {value}")
        else:
            return None
    return names[id(formula.nodes[-1])]


def _number(value: float) -> str:
    return f"({float(value)!r})"
