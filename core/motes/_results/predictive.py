"""What a fit says about hidden states, other data and the future."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from motes._docstrings import sharing
from motes._labels import Arrays
from motes._prediction.predictor import (
    N_DRAWS,
    Draw,
    Predictor,
    Seed,
    require_count,
    with_enough_particles,
)
from motes._results.result import Pictures, Result, Variables
from motes._run.options import choose_seed
from motes.errors import ParameterError

if TYPE_CHECKING:
    import xarray as xr

    from motes._pictures.plot import Drawing


_with_prediction_options = sharing(
    "prediction_options",
    {
        "n_draws": "How many draws to use, spread evenly through the posterior. None takes all",
        "variables": "The states, outputs and data streams to keep",
        "n_particles": "Of the filter run for each draw: by default the fit's, and at least 500",
        "seed": "The fit's by default, so that a call repeats exactly",
        "executor": "A `concurrent.futures.Executor` or a Dask `Client` to run the filters",
    },
)


class Predictive(Result):
    """A result that holds parameters to predict with. Those of each draw become coordinates."""

    @_with_prediction_options
    def trajectories(
        self,
        *,
        n_draws: int | None = N_DRAWS,
        variables: Sequence[str] | None = None,
        n_particles: int | None = None,
        seed: Seed = None,
        executor: Any = None,
    ) -> xr.Dataset:
        """Sample paths of the hidden states, given all of the data: one for each draw.

        Args:
            {prediction_options}

        Returns:
            An xarray dataset by (group, draw, time, own axes), without `group` if there are none.

        Example:
            >>> fit.trajectories(n_draws=5)["I"].shape
            (5, 10)
        """
        with self._predictor(n_draws, n_particles, seed, executor) as predictor:
            return predictor.trajectories(self._sample(n_draws), variables)

    @_with_prediction_options
    def posterior_predictive(
        self,
        *,
        afresh: bool = False,
        n_draws: int | None = N_DRAWS,
        variables: Sequence[str] | None = None,
        n_particles: int | None = None,
        seed: Seed = None,
        executor: Any = None,
    ) -> xr.Dataset:
        """Simulate data at the times of the real data, to check the fit against them.

        Args:
            afresh: Use new runs of the model that have not seen the data, in place of the hidden
                paths that the fit inferred. This is the harder test of a model.
            {prediction_options}

        Returns:
            An xarray dataset by (group, draw, time, own axes), without `group` if there are none.

        Example:
            >>> fit.posterior_predictive(n_draws=5)["cases"].shape
            (5, 10)
        """
        with self._predictor(n_draws, n_particles, seed, executor) as predictor:
            predict = predictor.simulated if afresh else predictor.replicated
            return predict(self._sample(n_draws), variables)

    @_with_prediction_options
    def forecast(
        self,
        times: Any,
        *,
        scenarios: Mapping[str, Mapping[Any, Any]] | None = None,
        given: Mapping[str, Any] | None = None,
        parameter_uncertainty: bool = True,
        n_draws: int | None = N_DRAWS,
        variables: Sequence[str] | None = None,
        n_particles: int | None = None,
        seed: Seed = None,
        executor: Any = None,
    ) -> xr.Dataset:
        """Forecast states and data, by running on from the states that the data imply.

        Args:
            times: Times or dates, on the data's own axis, from the last observation on.
            scenarios: By name, a dict of the parameters that change when the data end. Under a
                time or date as its key, such a dict applies from then. A new value may be a
                function of the dict of a draw's parameters. All share their random numbers.
            given: Future values of data that a `~` line reads, such as tests done.
            parameter_uncertainty: With False, every draw has the same central parameters.
            {prediction_options}

        Returns:
            An xarray dataset by (scenario, group, draw, time, own axes), without the axes that do
            not apply.

        Example:
            >>> scenarios = {"as now": {}, "closed": {"beta": 0.1}}
            >>> fit.forecast([11, 12, 13], scenarios=scenarios, n_draws=5)["cases"].shape
            (2, 5, 3)
        """
        with self._predictor(n_draws, n_particles, seed, executor) as predictor:

            def sample() -> list[Draw]:
                if parameter_uncertainty:
                    return self._uncertain_sample(n_draws, predictor)
                return [self._centre()] * len(self._sample(n_draws))

            return predictor.forecast(sample, times, scenarios, variables, given)

    @abstractmethod
    def _centre(self) -> Draw: ...

    @abstractmethod
    def _sample(self, n_draws: int | None) -> list[Draw]: ...

    def _uncertain_sample(self, n_draws: int | None, predictor: Predictor) -> list[Draw]:
        return self._sample(n_draws)

    def _chosen(self, seed: Seed) -> int:
        return self.seed if seed is None else choose_seed(seed)

    def _predictor(
        self, n_draws: int | None, n_particles: int | None, seed: Seed, executor: Any
    ) -> Predictor:
        if n_draws is not None:
            require_count(n_draws)
        if n_particles is None:
            likelihood = with_enough_particles(self.likelihood)
        else:
            likelihood = self.likelihood.replace(n_particles=n_particles)
        return Predictor(likelihood, self._space, self._chosen(seed), executor)

    @abstractmethod
    def _parameter_pictures(self) -> Pictures: ...

    def _pictures(self, forecast: Any = None) -> Pictures:
        return {
            "fit": partial(self._ribbons, self.posterior_predictive, forecast),
            "states": partial(self._ribbons, self.trajectories, forecast),
            **self._parameter_pictures(),
            **({} if self.likelihood._deterministic else {"filter": self._filter_picture}),
        }

    def _ribbons(self, predict: Any, forecast: Any, variables: Variables) -> Drawing:
        import xarray as xr

        from motes._pictures.ribbons import draw_ribbons

        if forecast is not None and not isinstance(forecast, xr.Dataset):
            raise ParameterError("forecast must be what fit.forecast returned.")
        asked = [variables] if isinstance(variables, str) else variables or ()
        names = list(dict.fromkeys(str(name).partition("[")[0] for name in asked)) or None
        runs = {"fit": (run := predict(variables=names))}
        if forecast is not None:
            runs["forecast"] = forecast[[name for name in run.data_vars if name in forecast]]
        data, calendar = self.likelihood.data, self.likelihood._calendar
        if calendar and not data.dated:
            series = tuple(replace(one, times=one.times + calendar.origin) for one in data.series)
            data = replace(data, series=series, dated=True)
        return lambda figure: draw_ribbons(figure, runs, variables, data)

    def _filter_picture(self, _: Variables) -> Drawing:
        from motes._pictures.likelihoods import draw_filter

        run = self.likelihood.replace(seed=self.seed)._run(self._space.pars(self._centre()))
        return lambda figure: draw_filter(figure, run)


def log_likelihoods(stats: Arrays) -> Arrays:
    """Those of a method's statistics that pictures show beside the parameters."""
    found = {name: values for name, values in stats.items() if name.endswith("log_likelihood")}
    return {name.replace("_", " "): values for name, values in found.items()}
