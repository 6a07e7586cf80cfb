"""What the Markov chain samplers share: a start at the modes, and jumps between them.

With several modes, a chain also knows which one it is in. Each mode is mapped on to the first, by
the affine map between their normal approximations, so one kernel with one tuning serves them all.
A jump keeps the mapped point and changes the mode. A point's density is shared among the modes by
how well each explains it, so the draws have the exact posterior however poor the approximations
are (compare Pompe, Holmes and Łatuszyński, 2020).
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from motes.method import Block, Chain, Point, Problem, Record, Sampler, Space, State
from motes.protocols import Floats
from motes_inference._adaptive import accept
from motes_inference._modes import MATTERS, Mode, Modes, find_modes
from motes_inference._surface import square_root

_FREEDOM = 8  # of the t distributions that share out the density
_FEWEST_JUMPS = 40


@dataclass
class Atlas(Record):
    """The maps from the first mode to each."""

    centres: Floats
    factors: Floats
    whitens: Floats
    weights: Floats  # with which a jump aims at each

    @classmethod
    def of(cls, modes: Modes) -> Atlas:
        factors = np.array([square_root(mode.covariance) for mode in modes.found])
        weights = np.maximum(modes.shares, MATTERS)
        centres = np.array([mode.point.x for mode in modes.found])
        return cls(centres, factors, np.linalg.inv(factors).astype(float), weights / weights.sum())

    def carry(self, x: Floats, source: int, goal: int) -> Floats:
        if source == goal:
            return x
        white = self.whitens[source] @ (x - self.centres[source])
        return np.asarray(self.centres[goal] + self.factors[goal] @ white)

    def claims(self, x: Floats) -> tuple[Floats, Floats]:
        """The log of each mode's share of the density at `x`, and the gradients of those."""
        white = np.einsum("kij,kj->ki", self.whitens, x - self.centres)
        squares, power = np.square(white).sum(axis=1), _FREEDOM + len(x)
        logs = np.log(self.weights) - self._volumes - power / 2 * np.log1p(squares / _FREEDOM)
        logs -= np.logaddexp.reduce(logs)
        slopes = np.einsum(
            "ki,kij->kj", white * (-power / (_FREEDOM + squares))[:, None], self.whitens
        )
        return logs, slopes - np.exp(logs) @ slopes

    @property
    def _volumes(self) -> Floats:
        return np.asarray(np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1))

    def fold(self, point: Point, mode: int) -> Point:
        """A point of the posterior, as the kernel sees it from within `mode`."""
        x = self.carry(point.x, mode, 0)
        if point.log_density == -math.inf:
            return replace(point, x=x)
        logs, slopes = self.claims(point.x)
        point = replace(point, x=x, log_prior=point.log_prior + logs[mode] + self._volumes[mode])
        if point.gradient is not None:
            point.gradient = (point.gradient + slopes[mode]) @ self.factors[mode] @ self.whitens[0]
        return point

    def unfold(self, point: Point, mode: int) -> Point:
        x = self.carry(point.x, 0, mode)
        logs, slopes = self.claims(x)
        point = replace(point, x=x, log_prior=point.log_prior - logs[mode] - self._volumes[mode])
        if point.gradient is not None:
            point.gradient = point.gradient @ self.factors[0] @ self.whitens[mode] - slopes[mode]
        return point


class _Folded:
    """A chain, as the kernel sees it from within one mode."""

    def __init__(self, chain: Any, atlas: Atlas, mode: int) -> None:
        self._chain, self._atlas, self._mode = chain, atlas, mode

    def __getattr__(self, name: str) -> Any:
        return getattr(self._chain, name)

    def __call__(self, x: Floats, *, gradient: bool = False) -> Point:
        point = self._chain(self._atlas.carry(x, 0, self._mode), gradient=gradient)
        return replace(self._atlas.fold(point, self._mode), x=x)

    def move(self, point: Point, x: Floats, block: Block) -> Point:
        # Any map but the first's mixes the blocks.
        return self(x) if self._mode else self._atlas.fold(self._chain.move(point, x, block), 0)

    def variant(self, **changes: Any) -> _Folded:
        return _Folded(self._chain.variant(**changes), self._atlas, self._mode)


@dataclass
class Roaming(State):
    kernel: State  # its point is mapped on to the first mode
    modes: Modes
    places: list[str]  # of the modes, in words
    atlas: Atlas | None  # None with one mode
    mode: int
    visits: Floats  # to each mode, after warm-up
    jumps: Floats  # into or out of each

    def view(self, chain: Chain, mode: int) -> Chain:
        return cast(Chain, _Folded(chain, self.atlas, mode)) if self.atlas else chain


