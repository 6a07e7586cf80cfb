"""Tokens to lines of syntax, with R's precedence."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from motes._language.lexer import Token, tokens
from motes._language.syntax import (
    Call,
    Index,
    Line,
    Name,
    Node,
    Number,
    String,
    parts,
    refuse,
    rewrite,
)
from motes._limits import MAX_DEPTH, MAX_NESTING, deep_recursion
from motes.errors import ModelError, Place

NOT, _COMPARISON, SIGN, POWER = 3, 4, 9, 10
BINDING = {
    **dict.fromkeys(("||", "|"), 1),
    **dict.fromkeys(("&&", "&"), 2),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%"), 7),
    ":": 8,
    **dict.fromkeys(("^", "**"), POWER),
}
_SPELLINGS = {"|": "||", "&": "&&", "**": "^"}
_LITERALS = {"TRUE": True, "FALSE": False, "Inf": math.inf, "NaN": math.nan, "NA": math.nan}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def parse_statements(text: str, source: str) -> list[Line]:
    """The lines of a model or prior. `source` names it in messages."""
    with deep_recursion():
        return _Parser(text, source).lines()


def formula(text: str, place: Place, /, **given: Node | str) -> Node:
    """An expression that motes writes at `place`, with these nodes or names in place of its own."""

    def filled(node: Node) -> Node:
        if not isinstance(node, Name | Index) or (new := given.get(node.name)) is None:
            return replace(node, place=place)
        if isinstance(new, str | Name):
            name, at = (new, place) if isinstance(new, str) else (new.name, new.place)
            return replace(node, name=name, place=at)
        return new

    return rewrite(parse_statements(text, "")[0].right, filled)


class _Parser:
    def __init__(self, text: str, source: str) -> None:
        self._tokens = tokens(text, source)
        self._ahead: list[Token] = []
        self._open: list[Token] = []
        self._nesting = 0
        self._depths: dict[int, int] = {}

    def lines(self) -> list[Line]:
        lines = []
        while (token := self._peek()).kind != "end":
            if token.kind == "newline" or token.text == ";":
                self._take()
            else:
                lines.append(self._line())
        return lines

    def _line(self) -> Line:
        left = self._expression()
        if self._peek().text in ("<-", "=", "~"):
            tilde = self._take().text == "~"
            line = Line("~" if tilde else "<-", left, self._expression())
        else:
            line = Line("call", None, left)
        after = self._peek()
        if after.kind not in ("newline", "end") and after.text != ";":
            raise self._unexpected(after, "the end of the line")
        return line

    def _peek(self, offset: int = 0) -> Token:
        while len(self._ahead) <= offset:
            token = next(self._tokens, None) or self._ahead[-1]
            self._ahead.append(token)
        if self._open and self._ahead[offset].kind == "newline":
            del self._ahead[offset]
            return self._peek(offset)
        return self._ahead[offset]

    def _take(self) -> Token:
        token = self._peek()
        if token.kind != "end":
            del self._ahead[0]
        return token

    def _expression(self, binding: int = 0) -> Node:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            message = f"This expression nests more than {MAX_NESTING} deep."
            raise refuse("limit", message, self._peek().place, "Give its parts names of their own.")
        left = self._operand()
        while (strength := BINDING.get(self._peek().text, 0)) > binding:
            operator = self._take()
            right = self._expression(strength - 1 if strength == POWER else strength)
            name = _SPELLINGS.get(operator.text, operator.text)
            left = self._measured(Call(name, (left, right), operator.place))
            if strength == _COMPARISON == BINDING.get(self._peek().text):
                hint = "Write a < b && b < c."
                raise refuse("syntax", "Comparisons do not chain.", self._peek().place, hint)
        self._nesting -= 1
        return left

    def _measured(self, node: Node) -> Node:
        depth = 1 + max((self._depths.get(id(part), 0) for part in parts(node)), default=0)
        if depth > MAX_DEPTH:
            message = f"This expression chains more than {MAX_DEPTH} operations."
            raise refuse("limit", message, node.place, "Split it, or use an array and sum().")
        self._depths[id(node)] = depth
        return node

    def _operand(self) -> Node:
        while self._peek().kind == "newline":
            self._take()
        token = self._take()
        if token.kind == "number":
            return Number(_number(token.text), token.place)
        if token.kind == "string":
            return String(re.sub(r"\\(.)", _unescape, token.text[1:-1]), token.place)
        if token.kind == "name" and token.text != "else":
            return self._named(token)
        if token.text in ("-", "+", "!"):
            inner = self._expression(NOT if token.text == "!" else SIGN)
            function = "!" if token.text == "!" else "negative"
            return inner if token.text == "+" else self._call(function, [inner], token.place)
        if token.text in ("(", "{"):
            self._open.append(token)
            inner = self._expression()
            self._close()
            return inner
        raise self._unexpected(token, "a number, a name or an opening bracket")

    def _call(self, function: str, args: list[Node], place: Place) -> Node:
        return self._measured(Call(function, tuple(args), place))

    def _named(self, token: Token) -> Node:
        if token.text in _LITERALS:
            return Number(_LITERALS[token.text], token.place)
        if token.text == "if":
            return self._conditional(token)
        if self._peek().text == "[":
            slots = [slot for _, slot in self._items(keywords=False)]
            return self._measured(Index(token.text, tuple(slots or [None]), token.place))
        if self._peek().text != "(":
            return Name(token.text, token.place)
        items = self._items(keywords=True)
        args = [arg for _, arg in items if arg is not None]
        if len(args) < len(items):
            message = f"An argument of {token.text}() is empty."
            raise refuse("syntax", message, token.place, "Fill it in, or remove the spare comma.")
        keywords = tuple(key for key, _ in items)
        if token.text == "function":
            args.append(self._expression())
        call = Call(token.text, tuple(args), token.place)
        return self._measured(replace(call, keywords=keywords) if any(keywords) else call)

    def _conditional(self, token: Token) -> Node:
        if self._peek().text != "(":
            raise self._unexpected(self._peek(), "a condition in round brackets")
        condition = self._operand()
        if_true = self._expression()
        if self._peek().kind == "newline" and self._peek(1).text == "else":
            self._take()
        if self._peek().text != "else":
            hint = "Write if (condition) a else b."
            raise refuse("syntax", "This 'if' has no 'else'.", token.place, hint)
        self._take()
        return self._call("if", [condition, if_true, self._expression()], token.place)

    def _items(self, *, keywords: bool) -> list[tuple[str | None, Node | None]]:
        self._open.append(self._take())
        closer = _CLOSERS[self._open[-1].text]
        items: list[tuple[str | None, Node | None]] = []
        while items or self._peek().text != closer:
            key = None
            if keywords and self._peek().kind == "name" and self._peek(1).text == "=":
                key = self._take().text
                self._take()
            empty = self._peek().text in (",", closer)
            items.append((key, None if empty else self._expression()))
            if self._peek().text != ",":
                break
            self._take()
        self._close()
        return items

    def _close(self) -> None:
        closer = _CLOSERS[self._open[-1].text]
        if self._peek().text != closer:
            raise self._unexpected(self._peek(), f"'{closer}'")
        self._take()
        self._open.pop()

    def _unexpected(self, token: Token, wanted: str) -> ModelError:
        opener = self._open[-1] if self._open else None
        runs_on = opener and token.place.line > opener.place.line and token.kind != "symbol"
        if opener and (runs_on or token.kind == "end" or token.text in ("<-", "~")):
            hint = f"Add the '{_CLOSERS[opener.text]}', or look for a missing operator or comma."
            if token.text == "<-" and token.place.line == opener.place.line:
                hint = "To compare with a negative number, put a space in: x < -1."
            return refuse("syntax", f"This '{opener.text}' is not closed.", opener.place, hint)
        found = "the end of the text" if token.kind == "end" else f"'{token.text[:40]}'"
        if token.kind == "newline":
            found = "the end of the line"
        hint = "Look for a missing or spare operator, comma or bracket just before it."
        if token.text == "=":
            hint = "To compare two values, write ==."
        return refuse("syntax", f"Expected {wanted}, but found {found}.", token.place, hint)


def _number(text: str) -> float:
    digits = text.removesuffix("L")
    if digits[:2].lower() != "0x":
        return float(digits)
    return float.fromhex(digits) if len(digits) < 250 else math.inf


def _unescape(escape: re.Match[str]) -> str:
    return {"n": "\n", "t": "\t"}.get(escape[1], escape[1])
