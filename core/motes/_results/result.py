"""What every kind of result records: how it was made, and so how to make it again."""

from __future__ import annotations

import functools
import importlib.metadata
import platform
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

import motes
from motes._results.labels import Arrays, cells, labelled

if TYPE_CHECKING:
    import xarray as xr


class About(TypedDict):
    """The arguments that every result takes."""

    likelihood: Any
    space: Any
    method: str
    seed: int
    settings: Mapping[str, Any]
    notes: NotRequired[Sequence[str]]
    warnings: NotRequired[Sequence[str]]
    seconds: NotRequired[float | None]
    per_group: NotRequired[Collection[str]]


class Result:
    """The record of one run of a method."""

    def __init__(self, **about: Unpack[About]) -> None:
        self.method = about["method"]
        self.seed = about["seed"]
        self.settings = dict(about["settings"])
        self.notes = tuple(about.get("notes", ()))
        self.seconds = about.get("seconds")
        self.versions = dict(_versions())
        self.likelihood = about["likelihood"]
        self._space = about["space"]
        self._groups = tuple(self.likelihood.groups or ())
        self._per_group = frozenset(about.get("per_group", ()))
        self._warnings = tuple(about.get("warnings", ()))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the result, with what to change."""
        return self._warnings

    def _labelled(self, arrays: Arrays, *axes: str) -> xr.Dataset:
        return labelled(arrays, dict.fromkeys(axes), groups=self._groups, per_group=self._per_group)

    def _cells(self, arrays: Arrays, lead: int) -> dict[str, NDArray[Any]]:
        return dict(cells(arrays, lead, groups=self._groups, per_group=self._per_group))


def as_arrays(values: Mapping[str, ArrayLike] | None) -> dict[str, NDArray[Any]]:
    return {name: np.asarray(value) for name, value in (values or {}).items()}


@functools.cache
def _versions() -> Mapping[str, str]:
    found = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {"motes": motes.__version__, "python": platform.python_version(), **found}
