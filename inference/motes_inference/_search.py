"""What the searches for a maximum share, so that a profile can use either."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from pydantic import PositiveInt

from motes.method import Maximum, Method, Problem, Record, Target, rejecting
from motes.protocols import Floats
from motes_inference._widths import Mask

_DEFAULT_STARTS = 4
_AGREEMENT = 2.0


@dataclass(kw_only=True)
class Search(Record):
    """One climb, in which only the `free` cells move."""

    x: Floats
    free: Mask
    widths: Floats | None = None  # of the likelihood near `x`, once they are known
    log_likelihood: float = -math.inf
    standard_error: float = 0.0
    finished: bool = False
    settled: bool = False  # whether it stopped gaining before it ran out of iterations
    rugged: bool | None = None  # whether a wide search left doubt of higher peaks, if there was one
    path: Floats = field(default_factory=lambda: np.empty((0, 0)))  # x, then a log-likelihood

    def record(self, log_likelihood: float) -> None:
        row = np.append(self.x, log_likelihood)
        self.path = np.vstack([self.path.reshape(-1, len(row)), row])


class Maximiser(Method):
    """A method that climbs from each of several starts, and keeps the highest end."""

    n_starts: PositiveInt | None = None
    """By default, one for each start in a list, or else 4."""

    @abstractmethod
    def begin(self, x: Floats, free: Mask, widths: Floats | None = None) -> Search:
        """A search from `x`. Known `widths` say that `x` is near the top already."""

    @abstractmethod
    def climb(self, target: Target, search: Search) -> None:
        """Take an unfinished search a short way further."""

    def init(self, problem: Problem) -> list[Search]:
        count = self.n_starts or (problem.n_starts if problem.n_starts > 1 else _DEFAULT_STARTS)
        starts = [problem.start(index).x for index in range(count)]
        if problem.likelihood.exact:
            # With no noise, searches from one start would all be the same.
            starts = list({x.tobytes(): x for x in starts}.values())
        return [self.begin(x, np.ones(len(x), dtype=bool)) for x in starts]

    def advance(self, problem: Problem, searches: Sequence[Search]) -> list[Search]:
        moved = iter(problem.map(self._advanced, [s for s in searches if not s.finished]))
        return [search if search.finished else next(moved) for search in searches]

    def _advanced(self, target: Target, search: Search) -> Search:
        search = copy.deepcopy(search)
        self.climb(target, search)
        return search

    def step(self, problem: Problem, state: list[Search]) -> list[Search]:
        state = self.advance(problem, state)
        problem.progress(sum(search.finished for search in state), len(state), "searches")
        return state

    def done(self, state: list[Search]) -> bool:
        return all(search.finished for search in state)


def judge(target: Target, x: Floats, count: int) -> tuple[float, float]:
    """The log-likelihood at `x` from `count` plain filters, and its standard error."""
    space = target.space
    if space.log_prior(x) > -math.inf:
        with rejecting():
            runs = target.likelihood.replicate(space.pars(space.values(x)), count, warn=False)
            return runs.log_likelihood, runs.standard_error
    return -math.inf, math.nan


def highest(searches: Sequence[Search]) -> Search:
    return max(searches, key=lambda search: search.log_likelihood)


def maximum(searches: Sequence[Search], trace_name: str, warnings: Sequence[str]) -> Maximum:
    """The best of `searches`, with the record of all of them."""
    best = highest(searches)
    longest = max(len(search.path) for search in searches)
    paths = np.full((len(searches), longest, len(best.x) + 1), np.nan)
    for padded, search in zip(paths, searches, strict=True):
        padded[: len(search.path)] = search.path.reshape(-1, padded.shape[1])
    return Maximum(
        x=best.x,
        log_likelihood=best.log_likelihood,
        standard_error=best.standard_error,
        starts=np.array([search.x for search in searches]),
        start_stats={
            "log_likelihood": np.array([search.log_likelihood for search in searches]),
            "standard_error": np.array([search.standard_error for search in searches]),
        },
        trace=paths[..., :-1],
        trace_stats={trace_name: paths[..., -1]},
        warnings=(*warnings, *_doubts(searches, best)),
    )


def _doubts(searches: Sequence[Search], best: Search) -> Iterator[str]:
    if best.standard_error > 1:
        yield (
            f"The log-likelihood has a standard error of {best.standard_error:.1f}, which is too "
            "much noise to find the maximum well. Raise n_particles."
        )
    if not best.finished:
        return
    if not best.settled:
        yield (
            "The best search was still climbing when it ended. Raise n_iterations, or fit again "
            "with start=best.estimate."
        )
    if best.rugged:
        yield (
            "The likelihood is rugged: few climbs of a wide search reached its highest peaks, so a "
            "higher one may have been missed. Narrow the bounds, or give a list of starts."
        )
    others = [search for search in searches if search is not best]
    if others and best.rugged is None:
        second = highest(others)
        gap = best.log_likelihood - second.log_likelihood
        if gap > _AGREEMENT + 2 * math.hypot(best.standard_error, second.standard_error):
            yield (
                f"Only one of {len(searches)} searches reached the best log-likelihood: the next "
                f"ended {gap:.1f} lower. There may be a higher peak; raise n_starts, or give a "
                "list of starts."
            )
