"""The lines that are not equations: `print` and `config(include)`."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from motes._language.definition import Definition, Equation, Message
from motes._language.parser import parse_statements
from motes._language.syntax import Call, Node, Number, String, refuse, require_arguments, rewrite
from motes.errors import ModelError, Place

_FORMAT = re.compile(r"[-+ 0]?\d{0,2}(\.\d{1,2})?[feg]|[-+ 0]?\d{0,2}d")
_C_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_C_FUNCTION = re.compile(r"\bdouble\s+([A-Za-z]\w*)\s*\(([^()]*)\)\s*\{", re.ASCII)
_C_ARGUMENT = re.compile(r"\s*(const\s+)?double\s+\w+\s*", re.ASCII)


def add_message(model: Definition, call: Call) -> None:
    given = require_arguments(call, ("string", "when"), 1)
    text = given["string"]
    if not isinstance(text, String):
        hint = 'Write print("x is {x}", when = x > 0).'
        raise refuse("arguments", "print() takes text in quotes.", text.place, hint)

    def hidden_output(value: Node) -> str:
        name = model.add_hidden("print", call.place)
        model.outputs[name] = name
        model.equations[name] = [Equation(name, (), value, call.place)]
        return name

    pieces: list[str | tuple[str, str]] = []
    for position, piece in enumerate(re.split(r"\{([^{}]*)\}", text.value)):
        if position % 2 == 0:
            pieces.append(piece)
            continue
        expression, _, style = (part.strip() for part in piece.partition(";"))
        if style and not _FORMAT.fullmatch(style):
            hint = "Write, for example, {x; .2f} or {n; d}."
            raise refuse("arguments", f"'{style}' is not a number format.", text.place, hint)
        name = hidden_output(_expression(expression, text.place))
        pieces.append((name, style.replace("d", ".0f") or "g"))
    when = hidden_output(given.get("when", Number(1.0, call.place)))
    model.messages.append(Message(tuple(pieces), when))


def _expression(text: str, place: Place) -> Node:
    try:
        lines = parse_statements(text, place.source)
    except ModelError as fault:
        raise refuse("syntax", f"In {{{text}}}: {fault.message}", place, fault.hint) from None
    if len(lines) != 1 or lines[0].left:
        raise refuse("syntax", "Each {} of a print() holds one expression.", place)
    return rewrite(lines[0].right, lambda node: replace(node, place=place))


def add_include(model: Definition, value: Node, include: Callable[[str, Place], str]) -> None:
    if not isinstance(value, String):
        hint = 'Write config(include) <- "functions.c".'
        raise refuse("arguments", "config(include) takes a file name.", value.place, hint)
    if value.value.lower().endswith((".r", ".js")):
        hint = "Write each of its functions in the model, as f <- function(x) ..., or in C."
        message = f"Only C can be included, and '{value.value}' is not C."
        raise refuse("native", message, value.place, hint)
    model.includes[value.value] = text = include(value.value, value.place)
    for name, listed in _C_FUNCTION.findall(_C_COMMENT.sub(" ", text)):
        args = [] if listed.strip() in ("", "void") else listed.split(",")
        if all(_C_ARGUMENT.fullmatch(arg) for arg in args):
            model.externals[name] = len(args)
