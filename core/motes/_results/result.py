"""What every kind of result records: how it was made, and so how to make it again."""

from __future__ import annotations

import functools
import importlib.metadata
import os
import platform
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

import motes
from motes._files import replacing
from motes._labels import Arrays, cells, chosen, labelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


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


class Result(ABC):
    """The record of one run of a method."""

    def __init__(self, **about: Unpack[About]) -> None:
        self.method = about["method"]
        self.seed = about["seed"]
        self.settings = dict(about["settings"])
        self.notes = tuple(about.get("notes", ()))
        self.seconds = about.get("seconds")
        self.versions = dict(_versions())
        self.likelihood = about["likelihood"]
        self.backend: str = self.likelihood.backend
        self._space = about["space"]
        self._groups = tuple(self.likelihood.groups or ())
        self._per_group = frozenset(about.get("per_group", ()))
        self._warnings = tuple(about.get("warnings", ()))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the result, with what to change."""
        return self._warnings

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row for each parameter."""

    def plot(
        self,
        kind: str | None = None,
        *,
        variables: Sequence[str] | None = None,
        forecast: xr.Dataset | None = None,
    ) -> Figure:
        """Draw the `"fit"` over the data, or `"states"`, `"traces"`, `"pairs"` or `"filter"`.

        `variables` picks panels by name or by cell. A `forecast` goes on from the fit or the
        states, as a fan for each scenario. A profile has the one picture, `"profile"`.
        """
        from motes._pictures.plot import drawing, shown

        return shown(drawing(self, kind, variables, forecast))

    def report(self, path: str | os.PathLike[str], *, forecast: xr.Dataset | None = None) -> None:
        """Write one self-contained web page: results, pictures, model, data, seed and versions."""
        from motes._pictures.report import page

        with replacing(path) as draft:
            draft.write_text(page(self, forecast), "utf-8", errors="replace")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file, which `motes.load_fit` and ArviZ read."""
        from motes._results.storage import save

        save(self, path)

    def __repr__(self) -> str:
        from motes._pictures.notebook import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from motes._pictures.notebook import result_html

        return result_html(self)

    def _headline(self) -> str:
        likelihood = self.likelihood
        particles = "" if likelihood.exact else f", {likelihood.n_particles} particles"
        return f"{likelihood.model.name} by {self.method}{particles}: {self._finding()}"

    @abstractmethod
    def _finding(self) -> str:
        """What the method came back with, in a few words."""

    def _labelled(self, arrays: Arrays, *axes: str) -> xr.Dataset:
        return labelled(arrays, dict.fromkeys(axes), groups=self._groups, per_group=self._per_group)

    def _cells(
        self, arrays: Arrays, lead: int, wanted: Sequence[str] | None = None
    ) -> dict[str, NDArray[Any]]:
        found = [
            (name, *cell)
            for name, array in arrays.items()
            for cell in cells({name: array}, lead, groups=self._groups, per_group=self._per_group)
        ]
        return dict(found[place][1:] for place in chosen([one[:2] for one in found], wanted))


def as_arrays(values: Mapping[str, ArrayLike] | None) -> dict[str, NDArray[Any]]:
    return {name: np.asarray(value) for name, value in (values or {}).items()}


@functools.cache
def _versions() -> Mapping[str, str]:
    found = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {"motes": motes.__version__, "python": platform.python_version(), **found}


def with_error(value: float, standard_error: float | None) -> str:
    known = standard_error is not None and standard_error > 0
    return f"{value:.2f} (standard error {standard_error:.2g})" if known else f"{value:.2f}"
