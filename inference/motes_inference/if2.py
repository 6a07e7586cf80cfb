"""Maximum likelihood by iterated filtering: IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own parameters, which take a random walk while the filter selects among
them. Pass after pass, with ever smaller steps, the swarm gathers at the maximum.

A search climbs with large steps until it stops gaining. Then, twice, it measures how wide the peak
is in each parameter, and cools each one's steps towards that width. The estimate is the mean of the
last iterations. Plain filters judge it, since the perturbed model's likelihood is not the model's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from motes.errors import FitError, ParameterError, suggest
from motes.method import Maximum, Problem, Space, Target, rejecting
from motes.protocols import Floats
from motes_inference import _newton
from motes_inference._perturbed import (
    initial_value_cells,
    n_observations,
    perturbed_pass,
)
from motes_inference._search import Maximiser, Search, highest, judge, maximum
from motes_inference._surface import Surface, replicated
from motes_inference._systems import Group, groups_of
from motes_inference._widths import Mask, bounded, rough_widths

_BLOCK = 10  # iterations whose gain is judged together
_LONGEST_CLIMB = 200
_COOLING_ITERATIONS = 80
_PARTICLE_STEPS_A_ROUND = 5_000_000

# The reach of a walk is its standard deviation over a whole pass.
_BOUNDED_REACH = 0.1, 0.5  # the least and most while climbing, on a log or logit scale
_WIDTHS_AT_FIRST = 6.0
_WIDTHS_AT_LAST = 0.4, 1.5  # for a precise filter, and for a noisy one
# An initial value takes its step all at once, which favours any parameter that damps its effect.
_INITIAL_SHARE = 0.15
_RIDGE_SPREADS = 2.0, 2.0, 1.5  # by stage, in standard deviations of the recent path
_RIDGE_REACHES = 200.0
_CLIMBING, _NARROWING, _SETTLING = range(3)


@dataclass(kw_only=True)
class Swarm(Search):
    particles: Floats | None = None  # (particle, cell)
    initial: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    stage: int = _CLIMBING
    near: bool = False  # whether it began near the top, with the widths known
    widest: Floats = field(default_factory=lambda: np.zeros(0))  # the reach while climbing
    reaches: Floats = field(
        default_factory=lambda: np.zeros(0)
    )  # for the stage's iterations to come
    n_left: int = 0  # iterations, once the climb is over
    n_averaged: int = 1  # the last iterations, whose mean is the estimate
    n_failed: int = 0
    caution: float = 1.0  # a factor on the reach, below 1 after the model has failed


class IF2(Maximiser):
    """Maximum likelihood for a stochastic model, by iterated filtering."""

    name = "if2"
    needs = ("stochastic",)

    n_iterations: PositiveInt | None = None
    """Passes in each search. By default, as many as the climb takes, then 80 of cooling."""
    n_replicates: Annotated[int, Field(ge=2)] = 10
    """Plain filters behind each log-likelihood that is reported."""
    initial: tuple[str, ...] | None = None
    """Parameters that set only the initial state. By default they are found by trial."""
    step_sd: dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]] = Field(default={})
    """The first steps of these parameters' walks, on the unbounded scale."""
    cooling: Annotated[float, Field(gt=0, le=1)] | None = None
    """The share of each step that is left after 50 iterations, for a fixed schedule."""

    def init(self, problem: Problem) -> list[Search]:
        for name in (*(self.initial or ()), *self.step_sd):
            if name not in problem.space.slices:
                listed = f"The fitted parameters are: {', '.join(problem.space.slices)}."
                raise ParameterError(
                    f"'{name}' is in `initial` or `step_sd`, but is not a fitted parameter.",
                    hint=suggest(name, problem.space.slices, listed),
                )
        if not any(len(group.likelihood.times) for group in groups_of(problem)):
            raise FitError("There are no data, so the likelihood has no maximum.")
        return super().init(problem)

    def begin(self, x: Floats, free: Mask, widths: Floats | None = None) -> Search:
        return Swarm(x=x, free=free, widths=widths, near=widths is not None)

    def step(self, problem: Problem, state: list[Search]) -> list[Search]:
        state = self.advance(problem, state)
        done = sum(len(search.path) for search in state)
        left = sum(self._iterations_left(search) for search in state)
        problem.progress(done, done + left, "iterations")
        return state

    def _iterations_left(self, search: Search) -> int:
        assert isinstance(search, Swarm)
        if search.stage != _CLIMBING:
            return search.n_left
        if self.n_iterations:
            return self.n_iterations - len(search.path)
        return _COOLING_ITERATIONS + max(_BLOCK, 2 * _BLOCK - len(search.path))

    def climb(self, target: Target, search: Search) -> None:
        assert isinstance(search, Swarm)
        if not search.free.any() or (search.stage == _SETTLING and not search.n_left):
            self._finish(target, search)
            return
        # The walk needs the bootstrap filter. A better one still serves to judge it.
        plain: dict[str, Any] = {"filter": "bootstrap", "n_particles": None}
        groups = groups_of(
            target.variant(**plain) if target.likelihood.filter == "guided" else target
        )
        if search.particles is None:
            self._prepare(target, groups, search)
        size = sum(one.likelihood.n_particles * len(one.likelihood.times) for one in groups)
        for _ in range(int(np.clip(_PARTICLE_STEPS_A_ROUND // size, 1, 4 * _BLOCK))):
            if search.stage == _CLIMBING and self._climb_is_over(search):
                total = self.n_iterations or len(search.path) + _COOLING_ITERATIONS
                search.n_left = total - len(search.path)
                self._next_stage(target, search)
            if search.stage == _NARROWING and not len(search.reaches):
                self._next_stage(target, search)
            if search.stage == _CLIMBING:
                _iterate(groups, search, search.widest, target.rng)
                if len(search.path) % _BLOCK == 0 or len(search.path) == 3:
                    # Steps too large for the peak would pass for the model's own noise.
                    search.widths = _widths(target, search.x, search.free, search.widths)
                    self._set_widest(groups, search, search.widths)
                continue
            _iterate(groups, search, search.reaches[0], target.rng)
            search.reaches, search.n_left = search.reaches[1:], search.n_left - 1
            if not search.n_left:
                break

    def _prepare(self, target: Target, groups: Sequence[Group], search: Swarm) -> None:
        space, x, widths = target.space, search.x, search.widths
        search.particles = np.tile(x, (groups[0].likelihood.n_particles, 1))
        if widths is None:
            # A cell with no bounds has no natural unit, so the likelihood must supply one.
            widths = _widths(target, x, search.free & ~bounded(space))
        if self.initial is None:
            shifts = np.minimum(_WIDTHS_AT_FIRST * widths, np.where(bounded(space), 1, np.inf))
            search.initial = initial_value_cells(groups, x, shifts * search.free)
        else:
            search.initial = _cells_of(space, self.initial)
        self._set_widest(groups, search, widths)

    def _set_widest(self, groups: Sequence[Group], search: Swarm, widths: Floats) -> None:
        space, widest = groups[0].space, _WIDTHS_AT_FIRST * widths
        widest = np.where(search.initial, _INITIAL_SHARE * widest, widest)
        widest = np.where(bounded(space), widest.clip(*_BOUNDED_REACH), widest)
        n_steps = np.where(search.initial, 1, n_observations(groups))
        for name, sd in self.step_sd.items():
            widest[space.slices[name]] = sd * np.sqrt(n_steps[space.slices[name]])
        search.widest = widest * search.free

    def _climb_is_over(self, search: Swarm) -> bool:
        count = len(search.path)
        if self.cooling is not None or search.near:
            return True
        if self.n_iterations is not None:
            return count >= self.n_iterations // 4
        return count >= _LONGEST_CLIMB or (count % _BLOCK == 0 and not _gaining(search, _BLOCK))

    def _next_stage(self, target: Target, search: Swarm) -> None:
        count, widest = search.n_left, search.widest
        search.n_averaged = max(1, 3 * count // 5)
        if self.cooling is not None:
            search.stage, search.n_averaged = _SETTLING, max(1, count // 10)
            search.reaches = np.outer(self.cooling ** (np.arange(count) / 50), widest)
            return
        # One iteration's swarm may have drifted; the mean of several is nearer the top.
        centre = _recent_mean(search, min(_BLOCK, len(search.path) // 2))
        if search.widths is None or not search.near:
            search.widths = _widths(target, centre, search.free, search.widths)
        # Large steps bias the estimate, but in a noisy filter small ones are lost in the drift.
        noise = judge(target, centre, self.n_replicates)[1] * math.sqrt(self.n_replicates)
        final = np.interp(np.nan_to_num(noise, nan=1), [0.2, 1.2], _WIDTHS_AT_LAST) * search.widths
        final = np.where(search.initial, _INITIAL_SHARE * final, final)
        midway = np.minimum(widest / 2, search.widths + 1.5 * final)
        search.stage += 1
        if search.stage == _NARROWING:
            first, last, count = widest, midway, 3 * count // 8
        else:
            first, last = midway, np.minimum(widest / 4, final)
        shares = np.linspace(0, 1, count)[:, None]
        search.reaches = first ** (1 - shares) * last**shares

    def _finish(self, target: Target, search: Swarm) -> None:
        search.x = _recent_mean(search, search.n_averaged)
        search.log_likelihood, search.standard_error = judge(target, search.x, self.n_replicates)
        search.settled = len(search.path) < 4 or not _gaining(
            search, max(2, search.n_averaged // 2), 2.0
        )
        search.finished, search.particles = True, None

    def result(self, problem: Problem, state: list[Search]) -> Maximum:
        searches = [replace(search) for search in state]
        for search in searches:
            if not search.finished:
                search.log_likelihood, search.standard_error = judge(
                    problem, search.x, self.n_replicates
                )
        best = highest(searches)
        assert isinstance(best, Swarm)
        found = maximum(searches, "perturbed_log_likelihood", list(_doubts(best)))
        notes = list(_notes(problem.space, searches, best))
        # A schedule of the user's own is followed to the letter.
        if self.done(state) and self.cooling is None:
            assert best.widths is not None
            root = np.diag(best.widths)[best.widest > 0]
            checked = _newton.newton(problem, best.x, root, reshape=True)
            found = replace(
                found, x=checked.x, warnings=(*found.warnings, *_newton.doubts(checked.left))
            )
            if checked.gained > 1:
                notes.append(
                    f"Newton's method gained {checked.gained:.1f} after the last iteration."
                )
        if len(searches) > 1 or found.x is not best.x:
            # The highest of several noisy values is too high, so the winner is judged afresh.
            value, error = judge(problem, found.x, self.n_replicates)
            found = replace(found, log_likelihood=value, standard_error=error)
        return replace(found, notes=tuple(notes))


def _iterate(
    groups: Sequence[Group], search: Swarm, reach: Floats, rng: np.random.Generator
) -> None:
    assert search.particles is not None
    reach = search.caution * reach
    swarm = _spread_along_path(groups[0].space, search, search.particles, rng)
    moved, log_likelihood = None, -math.inf
    with rejecting():
        moved, log_likelihood = perturbed_pass(groups, swarm, reach, search.initial, rng)
    if moved is None:
        # Some particle strayed to where the model cannot run. Draw the swarm in, and go on.
        search.particles = (search.particles + search.x) / 2
        search.caution /= 2
    if moved is None or log_likelihood == -math.inf:
        search.n_failed += 1
    else:
        search.particles = moved
        search.x = np.where(search.free, moved.mean(axis=0), search.x)
        search.caution = min(1.0, 1.2 * search.caution)
    search.record(log_likelihood)


def _spread_along_path(
    space: Space, search: Swarm, swarm: Floats, rng: np.random.Generator
) -> Floats:
    """Add noise that is shaped like the search's recent path, as an evolution strategy does.

    The walk's own steps are independent, so they must be as short as a ridge is narrow. The path
    lies along the ridge, so this noise grows there until the likelihood holds it in.
    """
    if len(path := search.path[-_BLOCK:, :-1]) < _BLOCK // 2:
        return swarm
    root = (path - path.mean(axis=0)) * (_RIDGE_SPREADS[search.stage] / math.sqrt(len(path)))
    most = np.where(bounded(space), _BOUNDED_REACH[1], _RIDGE_REACHES * search.widest)
    root *= search.caution * np.minimum(1, most / (np.linalg.norm(root, axis=0) + 1e-300))
    moved = swarm + rng.standard_normal((len(swarm), len(path))) @ root
    return np.where(space.allows(moved)[:, None], moved, swarm)


def _widths(target: Target, x: Floats, cells: Mask, guess: Floats | None = None) -> Floats:
    centre, noise = replicated(target, x, 4)
    if centre.log_density == -math.inf:
        return rough_widths(target.space, x)
    centre.log_prior = 0.0
    return Surface(target, noise=noise, prior=False).widths(centre, guess, cells)


def _recent_mean(search: Search, count: int) -> Floats:
    if not count or not len(search.path):
        return search.x
    return np.where(search.free, search.path[-count:, :-1].mean(axis=0), search.x)


def _gaining(search: Search, block: int, least: float = 0.5) -> bool:
    """Whether the last `block` of iterations did better than the one before, beyond the noise."""
    if len(search.path) < 2 * block:
        return True
    before, after = (row[np.isfinite(row)] for row in search.path[-2 * block :, -1].reshape(2, -1))
    if not len(before) or not len(after):
        return bool(len(after))
    noise = math.sqrt(np.square(np.diff(after)).sum()) / len(after)
    return bool(after.mean() - before.mean() > least + 2 * noise)


def _cells_of(space: Space, names: Sequence[str]) -> Mask:
    cells = np.zeros(space.size, dtype=bool)
    for name in names:
        cells[space.slices[name]] = True
    return cells


def _notes(space: Space, searches: Sequence[Search], best: Swarm) -> Iterator[str]:
    if initial := [space.labels[cell] for cell in np.flatnonzero(best.initial)]:
        yield f"Perturbed only at the start, as initial values: {', '.join(initial)}."
    if failed := sum(search.n_failed for search in searches if isinstance(search, Swarm)):
        total = sum(len(search.path) for search in searches)
        yield (
            f"{failed} of {total} iterations were rejected, because the model failed or found "
            "the data impossible."
        )


def _doubts(best: Swarm) -> Iterator[str]:
    if best.n_failed > len(best.path) / 4:
        yield (
            f"The model failed, or found the data impossible, in {best.n_failed} of the "
            f"{len(best.path)} iterations of the best search. Give bounds within which it runs, "
            "or raise n_particles."
        )
