"""The result of a search for the maximum of the likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from motes._labels import labelled
from motes._results.predictive import Predictive
from motes._results.result import About, as_arrays, with_error
from motes._results.uncertainty import plausible

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from motes._results.predictor import Draw, Predictor


class Estimate(Predictive):
    """The best parameters found, and their log-likelihood with its Monte Carlo standard error.

    A method gives `starts` and `start_stats` as arrays of shape (start, *own axes), for where
    each search ended, and `trace` and `trace_stats` as (start, iteration, *own axes).
    """

    def __init__(
        self,
        *,
        estimate: Mapping[str, ArrayLike],
        log_likelihood: float,
        standard_error: float = 0.0,
        starts: Mapping[str, ArrayLike] | None = None,
        start_stats: Mapping[str, ArrayLike] | None = None,
        trace: Mapping[str, ArrayLike] | None = None,
        trace_stats: Mapping[str, ArrayLike] | None = None,
        **about: Unpack[About],
    ) -> None:
        super().__init__(**about)
        self.estimate: dict[str, Any] = {
            name: value if value.ndim else value.item()
            for name, value in as_arrays(estimate).items()
        }
        self.log_likelihood = float(log_likelihood)
        self.standard_error = float(standard_error)
        self._starts = as_arrays(starts)
        self._start_stats = as_arrays(start_stats)
        self._trace = as_arrays(trace)
        self._trace_stats = as_arrays(trace_stats)

    @property
    def starts(self) -> xr.Dataset:
        """Where the search from each start ended."""
        return self._labelled(self._starts, "start")

    @property
    def start_stats(self) -> xr.Dataset:
        """The log-likelihood that each start reached, and its standard error."""
        return labelled(self._start_stats, {"start": None})

    @property
    def trace(self) -> xr.Dataset:
        """The path of each search, by (start, iteration)."""
        return self._labelled(self._trace, "start", "iteration")

    @property
    def trace_stats(self) -> xr.Dataset:
        """What was recorded along each path. IF2's log-likelihood here is the perturbed model's."""
        return labelled(self._trace_stats, {"start": None, "iteration": None})

    def summary(self) -> pd.DataFrame:
        """Each estimate and, with several starts, the range of the values at which they ended."""
        import pandas as pd

        best = self._cells(as_arrays(self.estimate), 0)
        table = pd.DataFrame({"estimate": {label: float(value) for label, value in best.items()}})
        ends = pd.DataFrame(self._cells(self._starts, 1))
        if len(ends) > 1:
            table["lowest_end"], table["highest_end"] = ends.min(), ends.max()
        return table.rename_axis("parameter")

    def _finding(self) -> str:
        return f"log-likelihood {with_error(self.log_likelihood, self.standard_error)}"

    def _centre(self) -> Draw:
        return self.estimate

    def _sample(self, n_draws: int | None) -> list[Draw]:
        return [self.estimate] * int(n_draws or 1)

    def _uncertain_sample(self, n_draws: int | None, predictor: Predictor) -> list[Draw]:
        space, centre = self._space, self._space.position(self.estimate)
        positions = plausible(predictor.heights, space, centre, int(n_draws or 1), predictor.rng)
        return [space.values(x) for x in positions]
