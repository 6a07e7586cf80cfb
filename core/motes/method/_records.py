"""The values that pass between a method and motes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from motes._serialisation import Record
from motes.protocols import Floats


@dataclass
class Point(Record):
    """A position `x` on the unbounded scale, and what was found there.

    `log_prior` includes the Jacobian of the scale. A point that is outside the prior, or at which
    the model failed, has a `log_likelihood` of -inf.
    """

    x: Floats
    log_prior: float
    log_likelihood: float
    gradient: Floats | None = None  # of `log_density`, if it was asked for and that is finite
    by_group: Floats | None = None  # each group's share of `log_likelihood`

    @property
    def log_density(self) -> float:
        """The log posterior density, up to a constant."""
        return self.log_prior + self.log_likelihood


@dataclass
class State(Record):
    """Where a chain is. A sampler that has more to remember adds fields in a subclass."""

    point: Point


@dataclass(frozen=True, kw_only=True)
class _Findings:
    """Every `x` below is on the unbounded scale, along its last axis."""

    notes: tuple[str, ...] = ()  # plain facts about the run
    warnings: tuple[str, ...] = ()  # reasons for doubt, each with what to change


@dataclass(frozen=True, kw_only=True)
class Draws(_Findings):
    """Equally weighted draws from a posterior. `fit` makes a `Fit` of them."""

    x: Floats  # (chain, draw, cell)
    stats: Mapping[str, Floats] = field(default_factory=dict)  # each (chain, draw)
    evidence: tuple[float, float] | None = None  # its log, and the standard error of that or NaN
    markov: bool = False  # whether the draws are in order, so that R-hat and ESS mean something


@dataclass(frozen=True, kw_only=True)
class Maximum(_Findings):
    """The best point of one or more searches. `fit` makes an `Estimate` of it."""

    x: Floats
    log_likelihood: float
    standard_error: float = 0.0  # of `log_likelihood`
    starts: Floats | None = None  # (start, cell): where each search ended
    start_stats: Mapping[str, Floats] = field(default_factory=dict)  # each (start,)
    trace: Floats | None = None  # (start, iteration, cell), padded with NaN
    trace_stats: Mapping[str, Floats] = field(default_factory=dict)  # each (start, iteration)


@dataclass(frozen=True, kw_only=True)
class Curve(_Findings):
    """The highest likelihood along one cell of `x`. `fit` makes a `Profile` of it."""

    cell: int
    x: Floats  # (point, cell)
    log_likelihoods: Floats  # (point,)
    standard_errors: Floats
    grid: Floats  # this and the rest are on the natural scale
    smooth: Floats  # the smoothed log-likelihood along `grid`
    estimate: float
    interval: tuple[float, float]
    level: float
    drop: float  # how far below the top of the curve the interval ends
