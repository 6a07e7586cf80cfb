"""The commands that describe a model, and what is installed."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

import motes
from motes._cli.options import ModelOptions, ModelPath, ReadOptions, RunOptions, option
from motes._cli.output import printable, say

_BUILT_WITH = ("dt", "deterministic", "dynamics")


def check(
    path: ModelPath,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="Data to check against the model.")
    ] = None,
    *,
    strict: Annotated[bool, option("--strict", help="Fail if there is any note.")] = False,
    show: Annotated[
        str | None,
        option(
            metavar="WHAT",
            help="Print instead the 'equations' that flows became, their 'diagram' as SVG, "
            "the 'ir', or a backend's code.",
        ),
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
    build = {name: keywords[name] for name in _BUILT_WITH if name in keywords}
    each = [parameters.shared | own for own in parameters.by_group.values()] or [parameters.shared]
    each = [run.plain(model, pars) for pars in each]
    if show in ("equations", "diagram"):
        dynamics = keywords.get("dynamics", "binomial")
        print(printable(model.diagram() if show == "diagram" else model.equations(dynamics)))
        return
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
    lines = [_contents(model), *["  dialect: odin2"] * (model.dialect == "odin2")]
    print(printable("\n".join([*lines, *(f"note: {note}" for note in notes)])), flush=True)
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
    """List the backends, filters and methods, and say why any cannot run."""
    from motes._likelihood.filters import filters  # these would slow down --help
    from motes._plugins import registry, why_unavailable

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MotesWarning)  # broken plugins are listed below
        backends = sorted(motes.backends().values(), key=lambda backend: -backend.priority)
        others: dict[str, Any] = {"Filters": filters(), "Methods": motes.methods()}
    reasons = {backend.name: why_unavailable(backend) for backend in backends}
    states = {name: f"unavailable: {why}" if why else "works" for name, why in reasons.items()}
    if default := next((name for name, why in reasons.items() if not why), None):
        states[default] += " (the default)"
    for backend in backends:
        if not reasons[backend.name] and hasattr(backend, "describe"):
            states[backend.name] += "".join(f"\n{line}" for line in backend.describe())
    _list("Backends", states)
    for title, kinds in others.items():
        about = {name: (kind.__doc__ or "").strip() for name, kind in kinds.items()}
        _list(title, {name: text.partition("\n")[0] for name, text in about.items()})
    if registry().broken:
        _list("Broken plugins", registry().broken)


def cache(
    clear: Annotated[bool, option("--clear", help="Remove all the compiled code.")] = False,
) -> None:
    """Show where compiled models are kept and how much room they take, or clear them.

    The least recently used are removed past a limit, which MOTES_CACHE_MB sets. Clearing is safe
    while fits are running: what is needed is compiled again.
    """
    from motes.backend.cache import entries, prune, size_limit
    from motes.backend.host import cache_root

    limit = size_limit()
    if clear:
        before = sum(entry.size for entry in entries())
        prune(0)
    sizes: Counter[str] = Counter()
    for entry in entries():
        sizes[entry.path.parent.name] += entry.size
    if clear:
        print(f"Removed {max(0, before - sizes.total()) / 1e6:.1f} MB.")
    _list(
        f"{cache_root()} holds {sizes.total() / 1e6:.1f} MB, of at most {limit / 1e6:g} MB.",
        {name: f"{size / 1e6:.1f} MB" for name, size in sorted(sizes.items())},
    )


def _list(title: str, entries: dict[str, str]) -> None:
    width = max(map(len, entries), default=0)
    indent = "\n" + " " * (width + 4)
    lines = (f"  {n:{width}}  {text}".rstrip().replace("\n", indent) for n, text in entries.items())
    print(printable("\n".join([title, *lines])))
