"""What a fit says about hidden states, other data and the future."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from motes._labels import Arrays
from motes._prediction.predictor import (
    N_DRAWS,
    Draw,
    Predictor,
    Seed,
    require_count,
    with_enough_particles,
)
from motes._prediction.prior import prior_predictive as prior_predictive
from motes._results.result import Pictures, Result, Variables
from motes._run.options import choose_seed
from motes.errors import ParameterError

if TYPE_CHECKING:
    import xarray as xr

    from motes._pictures.plot import Drawing


class Predictive(Result):
    """A result that holds parameters to predict with.

    Each method returns a dataset by (scenario?, group?, draw, time, *own axes), with the
    parameters of each draw as coordinates. `n_draws=None` uses every draw of a posterior, chain
    after chain. The seed is the fit's unless one is given, so a call repeats exactly.
    """

    def trajectories(
        self,
        *,
        n_draws: int | None = N_DRAWS,
        variables: Sequence[str] | None = None,
        n_particles: int | None = None,
        seed: Seed = None,
        executor: Any = None,
    ) -> xr.Dataset:
        """For each draw, a path of the hidden states given all of the data."""
        with self._predictor(n_draws, n_particles, seed, executor) as predictor:
            return predictor.trajectories(self._sample(n_draws), variables)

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
        """Data simulated at the times of the real data, along the paths that the fit inferred.

        With `afresh`, the paths are new runs of the model that have not seen the data.
        """
        with self._predictor(n_draws, n_particles, seed, executor) as predictor:
            predict = predictor.simulated if afresh else predictor.replicated
            return predict(self._sample(n_draws), variables)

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
        """States and simulated data at `times`, run on from the states that the data imply.

        A scenario is a dict of parameters that change when the data end. Under a time or date as
        its key, such a dict applies from then. A new value may be a function of the dict of a
        draw's parameters. All scenarios share their draws and their random numbers.

        `given` holds future values of data that a distribution reads, such as tests done.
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
            **({} if self.likelihood.exact else {"filter": self._filter_picture}),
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

        run = self.likelihood.replace(seed=self.seed).run(self._space.pars(self._centre()))
        return lambda figure: draw_filter(figure, run)


def log_likelihoods(stats: Arrays) -> Arrays:
    """Those of a method's statistics that pictures show beside the parameters."""
    found = {name: values for name, values in stats.items() if name.endswith("log_likelihood")}
    return {name.replace("_", " "): values for name, values in found.items()}
