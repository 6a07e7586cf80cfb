"""The work of a backtest at one origin: a fit, or the last fit reweighted, and its forecast."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from motes._data.calendar import dates_from_days
from motes._data.data import Data
from motes._execution.execution import INTERRUPTED
from motes._fitting.fit import fit
from motes._likelihood.likelihood import Likelihood
from motes._prediction.predictor import Draw, Predictor, with_enough_particles
from motes._prediction.spacing import next_times, spacing
from motes._problem.seeds import derived_seed
from motes._problem.space import make_space
from motes._results.fit import Fit
from motes._scoring.forecasts import own_axes
from motes.errors import DataError, FitError, MotesWarning
from motes.method import Record
from motes.protocols import Floats

_CARRIED_DRAWS = 400
_LEAST_ESS = 0.5  # as a share of the carried draws
_STARTS = 16
_SHAPING = ("prior", "bounds", "scales", "per_group", "transform")


@dataclass(frozen=True)
class Plan:
    """What the origins of a backtest share."""

    likelihood: Likelihood
    horizons: Sequence[int]
    seed: int
    fixed: Any
    given: Any
    fitting: Mapping[str, Any]
    forecasting: Mapping[str, Any]
    carry_forward: bool

    def inputs(self, origin: float) -> tuple[Data, Any, Any]:
        """The data as they stood, with `fixed` and `given` for them."""
        known = self.likelihood.data.as_of(origin)
        if not any(len(series.times) for series in known.series):
            raise DataError("There were no data by then.")
        fixed, given = (one(known) if callable(one) else one for one in (self.fixed, self.given))
        return known, fixed, given


@dataclass
class Carried(Record):
    """The last fit: its estimate, or draws from its posterior with their log-likelihoods."""

    draws: dict[str, Floats]
    seed: int
    filtering: dict[str, Any]  # the filter that the fit chose
    log_likelihoods: Floats | None = None

    def each(self) -> list[Draw]:
        rows = zip(*self.draws.values(), strict=True)
        return [dict(zip(self.draws, row, strict=True)) for row in rows]


@dataclass
class Finished(Record):
    """`forecast` is a dataset in the form that a checkpoint can hold."""

    forecast: dict[str, Any]
    carried: Carried | None
    refitted: bool
    warnings: list[str] = field(default_factory=list)

    def dataset(self) -> xr.Dataset:
        dataset = xr.Dataset.from_dict(self.forecast).assign_attrs(
            warnings="\n".join(self.warnings)
        )
        if isinstance(dataset.attrs["origin"], str):
            return dataset.assign_coords(time=dates_from_days(dataset["time"].values))
        return dataset


def _storable(forecast: xr.Dataset) -> dict[str, Any]:
    if (times := forecast["time"].values).dtype.kind == "M":
        forecast = forecast.assign_coords(
            time=(times - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        )
    stored = forecast.to_dict(data="array")
    for variable in stored["coords"].values():
        if variable["data"].dtype.kind in "OU":
            variable["data"] = variable["data"].tolist()
    return stored


class _Inline(Executor):
    """Keeps a forecast's work in this process."""

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


def run_alone(plan: Plan, origin: float, n_threads: int | None) -> Finished | Exception:
    """On a worker, which starts no workers of its own."""
    return run_origin(plan, origin, None, None, 1, n_threads)


