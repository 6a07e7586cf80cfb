"""The commands put together, and how their errors and warnings reach the user."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import motes
from motes._cli import fitting, inspecting, running, scoring
from motes._cli.advice import as_flags
from motes._cli.output import say

_COMMANDS: Sequence[Callable[..., None]] = (
    inspecting.check,
    running.simulate,
    running.loglik,
    fitting.fit,
    fitting.forecast,
    fitting.report,
    scoring.score,
    scoring.backtest,
    running.validate,
    inspecting.plugins,
    inspecting.cache,
)


def _with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show the fields of each argument that is a dataclass as options of the command."""
    own = inspect.signature(command, eval_str=True).parameters
    bundles: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    fields = {name: _fields(bundle) for name, bundle in bundles.items()}
    flat = [p for name, p in own.items() if name not in bundles]
    flat += [field for bundle in fields.values() for field in bundle]

    def run(**given: Any) -> None:
        for name, bundle in bundles.items():
            given[name] = bundle(**{p.name: given.pop(p.name) for p in fields[name]})
        command(**given)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {p.name: p.annotation for p in flat}
    run.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in flat]
    )
    return run


@functools.cache
def _fields(bundle: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(bundle, eval_str=True).parameters.values())


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"motes {motes.__version__}")
        raise typer.Exit


def _before(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Check, simulate, fit and forecast stochastic state-space models."""


def build_app() -> typer.Typer:
    # Plain help, since rich takes longer to import than all the rest takes to run.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_before)
    for command in _COMMANDS:
        app.command()(_with_shared_options(command))
    return app


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"warning: {as_flags(str(message))}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            build_app()(arguments, prog_name="motes")
        except motes.MotesError as error:
            error.hint = error.hint and as_flags(error.hint)
            say(f"error: {error}")
        except MemoryError:
            say("error: There is not enough memory. Ask for fewer particles, draws or times.")
        except OSError as error:
            say(f"error: {error}")
    raise SystemExit(1)