class JumpingSampler(Sampler):
    """A kernel that suits one mode, made into a sampler that finds and jumps among them all."""

    @abstractmethod
    def begin(self, chain: Chain, start: Point, mode: Mode) -> State:
        """The kernel's first state, at `start`, for a posterior of the shape of `mode`."""

    @abstractmethod
    def move(self, chain: Chain, state: Any) -> Mapping[str, float]:
        """Take one step, in place, and give its statistics."""

    def evaluate(self, chain: Chain, state: Any, x: Floats) -> Point:
        """The point at `x`, such that it could take the place of `state.point`."""
        return chain(x, gradient=state.point.gradient is not None)

    def doubts(self, states: Sequence[Any]) -> Sequence[str]:
        """As `warnings`, from the kernels' states."""
        return ()

    def explore(self, problem: Problem) -> Modes | None:
        return find_modes(problem, gradient="gradient" in self.needs)

    def start(self, chain: Chain) -> Point:
        """A point some way from a mode, so that chains begin apart and R-hat can judge them."""
        modes: Modes = chain.explored
        mode = modes.found[chain.index % max(int(np.sum(modes.shares > MATTERS)), 1)]
        offset = 1.5 * square_root(mode.covariance) @ chain.rng.standard_normal(chain.space.size)
        for _ in range(6):
            point = chain(mode.point.x + offset)
            if point.log_density > mode.point.log_density - 10 - 3 * len(offset):
                return point
            offset /= 2
        return mode.point

    def init(self, chain: Chain, start: Point) -> State:
        modes: Modes = chain.explored
        counts, places = np.zeros(len(modes.found)), _in_words(chain.space, modes.found)
        state = Roaming(start, State(start), modes, places, None, 0, counts, counts.copy())
        if len(counts) > 1:
            state.atlas = Atlas.of(modes)
            state.mode = int(state.atlas.claims(start.x)[0].argmax())
            start = state.atlas.fold(start, state.mode)
        state.kernel = self.begin(state.view(chain, state.mode), start, modes.found[0])
        return state

    def step(self, chain: Chain, state: Any) -> tuple[State, Mapping[str, float]]:
        if not isinstance(state, Roaming):  # a kernel alone, as older checkpoints hold
            return state, self.move(chain, state)
        stats = self.move(state.view(chain, state.mode), state.kernel)
        if state.atlas is None:
            state.point = state.kernel.point
            return state, stats
        left = state.mode
        self._jump(chain, state, state.atlas)
        if state.mode != left:
            state.jumps[[left, state.mode]] += 1
        state.visits[state.mode] += not chain.warming_up
        return state, {**stats, "mode": left}

    def _jump(self, chain: Chain, state: Roaming, atlas: Atlas) -> None:
        kernel, rng = state.kernel, chain.rng
        if (goal := _pick(rng, atlas.weights)) != state.mode:
            found = self.evaluate(state.view(chain, goal), kernel, kernel.point.x)
            odds = math.log(atlas.weights[state.mode] / atlas.weights[goal])
            if accept(rng, found.log_density - kernel.point.log_density + odds)[1]:
                kernel.point, state.mode = found, goal
        state.point = atlas.unfold(kernel.point, state.mode)
        # The kernel may have wandered into another mode's ground.
        if (owner := _pick(rng, np.exp(atlas.claims(state.point.x)[0]))) != state.mode:
            kernel.point, state.mode = atlas.fold(state.point, owner), owner

    def notes(self, states: Sequence[Any]) -> Sequence[str]:
        roaming = [state for state in states if isinstance(state, Roaming)]
        if not roaming or len(shares := _shares(roaming)) < 2:
            return ()
        places = roaming[0].places
        listed = [f"{share:.0%} of the draws near {places[k]}" for k, share in shares.items()]
        return [
            f"The posterior has {len(shares)} separate modes: {'; '.join(listed[:4])}. A mean may "
            'fall between them, where there is no mass. Split the draws by sample_stats["mode"], '
            "or rule modes out with the prior or bounds."
        ]

    def warnings(self, states: Sequence[Any]) -> Sequence[str]:
        roaming = [state for state in states if isinstance(state, Roaming)]
        kernels = [state.kernel if isinstance(state, Roaming) else state for state in states]
        return [*(_mode_doubts(roaming) if roaming else ()), *self.doubts(kernels)]


def _pick(rng: np.random.Generator, weights: Floats) -> int:
    return int(np.searchsorted(np.cumsum(weights[:-1]), rng.random()))


def _in_words(space: Space, modes: Sequence[Mode]) -> list[str]:
    """Each mode, by the three cells in which they differ most."""
    x = np.array([mode.point.x for mode in modes])
    apart = np.ptp(x, axis=0) / np.sqrt(np.diag(modes[0].covariance))
    cells, values = np.sort(np.argsort(-apart)[:3]), space.values(x)
    # A simplex has one more value than it has cells.
    columns = [
        values[name].reshape(len(x), -1)[:, : where.stop - where.start]
        for name, where in space.slices.items()
    ]
    return [
        ", ".join(f"{space.labels[cell]} = {row[cell]:.3g}" for cell in cells)
        for row in np.hstack(columns)
    ]


def _shares(states: Sequence[Roaming]) -> dict[int, float]:
    """Of the draws, in each mode that matters, largest first."""
    visits = np.sum([state.visits for state in states], axis=0)
    shares = visits / max(visits.sum(), 1)
    # A mode that no chain has entered or left is untested, and may hold what it seemed to.
    untested = np.sum([state.jumps for state in states], axis=0) == 0
    held = (shares > MATTERS) | (untested & (states[0].modes.shares > MATTERS))
    return {k: shares[k] for k in np.argsort(-shares, kind="stable").tolist() if held[k]}


def _mode_doubts(states: Sequence[Roaming]) -> Iterator[str]:
    modes, held = states[0].modes, list(_shares(states))
    jumps = np.sum([state.jumps[held] for state in states], axis=0)
    if len(held) > 1 and jumps.min() < _FEWEST_JUMPS:
        yield (
            f"The chains seldom jumped between the posterior's {len(held)} modes, so their shares "
            f"may be wrong: the one near {states[0].places[held[jumps.argmin()]]} was entered or "
            f'left {jumps.min():.0f} times. Raise n_draws, or use method="tempering".'
        )
    if not modes.settled:
        yield (
            f"The posterior is rugged: after {modes.n_climbs} climbs, few had reached its highest "
            "modes, so others may have been missed. Narrow the prior, give a list of starts, or "
            'compare with method="tempering".'
        )
