"""`motes.backtest`."""

from __future__ import annotations

import os
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from motes._data.calendar import show_time
from motes._execution.checkpoint import Checkpoint
from motes._execution.identity import describe_code
from motes._execution.progress import Progress
from motes._execution.workers import Workers
from motes._likelihood.likelihood import Likelihood
from motes._prediction.predictor import Seed, require_count
from motes._prediction.timeline import Timeline
from motes._problem.priors.reading import read_prior
from motes._run.options import Options, choose_seed, whole_number
from motes._scoring.origin import Finished, Plan, run_alone, run_origin
from motes._scoring.result import Backtest
from motes._serialisation import describe, digest
from motes._warning import warn_user
from motes.errors import ParameterError

_FURTHEST_HORIZON = 10_000


def backtest(
    likelihood: Likelihood,
    *,
    origins: Any,
    horizons: Sequence[int] = (1,),
    prior: Any = None,
    fixed: Any = None,
    given: Any = None,
    variables: Sequence[str] | None = None,
    n_paths: int = 1000,
    parameter_uncertainty: bool = True,
    carry_forward: bool = True,
    seed: Seed = None,
    executor: Any = None,
    n_workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Replay the past: at each origin, fit the data known by then, forecast, and score.

    Args:
        likelihood: From `motes.likelihood`, with all of the data. If they have an `as_of` column,
            each origin sees them as they stood then, and the latest version is the truth.
        origins: The times or dates to forecast from. Each sees the data up to and including it.
        horizons: How far to forecast, in the data's own spacing: with weekly data, 2 is two weeks.
        prior: As for `motes.fit`.
        fixed: Values that are not fitted, or a function from the `Data` known at an origin to them.
        given: Future values of data that a distribution reads, as for `fit.forecast`, or a
            function from the `Data` known at an origin to them.
        variables: The states, outputs and data streams to keep. By default, the streams.
        n_paths: The draws in each forecast.
        parameter_uncertainty: As for `fit.forecast`.
        carry_forward: Whether an origin builds on the last fit. A posterior is reweighted for as
            long as half of its draws stay effective, and a new fit starts from the last. With
            False, every origin is fitted afresh, and the origins run side by side.
        seed: It settles every random number. The result records it.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to do the work.
        n_workers: Without an executor, the most local processes: one for each core by default.
        checkpoint: A file that keeps the finished origins. Another call goes on from it, also
            with more data and later origins.
        progress: Whether to report on standard error.
        options: Any others of `motes.fit`, such as `method`, `n_draws`, `start` or `bounds`.

    Returns:
        A `Backtest`, with `scores`, `forecasts`, `summary()` and `plot()`. An origin that fails is
        left out with a warning, and its error is in `failures`.

    Example:
        >>> import motes
        >>> model = motes.parse('''
        ... initial(x) <- 10
        ... update(x) <- x * growth
        ... growth <- parameter()
        ... cases <- data()
        ... cases ~ Poisson(x)
        ... ''')
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "cases": [12, 13, 17, 22, 24, 31]}
        >>> tested = motes.backtest(
        ...     motes.likelihood(model, data), start={"growth": 1.1}, origins=[3, 4],
        ...     horizons=[1, 2], n_paths=100, seed=1, progress=False,
        ... )
        >>> tested.scores[["origin", "horizon", "observed"]]
           origin  horizon  observed
        0     3.0        1      22.0
        1     3.0        2      24.0
        2     4.0        1      24.0
        3     4.0        2      31.0
    """
    if not isinstance(likelihood, Likelihood):
        raise ParameterError(
            f"backtest takes a likelihood, not a {type(likelihood).__name__}.",
            hint="Make one with motes.likelihood(model, data).",
        )
    times, store = _origins(likelihood, origins), Checkpoint(checkpoint)
    forecasting = {
        "n_draws": require_count(whole_number("n_paths", n_paths, 2)),
        "variables": variables or (None if likelihood.compare else list(likelihood.model.streams)),
        "parameter_uncertainty": parameter_uncertainty,
    }
    seed = choose_seed(store.seed if seed is None else seed)
    fitting = {"prior": prior, **options}
    plan = Plan(
        likelihood, _horizons(horizons), seed, fixed, given, fitting, forecasting, carry_forward
    )
    workers = Workers(executor, n_workers, plan)
    saved: dict[str, tuple[str, Finished]] = store.open(seed, lambda: _facts(plan)) or {}
    keys = _keys(plan, times) if checkpoint else {}
    found: dict[float, Finished | Exception] = {
        float(origin): one for origin, (key, one) in saved.items() if keys.get(float(origin)) == key
    }
    run = _in_turn(plan, times, found, executor, n_workers)
    if not carry_forward:
        waiting = deque((n, origin) for n, origin in enumerate(times) if origin not in found)
        run = ((times[n], outcome) for n, outcome in workers.run(run_alone, waiting))
    notes = []
    # Threads that catch warnings side by side could leave the filters changed.
    with warnings.catch_warnings(), workers, Progress("backtest", shown=progress) as bar:
        try:
            for origin, outcome in run:
                found[origin] = outcome
                if isinstance(outcome, Finished) and origin in keys:
                    saved[repr(origin)] = keys[origin], outcome
                    store.offer(lambda: saved)
                bar.update(len(found), len(times), show_time(origin, likelihood.data.dated))
        except KeyboardInterrupt:
            if not any(isinstance(outcome, Finished) for outcome in found.values()):
                raise
            notes.append(
                f"The backtest was interrupted after {len(found)} of {len(times)} origins."
            )
        finally:
            store.write(saved)
    result = Backtest(likelihood, dict(sorted(found.items())), seed, notes)
    for doubt in result.warnings:
        warn_user(doubt)
    return result


def _in_turn(
    plan: Plan,
    origins: Sequence[float],
    found: dict[float, Finished | Exception],
    executor: Any,
    n_workers: int | None,
) -> Iterator[tuple[float, Finished | Exception]]:
    carried = None
    for origin in origins:
        outcome = found.get(origin) or run_origin(plan, origin, carried, executor, n_workers)
        carried = outcome.carried if isinstance(outcome, Finished) else carried
        yield origin, outcome


def _origins(likelihood: Likelihood, origins: Any) -> list[float]:
    """In order, on the data's own axis."""
    timeline = Timeline(likelihood, likelihood.split(), frozenset())
    timeline.require_data()
    times, data, calendar = (
        np.unique(timeline.model_times(origins)),
        likelihood.data,
        likelihood._calendar,
    )
    if calendar and data.dated:
        times = times + calendar.origin
    first, last = (
        pick(np.concatenate([s.times for s in data.series])) for pick in (np.min, np.max)
    )
    for origin in (times[0], times[-1]):
        if origin < first or origin > last + max(last - first, 1):
            shown = [show_time(time, data.dated) for time in (origin, first, last)]
            raise ParameterError(
                "The origin {} is outside the data, which run from {} to {}.".format(*shown)
            )
    return [float(time) for time in times]


