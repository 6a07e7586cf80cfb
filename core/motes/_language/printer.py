"""Syntax back to text. Hidden names lose their underscore, and hidden checks are left out."""

from __future__ import annotations

import math

from motes._language.parser import BINDING, NOT, POWER, SIGN
from motes._language.syntax import Builtin, Call, Index, Line, Name, Node, Number, String


def show_line(line: Line) -> str:
    return f"{show(line.left)} {line.kind} {show(line.right)}" if line.left else show(line.right)


def show(node: Node | None, binding: int = 0) -> str:
    """In brackets, unless it binds at least as tightly as `binding`."""
    match node:
        case None:
            return ""
        case Number(value):
            return _number(value)
        case String(text):
            return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
        case Name(name) | Builtin(name):
            return name.removeprefix("_")
        case Index(name, slots):
            return f"{name.removeprefix('_')}[{', '.join(map(show, slots))}]"
    if node.function.startswith("_"):
        return show(node.args[0], binding)
    text, strength = _call(node)
    return text if strength >= binding else f"({text})"


def _number(value: float) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf"
    return repr(value).removesuffix(".0")


def _call(call: Call) -> tuple[str, int]:
    name, args = call.function, call.args
    if strength := BINDING.get(name):
        gap, chains = "" if name in ":^" else " ", name in ("+", "-", "*", "/", "&&", "||")
        left, right = show(args[0], strength + (not chains)), show(args[1], strength + 1)
        return f"{left}{gap}{name}{gap}{right}", strength
    if name in ("negative", "!"):
        sign, strength = ("!", NOT) if name == "!" else ("-", SIGN)
        return sign + show(args[0], strength + 1), strength
    if name == "if":
        return f"if ({show(args[0])}) {show(args[1], 1)} else {show(args[2])}", 0
    if name == "function":
        return f"function({', '.join(map(show, args[:-1]))}) {show(args[-1])}", 0
    keywords = call.keywords or (None,) * len(args)
    listed = (f"{key} = " * bool(key) + show(arg) for key, arg in zip(keywords, args, strict=True))
    return f"{name}({', '.join(listed)})", POWER + 1
