"""What a run of a likelihood gives back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A filter's particles at one time, from which `run(start=...)` goes on."""

    time: float
    state: Mapping[str, Floats] = field(repr=False)
    log_weights: Floats = field(repr=False)


@dataclass(frozen=True)
class Impossible:
    """Why a log-likelihood is -inf. `low` and `high` span the means that the particles expected."""

    time: float
    where: str
    stream: str | None = None
    observed: float = math.nan
    low: float = math.nan
    high: float = math.nan
    n_invalid: int = 0

    def __str__(self) -> str:
        what = f"{self.stream} = {self.observed:.10g}" if self.stream else "the data"
        text = f"No particle could give {what} at {self.where}."
        if not math.isnan(self.low):
            text += f" They expected from {self.low:.6g} to {self.high:.6g}."
        if self.n_invalid:
            text += f" For {self.n_invalid} of them the density was NaN."
            return f"{text} An argument after ~ is out of range: check their order, or name them."
        return f"{text} Try other parameters, more particles, or a wider observation model."


@dataclass(frozen=True, eq=False)
class FilterResult:
    """One run of a likelihood. `terms` sum to `log_likelihood`, and are 0 after a failure.

    The states are means over particles, by time: `predicted` before that time's data are seen,
    `filtered` after, and `smoothed` given all the data. With groups, each has a result of its own
    in `groups`, and the terms here are summed over the groups at each time.
    """

    log_likelihood: float
    times: NDArray[Any]
    terms: Floats
    ess: Floats
    n_invalid: NDArray[np.int64]
    seed: int
    failure: Impossible | None = None
    predicted: xr.Dataset | None = None
    filtered: xr.Dataset | None = None
    smoothed: xr.Dataset | None = None
    trajectories: xr.Dataset | None = None
    final: Any = None
    saved: Mapping[Any, Any] = field(default_factory=dict)
    groups: Mapping[str, FilterResult] | None = None

    def __repr__(self) -> str:
        text = f"log-likelihood {self.log_likelihood:.6g} over {len(self.times)} times"
        if self.failure:
            return f"<motes.FilterResult: {text}. {self.failure}>"
        return f"<motes.FilterResult: {text}; least ESS {self.ess.min(initial=math.inf):.3g}>"


@dataclass(frozen=True, eq=False)
class Replicates:
    """Independent runs. `log_likelihood` is the log of their mean likelihood."""

    values: Floats = field(repr=False)
    log_likelihood: float
    standard_error: float


def summarise_replicates(values: Floats) -> Replicates:
    """The standard error is by the delta method."""
    if (top := values.max()) == -math.inf:
        return Replicates(values, -math.inf, math.nan)
    ratios = np.exp(values - top)
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(values))
    return Replicates(values, float(top + math.log(ratios.mean())), float(error))


def merge_groups(results: Mapping[str, FilterResult]) -> FilterResult:
    each = list(results.values())
    times = np.unique(np.concatenate([result.times for result in each]))
    terms, ess = np.zeros(len(times)), np.full(len(times), math.inf)
    n_invalid = np.zeros(len(times), dtype=np.int64)
    for result in each:
        rows = np.searchsorted(times, result.times)
        terms[rows] += result.terms
        n_invalid[rows] += result.n_invalid
        ess[rows] = np.minimum(ess[rows], result.ess)
    return FilterResult(
        sum(result.log_likelihood for result in each),
        times,
        terms,
        ess,
        n_invalid,
        each[0].seed,
        next((result.failure for result in each if result.failure), None),
        final={name: result.final for name, result in results.items()},
        saved={t: {n: r.saved.get(t) for n, r in results.items()} for t in each[0].saved},
        groups=dict(results),
    )
