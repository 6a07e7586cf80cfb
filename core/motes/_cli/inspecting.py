"""The commands that describe a model, and what is installed."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import motes
from motes._cli.options import ModelOptions, ModelPath, ReadOptions, RunOptions, option
from motes._cli.output import printable, say
from motes._plugins import registry


def check(
    path: ModelPath,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="Data to check against the model.")
    ] = None,
    *,
    strict: Annotated[bool, option("--strict", help="Fail if there is any note.")] = False,
    show: Annotated[
        str | None, option(metavar="WHAT", help="Print the 'ir', or a backend's code, instead.")
    ] = None,
    setup: ModelOptions,
    reading: ReadOptions,
    run: RunOptions,
) -> None:
    """Look for mistakes in a model, and say what it needs.

    Notes list unused equations, and array cells that are assigned never or twice.
    """
    model, parameters = setup.load(path)
    keywords = run.keywords()
    build = {name: keywords[name] for name in ("dt", "deterministic") if name in keywords}
    each = [parameters.shared | own for own in parameters.by_group.values()] or [parameters.shared]
    if show:
        shown = model.ir(each[0], **build) if show == "ir" else model.code(show, each[0], **build)
        print(printable(str(shown)))
        return
    notes = list(dict.fromkeys(note for pars in each for note in model.notes(pars)))
    wanted = [
        parameter
        for name, parameter in model.parameters.items()
        if parameter.required and any(name not in pars for pars in each)
    ]
    if sizes := ", ".join(parameter.name for parameter in wanted if parameter.sets_size):
        say(f"Sizes and indices were not checked. To check them, give {sizes} by --set or --pars.")
    else:
        for pars in each:
            model.ir(pars, **build)
    print(
        printable("\n".join([_contents(model), *(f"note: {note}" for note in notes)])), flush=True
    )
    if data:
        observed = reading.data(data)
        print(printable(f"{data}: {_contents(observed)}"), flush=True)
        likelihood = motes.likelihood(model, observed, n_particles=1, backend="numpy", **keywords)
        if wanted:  # enough to check columns, times and counts, though not the shapes of arrays
            for part in likelihood.split():
                part.observations()
        else:
            likelihood(parameters.for_groups(likelihood.groups))
    if strict and notes:
        raise typer.Exit(1)


def _contents(thing: object) -> str:
    """How Python shows a model or data, without the name of the class."""
    return re.sub(r"^<motes\.\w+:? |>$", "", repr(thing))


def plugins() -> None:
    """List the backends and methods, and say why any cannot run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MotesWarning)  # broken plugins are listed below
        backends = sorted(motes.backends().values(), key=lambda backend: -backend.priority)
        methods = motes.methods()
    reasons = {backend.name: _why_unavailable(backend) for backend in backends}
    states = {name: f"unavailable: {why}" if why else "works" for name, why in reasons.items()}
    if default := next((name for name, why in reasons.items() if not why), None):
        states[default] += " (the default)"
    _list("Backends", states)
    _list(
        "Methods",
        {name: (kind.__doc__ or "").strip().partition("\n")[0] for name, kind in methods.items()},
    )
    if registry().broken:
        _list("Broken plugins", registry().broken)


def _why_unavailable(backend: Any) -> str | None:
    try:
        reason: str | None = backend.why_unavailable()
    except Exception as fault:  # a third party's fault must not hide the rest of the list
        return f"{type(fault).__name__}: {fault}"
    return reason


def _list(title: str, entries: dict[str, str]) -> None:
    width = max(map(len, entries), default=0)
    lines = (f"  {name:{width}}  {text}".rstrip() for name, text in entries.items())
    print(printable("\n".join([title, *lines])))
