"""The Laplace approximation of the likelihood of a model's Gaussian twin."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from motes.protocols import Floats
from motes_filters._kalman import Forward
from motes_filters._mode import PRECISE, laplace_gradient
from motes_filters.guided import Guided, one_thread


class Gaussian(Guided):
    """Has no noise, and has a gradient. It is exact if the model is linear and Gaussian.

    Its particles serve only for trajectories and snapshots, which are those of the exact model.
    """

    name = "gaussian"
    noisy = False
    differentiable = True
    _tolerance = PRECISE
    _gaussian_means = ("predicted", "filtered", "smoothed")
    _caveat = 'This is approximate. For the model\'s own likelihood, use filter="guided".'

    @property
    def kind(self) -> Literal["exact", "approximate"]:  # type: ignore[override]
        return "exact" if self.series.is_linear() else "approximate"

    def log_likelihood(self) -> float:
        if not len(self.series.rows):
            return 0.0
        mode = self._mode(self.series.twin())
        return mode.laplace if mode else -math.inf

    def value_and_gradient(self, wrt: tuple[str, ...]) -> tuple[float, dict[str, Any]]:
        twin = self.series.twin()
        if (mode := self._mode(twin)) is None:
            shapes = self.series.system.get_pars()  # type: ignore[attr-defined]
            return -math.inf, {name: shapes[name] * math.nan for name in wrt}
        with one_thread(twin):
            slopes = laplace_gradient(twin, mode, wrt)
        return mode.laplace, {name: x if np.ndim(x) else float(x) for name, x in slopes.items()}

    def _untwist(self, terms: Floats, reached: NDArray[np.bool_], known: Forward) -> None:
        terms[:] = known.terms
