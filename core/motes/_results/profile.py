"""The result of profiling the likelihood over one parameter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from motes._labels import labelled
from motes._results.result import About, Pictures, Result, as_arrays
from motes._results.saving import attributes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Profile(Result):
    """The highest log-likelihood at each value of the parameter `name`, and its interval.

    `estimate` is at the top of the smooth curve. `interval` holds the values at which the curve
    is within `drop` of its top, for a confidence of `level`.
    """

    _kind = "profile"

    def __init__(
        self,
        *,
        name: str,
        values: ArrayLike,
        log_likelihoods: ArrayLike,
        standard_errors: ArrayLike,
        grid: ArrayLike,
        smooth: ArrayLike,
        estimate: float,
        interval: tuple[float, float],
        level: float,
        drop: float,
        others: Mapping[str, ArrayLike] | None = None,
        **about: Unpack[About],
    ) -> None:
        super().__init__(**about)
        self.name = name
        self.estimate = float(estimate)
        self.interval = (float(interval[0]), float(interval[1]))
        self.level = float(level)
        self.drop = float(drop)
        self._points = as_arrays(
            {"value": values, "log_likelihood": log_likelihoods, "standard_error": standard_errors}
        )
        self._curve = {"value": np.asarray(grid), "log_likelihood": np.asarray(smooth)}
        self._others = as_arrays(others)

    @property
    def points(self) -> xr.Dataset:
        """The `value`, `log_likelihood` and `standard_error` of each point."""
        return labelled(self._points, {"point": None})

    @property
    def others(self) -> xr.Dataset:
        """The best values of the other parameters at each point."""
        return self._labelled(self._others, "point")

    @property
    def curve(self) -> xr.Dataset:
        """The smooth `log_likelihood` at each `value` of a fine grid."""
        return labelled(self._curve, {"grid": None})

    def summary(self) -> pd.DataFrame:
        """Tabulate the estimate and its confidence interval.

        Returns:
            A pandas table of one row.

        Example:
            >>> list(profile.summary())
            ['estimate', 'low', 'high', 'level']
        """
        import pandas as pd

        return pd.DataFrame(
            [(self.estimate, *self.interval, self.level)],
            index=pd.Index([self.name], name="parameter"),
            columns=["estimate", "low", "high", "level"],
        )

    def _finding(self) -> str:
        return f"a profile of {self.name} at {len(self._points['value'])} points"

    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        return {
            **attributes(self, "name estimate interval level drop _others"),
            **{f"{name}s": values for name, values in self._points.items()},
            "grid": self._curve["value"],
            "smooth": self._curve["log_likelihood"],
        }, attributes(self, "points others curve")

    def _pictures(self, forecast: Any = None) -> Pictures:
        from motes._pictures.likelihoods import draw_profile

        found = attributes(self, "points curve name estimate interval level drop")
        return {"profile": lambda _: lambda figure: draw_profile(figure, **found)}
