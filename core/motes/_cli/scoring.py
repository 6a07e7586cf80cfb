"""The commands that score forecasts and replay the past."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import motes
from motes._cli import values
from motes._cli.fitting import FitOptions, prepare_fit
from motes._cli.options import (
    Backend,
    DataPath,
    Filter,
    Given,
    ModelOptions,
    ModelPath,
    Particles,
    ReadOptions,
    RunOptions,
    given,
    option,
    pairs,
)
from motes._cli.output import check_outputs, say
from motes._cli.tables import check_picture, save_picture

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ScoreOptions:
    out: Annotated[
        Path | None,
        option("--out", "-o", metavar="FILE", help="Write the CSV here, not to standard output."),
    ] = None
    by: Annotated[
        list[str] | None,
        pairs(metavar="COLUMNS", help="Give means by these columns, with commas, or of 'all'."),
    ] = None
    log: Annotated[bool, option("--log", help="Score log(1 + x), for relative errors.")] = False

    def keywords(self) -> dict[str, Any]:
        by = self.by and [name.strip() for text in self.by for name in text.split(",")]
        return {
            "by": [] if by == ["all"] else by or None,
            "scale": "log" if self.log else "natural",
        }

    def write(self, scores: pd.DataFrame) -> None:
        from motes._scoring.hub import write_frame
        from motes._scoring.score import SCORES

        estimates = scores.filter([*SCORES, "relative_wis"]).map(lambda x: float(f"{x:.10g}"))
        write_frame(
            scores.assign(**{name: estimates[name] for name in estimates.columns}), self.out
        )


def score(
    forecast: Annotated[
        Path, typer.Argument(metavar="FORECAST", help="A hub's CSV file, or a folder of them.")
    ],
    truth: Annotated[
        Path, typer.Argument(metavar="TRUTH", help="A CSV of date, location and value, or data.")
    ],
    *,
    baseline: Annotated[
        Path | None, option(metavar="FORECAST", help="Another forecast, for the relative WIS.")
    ] = None,
    scoring: ScoreOptions,
) -> None:
    """Score forecasts in the hubverse's format, and write a row for each as CSV."""
    folders = [path for path in (forecast, baseline) if path]
    check_outputs([scoring.out], [truth, *folders, *(f for p in folders for f in p.glob("*.csv"))])
    scores = motes.score(forecast, truth, baseline=baseline, **scoring.keywords())
    scoring.write(scores)
    if scoring.by is None:
        say(f"Mean WIS {scores['wis'].mean():.9g} over {len(scores):,} forecasts")


def backtest(
    path: ModelPath,
    data: DataPath,
    *,
    origins: Annotated[
        str, option(metavar="TIMES", help="FIRST:LAST:STEP or a list, of numbers or dates.")
    ],
    horizons: Annotated[
        str, option(metavar="STEPS", help="Such as 1,2 or 1:4, in the data's spacing. Default: 1.")
    ] = "1",
    hub: Annotated[
        Path | None, option(metavar="FILE", help="Write the forecasts here, as a hub's quantiles.")
    ] = None,
    plot: Annotated[
        Path | None, option(metavar="FILE", help="Draw the forecasts over the data.")
    ] = None,
    calibration: Annotated[
        Path | None, option(metavar="FILE", help="Draw their calibration.")
    ] = None,
    n_paths: Annotated[
        int | None, option("--n-paths", "--paths", metavar="N", help="Draws in each forecast.")
    ] = None,
    afresh: Annotated[
        bool, option("--afresh", help="Fit every origin anew, and run them side by side.")
    ] = False,
    known: Given = None,
    n_particles: Particles = None,
    filter: Filter = None,
    quiet: Annotated[bool, option("--quiet", "-q", help="Show no progress.")] = False,
    backend: Backend = "auto",
    scoring: ScoreOptions,
    how: FitOptions,
    setup: ModelOptions,
    reading: ReadOptions,
    run: RunOptions,
) -> None:
    """Fit and forecast at each past origin, and write the scores as CSV."""
    import pandas as pd

    from motes._scoring.hub import write_frame

    pictures: dict[Any, Path | None] = {"forecasts": plot, "calibration": calibration}
    check_picture(plot, "--plot")
    check_picture(calibration, "--calibration")
    likelihood, keywords = prepare_fit(
        path, data, [scoring.out, hub, plot, calibration], how, setup, reading, run,
        n_particles=n_particles, filter=filter, backend=backend,
    )  # fmt: skip
    result = motes.backtest(
        likelihood,
        origins=values.read_times(origins, "--origins"),
        horizons=values.read_times(horizons, "--horizons"),
        carry_forward=not afresh,
        progress=not quiet,
        **given(n_paths=n_paths, given=values.read_values(known, "--given") or None),
        **keywords,
    )
    if hub:
        each = result.forecasts.items()
        write_frame(
            pd.concat(motes.to_hub(one, reference_date=origin) for origin, one in each), hub
        )
    for kind, file in pictures.items():
        if file:
            save_picture(functools.partial(result.plot, kind), file)
    scoring.write(result.score(**scoring.keywords()))
    if not quiet:
        for line in repr(result).partition("\nWarning:")[0].splitlines():
            say(line)
