"""The result of a backtest."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from motes._data.calendar import dates_from_days, show_time
from motes._data.data import Data
from motes._likelihood.likelihood import Likelihood
from motes._scoring.baseline import flat_baseline
from motes._scoring.origin import Finished
from motes._scoring.score import Scale, complete, score_block, score_each, summarised
from motes._scoring.truth import read_truth
from motes.errors import ParameterError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest:
    """Forecasts made at past origins, with their scores. `motes.backtest` makes one.

    Attributes:
        forecasts: By origin, a dataset like that of `fit.forecast`, with a coordinate `horizon`.
            Its attribute `warnings` holds those of its fit and forecast.
        failures: By origin, the error of each that failed.
        refitted: The origins that were fitted. The others reweighted an earlier posterior.
        warnings: Each reason to doubt the result.
        likelihood: The one that was given, with all of the data.
        seed: The seed that repeats the backtest.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        outcomes: Mapping[float, Finished | Exception],
        seed: int,
        notes: Sequence[str],
    ) -> None:
        self.likelihood, self.seed = likelihood, seed
        done = {time: one for time, one in outcomes.items() if isinstance(one, Finished)}
        failed = {time: one for time, one in outcomes.items() if isinstance(one, Exception)}
        if not done:
            raise failed[max(failed)]
        self._times = list(done)
        self.forecasts = {self._label(time): one.dataset() for time, one in done.items()}
        self.failures = {self._label(time): error for time, error in failed.items()}
        self.refitted = [self._label(time) for time, one in done.items() if one.refitted]
        errors = {time: f"{type(error).__name__}: {error}" for time, error in failed.items()}
        doubts = {time: " ".join(one.warnings) for time, one in done.items() if one.warnings}
        self.warnings = (
            *notes,
            *self._digest(errors, len(outcomes), "failed, and are left out"),
            *self._digest(doubts, len(outcomes), "gave warnings"),
        )

    def _label(self, time: float) -> Any:
        return pd.Timestamp(dates_from_days(time).item()) if self.likelihood.data.dated else time

    def _digest(self, texts: Mapping[float, str], total: int, what: str) -> list[str]:
        shown = [show_time(time, self.likelihood.data.dated) for time in texts]
        some = ", ".join(shown[:8]) + ", ..." * (len(shown) > 8)
        head = f"{len(texts)} of {total} origins {what} ({some})."
        return [f"{head} At {shown[0]}: {first}" for first in list(texts.values())[:1]]

    def _on_forecast_axis(self, data: Data) -> Data:
        """If only t0 is a date, the data have numbers where the forecasts have dates."""
        calendar = self.likelihood._calendar
        if not calendar or data.dated:
            return data
        series = tuple(replace(one, times=one.times + calendar.origin) for one in data.series)
        return replace(data, series=series, dated=True)

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """What `score()` gives: a row for each forecast, in order of origin and horizon."""
        return summarised(self._scores, None)

    @functools.cached_property
    def _scores(self) -> pd.DataFrame:
        return self._scored(None, "natural")

    def score(
        self, truth: Any = None, *, scale: Scale = "natural", by: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Score the forecasts, beside those of a baseline that expects no change.

        Args:
            truth: As for `motes.score`. By default, the latest version of the likelihood's data.
            scale: "natural", or "log" to score log(1 + x).
            by: Columns to average by, or [] for the mean of all.

        Returns:
            The data frame of `motes.score`, with `origin` and `horizon` first.

        Example:
            >>> tested = motes.backtest(
            ...     likelihood.replace(deterministic=True), start=pars, origins=[8], n_paths=50,
            ...     parameter_uncertainty=False, seed=1, progress=False,
            ... )
            >>> tested.score(scale="log")["observed"].tolist()
            [35.0]
        """
        usual = truth is None and scale == "natural"
        return summarised(self._scores if usual else self._scored(truth, scale), by)

    def _scored(self, truth: Any, scale: Scale) -> pd.DataFrame:
        data, tables = self.likelihood.data, []
        truth = self._on_forecast_axis(data) if truth is None else truth
        for time, (origin, forecast) in zip(self._times, self.forecasts.items(), strict=True):
            scores = score_each(forecast, truth, scale)
            known = read_truth(self._on_forecast_axis(data.as_of(time)), forecast)
            baseline = flat_baseline(scores, known.frame)
            flat = score_block(baseline, scores["observed"].to_numpy(), scale)
            scores["baseline_wis"] = flat["wis"]
            horizons = scores["time"].map(forecast["horizon"].to_series())
            labels = pd.DataFrame({"origin": origin, "horizon": horizons})
            tables.append(labels.join(scores).sort_values("horizon", kind="stable"))
        return complete(pd.concat(tables, ignore_index=True), ("observed", "wis"))

    def summary(self) -> pd.DataFrame:
        """The mean scores at each horizon. `score(by=...)` averages by other columns.

        Returns:
            A data frame by horizon, and by target if there are several, with `n` forecasts in each.

        Example:
            >>> tested = motes.backtest(
            ...     likelihood.replace(deterministic=True), start=pars, origins=[7, 8], n_paths=50,
            ...     parameter_uncertainty=False, seed=1, progress=False,
            ... )
            >>> tested.summary()["n"].tolist()
            [2]
        """
        by = ["target"] * (self._scores["target"].nunique() > 1) + ["horizon"]
        return summarised(self._scores, by).set_index(by)

    def plot(
        self,
        kind: Literal["forecasts", "calibration"] = "forecasts",
        *,
        variables: Sequence[str] | None = None,
    ) -> Figure:
        """Draw the forecasts as fans over the data, or their calibration.

        Args:
            kind: "forecasts", or "calibration" for the share of observations that fell in each
                central interval and below each quantile, at each horizon.
            variables: The panels of "forecasts", by name or by cell.

        Returns:
            A matplotlib figure.

        Example:
            >>> tested = motes.backtest(
            ...     likelihood.replace(deterministic=True), start=pars, origins=[8], n_paths=50,
            ...     parameter_uncertainty=False, seed=1, progress=False,
            ... )
            >>> figure = tested.plot("calibration")
        """
        from motes._pictures.plot import shown
        from motes._pictures.ribbons import draw_fans
        from motes._scoring.calibration import draw_calibration

        data, forecasts = (
            self._on_forecast_axis(self.likelihood.data),
            list(self.forecasts.values()),
        )
        if kind == "forecasts":
            return shown(lambda figure: draw_fans(figure, forecasts, variables, data))
        if kind == "calibration":
            return shown(lambda figure: draw_calibration(figure, forecasts, data))
        raise ParameterError(f'A backtest draws "forecasts" or "calibration", not {kind!r}.')

    def __repr__(self) -> str:
        columns = ["n", "wis", "relative_wis", "coverage_50", "coverage_95", "bias"]
        table = self.summary().filter(columns).to_string(float_format="{:.3g}".format)
        head = (
            f"Backtest of {self.likelihood.model.name} at {len(self.forecasts)} origins, "
            f"{len(self.refitted)} of them fitted; seed {self.seed}"
        )
        return "\n".join([head, table, *(f"Warning: {doubt}" for doubt in self.warnings)])
