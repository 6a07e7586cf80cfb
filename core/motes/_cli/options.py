"""The arguments and options that several commands share."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import motes
from motes._cli import values


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
DataPath = Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, TSV or xlsx file.")]
AllowNative = Annotated[
    bool, option("--allow-native", help="Compile and run the C code that the model includes.")
]
Backend = Annotated[str, option(metavar="NAME", help="c, numba, numpy or auto (the default).")]
Seed = Annotated[int | None, option(metavar="N", help="Repeats a run. By default, a new one.")]
Particles = Annotated[
    int | None, option("--n-particles", "--particles", "-n", metavar="N", help="Particles to run.")
]
Filter = Annotated[
    str | None,
    option("--filter", metavar="NAME", help="A filter that 'motes plugins' lists, or auto."),
]
_TIMES_HELP = "FIRST:LAST, FIRST:LAST:STEP or a list with commas, of numbers or dates."
Times = Annotated[str, option(metavar="TIMES", help=_TIMES_HELP)]


def pairs(*names: str, help: str, metavar: str = "NAME=VALUE") -> Any:
    return option(*names, metavar=metavar, help=f"{help} May be repeated.")


Given = Annotated[
    list[str] | None, pairs("--given", help="Data that a distribution reads, such as tests done.")
]


@dataclass(frozen=True)
class ModelOptions:
    settings: Annotated[list[str] | None, pairs("--set", "-s", help="A parameter's value.")] = None
    pars: Annotated[
        Path | None, option("--pars", "-p", metavar="FILE", help="A TOML file of parameters.")
    ] = None
    allow_native: AllowNative = False
    dialect: Annotated[
        str, option(metavar="NAME", help="odin2, odin1 or odin.dust, if the file could be either.")
    ] = "auto"

    def load(self, path: Path) -> tuple[motes.Model, values.Parameters]:
        model = motes.load(path, allow_native=self.allow_native, dialect=self.dialect)
        return model, values.read_parameters(self.pars, self.settings, model.parameters)

    def files(self, path: Path, model: motes.Model) -> list[Path | None]:
        return [path, self.pars, *(path.parent / name for name in model.includes)]


@dataclass(frozen=True)
class RunOptions:
    t0: Annotated[str | None, option(metavar="TIME", help="The starting time or date.")] = None
    dt: Annotated[str | None, option(metavar="STEP", help="The step, such as 0.25 or 1/7.")] = None
    seed: Seed = None
    deterministic: Annotated[
        bool, option("--deterministic", help="Replace each random draw by its mean.")
    ] = False
    fit_steps: Annotated[
        bool, option("--fit-steps", help="Shorten steps so that they land on every time.")
    ] = False
    n_threads: Annotated[
        int | None, option("--n-threads", "--threads", metavar="N", help="Threads for one run.")
    ] = None
    rtol: Annotated[
        float | None, option(metavar="X", help="The ODE solver's relative tolerance.")
    ] = None
    atol: Annotated[
        float | None, option(metavar="X", help="The ODE solver's absolute tolerance.")
    ] = None
    max_steps: Annotated[int | None, option(metavar="N", help="The ODE solver's limit.")] = None
    solver: Annotated[
        str | None, option(metavar="NAME", help="dopri, rodas or auto (the default).")
    ] = None
    dynamics: Annotated[
        str | None,
        option(metavar="NAME", help="For flows: binomial (the default), ode, gillespie."),
    ] = None
    coords: Annotated[
        list[str] | None,
        pairs(metavar="SIZE=LABELS", help="Labels for an axis, such as n_age=0-4,5-14,15+."),
    ] = None
    windows: Annotated[
        list[str] | None,
        pairs(metavar="STREAM=LENGTH", help="The time that each count covers: 7, or month."),
    ] = None
    ignore_extra_pars: Annotated[
        bool, option("--ignore-extra-pars", help="Pass over parameters that the model lacks.")
    ] = False

    def keywords(self) -> dict[str, Any]:
        """Only what was given, so that the defaults are those of the Python functions."""
        t0 = None if self.t0 is None else values.read_time(self.t0, "--t0")
        dt = None if self.dt is None else float(values.read_number(self.dt, "--dt"))
        coords = values.read_labels(self.coords, "--coords") or None
        windows = values.read_options(self.windows, "--windows") or None
        return given(**{**vars(self), "t0": t0, "dt": dt, "coords": coords, "windows": windows})

    def plain(self, model: motes.Model, pars: dict[str, Any]) -> dict[str, Any]:
        """Parameters as numbers, for looking at a model without running it."""
        from motes._run.inputs import plain_pars
        from motes._simulation.settling import settle_options

        # Any date will do for t0, since the data may be about to give the real one.
        options = {**self.keywords(), "t0": "2000-01-01", "backend": "numpy"}
        return dict(plain_pars(pars, model.parameters, settle_options(model, options)))


@dataclass(frozen=True)
class ReadOptions:
    read: Annotated[
        list[str] | None,
        pairs(metavar="OPTION=VALUE", help="How to read the data, such as dates=dmy or sheet=UK."),
    ] = None

    def data(self, path: Path) -> motes.Data:
        from motes._data.read import read_for_model

        return read_for_model(path, **values.read_options(self.read, "--read"))


def given(**keywords: Any) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}
