"""The result of a search for the maximum of the likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from motes._labels import labelled
from motes._prediction.predictor import Draw, Predictor
from motes._results.predictive import Predictive, log_likelihoods
from motes._results.result import About, Pictures, Variables, as_arrays, with_error
from motes._results.saving import attributes
from motes._results.uncertainty import plausible

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from motes._pictures.plot import Drawing


class Estimate(Predictive):
    """The best parameters found, and their log-likelihood with its Monte Carlo standard error.

    A method gives `starts` and `start_stats` as arrays of shape (start, *own axes), for where
    each search ended, and `trace` and `trace_stats` as (start, iteration, *own axes).
    """

    _kind = "estimate"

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
        """Tabulate the estimates.

        Returns:
            A pandas table with a row for each cell of each parameter: its `estimate` and, with
            several starts, the `lowest_end` and `highest_end` of their searches.

        Example:
            >>> list(estimate.summary().index)
            ['beta', 'gamma']
        """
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
        positions = plausible(
            predictor.log_likelihoods, space, centre, int(n_draws or 1), predictor.rng
        )
        return [space.values(x) for x in positions]

    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        searches, estimate = "_starts _start_stats _trace _trace_stats", as_arrays(self.estimate)
        return {
            **attributes(self, f"log_likelihood standard_error {searches}"),
            "estimate": estimate,
        }, {
            **attributes(self, "starts start_stats trace trace_stats"),
            "estimate": self._labelled(estimate),
        }

    def _parameter_pictures(self) -> Pictures:
        several = any(len(ends) > 1 for ends in self._starts.values())
        traces: Pictures = {"traces": self._traces} if self._trace else {}
        return traces | {"pairs": self._pairs} if several else traces

    def _traces(self, variables: Variables) -> Drawing:
        from motes._pictures.parameters import draw_traces

        traces = self._cells(self._trace, 2, variables)
        traces |= {} if variables else log_likelihoods(self._trace_stats)
        return lambda figure: draw_traces(figure, traces, {}, run="start", step="iteration")

    def _pairs(self, variables: Variables) -> Drawing:
        from motes._pictures.parameters import draw_pairs

        ends = {**log_likelihoods(self._start_stats), **self._cells(self._starts, 1, variables)}
        return lambda figure: draw_pairs(figure, ends, {}, what="where the searches ended")
