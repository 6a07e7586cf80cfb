"""The values that pass between a method and motes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from motes.protocols import Floats

if TYPE_CHECKING:
    import xarray

RECORD_TYPES: dict[str, type[Record]] = {}


def record_key(kind: type) -> str:
    """What a checkpoint calls a type. Moving a class within its package does not change it."""
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


class Record:
    """The base of a dataclass that a checkpoint can hold, with no pickle.

    Its fields may be None, numbers, text, numeric arrays, other records, and lists, tuples and
    dicts (keyed by text) of these. Give each record of a package a different name.
    """

    def __init_subclass__(cls) -> None:
        RECORD_TYPES[record_key(cls)] = cls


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
        return self.log_prior + self.log_likelihood


@dataclass
class State(Record):
    """Where a chain is. A sampler that has more to remember adds fields in a subclass."""

    point: Point


@dataclass(frozen=True, kw_only=True)
class Draws:
    """What a Bayesian `Method` found: equally weighted draws."""

    x: Floats  # (chain, draw, space.size), on the unbounded scale
    stats: Mapping[str, Floats] = field(default_factory=dict)  # each (chain, draw)
    log_evidence: float | None = None
    info: Mapping[str, Any] = field(default_factory=dict)  # what JSON can hold; saved with the fit
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Maximum:
    """What a maximum-likelihood `Method` found."""

    x: Floats  # (space.size,), on the unbounded scale
    log_likelihood: float
    standard_error: float = 0.0  # of `log_likelihood`
    tables: Mapping[str, xarray.Dataset] = field(default_factory=dict)  # such as "trace"
    info: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
