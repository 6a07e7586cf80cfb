"""Expressions of the IR as Python, in the words of `_runtime`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from motes.ir import Affine, Clock, Const, Count, Expr, Load, Op, Search, Var, children

_LONGEST = 60  # an expression of more characters gets a line of its own

# Python's order of binding, from the loosest.
_COMPARISON, _OR, _AND, _SUM, _PRODUCT, _SIGN, _ATOM = range(7)
_INFIX = {
    "lt": ("<", _COMPARISON),
    "le": ("<=", _COMPARISON),
    "eq": ("==", _COMPARISON),
    "ne": ("!=", _COMPARISON),
    "or": ("|", _OR),
    "and": ("&", _AND),
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
}
_PREFIX = {"neg": "-", "not": "~"}
_RENAMED = {"select": "where", "pow": "power", "min": "minimum", "max": "maximum"}
_RENAMED |= {"abs": "fabs", "round": "round_half_away"}


class _Text(NamedTuple):
    code: str
    binding: int = _ATOM

    def at_least(self, binding: int) -> str:
        return self.code if self.binding >= binding else f"({self.code})"


def _number(value: float) -> _Text:
    if isinstance(value, bool):
        return _Text(repr(value))
    if math.isnan(value):
        return _Text("NAN")
    code = repr(float(value)).replace("inf", "INF")
    return _Text(code, _SIGN if code.startswith("-") else _ATOM)


def _operation(name: str, args: Sequence[_Text]) -> _Text:
    if name in _INFIX:
        symbol, binding = _INFIX[name]
        return _Text(
            f"{args[0].at_least(binding)} {symbol} {args[1].at_least(binding + 1)}", binding
        )
    if name in _PREFIX:
        return _Text(_PREFIX[name] + args[0].at_least(_ATOM), _SIGN)
    return _Text(f"{_RENAMED.get(name, name)}({', '.join(arg.code for arg in args)})")


def _distinct(roots: Sequence[Expr]) -> tuple[list[tuple[Expr, list[int]]], list[int]]:
    """Each distinct node after its children, with their positions; and those of the roots.

    It keeps its own stack, since an expression may be deeper than Python lets calls go.
    """
    nodes: list[tuple[Expr, list[int]]] = []
    by_identity: dict[int, int] = {}
    by_meaning: dict[object, int] = {}
    pending = list(reversed(roots))
    while pending:
        node = pending[-1]
        if waiting := [child for child in children(node) if id(child) not in by_identity]:
            pending += reversed(waiting)
            continue
        inner = [by_identity[id(child)] for child in children(pending.pop())]
        position = by_meaning.setdefault((_label(node), *inner), len(nodes))
        if position == len(nodes):
            nodes.append((node, inner))
        by_identity[id(node)] = position
    return nodes, [by_identity[id(root)] for root in roots]


def _label(node: Expr) -> object:
    """What tells a node from others with the same children."""
    match node:
        case Op(name):
            return name
        case Load(var, at):
            return var.name, at
        case Search(knots):
            return "search", knots.name
    return repr(node)  # unlike `==`, this tells 0.0 from -0.0


class Expressions:
    """Writes the expressions of one function. `emit` takes each line that must come first."""

    def __init__(
        self, emit: Callable[[str], None], in_memory: Callable[[Var], bool], *, tiled: bool
    ) -> None:
        self._emit, self._in_memory, self._tiled = emit, in_memory, tiled
        self._n_named = 0

    def write(self, roots: Sequence[Expr]) -> list[str]:
        """The code of each root. Whatever is long, or is needed twice, is first given a name."""
        nodes, positions = _distinct(roots)
        uses = Counter([*positions, *(child for _, inner in nodes for child in inner)])
        texts: list[_Text] = []
        for position, (node, inner) in enumerate(nodes):
            text = self._text(node, [texts[child] for child in inner])
            is_long = len(text.code) > _LONGEST and position not in positions
            is_plain = isinstance(node, Const) or text.code.isidentifier()
            if (uses[position] > 1 or is_long) and not is_plain:
                self._n_named += 1
                self._emit(f"t{self._n_named} = {text.code}")
                text = _Text(f"t{self._n_named}")
            texts.append(text)
        return [texts[position].code for position in positions]

    def cell(self, cell: Load, shift: str | None) -> str:
        if not self._in_memory(cell.var):
            return cell.var.name
        index = [] if shift and cell.at == Affine() else [str(cell.at)]
        if cell.shift:
            index.append(
                f"tile({shift})" if self._tiled and cell.shift.varies else f"whole({shift})"
            )
        return f"{cell.var.name}[{' + '.join(index)}]"

    def _text(self, node: Expr, args: Sequence[_Text]) -> _Text:
        match node:
            case Const(value):
                return _number(value)
            case Count(value):
                return _Text(f"real({value})")
            case Clock():
                return _Text("frame.clock")
            case Load():
                return _Text(self.cell(node, args[0].code if args else None))
            case Search(knots):
                return _Text(f"search({knots.name}, {knots.size}, {args[0].code})")
            case Op(name):
                return _operation(name, args)
        raise AssertionError(node)
