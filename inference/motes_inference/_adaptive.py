"""A Metropolis-Hastings kernel that learns its proposals in warm-up.

Each block of cells has a normal approximation, refitted to the later half of the chain so far. A
move is either a step of a random walk with that covariance (Haario, Saksman and Tamminen, 2001), or
a jump to a fresh draw from a t distribution of that shape, which forgets the last point at once.
The share of jumps follows how far each kind of move has been carrying the chain.

When the first block moves, the other blocks follow along their regression on it. So a correlation
between shared and per-group parameters does not hold the chain back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from motes.method import Block, Chain, Point, Record, State, Target
from motes.protocols import Floats
from motes_inference._surface import square_root

_LONGEST_HISTORY = 2000
_TRAVEL = 0.3  # the share of warm-up in which the chain may still be far from the posterior
# A chain that reaches a tail that the jumps do not cover stays there, so some jumps are wider.
_WIDE_SHARE, _WIDENING = 0.08, 2.5
_FREE_MOVES = 3  # in each step, of the cells that only the prior reads


@dataclass
class Proposal(Record):
    """For one block. `gains` and `tries` are of steps and of jumps."""

    mean: Floats
    factor: Floats
    whiten: Floats
    scale: float = 1.0
    jump_share: float = 0.3
    gains: list[float] = field(default_factory=lambda: [0.0, 0.0])
    tries: list[float] = field(default_factory=lambda: [0.0, 0.0])


@dataclass
class Walk(State):
    proposals: list[Proposal]
    slopes: list[Floats]  # of each later block on the first
    history: list[Floats]
    noise: float = 0.0  # the standard deviation of the log-likelihood
    refit_at: int = 20
    stalled: int = 0  # moves of the first block since one was accepted
    keeps_shape: bool = False  # the first normal is better than a short chain could make it


def default_warmup(blocks: tuple[Block, ...]) -> int:
    return min(max(500, 250 * max(len(block.cells) for block in blocks)), 10_000) * (
        1 if len(blocks) == 1 else 2
    )


def first_proposals(
    blocks: tuple[Block, ...], mean: Floats, covariance: Floats
) -> tuple[list[Proposal], list[Floats]]:
    lead = blocks[0].cells
    proposals, slopes = [_proposal(mean[lead], covariance[np.ix_(lead, lead)])], []
    for block in blocks[1:]:
        cross = covariance[np.ix_(block.cells, lead)]
        follows = blocks[0].groups is None
        slopes.append(follows * cross @ proposals[0].whiten.T @ proposals[0].whiten)
        left = covariance[np.ix_(block.cells, block.cells)] - slopes[-1] @ cross.T
        proposals.append(_proposal(mean[block.cells] - slopes[-1] @ mean[lead], left))
    return proposals, slopes


def _proposal(mean: Floats, covariance: Floats) -> Proposal:
    factor = square_root(covariance)
    return Proposal(mean, factor, np.asarray(np.linalg.inv(factor), dtype=float))


def sweep(chain: Chain, target: Target, walk: Walk) -> float:
    """Move each block, and give the mean chance of acceptance. `target` may be a variant."""
    chances = []
    for position, block in enumerate(target.space.blocks):
        for _ in range(_FREE_MOVES if block.groups == () else 1):
            chances.append(_move(chain, target, walk, position))
    if chain.warming_up:
        _learn(chain, target, walk)
    return sum(chances) / len(chances)


def accept(rng: np.random.Generator, log_ratio: float) -> tuple[float, bool]:
    """The chance of accepting a proposal, and whether it was."""
    chance = 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0
    return chance, rng.random() < chance


def _move(chain: Chain, target: Target, walk: Walk, position: int) -> float:
    blocks, point, rng = target.space.blocks, walk.point, chain.rng
    proposal, block = walk.proposals[position], blocks[position]
    stride, correction = rng.standard_normal(len(block.cells)), 0.0
    jump = rng.random() < proposal.jump_share
    if jump or walk.keeps_shape:
        own = (point.x[block.cells] if walk.slopes else point.x) - proposal.mean
        if position:
            own -= walk.slopes[position - 1].dot(point.x[blocks[0].cells])
        here = proposal.whiten.dot(own)
        stride, correction = _jump(rng, stride, here) if jump else _part_jump(rng, stride, here)
    else:
        stride *= proposal.scale * 2.38 / math.sqrt(len(stride))
    shift = proposal.factor.dot(stride)
    x = _shifted(blocks, walk, position, shift) if walk.slopes else point.x + shift
    found = target.move(point, x, block)
    chance, accepted = accept(rng, found.log_density - point.log_density + correction)
    if accepted:
        walk.point = found
    if not position:
        walk.stalled = 0 if accepted else walk.stalled + 1
    if chain.warming_up:
        seen = round(chance, 5)  # so that what is learnt is the same on every backend
        proposal.gains[jump] += seen * min(float(stride.dot(stride)) / len(stride), 4.0)
        proposal.tries[jump] += 1
        if not (jump or walk.keeps_shape):
            gain = max(0.1, 1 / math.sqrt(proposal.tries[0]))
            proposal.scale *= math.exp(gain * (seen - _best_acceptance(chain, walk, block)))
    return chance


def _shifted(blocks: tuple[Block, ...], walk: Walk, position: int, shift: Floats) -> Floats:
    x = walk.point.x.copy()
    x[blocks[position].cells] += shift
    if not position:
        for other, slope in zip(blocks[1:], walk.slopes, strict=True):
            x[other.cells] += slope.dot(shift)
    return x


def _jump(rng: np.random.Generator, normal: Floats, here: Floats) -> tuple[Floats, float]:
    """The stride to a draw from a t distribution or a wider one, and its Hastings correction."""
    size = len(here)
    freedom, power = 4 + size, -2 - size
    widening = _WIDENING if rng.random() < _WIDE_SHARE else 1.0
    there = normal * (widening * math.sqrt(freedom / rng.chisquare(freedom)))
    wide_odds = math.log(_WIDE_SHARE / (1 - _WIDE_SHARE)) - size * math.log(_WIDENING)
    densities = []
    for place in (here, there):
        square = float(place.dot(place)) / freedom
        usual = power * math.log1p(square)
        wide = power * math.log1p(square / _WIDENING**2) + wide_odds
        densities.append(max(usual, wide) + math.log1p(math.exp(-abs(usual - wide))))
    return there - here, densities[0] - densities[1]


def _part_jump(rng: np.random.Generator, normal: Floats, here: Floats) -> tuple[Floats, float]:
    """A Crank-Nicolson step, which frees a chain from a point that whole jumps seldom match."""
    angle = rng.uniform(0.3, 1.1)
    there = math.cos(angle) * here + math.sin(angle) * normal
    return there - here, float(there.dot(there) - here.dot(here)) / 2


def _best_acceptance(chain: Chain, walk: Walk, block: Block) -> float:
    best = 0.234 + 0.2 / len(block.cells)
    if not walk.noise or block.groups == ():
        return best
    if chain.iteration < _TRAVEL * chain.n_warmup:
        return 0.2
    # However short the step, noise alone rejects all but this share.
    noise = walk.noise / math.sqrt(len(walk.proposals) if block.groups else 1)
    return best * math.erfc(min(noise, 2.0) / 2)


def _learn(chain: Chain, target: Target, walk: Walk) -> None:
    done = chain.iteration + 1
    if done % -(-chain.n_warmup // _LONGEST_HISTORY) == 0:
        walk.history.append(walk.point.x)
    if walk.noise and done < 0.9 * chain.n_warmup:
        _unstick(target, walk, 4 if done < _TRAVEL * chain.n_warmup else 25)
    last = done == chain.n_warmup
    if (done >= walk.refit_at or last) and len(walk.history) >= 10:
        walk.refit_at = int(1.3 * done)
        if not walk.keeps_shape:
            rows = np.array(walk.history[len(walk.history) // (2 + last) :])
            _refit(target.space.blocks, walk, rows)
        for proposal in walk.proposals:
            least, most = (0.05, 0.9) if last else (0.2, 0.8)
            _weigh_jumps(proposal, least, 0.7 if walk.keeps_shape else most)
    if last:
        walk.history = []


def _unstick(target: Target, walk: Walk, patience: int) -> None:
    """Drop an estimate that was so lucky that nothing is accepted. Only warm-up may do this."""
    if walk.stalled >= patience:
        again: Point = target(walk.point.x)
        walk.point, walk.stalled = again if again.log_density > -math.inf else walk.point, 0


def _refit(blocks: tuple[Block, ...], walk: Walk, rows: Floats) -> None:
    lead = rows[:, blocks[0].cells]
    centred = lead - lead.mean(axis=0)
    for position, (block, proposal) in enumerate(zip(blocks, walk.proposals, strict=True)):
        own = rows[:, block.cells]
        if position and blocks[0].groups is None:
            slope = walk.slopes[position - 1]
            left = own - lead @ slope.T
            change = np.linalg.lstsq(centred, left - left.mean(axis=0), rcond=1e-8)[0].T
            chance = lead.shape[1] * left.var(axis=0).sum() / (_effective_count(left) + 1e-9)
            change *= _beyond_chance(centred @ change.T / math.sqrt(len(rows)), chance)
            walk.slopes[position - 1] = slope + change
            proposal.mean = proposal.mean - change @ lead.mean(axis=0)
            own = left - lead @ change.T
        _refit_block(proposal, own)


def _refit_block(proposal: Proposal, rows: Floats) -> None:
    """Move toward the moments of `rows`, as far as they differ beyond chance (James-Stein)."""
    size, effective = rows.shape[1], _effective_count(rows)
    # A scale far from 1 says that the posterior is of another size.
    carried = proposal.scale / min(max(proposal.scale, 0.5), 1.3)
    proposal.scale /= carried
    factor = carried * proposal.factor
    if effective:
        white = (rows - proposal.mean) @ proposal.whiten.T / carried
        # With few cells, too narrow a proposal costs far more than too wide a one.
        proof = min(size / 12, 1.0)
        shift, excess = white.mean(axis=0), np.atleast_2d(np.cov(white.T)) - np.eye(size)
        proposal.mean = (
            proposal.mean + _beyond_chance(shift, proof * size / effective) * factor @ shift
        )
        values, vectors = np.linalg.eigh(excess)
        chance = size * (size + 1) / effective
        narrowing, widening = (_beyond_chance(values, share * chance) for share in (1, proof))
        trust = np.minimum(
            np.where(values > 0, widening, narrowing), effective / (effective + size)
        )
        factor = factor @ (vectors * np.sqrt(1 + trust * values)) @ vectors.T
    proposal.factor, proposal.whiten = factor, np.asarray(np.linalg.inv(factor), dtype=float)


def _beyond_chance(difference: Floats, expected_square: float) -> float:
    return max(0.0, 1 - expected_square / (float(np.sum(difference**2)) + 1e-300))


def _effective_count(rows: Floats) -> float:
    """Roughly how many independent draws the rows of a chain are worth."""
    if not np.ptp(rows, axis=0).all():
        return 0.0
    return float(np.sum(np.diff(rows, axis=0) ** 2 / rows.var(axis=0)) / (4 * rows.shape[1]))


def _weigh_jumps(proposal: Proposal, least: float, most: float) -> None:
    step, jump = (
        ((gain + 0.01) / (tries + 1)) ** 2
        for gain, tries in zip(proposal.gains, proposal.tries, strict=True)
    )
    proposal.jump_share = min(max(jump / (step + jump), least), most)
    proposal.gains = [gain / 2 for gain in proposal.gains]
    proposal.tries = [tries / 2 for tries in proposal.tries]
