"""Simulations and forecasts, as tables and pictures."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import motes
from motes._cli.options import option, pairs
from motes._cli.output import write_table
from motes._cli.values import read_number
from motes._files import replacing
from motes.errors import ParameterError

if TYPE_CHECKING:
    import xarray as xr

_PICTURE_FORMATS = ("png", "svg", "pdf")
_RUN_AXES = ("particle", "draw")


@dataclass(frozen=True)
class TableOptions:
    out: Annotated[
        Path | None,
        option("--out", "-o", metavar="FILE", help="Write the CSV here, not to standard output."),
    ] = None
    variables: Annotated[
        list[str] | None,
        pairs("--variables", "-v", metavar="NAMES", help="The variables to keep, with commas."),
    ] = None
    summary: Annotated[
        bool | None,
        option("--summary/--paths", help="Give the mean and quantiles by time, or every path."),
    ] = None
    quantiles: Annotated[
        str | None, option(metavar="LIST", help="For the summary. By default, 0.025,0.5,0.975.")
    ] = None
    plot: Annotated[
        Path | None, option(metavar="FILE", help="Also draw it, to a PNG, SVG or PDF file.")
    ] = None

    def __post_init__(self) -> None:
        self._levels()
        check_picture(self.plot, "--plot")

    @property
    def names(self) -> list[str] | None:
        return self.variables and [n.strip() for text in self.variables for n in text.split(",")]

    def _levels(self) -> list[float]:
        texts = (self.quantiles or "0.025,0.5,0.975").split(",")
        levels = [float(read_number(text, "--quantiles")) for text in texts]
        if not all(0 <= level <= 1 for level in levels):
            raise ParameterError("--quantiles must lie between 0 and 1.")
        return levels

    def write(self, run: xr.Dataset, *, summary: bool, data: motes.Data | None = None) -> None:
        """`summary` is what the command gives unless it is told."""
        wanted = summary or self.quantiles is not None if self.summary is None else self.summary
        header, rows = _summary(run, self._levels()) if wanted else _paths(run)
        write_table(header, rows, self.out)
        if self.plot:
            save_picture(lambda: motes.plot(run, data=data), self.plot)


def check_picture(path: Path | None, flag: str) -> None:
    if path and path.suffix[1:].lower() not in _PICTURE_FORMATS:
        raise ParameterError(f"{flag} must end in .png, .svg or .pdf, unlike '{path}'.")


def save_picture(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    with replacing(path) as draft:
        draw().savefig(draft, format=path.suffix[1:].lower())


def _leading_axes(run: xr.Dataset) -> list[str]:
    """Those that every variable has. One gains an underscore if a variable has its name."""
    dims = next((variable.dims for variable in run.values()), ())
    shared = ("scenario", "group", *_RUN_AXES, "time")
    return [str(dim) for dim in dims if str(dim).rstrip("_") in shared]


def time_labels(times: Any) -> list[Any]:
    if times.dtype.kind != "M":
        return list(times.tolist())
    stamps = [str(time) for time in times.astype("datetime64[s]")]
    whole_days = all(stamp.endswith("T00:00:00") for stamp in stamps)
    return [stamp[:10] if whole_days else stamp.replace("T", " ") for stamp in stamps]


def _labels(run: xr.Dataset, axes: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    return itertools.product(*(time_labels(run[axis].values) for axis in axes))


def _cells(run: xr.Dataset, axes: Sequence[str]) -> dict[str, Any]:
    from motes._labels import cells, own_labels

    arrays = {str(name): variable.transpose(*axes, ...).values for name, variable in run.items()}
    return dict(cells(arrays, len(axes), labels=lambda name: own_labels(run[name], axes)))


def _paths(run: xr.Dataset) -> tuple[list[str], Iterator[Sequence[Any]]]:
    axes = _leading_axes(run)
    cells = _cells(run, axes)
    columns = zip(*(values.flat for values in cells.values()), strict=True)
    rows = zip(_labels(run, axes), columns, strict=False)
    return [*axes, *cells], ((*labels, *values) for labels, values in rows)


def _summary(run: xr.Dataset, levels: list[float]) -> tuple[list[str], Iterator[Sequence[Any]]]:
    import numpy as np

    leading = _leading_axes(run)
    across = [axis for axis in leading if axis.rstrip("_") in _RUN_AXES]
    axes = [axis for axis in leading if axis not in across]

    def rows() -> Iterator[Sequence[Any]]:
        for name, values in _cells(run, across + axes).items():
            with np.errstate(invalid="ignore"):
                table = np.stack([values.mean(0), *np.quantile(values, levels, axis=0)], axis=-1)
            for labels, row in zip(
                _labels(run, axes), table.reshape(-1, table.shape[-1]), strict=True
            ):
                yield (name, *labels, *map(rounded, row))

    return ["variable", *axes, "mean", *(f"{100 * level:g}%" for level in levels)], rows()


def rounded(value: float) -> float:
    """An estimate, to more figures than its Monte Carlo error leaves."""
    return float(f"{value:.8g}")
