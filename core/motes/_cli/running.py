"""The commands that run a model at given parameters."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import motes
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
    Times,
    given,
    option,
    pairs,
)
from motes._cli.output import check_outputs, printable, say, write_table
from motes._cli.tables import TableOptions, time_labels
from motes._cli.values import read_times, read_values


def simulate(
    path: ModelPath,
    *,
    times: Times,
    n_particles: Particles = None,
    observe: Annotated[bool, option("--observe", help="Simulate the data too.")] = False,
    known: Given = None,
    backend: Backend = "auto",
    setup: ModelOptions,
    table: TableOptions,
    run: RunOptions,
) -> None:
    """Run a model, and write its paths as CSV."""
    model, parameters = setup.load(path)
    check_outputs([table.out, table.plot], setup.files(path, model))
    paths = motes.simulate(
        model,
        parameters.for_own_groups(),
        read_times(times),
        observe=read_values(known, "--given") or observe,
        backend=backend,
        **given(n_particles=n_particles, variables=table.names),
        **run.keywords(),
    )
    if run.seed is None and not run.deterministic and (model.stochastic or observe or known):
        _say_seed(paths.attrs["seed"])
    table.write(paths, summary=False)


def _say_seed(seed: object) -> None:
    say(f"To repeat this run, add --seed {seed}")


def loglik(
    path: ModelPath,
    data: DataPath,
    *,
    n_particles: Particles = None,
    filter: Filter = None,
    replicates: Annotated[
        int | None, option(metavar="N", help="Average this many filters, for a standard error.")
    ] = None,
    terms: Annotated[
        Path | None, option(metavar="FILE", help="Write each time's term and ESS here, as CSV.")
    ] = None,
    backend: Backend = "auto",
    setup: ModelOptions,
    reading: ReadOptions,
    run: RunOptions,
) -> None:
    """Print the log-likelihood of data under a model."""
    model, parameters = setup.load(path)
    check_outputs([terms], [data, *setup.files(path, model)])
    filtering = given(n_particles=n_particles, filter=filter, backend=backend)
    likelihood = motes.likelihood(model, reading.data(data), **filtering, **run.keywords())
    pars = parameters.for_groups(likelihood.groups)
    result = likelihood.run(pars, states=False)
    by_group: dict[Any, motes.FilterResult] = dict(result.groups or {}) or {None: result}
    value = result.log_likelihood
    if replicates is not None:
        average = likelihood.replicate(pars, replicates)
        value = average.log_likelihood
        say(f"The standard error of {replicates} replicates is {average.standard_error:.3g}")
    for note in result.notes:
        say(f"note: {note}")
    for group, part in by_group.items():
        if part.failure is not None and value == float("-inf"):
            say(f"warning: {'' if group is None else f'group {group!r}: '}{part.failure}")
    if run.seed is None and not likelihood.exact:
        _say_seed(likelihood.options["seed"])
    if terms:
        _write_terms(by_group, terms)
    print(repr(float(value)))


def _write_terms(by_group: dict[Any, motes.FilterResult], path: Path) -> None:
    header = ["group", "time", "log_likelihood", "ess"]
    rows = [
        (group, *row)
        for group, part in by_group.items()
        for row in zip(time_labels(part.times), part.terms, part.ess, strict=True)
    ]
    first = int(None in by_group)
    write_table(header[first:], (row[first:] for row in rows), path)


def validate(
    path: ModelPath,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="Data for comparing densities.")
    ] = None,
    *,
    times: Annotated[
        str | None, option(metavar="TIMES", help="As for simulate. By default, 20 from t0 on.")
    ] = None,
    n_particles: Particles = None,
    backend: Annotated[
        list[str] | None, pairs(metavar="NAME", help="A backend to test; by default, all.")
    ] = None,
    setup: ModelOptions,
    reading: ReadOptions,
    run: RunOptions,
) -> None:
    """Check that every backend gives the same answers for a model."""
    model, parameters = setup.load(path)
    keywords = run.keywords()
    observed = reading.data(data) if data else None
    validation = motes.validate(
        model,
        parameters.for_own_groups(),
        read_times(times) if times else _first_times(keywords),
        **given(n_particles=n_particles, backends=backend, data=observed),
        **keywords,
    )
    print(printable(str(validation)))
    if not validation.ok:
        raise typer.Exit(1)


def _first_times(keywords: dict[str, Any]) -> list[float]:
    t0, dt = keywords.get("t0", 0.0), keywords.get("dt", 1.0)
    start = t0 if isinstance(t0, float) else 0.0
    stride = dt * max(1, round(1 / dt)) if dt > 0 else 1.0
    return [start + count * stride for count in range(1, 21)]
