"""`system` and `simulate`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from motes._docstrings import with_run_options
from motes._model import AnyModel
from motes._run.compiled import CompiledEnsemble
from motes._run.groups import ParticleSystem, naming_group
from motes._run.labelling import as_dataset
from motes._run.options import Options, RunOptions, whole_number
from motes._run.parameters import split_groups
from motes._run.randomness import Randomness
from motes._run.schedule import Grid
from motes._simulation import repeated
from motes._simulation.settling import settle_options
from motes._warning import warn_user
from motes.errors import DataError
from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr


def open_system(model: AnyModel, pars: Any, n_particles: int, options: Options) -> ParticleSystem:
    each, groups = split_groups(pars)
    n, ensembles = whole_number("n_particles", n_particles, 1), []
    for position, own in enumerate(each):
        with naming_group(groups and groups[position]):
            randomness = Randomness(options.seed, options.chain, n, position, len(each))
            ensembles.append(model._ensemble(own, options, randomness))
    return ParticleSystem(ensembles, groups)


@with_run_options
def system(
    model: AnyModel, pars: Any = None, *, n_particles: int = 1, **options: Unpack[RunOptions]
) -> ParticleSystem:
    """Make particles of a model at their initial states, to be moved on step by step.

    Use this to intervene part-way through a run, or to write a filter of your own. For a plain
    run, `simulate` is simpler.

    Args:
        model: From `motes.load` or `motes.parse`, or a `motes.NumpyModel`.
        pars: A dict of the parameters' values. A list or dict of such dicts makes groups.
        n_particles: How many independent copies of the model to run, in each group.
        {run_options}

    Returns:
        A `motes.System` at time `t0`.

    Example:
        >>> decay = motes.parse("initial(x) <- 8; update(x) <- x * r; r <- parameter(0.5)")
        >>> particles = motes.system(decay)
        >>> particles.run_to(2)
        >>> particles.set_pars({"r": 3})
        >>> particles.run_to(3)
        >>> particles.get_state()["x"]
        array([6.])
    """
    started = open_system(model, pars, n_particles, settle_options(model, options, "n_particles"))
    started.reset()
    return started


@with_run_options
def simulate(
    model: AnyModel,
    pars: Any,
    times: Any,
    *,
    n_particles: int = 1,
    observe: bool | Mapping[str, Any] = False,
    variables: Iterable[str] | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Run a model, and report its states and outputs at the given times.

    Args:
        model: From `motes.load` or `motes.parse`, or a `motes.NumpyModel`.
        pars: A dict of the parameters' values. Wrap one in `motes.PerParticle` to give each
            particle its own. A list or dict of such dicts makes groups.
        times: Increasing times from `t0` on, or dates if `t0` is a date.
        n_particles: How many independent runs to make, in each group.
        observe: True to simulate the data too, from the model's `~` lines. If those read other
            data, such as the number of tests, pass a dict of them, with a value for each time.
        variables: The names of the states and outputs to keep. By default, all.
        {run_options}

    Returns:
        An xarray `Dataset` with a variable for each state and output. Its axes are `group` if
        there are groups, `particle`, `time`, and then the variable's own. `attrs` has the seed
        and the backend that were used.

    Example:
        >>> deaths = motes.parse('''
        ...     initial(alive) <- 100
        ...     update(alive) <- alive - Binomial(alive, 1 - exp(-rate * dt))
        ...     rate <- parameter()
        ... ''')
        >>> run = motes.simulate(deaths, {"rate": 0.1}, [5, 10], n_particles=20, dt=0.5, seed=1)
        >>> run["alive"].shape
        (20, 2)
    """
    key = repeated.call_key(times, n_particles, variables, options) if observe is False else None
    run = repeated.take(model, key)
    if not (run and run.takes(pars, options)):
        settled = settle_options(model, options, "n_particles", "observe", "variables")
        started = open_system(model, pars, n_particles, settled)
        moments = Grid(settled.start, None, calendar=settled.calendar).read(times)
        for ensemble in started._ensembles:
            ensemble.windowing.aim_at(moments)
        if not (run := _repeatable(started, pars, moments, variables) if key else None):
            started.reset()
            if observe is False or not len(moments):
                values = started.record(moments, variables)
            else:
                given = observe if isinstance(observe, Mapping) else {}
                values = _observed(model, started, moments, variables, given)
            axes = {"group": started.groups} if started.groups else {}
            return as_dataset(values, {**axes, "particle": None}, moments, settled)
    result = run()
    repeated.keep(model, key, run)
    return result


def _repeatable(
    started: ParticleSystem, pars: Any, times: Floats, variables: Iterable[str] | None
) -> repeated.Repeatable | None:
    ensemble = started._ensembles[0]
    if started.groups or not isinstance(ensemble, CompiledEnsemble):
        return None
    times, names = ensemble.checked(times, variables)
    if not repeated.is_repeatable(ensemble, times, names):
        return None
    return repeated.Repeatable(ensemble, split_groups(pars)[0][0], times, names)


def _observed(
    model: AnyModel,
    started: ParticleSystem,
    times: Floats,
    variables: Iterable[str] | None,
    given: Mapping[str, Any],
) -> dict[str, Floats]:
    if not model.streams:
        hint = "Add y <- data() and y ~ Poisson(x), say, or leave observe out."
        raise DataError("The model has no data to simulate.", hint=hint)
    for name, series in given.items():
        if np.ndim(series) and len(series) != len(times):
            raise DataError(f"'{name}' has {len(series)} rows, for {len(times)} times.")
    if variables is not None:
        names = [variables] if isinstance(variables, str) else variables
        variables = [name for name in names if name not in model.streams]
    for ensemble in started._ensembles:
        ensemble.grid.check(ensemble.time, times)
        ensemble.require_span(times[-1])
    axis, rows = 2 if started.groups else 1, []
    for row, time in enumerate(times):
        rows.append(started.record([time], variables))
        known = {n: np.asarray(x)[row] if np.ndim(x) else x for n, x in given.items()}
        rows[-1] |= {n: np.expand_dims(x, axis) for n, x in started.observe(known).items()}
    values = {name: np.concatenate([row[name] for row in rows], axis=axis) for name in rows[0]}
    if blank := [name for name in model.streams if name in values and np.isnan(values[name]).all()]:
        message = (
            f"{', '.join(blank)} could not be simulated, and are NaN. LogDensity() cannot be drawn "
            "from, and data that a ~ line reads must be given, as in observe={'tested': [...]}."
        )
        warn_user(message)
    return values
