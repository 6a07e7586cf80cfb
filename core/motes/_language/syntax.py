"""The syntax tree. Operators and `if` are calls, as in R, and every node knows its place."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, replace
from typing import Literal

from motes.errors import ModelError, Place

INDEX_NAMES = ("i", "j", "k", "l", "i5", "i6", "i7", "i8")


@dataclass(frozen=True, slots=True)
class Number:
    """A number. `TRUE` and `FALSE` are bools."""

    value: float
    place: Place


@dataclass(frozen=True, slots=True)
class String:
    value: str
    place: Place


@dataclass(frozen=True, slots=True)
class Name:
    name: str
    place: Place


@dataclass(frozen=True, slots=True)
class Builtin:
    """`time`, `dt` or a loop index, once it is known not to be one of the model's own names."""

    name: str
    place: Place


@dataclass(frozen=True, slots=True)
class Index:
    """`name[slots]`. An empty slot is None, and a range is a call of `:`."""

    name: str
    slots: tuple[Node | None, ...]
    place: Place


@dataclass(frozen=True, slots=True)
class Call:
    """`keywords` is empty, or has each argument's name, and None where it was given none.

    `function(a, b) body` is a call of "function" on the names and then the body.
    """

    function: str
    args: tuple[Node, ...]
    place: Place
    keywords: tuple[str | None, ...] = ()


Node = Number | String | Name | Builtin | Index | Call


@dataclass(frozen=True, slots=True)
class Line:
    """`left <- right`, `left ~ right`, or a call on its own, which has no `left`."""

    kind: Literal["<-", "~", "call"]
    left: Node | None
    right: Node


def refuse(code: str, message: str, place: Place, hint: str | None = None) -> ModelError:
    return ModelError(message, hint=hint, place=place, code=code)


def is_call(node: Node | None, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def is_span(slot: Node | None) -> bool:
    """Whether an index stands for several cells: it is empty, or a range."""
    return slot is None or is_call(slot, ":")


def cell_of(name: str, slots: Sized, place: Place) -> Node:
    """`name[i, j, ...]`, or a scalar's name alone."""
    indices = tuple(Builtin(index, place) for index in INDEX_NAMES[: len(slots)])
    return Index(name, indices, place) if indices else Name(name, place)


def parts(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Index):
        return tuple(slot for slot in node.slots if slot is not None)
    return node.args if isinstance(node, Call) else ()


def walk(node: Node) -> Iterator[Node]:
    """`node` and everything inside it, from left to right."""
    pending = [node]
    while pending:
        yield (current := pending.pop())
        pending.extend(reversed(parts(current)))


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """Apply `change` to every node, from the leaves up."""
    if isinstance(node, Index):
        node = replace(node, slots=tuple([s and rewrite(s, change) for s in node.slots]))
    elif isinstance(node, Call):
        node = replace(node, args=tuple([rewrite(arg, change) for arg in node.args]))
    return change(node)


def match_arguments(call: Call, names: tuple[str, ...]) -> dict[str, Node] | None:
    """The arguments by name, matched as R does: keywords first. None if they do not fit."""
    keywords = call.keywords or (None,) * len(call.args)
    named = {key: arg for key, arg in zip(keywords, call.args, strict=True) if key}
    unnamed = [arg for key, arg in zip(keywords, call.args, strict=True) if not key]
    free = [name for name in names if name not in named]
    repeated = len(named) + len(unnamed) < len(call.args)
    if repeated or not named.keys() <= set(names) or len(unnamed) > len(free):
        return None
    named.update(zip(free, unnamed, strict=False))
    return {name: named[name] for name in names if name in named}


def require_arguments(call: Call, names: tuple[str, ...], n_required: int) -> dict[str, Node]:
    given = match_arguments(call, names)
    if given is None or not given.keys() >= set(names[:n_required]):
        raise wrong_arguments(call, [names])
    return given


def wrong_arguments(call: Call, forms: list[tuple[str, ...]]) -> ModelError:
    known = {name for form in forms for name in form}
    unknown = [key for key in call.keywords if key and key not in known]
    message = f"These arguments do not fit {call.function}()."
    if unknown:
        message = f"{call.function}() has no argument '{unknown[0]}'."
    usage = " or ".join(f"{call.function}({', '.join(form)})" for form in forms)
    return refuse("arguments", message, call.place, f"Write {usage}.")
