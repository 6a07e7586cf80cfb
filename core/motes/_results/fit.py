"""The result of a Bayesian method."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from motes._results.diagnostics import doubts, summarise
from motes._results.labels import labelled
from motes._results.result import About, Result, as_arrays

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_AXES = ("chain", "draw")


class Fit(Result):
    """Draws from a posterior, with all that is needed to judge, use and repeat them.

    A method gives `draws` and `stats` as arrays of shape (chain, draw, *own axes), equally
    weighted. `markov` is false for a population of draws, whose order means nothing. `evidence`
    is the log of the marginal likelihood and its standard error.
    """

    def __init__(
        self,
        *,
        draws: Mapping[str, ArrayLike],
        stats: Mapping[str, ArrayLike] | None = None,
        warmup: Mapping[str, ArrayLike] | None = None,
        warmup_stats: Mapping[str, ArrayLike] | None = None,
        evidence: tuple[float, float] | None = None,
        markov: bool = True,
        resume: Any = None,
        **about: Unpack[About],
    ) -> None:
        super().__init__(**about)
        self.log_evidence = None if evidence is None else float(evidence[0])
        self.log_evidence_se = None if evidence is None else float(evidence[1])
        self._draws = as_arrays(draws)
        self._stats = as_arrays(stats)
        self._warmup = as_arrays(warmup)
        self._warmup_stats = as_arrays(warmup_stats)
        self._markov = markov
        self._resume = resume

    @property
    def posterior(self) -> xr.Dataset:
        """The draws after warm-up, by (chain, draw)."""
        return self._labelled(self._draws, *_AXES)

    @property
    def sample_stats(self) -> xr.Dataset:
        """What the sampler recorded at each draw."""
        return labelled(self._stats, dict.fromkeys(_AXES))

    @property
    def warmup(self) -> xr.Dataset:
        """The draws made while the sampler was tuning itself. They are not from the posterior."""
        return self._labelled(self._warmup, *_AXES)

    @property
    def warmup_stats(self) -> xr.Dataset:
        return labelled(self._warmup_stats, dict.fromkeys(_AXES))

    def summary(self, *, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """The mean, standard deviation, quantiles, R-hat and ESS of each parameter."""
        return summarise(self._cells(self._draws, 2), quantiles, markov=self._markov)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the result, with what to change."""
        if not self._markov:
            return self._warnings
        cells, noisy = self._cells(self._draws, 2), not self.likelihood.exact
        return (*self._warnings, *doubts(cells, self.summary(), self._stats, noisy=noisy))