def run_origin(
    plan: Plan,
    origin: float,
    carried: Carried | None,
    executor: Any,
    n_workers: int | None,
    n_threads: int | None = None,
) -> Finished | Exception:
    """An error is returned, so that it costs no other origin."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MotesWarning)
        try:
            finished = _Origin(plan, origin, executor, n_workers, n_threads).run(carried)
        except Exception as error:
            return error
    finished.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    return finished


class _Origin:
    def __init__(
        self, plan: Plan, origin: float, executor: Any, n_workers: int | None, n_threads: int | None
    ) -> None:
        known, self._fixed, self._given = plan.inputs(origin)
        self._plan, self._workers = plan, {"executor": executor, "n_workers": n_workers}
        self._executor = _Inline() if n_workers == 1 else executor
        threads = {"n_threads": n_threads} if n_threads else {}
        self._likelihood = plan.likelihood.replace(data=known, **threads)
        # The seed follows the origin itself, not its place among the others.
        self._seed = derived_seed(plan.seed, (int(np.float64(origin + 0.0).view(np.uint64)),))
        # Accumulators need every step, also those between the last report and the origin.
        late = math.ceil((origin - next_times(known, 1)[0]) / spacing(known)) + 2
        times = next_times(known, max(late, 0) + max(plan.horizons))
        skipped = int((times <= origin + 1e-6 * spacing(known)).sum())
        times = times[: skipped + max(plan.horizons)]
        self._times = dates_from_days(times) if known.dated else times
        self._wanted = [skipped + horizon - 1 for horizon in plan.horizons]

    def run(self, carried: Carried | None) -> Finished:
        if carried and (forecast := self._reweighted(carried)) is not None:
            return Finished(self._kept(forecast), carried, refitted=False)
        result = self._fit(carried)
        if any(doubt.startswith(INTERRUPTED) for doubt in result._warnings):
            raise KeyboardInterrupt
        if not hasattr(result, "forecast"):
            raise FitError("A profile cannot forecast.", hint="Fit by another method.")
        options = {"given": self._given, "executor": self._executor, **self._plan.forecasting}
        forecast = result.forecast(self._times, **options)
        carried = self._to_carry(result) if self._plan.carry_forward else None
        return Finished(self._kept(forecast), carried, refitted=True)

    def _fit(self, carried: Carried | None) -> Any:
        options = {**self._plan.fitting, **self._workers, "fixed": self._fixed, "seed": self._seed}
        if carried:
            draws = carried.each()
            starts = [draws[n] for n in np.random.default_rng(0).permutation(len(draws))[:_STARTS]]
            # The new data may be impossible where the last fit ended.
            with contextlib.suppress(FitError):
                warm: dict[str, Any] = {**options, "start": starts}
                return fit(self._likelihood, progress=False, **warm)
        return fit(self._likelihood, progress=False, **options)

    def _to_carry(self, result: Any) -> Carried:
        bayesian = isinstance(result, Fit)
        draws = result._sample(_CARRIED_DRAWS if bayesian else 1)
        stacked = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        carried = Carried(stacked, self._seed, result.likelihood._stored_filter())
        # Inputs that change from one origin to the next may change the prior too.
        uncertain = self._plan.forecasting["parameter_uncertainty"]
        if bayesian and uncertain and not callable(self._plan.fixed):
            with self._predictor(carried, self._seed) as predictor:
                carried.log_likelihoods = predictor.log_likelihoods_of(draws)
        return carried

    def _reweighted(self, carried: Carried) -> xr.Dataset | None:
        """Importance sampling from the last fit's posterior, if its weights are even enough."""
        if carried.log_likelihoods is None:
            return None
        draws = carried.each()
        # On the fit's own random numbers, a filter's noise over the shared data cancels.
        with self._predictor(carried, carried.seed) as predictor, np.errstate(invalid="ignore"):
            gains = predictor.log_likelihoods_of(draws) - carried.log_likelihoods
        if not np.isfinite(gains.max()):
            return None
        weights = np.exp(gains - gains.max())
        if weights.sum() ** 2 < _LEAST_ESS * len(draws) * (weights**2).sum():
            return None
        count, variables = (self._plan.forecasting[name] for name in ("n_draws", "variables"))
        with self._predictor(carried, self._seed) as predictor:
            points = (np.arange(count) + predictor.rng.random()) / count * weights.sum()
            picked = [draws[n] for n in np.searchsorted(weights.cumsum()[:-1], points, "right")]
            return predictor.forecast(lambda: picked, self._times, None, variables, self._given)

    def _predictor(self, carried: Carried, seed: int) -> Predictor:
        shaping = {name: value for name, value in self._plan.fitting.items() if name in _SHAPING}
        space = make_space(self._likelihood, fixed=self._fixed, **shaping)
        likelihood = with_enough_particles(self._likelihood.replace(**carried.filtering))
        return Predictor(likelihood, space, seed, self._executor)

    def _kept(self, forecast: xr.Dataset) -> dict[str, Any]:
        """The horizons that were asked for, with the labels that the data give to array streams."""
        forecast = forecast.isel(time=self._wanted)
        labels = self._likelihood.data.series[0].axes
        for name in self._likelihood.model.streams:
            axes = own_axes(forecast[name]) if name in forecast else []
            if axes and len(axes) == len(labels) and set(axes).isdisjoint(forecast.coords):
                forecast[name] = forecast[name].rename(dict(zip(axes, labels, strict=True)))
                forecast = forecast.assign_coords({axis: list(own) for axis, own in labels.items()})
        return _storable(forecast.assign_coords(horizon=("time", list(self._plan.horizons))))
