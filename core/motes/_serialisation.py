"""Nested records, containers and arrays as bytes, with no pickle.

The bytes are a zip file in NumPy's npz layout: `tree` is JSON, and the other members are its
arrays.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from motes.errors import DataError, FitError

FORMAT_VERSION = 2  # 2 added records and fields. Where 1 lacks a field, it takes its default
LIVE = {"stored": False}
"""The metadata of a record's field that holds Python code. It is None once stored and read."""
ADDED = {"added": True}
"""The metadata of a field that is left out at its default, so that older digests still hold."""
_RECORD_TYPES: dict[str, type[Record]] = {}


def _record_key(kind: type) -> str:
    """What a checkpoint calls a type. Moving a class within its package does not change it."""
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


class Record:
    """The base of a dataclass that a checkpoint can hold, with no pickle.

    Its fields may be None, numbers, text, numeric arrays, other records, and lists, tuples and
    dicts (keyed by text) of these. Give each record of a package a different name.
    """

    def __init_subclass__(cls) -> None:
        _RECORD_TYPES[_record_key(cls)] = cls


def to_bytes(tree: Any, kind: str) -> bytes:
    arrays: dict[str, Any] = {}
    header = {"kind": kind, "format_version": FORMAT_VERSION, "tree": _flatten(tree, arrays)}
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(stored: bytes, kind: str, what: str) -> Any:
    """The tree that `to_bytes` was given. `what` names the bytes in messages."""
    try:
        with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            header = json.loads(arrays["tree"].tobytes())
            if header["kind"] != kind:
                raise ValueError(header["kind"])
            if header["format_version"] > FORMAT_VERSION:
                raise DataError(
                    f"{what} has format version {header['format_version']}, and this motes reads "
                    f"up to version {FORMAT_VERSION}.",
                    hint="Upgrade motes.",
                )
            return _unflatten(header["tree"], arrays, what)
    except (
        ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, RuntimeError,
        zipfile.BadZipFile,
    ):  # fmt: skip
        raise DataError(f"{what} is cut off or damaged, or is not a motes {kind}.") from None


def digest(tree: Any) -> str:
    """A short text that differs whenever the stored part of `tree` does."""
    arrays: dict[str, Any] = {}
    found = hashlib.sha256(json.dumps(_flatten(tree, arrays)).encode())
    for array in arrays.values():
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return found.hexdigest()


def describe(value: Any) -> Any:
    """Any value as plain JSON, for a reader. Code is given by its name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def _stored_fields(record: Any) -> list[str]:
    return [
        f.name
        for f in dataclasses.fields(record)
        if f.metadata != LIVE and not (f.metadata == ADDED and getattr(record, f.name) is f.default)
    ]


def _flatten(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON in which each dict is a tag, such as {"tuple": [...]}."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        arrays[name := f"a{len(arrays)}"] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list) and len(value) > 8 and _alike(value):
        return {"rows": _flatten(np.array(value), arrays)}
    if isinstance(value, list | tuple):
        items = [_flatten(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _flatten(item, arrays) for key, item in value.items()}}
    if isinstance(value, Record) and dataclasses.is_dataclass(value):
        fields = {name: _flatten(getattr(value, name), arrays) for name in _stored_fields(value)}
        return {"record": [_record_key(type(value)), fields]}
    raise FitError(
        f"A {type(value).__name__} cannot be stored.",
        hint="A method's state holds only numbers, text, numeric arrays, Record dataclasses, and "
        "lists, tuples and dicts (keyed by text) of these.",
    )


def _alike(items: list[Any]) -> bool:
    """Whether these are arrays that can be stored as one, which is far quicker."""
    if not all(isinstance(item, np.ndarray) and item.ndim for item in items):
        return False
    return len({(item.shape, item.dtype) for item in items}) == 1


def _unflatten(node: Any, arrays: Mapping[str, Any], what: str) -> Any:
    if isinstance(node, list):
        return [_unflatten(item, arrays, what) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag in ("array", "scalar"):
        return arrays[content] if tag == "array" else arrays[content][()]
    if tag in ("tuple", "rows"):
        return (tuple if tag == "tuple" else list)(_unflatten(content, arrays, what))
    if tag == "dict":
        return {key: _unflatten(item, arrays, what) for key, item in content.items()}
    key, stored = content
    kind: Any = _RECORD_TYPES.get(key)
    fields = dataclasses.fields(kind) if kind else ()
    # A field that was added later takes its default.
    values = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
    values |= {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    values |= {name: _unflatten(item, arrays, what) for name, item in stored.items()}
    if kind is None or values.keys() != {field.name for field in fields}:
        raise DataError(
            f"{what} holds a state ({key}) of a method that is not installed, or has changed.",
            hint="Install the versions of motes and its plugins that wrote it.",
        )
    record = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(record, name, value)
    return record
