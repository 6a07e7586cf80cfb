"""Priors that are Python objects: SciPy distributions, and functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes._problem.layout import Cells, CellTable, Role, Variable
from motes._problem.priors.term import Term, draw_within
from motes._serialisation import LIVE
from motes.errors import FitError, ParameterError
from motes.method import Record
from motes.protocols import Floats


@dataclass
class Distributed(Record):
    """One parameter under a SciPy distribution.

    A frozen one of `scipy.stats` is stored as its `family` and arguments. Others are not stored.
    """

    name: str
    low: Floats
    high: Floats
    kind: str  # "real", "integer", "vector" or "simplex"
    family: str | None
    args: list[Floats]
    keywords: dict[str, Floats]
    distribution: Any = field(default=None, metadata=LIVE)

    def lay_out(self, layout: CellTable) -> list[Term]:
        shape = layout.known_shape(self.name)
        variable = layout.declare(self.name, self.low.shape if shape is None else shape)
        try:
            np.broadcast_to(self.low, variable.cells.shape)
        except ValueError:
            raise ParameterError(
                f"The prior of '{self.name}' has the shape {self.low.shape}, which does not fit "
                f"its own, {variable.cells.shape}."
            ) from None
        layout.narrow(variable, variable.cells, self.low, self.high)
        layout.table["role"][variable.cells] = Role.FITTED
        layout.table["integer"][variable.cells] |= self.kind == "integer"
        variable.simplex |= self.kind == "simplex"
        distribution = self.distribution or self._stored_distribution()
        variable.has_prior = distribution is not None
        if distribution is None:
            return []
        if self.kind in ("vector", "simplex"):
            return [_Joint(variable.cells, distribution, columns=self.kind == "simplex")]
        return [_Cellwise(layout, variable.cells, distribution, self.kind == "integer")]

    def _stored_distribution(self) -> Any:
        from scipy import stats

        family = vars(stats).get(self.family)
        known = isinstance(family, stats.rv_continuous | stats.rv_discrete)
        return family(*self.args, **self.keywords) if known and family else None


def distributed(name: str, distribution: Any) -> Distributed:
    from scipy import stats

    if isinstance(distribution, stats.rv_histogram):
        distribution = distribution()
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete | type):
        called = distribution.__name__ if isinstance(distribution, type) else distribution.name
        raise ParameterError(
            f"The prior of '{name}' is a family of distributions, and needs its arguments.",
            hint=f"Call it: stats.{called}(...).",
        )
    has = set(dir(distribution))
    if not (has & {"logpdf", "logpmf"} and has & {"support", "rvs"}):
        raise ParameterError(
            f"The prior of '{name}' must be a SciPy distribution, or text such as "
            f'"Normal(0, 1)", not {distribution!r:.60}.',
            hint="To hold a parameter at one value, put it in fixed.",
        )
    if not hasattr(distribution, "support"):
        shape = np.shape(distribution.rvs(size=2, random_state=np.random.default_rng(0)))[1:]
        simplex = type(distribution).__name__.startswith("dirichlet")
        low, high = (np.full(shape, end) for end in ((0, 1) if simplex else (-np.inf, np.inf)))
        kind = "simplex" if simplex else "vector"
        return Distributed(name, low, high, kind, None, [], {}, distribution)
    ends = distribution.support()
    if getattr(getattr(distribution, "dist", None), "name", "") == "vonmises":
        ends = distribution.ppf(0.5) - np.pi, distribution.ppf(0.5) + np.pi  # its density repeats
    low, high = (np.array(end, float) for end in np.broadcast_arrays(*ends))
    if np.isnan(low + 0 * np.sign(high)).any():
        raise ParameterError(f"The arguments of the prior of '{name}' are not valid.")
    bases = {base.__name__ for base in type(distribution).__mro__}
    discrete = not hasattr(distribution, "logpdf") or "DiscreteDistribution" in bases
    found = Distributed(
        name, low, high, "integer" if discrete else "real", None, [], {}, distribution
    )
    family = getattr(distribution, "dist", distribution)
    called = str(getattr(family, "name", ""))
    if type(family) is type(getattr(stats, called, None)):
        found.family, found.args = called, [np.array(a, float) for a in distribution.args]
        found.keywords = {key: np.array(a, float) for key, a in distribution.kwds.items()}
    return found


class _Cellwise(Term):
    def __init__(self, layout: CellTable, cells: Cells, distribution: Any, discrete: bool) -> None:
        self._layout, self._cells, self._distribution = layout, cells, distribution
        self._log_density = distribution.logpmf if discrete else distribution.logpdf
        self._axes = tuple(range(-cells.ndim, 0))

    def log_density(self, flat: Floats) -> Any:
        return np.sum(self._log_density(flat.T[..., self._cells]), axis=self._axes)

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        quantile = getattr(self._distribution, "ppf", None) or self._distribution.icdf

        def candidates(count: int) -> Floats:
            return np.reshape(quantile(rng.random((count, *self._cells.shape))), (count, -1)).T

        flat[self._cells] = draw_within(self._layout, self._cells, candidates)


class _Joint(Term):
    """A multivariate distribution along the last axis. SciPy's Dirichlet takes columns."""

    def __init__(self, cells: Cells, distribution: Any, *, columns: bool) -> None:
        self._rows = cells.reshape(-1, cells.shape[-1] if cells.ndim else 1)
        self._distribution, self._columns = distribution, columns

    def log_density(self, flat: Floats) -> Any:
        points = flat.T[..., self._rows].reshape(-1, self._rows.shape[1])
        try:
            found = self._distribution.logpdf(points.T if self._columns else points)
        except ValueError:  # on an edge of the simplex
            found = np.full(len(points), -np.inf)
        return np.reshape(found, (*flat.shape[1:], -1)).sum(axis=-1)

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        drawn = self._distribution.rvs(size=len(self._rows), random_state=rng)
        flat[self._rows] = np.reshape(drawn, self._rows.shape)