def _horizons(horizons: Any) -> list[int]:
    each = horizons if np.iterable(horizons) else [horizons]
    steps = sorted({whole_number("Each horizon", horizon, 1) for horizon in each})
    if not steps or steps[-1] > _FURTHEST_HORIZON:
        raise ParameterError(f"Give one or more horizons, from 1 to {_FURTHEST_HORIZON:,}.")
    return steps


def _facts(plan: Plan) -> dict[str, Any]:
    """What a checkpoint must share with this backtest. `_keys` covers the data."""
    likelihood, model = plan.likelihood, plan.likelihood.model
    # Options at their default are left out, so that a new one spoils no checkpoint.
    usual = Options().as_dict() | {name: likelihood.options[name] for name in ("seed", "n_threads")}
    run = {name: value for name, value in likelihood.options.items() if value != usual[name]}
    options = {"compare": likelihood.compare, **plan.fitting}
    return {
        "the kind of run": "backtest",
        "the model": [getattr(model, "text", None), describe(getattr(model, "includes", model))],
        "the options of the run": {name: str(value) for name, value in run.items()},
        "n_particles": None if likelihood.chose_particles else likelihood.n_particles,
        "filter": None if likelihood.chose_filter else likelihood.filter,
        "horizons": plan.horizons,
        "seed": plan.seed,
        "carry_forward": plan.carry_forward,
        "the options of the forecast": describe(plan.forecasting),
        **{name: describe_code(value) for name, value in options.items()},
        "prior": read_prior(plan.fitting["prior"]),
    }


def _keys(plan: Plan, origins: Sequence[float]) -> dict[float, str]:
    """For each origin, a digest of all that it sees, through the earlier origins too."""
    keys, earlier = {}, ""
    for origin in origins:
        try:
            known, fixed, given = plan.inputs(origin)
        except Exception:  # the origin itself will fail, and say why
            continue
        keys[origin] = digest(
            [earlier, origin, known.fingerprint(), repr(describe([fixed, given]))]
        )
        earlier = keys[origin] if plan.carry_forward else ""
    return keys
