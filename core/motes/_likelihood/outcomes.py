"""What a run of a likelihood gives back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray as xr

_COLLAPSED_ESS = 2.0
_NOISY_RUNS = 4.0  # the standard deviation at which a mean of runs cannot be trusted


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
    cause: str | None = None  # a state that is not a number, and its line

    def __str__(self) -> str:
        what = f"{self.stream} = {self.observed:.10g}" if self.stream else "the data"
        text = f"No particle could give {what} at {self.where}."
        if self.cause:
            return f"{text} {self.cause}"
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
    in `groups`, and the terms here are summed over the groups at each time. `notes` say what is
    approximate, and `collapse` says where the particles were too few, if they were.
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
    notes: tuple[str, ...] = ()
    collapse: str | None = None

    def __repr__(self) -> str:
        text = f"log-likelihood {self.log_likelihood:.6g} over {len(self.times)} times"
        if self.failure:
            return f"<motes.FilterResult: {text}. {self.failure}>"
        text += f"; least ESS {self.ess.min(initial=math.inf):.3g}"
        return f"<motes.FilterResult: {'. '.join([text, *self.notes]).rstrip('.')}>"


@dataclass(frozen=True, eq=False)
class Replicates:
    """Independent runs. `log_likelihood` is the log of their mean likelihood."""

    values: Floats = field(repr=False)
    log_likelihood: float
    standard_error: float


def summarise_replicates(values: Floats) -> Replicates:
    """The error is the delta method's, which cannot pass 1, with the shortfall of the mean.

    A filter's log-likelihood is about normal, and so its mean lies half its variance below the
    truth (Bérard, Del Moral and Doucet, 2014). A few runs cannot make up a large gap.
    """
    if (top := values.max()) == -math.inf:
        return Replicates(values, -math.inf, math.nan)
    ratios, finite = np.exp(values - top), values[values > -math.inf]
    mean = float(top + math.log(ratios.mean()))
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(values))
    expected = finite.mean() + finite.var() / 2 + math.log(len(finite) / len(values))
    return Replicates(values, mean, math.hypot(error, max(expected - mean, 0)))


def too_noisy(values: Floats) -> bool:
    finite = values[values > -math.inf]
    return len(finite) > 1 and bool(finite.std(ddof=1) > _NOISY_RUNS)


def collapse(ess: Floats, n_particles: int, where: Callable[[int], str]) -> str | None:
    """Words for the rows at which nearly all of the weight fell on one particle."""
    rows = np.flatnonzero(ess < min(_COLLAPSED_ESS, 1 + (n_particles - 1) / 50))
    if not len(rows):
        return None
    worst = ", ".join(where(int(row)) for row in sorted(rows[ess[rows].argsort()][:3]))
    return (
        f"The filter collapsed at {len(rows)} of {len(ess)} observations, worst at {worst}: one "
        f"of its {n_particles:,} particles took nearly all the weight, so the log-likelihood may "
        'be far too low. Check those rows, then try filter="auto", more particles, other '
        "parameters, or a wider observation model."
    )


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
        notes=tuple(dict.fromkeys(note for result in each for note in result.notes)),
        collapse=next(
            (f"Group '{n}': {r.collapse}" for n, r in results.items() if r.collapse), None
        ),
    )