@dataclass
class Function(Record):
    """A log density of all the values. It fits what start, bounds and scales name."""

    function: Callable[..., Any] | None = field(default=None, metadata=LIVE)

    def lay_out(self, layout: CellTable) -> list[Term]:
        lay_out_named(layout, has_prior=self.function is not None)
        return [_Called(layout, self.function)] if self.function else []


class _Called(Term):
    can_draw = False

    def __init__(self, layout: CellTable, function: Callable[..., Any]) -> None:
        self._layout, self._function = layout, function

    def log_density(self, flat: Floats) -> Any:
        if flat.ndim > 1:
            return np.array([self.log_density(column) for column in flat.T])
        if not np.isfinite(flat[self._layout.table["role"] == Role.FITTED]).all():
            return -math.inf
        values = {
            name: value_of(v, self._layout, flat) for name, v in self._layout.variables.items()
        }
        try:
            found = self._function({**self._layout.request.fixed, **values})
        except KeyError as fault:
            raise FitError(
                f"The prior function reads {fault}, which is neither fitted nor fixed.",
                hint="A function does not say what it fits, so name each parameter in start.",
            ) from fault
        if not isinstance(found, int | float | np.number | np.ndarray) or np.size(found) != 1:
            raise FitError(f"The prior function must return one log density, not {found!r:.60}.")
        return float(np.ravel(found)[0])


def value_of(variable: Variable, layout: CellTable, flat: Floats) -> Any:
    """A variable's value, after an axis of points if `flat` has columns."""
    value: Any = flat.T[..., variable.cells]
    if variable.integer and (np.abs(value) < 2**62).all():
        whole = np.rint(value).astype(np.int64)
        value = whole if (whole == value).all() else value
    return value if value.ndim else value.item()


def lay_out_named(layout: CellTable, *, has_prior: bool) -> None:
    """Fit each parameter that only the start, the bounds or the scales name."""
    request = layout.request
    for name in dict.fromkeys([*request.started, *request.bounds, *request.scales]):
        if name in layout.variables or (name in request.fixed and name not in request.started):
            continue
        shape = layout.known_shape(name)
        if shape is None and name in request.inputs and request.inputs[name].rank:
            raise ParameterError(f"The size of '{name}' is not known.", hint="Give it a start.")
        variable = layout.declare(name, shape or ())
        variable.has_prior = has_prior
        layout.table["role"][variable.cells] = Role.FITTED
