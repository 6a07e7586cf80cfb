"""The commands that make a fit, and those that use one."""

from __future__ import annotations

import os
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import motes
from motes._cli import values
from motes._cli.options import (
    AllowNative,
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
from motes._cli.output import check_outputs, say, write_table
from motes._cli.tables import TableOptions, rounded
from motes.errors import ParameterError

if TYPE_CHECKING:
    import xarray as xr

FitPath = Annotated[Path, typer.Argument(metavar="FIT", help="A file that `motes fit` saved.")]


def _count(name: str, help: str) -> Any:
    return option(f"--n-{name}", f"--{name}", metavar="N", help=help)


@dataclass(frozen=True)
class FitOptions:
    prior: Annotated[
        list[str] | None,
        pairs(metavar="PRIOR", help="A file, or a line such as 'beta ~ Exponential(1)'."),
    ] = None
    method: Annotated[
        str, option(metavar="NAME", help="One of those that `motes plugins` lists, or auto.")
    ] = "auto"
    start: Annotated[list[str] | None, pairs(help="Where a fitted parameter starts.")] = None
    bounds: Annotated[
        list[str] | None, pairs(metavar="NAME=LOW:HIGH", help="An end may be left out.")
    ] = None
    scales: Annotated[
        list[str] | None, pairs(metavar="NAME=SCALE", help="log, logit, simplex or integer.")
    ] = None
    per_group: Annotated[
        list[str] | None, pairs(metavar="NAME", help="A parameter to fit for each group.")
    ] = None
    n_draws: Annotated[int | None, _count("draws", "Draws to keep from each chain.")] = None
    n_chains: Annotated[int | None, _count("chains", "Chains to run.")] = None
    n_warmup: Annotated[int | None, _count("warmup", "Steps of warm-up.")] = None
    min_ess: Annotated[
        int | None, option(metavar="N", help="Sample until every parameter has this ESS.")
    ] = None
    max_draws: Annotated[
        int | None, option(metavar="N", help="The limit for each chain: 100 times --min-ess.")
    ] = None
    n_workers: Annotated[int | None, _count("workers", "By default, one for each core.")] = None
    options: Annotated[
        list[str] | None, pairs("--option", help="An option of the method, such as thin=5.")
    ] = None
    checkpoint: Annotated[
        Path | None, option(metavar="FILE", help="Keep progress here, and resume from it.")
    ] = None

    def priors(self) -> list[Path | str]:
        def is_text(prior: str) -> bool:
            return ("~" in prior[1:] or "<-" in prior) and not os.path.isfile(prior)

        return [prior if is_text(prior) else Path(prior) for prior in self.prior or ()]

    def fitted(self, keywords: dict[str, Any]) -> set[str]:
        """The names to which the prior, or a start, bound or scale, gives a value."""
        from motes._problem.priors.reading import read_prior
        from motes._problem.priors.text import Text

        texts = [prior for prior in read_prior(self.priors()) if isinstance(prior, Text)]
        names = {name for text in texts for name, entry in text._entries().items() if entry.lines}
        return names.union(*(keywords.get(option, ()) for option in ("start", "bounds", "scales")))

    def keywords(self, model: motes.Model, groups: Any) -> dict[str, Any]:
        start = values.read_parameters(None, self.start, model.parameters, "--start")
        return given(
            prior=self.priors() or None,
            method=self.method,
            start=start.by_name(groups) or None,
            bounds=values.read_bounds(self.bounds) or None,
            scales=dict(values.split_pairs(self.scales, "--scales")) or None,
            per_group=self.per_group,
            n_draws=self.n_draws,
            n_chains=self.n_chains,
            n_warmup=self.n_warmup,
            min_ess=self.min_ess,
            max_draws=self.max_draws,
            n_workers=self.n_workers,
            checkpoint=self.checkpoint,
        )


def prepare_fit(
    path: Path,
    data: Path,
    outputs: list[Path | None],
    how: FitOptions,
    setup: ModelOptions,
    reading: ReadOptions,
    run: RunOptions,
    **filtering: Any,
) -> tuple[motes.Likelihood, dict[str, Any]]:
    """The likelihood, and the keywords of `motes.fit`."""
    model, parameters = setup.load(path)
    prior_files = [prior for prior in how.priors() if isinstance(prior, Path)]
    check_outputs([*outputs, how.checkpoint], [data, *prior_files, *setup.files(path, model)])
    likelihood = motes.likelihood(model, reading.data(data), **filtering, **run.keywords())
    keywords = how.keywords(model, likelihood.groups)
    # The file that serves to simulate has every parameter, and should serve here too.
    freed = how.fitted(keywords) - parameters.typed
    fixed = {n: v for n, v in parameters.by_name(likelihood.groups).items() if n not in freed}
    keywords |= {"fixed": fixed, "seed": run.seed}
    options = values.read_options(how.options, "--option")
    for name in options.keys() & {*keywords, "progress", "executor", "transform", "likelihood"}:
        raise ParameterError(f"'{name}' cannot be set with --option.", hint="See motes fit --help.")
    return likelihood, keywords | options


def fit(
    path: ModelPath,
    data: DataPath,
    *,
    out: Annotated[
        Path | None, option("--out", "-o", metavar="FILE", help="Save the fit here, as NetCDF.")
    ] = None,
    report: Annotated[Path | None, option(metavar="FILE", help="Write a web page too.")] = None,
    n_particles: Particles = None,
    filter: Filter = None,
    quiet: Annotated[bool, option("--quiet", "-q", help="Show no progress.")] = False,
    backend: Backend = "auto",
    how: FitOptions,
    setup: ModelOptions,
    reading: ReadOptions,
    run: RunOptions,
) -> None:
    """Fit a model to data, and print a summary as CSV.

    Parameters from --set are held fixed, and so are those from --pars that are not fitted.
    """
    filtering = given(n_particles=n_particles, filter=filter, backend=backend)
    likelihood, keywords = prepare_fit(
        path, data, [out, report], how, setup, reading, run, **filtering
    )
    if out and out.suffix.lower() in (".csv", ".html"):
        raise ParameterError(
            f"--out saves the whole fit as NetCDF, so '{out}' is a misleading name.",
            hint="Name it fit.nc. The summary goes to standard output, and --report writes a page.",
        )
    result = motes.fit(likelihood, progress=not quiet, **keywords)
    if out:
        result.save(out)
    table = result.summary()
    rows = ((name, *map(rounded, row)) for name, *row in table.itertuples())
    write_table([str(table.index.name), *table.columns], rows, None)
    if not quiet:
        say(f"{result._headline()}; seed {result.seed}")
        say(f"Saved in {out}" if out else "The fit was not saved. To keep it, add --out fit.nc")
    if report:
        result.report(report)


@dataclass(frozen=True)
class ForecastOptions:
    horizon: Annotated[
        str | None,
        option(metavar="SPAN", help="Forecast this far past the data, at their spacing."),
    ] = None
    times: Annotated[
        str | None, option(metavar="TIMES", help="Or at these times, as for simulate.")
    ] = None
    scenario: Annotated[
        list[str] | None,
        pairs(metavar="LABEL:NAME=VALUE[@TIME]", help="A change, to set beside no change."),
    ] = None
    scenarios: Annotated[
        Path | None, option(metavar="FILE", help="A TOML file with a table for each scenario.")
    ] = None
    known: Given = None
    n_draws: Annotated[int | None, _count("draws", "Paths to simulate; by default, 200.")] = None
    seed: Annotated[int | None, option(metavar="N", help="By default, the fit's.")] = None
    backend: Backend = "auto"
    allow_native: AllowNative = False

    def load(self, path: Path) -> Any:
        return motes.load_fit(path, allow_native=self.allow_native, backend=self.backend)

    @property
    def asked(self) -> bool:
        return bool(self.horizon or self.times or self.scenario or self.scenarios)

    def run(self, result: Any, variables: list[str] | None = None) -> xr.Dataset:
        if (self.horizon is None) == (self.times is None):
            raise ParameterError(
                "A forecast needs either --horizon or --times.", hint="For example: --horizon 14"
            )
        if not hasattr(result, "forecast"):
            raise ParameterError("A profile cannot forecast.", hint="Fit by another method.")
        times = values.read_times(self.times) if self.times else self._ahead(result.likelihood.data)
        options = given(
            scenarios=self._scenarios() or None,
            given=values.read_values(self.known, "--given") or None,
            n_draws=self.n_draws,
            seed=self.seed,
        )
        run: xr.Dataset = result.forecast(times, variables=variables, **options)
        return run

    def _ahead(self, data: motes.Data) -> Any:

        from motes._data.calendar import dates_from_days
        from motes._prediction.spacing import next_times, spacing

        if not any(len(series.times) for series in data.series):
            raise ParameterError("The fit has no data to go on from.", hint="Give --times.")
        last = max(series.times[-1] for series in data.series if len(series.times))
        gap = Fraction(spacing(data)).limit_denominator(1_000_000) or Fraction(spacing(data))
        span = values.read_number(self.horizon or "", "--horizon")
        offsets = values.steps(span, gap, "--horizon")[1:] or [span]
        times = [float(Fraction(str(last)) + offset) for offset in offsets]
        if data.dated and gap > 28 and gap % 1:  # calendar months, which differ in length
            times = next_times(data, max(1, round(span / gap))).tolist()
        return dates_from_days(times) if data.dated else times

    def _scenarios(self) -> dict[str, Any]:
        scenarios = values.read_toml(self.scenarios) if self.scenarios else {}
        if self.scenario and not scenarios:
            scenarios["no change"] = {}
        for text in self.scenario or ():
            label, colon, change = text.partition(":")
            if not colon or "=" not in change:
                raise ParameterError(
                    f"--scenario takes LABEL:NAME=VALUE, not {text[:60]!r}.",
                    hint="For example: --scenario closed:beta=0.5, or closed:beta=0.5@20",
                )
            change, at, when = change.partition("@")
            changes = scenarios.setdefault(label, {})
            if at and isinstance(changes, dict):
                changes = changes.setdefault(values.read_time(when, "--scenario"), {})
            if isinstance(changes, dict):
                changes.update(values.read_values([change], "--scenario"))
        return scenarios


def forecast(path: FitPath, *, ahead: ForecastOptions, table: TableOptions) -> None:
    """Forecast from a saved fit, and write a summary as CSV."""
    check_outputs([table.out, table.plot], [path, ahead.scenarios])
    result = ahead.load(path)
    table.write(ahead.run(result, table.names), summary=True, data=result.likelihood.data)


def report(
    path: FitPath,
    *,
    out: Annotated[
        Path | None,
        option("--out", "-o", metavar="FILE", help="By default, the fit's name with .html."),
    ] = None,
    ahead: ForecastOptions,
) -> None:
    """Write a saved fit as one web page, with a forecast if asked."""
    out = out or Path(os.path.splitext(path)[0] + ".html")
    check_outputs([out], [path, ahead.scenarios])
    result = ahead.load(path)
    result.report(out, forecast=ahead.run(result) if ahead.asked else None)
    say(f"Saved in {out}")
