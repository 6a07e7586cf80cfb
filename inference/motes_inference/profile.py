"""The profile likelihood of one parameter, and the confidence interval that it gives.

First the maximum is found. The parameter is then held at values further and further out on each
side, and the others are fitted again at each, until the log-likelihood has fallen well past the
cut. Last, the gaps are filled. The searches are those of `optimise` where the likelihood is exact,
of `laplace` with the guided filter, and otherwise of `if2`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field, FiniteFloat, PositiveInt

from motes.errors import FitError, ParameterError, suggest
from motes.method import Curve, Method, Problem, Record, Space
from motes.protocols import Floats
from motes_inference._mcap import Smooth, adjusted, exact_drop, interpolated
from motes_inference._search import Maximiser, Search, highest
from motes_inference._widths import Mask, bounded, rough_widths
from motes_inference.if2 import IF2
from motes_inference.laplace import Laplace
from motes_inference.optimise import Optimise

_FEWEST_POINTS = 6
_MOST_STEPS_OUT = 14
_FLAT_BEYOND = 7.0  # on a log or logit scale: a thousandfold past both the start and the maximum


@dataclass
class Survey(Record):
    cell: int
    start: float  # the cell's value where the first search began
    free: list[Search]  # searches for the maximum
    held: list[Search] = field(default_factory=list)  # searches with the cell held
    n_steps_out: int = 0
    filled: bool = False

    @property
    def points(self) -> list[Search]:
        """The maximum and each finished search, in order along the cell."""
        points = [highest(self.free), *(search for search in self.held if search.finished)]
        return sorted(points, key=lambda search: search.x[self.cell])


class Profile(Method):
    """A confidence interval for one parameter, from its profile likelihood."""

    name = "profile"

    parameter: str
    """A fitted parameter, or one cell of it such as `beta[2]`."""
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    n_points: Annotated[int, Field(ge=_FEWEST_POINTS)] = 24
    values: Annotated[tuple[FiniteFloat, ...], Field(min_length=_FEWEST_POINTS)] | None = None
    """Where to hold the parameter. By default, `n_points` that span the interval are found."""
    n_starts: PositiveInt | None = None
    """Searches for the maximum."""
    n_iterations: PositiveInt | None = None
    """For each search."""

    def _maximiser(self, problem: Problem) -> Maximiser:
        options = self.model_dump(include={"n_starts", "n_iterations"}, exclude_none=True)
        if problem.likelihood.exact:
            return Optimise(**options)
        return Laplace(**options) if problem.likelihood.filter == "guided" else IF2(**options)

    def init(self, problem: Problem) -> Survey:
        space = problem.space
        cell = _cell_named(space, self.parameter)
        for value in self.values or ():
            if not space.low[cell] < value < space.high[cell]:
                raise ParameterError(
                    f"The profile cannot hold {self.parameter} at {value:g}: `values` must lie "
                    f"strictly between its bounds, {space.low[cell]:g} and {space.high[cell]:g}."
                )
        searches = self._maximiser(problem).init(problem)
        return Survey(cell, float(searches[0].x[cell]), searches)

    def step(self, problem: Problem, state: Survey) -> Survey:
        maximiser, n_free = self._maximiser(problem), len(state.free)
        searches = maximiser.advance(problem, [*state.free, *state.held])
        state.free, state.held = searches[:n_free], searches[n_free:]
        if maximiser.done(searches) and not state.filled:
            self._plan(problem, state)
        count = len(state.free) + max(len(state.held), len(self.values or ()) or self.n_points)
        problem.progress(sum(search.finished for search in searches), count, "searches")
        return state

    def done(self, state: Survey) -> bool:
        return state.filled and all(search.finished for search in state.held)

    def _plan(self, problem: Problem, state: Survey) -> None:
        space, maximiser, top = problem.space, self._maximiser(problem), highest(state.free)
        everything = np.ones(space.size, dtype=bool)
        best = highest(state.points)
        if problem.likelihood.exact and best.log_likelihood > top.log_likelihood + 1e-4:
            state.free.append(maximiser.begin(best.x, everything))
            return
        widths = rough_widths(space, top.x) if top.widths is None else top.widths
        if self.values is not None:
            rows = np.tile(space.natural(top.x), (len(self.values), 1))
            rows[:, state.cell] = self.values
            wanted, state.filled = list(space.unbounded(rows)[:, state.cell]), True
        elif not (wanted := list(self._steps_out(space, state, widths[state.cell]))):
            wanted, state.filled = self._gaps(state), True
        state.n_steps_out += 1
        free = np.arange(space.size) != state.cell
        state.held += [maximiser.begin(_guess(state, at), free, widths) for at in wanted]

    def _far_fall(self, state: Survey) -> float:
        """How far the curve must fall on each side, for the cut to lie well within the points."""
        return 1.5 * exact_drop(self.level) + 0.5 + 2 * min(highest(state.free).standard_error, 3)

    def _steps_out(self, space: Space, state: Survey, width: float) -> Iterator[float]:
        """The next value to try on each side whose end has not been found."""
        if state.n_steps_out >= _MOST_STEPS_OUT:
            return
        values, falls = _falls(state)
        centre, far = values[falls.argmin()], self._far_fall(state)
        for side in (-1, 1):
            distances = side * (values - centre)
            near = np.where(falls < far, distances, 0).argmax()
            inside = max(distances[near], 0)
            beyond = np.flatnonzero((distances > inside) & (falls >= far))
            if len(beyond):
                first = beyond[distances[beyond].argmin()]
                if falls[first] > 2.5 * far and distances[first] > 1.02 * inside:
                    share = math.sqrt(1.5 * far / falls[first]) if inside == 0 else 0.5
                    yield centre + side * (inside + max(share, 0.1) * (distances[first] - inside))
                continue
            reach = math.inf
            if bounded(space)[state.cell]:
                own = highest(state.free).x[state.cell]
                reach = max(side * (state.start - centre), side * (own - centre)) + _FLAT_BEYOND
            if inside == 0:
                yield centre + side * min(reach, width * math.sqrt(3 * far))
            elif inside < 0.99 * reach:
                growth = min(3, math.sqrt(1.5 * far / max(falls[near], 1e-9)))
                yield centre + side * min(reach, inside * growth)

    def _gaps(self, state: Survey) -> list[float]:
        """Values spaced evenly along the curve, so that its steep parts get their share."""
        values, falls = _falls(state)
        keep = _useful(falls, self._far_fall(state))
        values, roots = values[keep], np.sqrt(falls[keep])
        if len(values) < 2:
            return []
        climbs = np.abs(np.diff(roots))
        lengths = np.diff(values) / np.ptp(values) + climbs / (climbs.sum() + 1e-9)
        along = np.append(0, np.cumsum(lengths))
        count = max(self.n_points - len(values), self.n_points // 2)
        return list(np.interp((np.arange(count) + 0.5) / count * along[-1], along, values))

    def result(self, problem: Problem, state: Survey) -> Curve:
        space, cell, exact = problem.space, state.cell, problem.likelihood.exact
        points = [search for search in state.points if search.log_likelihood > -math.inf]
        if len(points) < _FEWEST_POINTS:
            raise FitError(
                f"The profile of {self.parameter} has {len(points)} points with a finite "
                f"log-likelihood, and needs {_FEWEST_POINTS}.",
                hint="Let it run for longer, or give `values` at which the model can run.",
            )
        x = np.array([search.x for search in points])
        log_likelihoods = np.array([search.log_likelihood for search in points])
        keep = _useful(log_likelihoods.max() - log_likelihoods, self._far_fall(state))
        if exact or self.values is not None or keep.sum() < _FEWEST_POINTS:
            keep[:] = True
        smooth = (interpolated if exact else adjusted)(
            x[keep, cell], log_likelihoods[keep], self.level
        )

        grid = _natural(space, cell, smooth.grid)
        low, high = sorted(_natural(space, cell, np.array(smooth.interval)).tolist())
        order = np.argsort(grid, kind="stable")
        return Curve(
            cell=cell,
            x=x,
            log_likelihoods=log_likelihoods,
            standard_errors=np.array([search.standard_error for search in points]),
            grid=grid[order],
            smooth=smooth.log_likelihoods[order],
            estimate=float(grid[smooth.log_likelihoods.argmax()]),
            interval=(low, high),
            level=self.level,
            drop=smooth.drop,
            warnings=tuple(self._doubts(smooth, grid, state)),
        )

    def _doubts(self, smooth: Smooth, grid: Floats, state: Survey) -> Iterator[str]:
        for end, last in zip(smooth.interval, grid[[0, -1]], strict=True):
            if math.isinf(end):
                yield (
                    f"The profile had not fallen to the cut by {self.parameter} = {last:.4g}, so "
                    "the interval runs to the bound on that side. Either the data set no limit "
                    "there, or the profile needs `values` further out."
                )
        if smooth.noise > 1:
            yield (
                "Monte Carlo error makes up more of the interval than the data's own uncertainty "
                "does. Raise n_particles or n_points to narrow it."
            )
        top = highest(state.free)
        excess = smooth.log_likelihoods.max() - top.log_likelihood
        if excess > 1 + 3 * top.standard_error:
            yield (
                f"The profile rose {excess:.1f} above the maximum that was found first, so its "
                "searches may have missed the peak. Profile again from its best point."
            )


def _cell_named(space: Space, name: str) -> int:
    labels = [label.replace(" ", "") for label in space.labels]
    if name.replace(" ", "") in labels:
        return labels.index(name.replace(" ", ""))
    if name in space.slices:
        example = space.labels[space.slices[name].start]
        raise ParameterError(
            f"'{name}' has several cells, and a profile is along one.",
            hint=f"Name one, such as '{example}'.",
        )
    listed = f"The fitted parameters are: {', '.join(space.slices)}."
    raise ParameterError(
        f"'{name}' is not a fitted parameter, so it has no profile.",
        hint=suggest(name, space.labels, listed),
    )


def _natural(space: Space, cell: int, values: Floats) -> Floats:
    """One cell's natural values. An infinite one stands for the bound that it leads to."""
    x = np.zeros((len(values), space.size))
    x[:, cell] = np.where(np.isinf(values), np.sign(values), values)
    natural, middle = space.natural(x)[:, cell], space.natural(np.zeros(space.size))[cell]
    bounds = np.where(natural < middle, space.low[cell], space.high[cell])
    return np.where(np.isinf(values), bounds, natural)


def _falls(state: Survey) -> tuple[Floats, Floats]:
    """Each point's place along the cell, and how far it lies below the highest."""
    log_likelihoods = np.array([search.log_likelihood for search in state.points])
    if log_likelihoods.max() == -math.inf:
        raise FitError(
            "No search ended where the likelihood is finite, so there is nothing to profile.",
            hint="Raise n_particles, or give another start.",
        )
    return np.array(
        [search.x[state.cell] for search in state.points]
    ), log_likelihoods.max() - log_likelihoods


def _useful(falls: Floats, far: float) -> Mask:
    """The points near enough to the top to say something of it, and a neighbour on each side."""
    first, last = np.flatnonzero(falls <= 2.5 * far)[[0, -1]]
    places = np.arange(len(falls))
    keep = (places >= first - (falls[first] < far)) & (places <= last + (falls[last] < far))
    return np.asarray(keep & np.isfinite(falls))


def _guess(state: Survey, at: float) -> Floats:
    """A start with the cell held `at` a value, and the others read off the points so far."""
    known = np.array([search.x for search in state.points if search.log_likelihood > -math.inf])
    x = np.array([np.interp(at, known[:, state.cell], column) for column in known.T])
    x[state.cell] = at
    return x
