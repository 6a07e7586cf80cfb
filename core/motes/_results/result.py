"""What every kind of result records: how it was made, and so how to make it again."""

from __future__ import annotations

import contextlib
import functools
import importlib.metadata
import os
import platform
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NotRequired, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from motes._data.coords import Coords
from motes._execution.execution import INTERRUPTED, Outcome
from motes._files import replacing
from motes._labels import Arrays, cells, chosen, labelled
from motes._pictures.notebook import result_html, result_text
from motes._results.saving import save
from motes._warning import warn_user
from motes.errors import ParameterError, suggest

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from motes._pictures.plot import Drawing

Variables = Sequence[str] | None
Pictures = dict[str, Callable[[Variables], "Drawing"]]
"""By kind, the usual one first: what does a picture's runs, and returns what draws it."""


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


def about(outcome: Outcome, settings: Mapping[str, Any], notes: Sequence[str]) -> About:
    job = outcome.job
    if job.likelihood.approximate:
        notes = [
            *notes,
            f"The {job.likelihood.filter} filter is approximate, and so is this result.",
        ]
    return About(
        likelihood=job.likelihood,
        space=job.space,
        method=job.method.name,
        seed=job.seed,
        settings={**settings, **outcome.settings},
        notes=[*notes, *outcome.notes],
        warnings=outcome.warnings,
        seconds=outcome.seconds,
        per_group=job.space.per_group,
    )


class Result(ABC):
    """The record of one run of a method."""

    _kind: ClassVar[str]  # its name in a file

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
        variables: Variables = None,
        forecast: xr.Dataset | None = None,
    ) -> Figure:
        """Draw one picture of the result.

        Args:
            kind: "fit" (the default) for the model over the data, "states" for the hidden states,
                "traces" for the chains or searches, "pairs" for the parameters against each other,
                or "filter" for the particle filter's ESS. A profile has only "profile".
            variables: The panels to draw, by name ("I") or by cell ("I[2]").
            forecast: What `forecast` returned, to draw after the data on "fit" or "states".

        Returns:
            A matplotlib figure, which `plt.show()` and notebooks show.

        Example:
            >>> fit.plot("traces", variables=["beta"]).savefig("traces.png")
        """
        from motes._pictures.plot import shown

        return shown(self._drawing(kind, variables, forecast))

    def report(self, path: str | os.PathLike[str], *, forecast: xr.Dataset | None = None) -> None:
        """Write one self-contained web page: results, pictures, model, data, seed and versions.

        Args:
            path: The HTML file to write.
            forecast: What `forecast` returned, to show on the page too.

        Example:
            >>> profile.report("profile.html")
        """
        from motes._pictures.report import page

        with replacing(path) as draft:
            draft.write_text(page(self, forecast), "utf-8", errors="replace")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its model and its data to a file that `load_fit` and ArviZ read.

        Args:
            path: The NetCDF file to write.

        Example:
            >>> estimate.save("best.nc")
            >>> motes.load_fit("best.nc").estimate == estimate.estimate
            True
        """
        save(self, path)

    def __repr__(self) -> str:
        return result_text(self)

    def _repr_html_(self) -> str:
        return result_html(self)

    def _warn(self) -> None:
        # Ctrl-C is answered at once, without the wait for diagnostics.
        stopped = [doubt for doubt in self._warnings if doubt.startswith(INTERRUPTED)]
        for doubt in stopped or self.warnings:
            warn_user(doubt)

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        """The arguments of this kind of result, and the datasets in which other programs look."""

    @abstractmethod
    def _pictures(self, forecast: Any = None) -> Pictures: ...

    def _drawing(self, kind: str | None, variables: Variables, forecast: Any) -> Drawing:
        known = self._pictures(forecast)
        kind = next(iter(known)) if kind is None else kind
        if kind not in known:
            hint = suggest(kind, known, f"It has: {', '.join(known)}.")
            raise ParameterError(f"This result has no picture called '{kind}'.", hint=hint)
        if forecast is not None and kind not in ("fit", "states"):
            raise ParameterError(f"A forecast cannot be drawn on the '{kind}' picture.")
        return known[kind](variables)

    def _headline(self) -> str:
        likelihood = self.likelihood
        how = [f"{likelihood.model.name} by {self.method}"]
        how += [f"{likelihood.filter} filter"] * (likelihood.filter != "bootstrap")
        how += [f"{likelihood.n_particles} particles"] * (not likelihood.exact)
        how += ["approximate"] * likelihood.approximate
        return f"{', '.join(how)}: {self._finding()}"

    @abstractmethod
    def _finding(self) -> str:
        """What the method came back with, in a few words."""

    def _labelled(self, arrays: Arrays, *axes: str) -> xr.Dataset:
        by_group: Any = {"groups": self._groups, "per_group": self._per_group}
        coords: Coords = self.likelihood._options.coords
        return coords.label(labelled(arrays, dict.fromkeys(axes), **by_group))

    def _cells(
        self, arrays: Arrays, lead: int, wanted: Sequence[str] | None = None
    ) -> dict[str, NDArray[Any]]:
        found = [
            (name, *cell)
            for name, array in arrays.items()
            for cell in cells(
                {name: array},
                lead,
                groups=self._groups,
                per_group=self._per_group,
                labels=self.likelihood._options.coords.labels,
            )
        ]
        return dict(found[place][1:] for place in chosen([one[:2] for one in found], wanted))


def as_arrays(values: Mapping[str, ArrayLike] | None) -> dict[str, NDArray[Any]]:
    return {name: np.asarray(value) for name, value in (values or {}).items()}


@functools.cache
def _versions() -> Mapping[str, str]:
    found = {"python": platform.python_version()}
    for name in ("motes", "numpy", "scipy", "numba"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # motes runs without it
            found[name] = importlib.metadata.version(name)
    return found


def with_error(value: float, standard_error: float | None) -> str:
    known = standard_error is not None and standard_error > 0
    return f"{value:.2f} (standard error {standard_error:.2g})" if known else f"{value:.2f}"
