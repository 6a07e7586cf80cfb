"""`filter="auto"`: the filter and the particles that soonest give a variance of about 1.

Variances are measured. Times are worked out from the model's size, and are never read off a clock,
so that a seed gives one choice on every machine and backend.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from motes._likelihood.series import SeriesLikelihood
from motes._run.compiled import CompiledEnsemble
from motes.ir import Draw, For, Op, Statement, Store, subexpressions

_VARIANCE = 0.8  # to aim for, which leaves room for the error of measuring it
_TRUSTED = 3.0  # past this, a variance falls more slowly than the particles rise
_MOST_PARTICLES = 100_000
# In seconds, for the C backend on one core.
_DRAW, _FUNCTION, _OPERATION, _UNKNOWN_STEP = 6e-9, 3e-9, 1e-10, 1e-7
_STAGE, _RECURSION, _FEEDBACK = 2.2e-5, 4.5e-10, 2e-10
_LONGEST_RUN, _MEASURING = 3.0, 0.05
_QUICK = frozenset("add sub mul div neg lt le eq ne and or not select min max abs".split())  # noqa: SIM905


@dataclass(frozen=True)
class Choice:
    filter: str
    n_particles: int | None
    reason: str
    variance: float = 0.0

    def __str__(self) -> str:
        count = f", with {self.n_particles:,} particles" if self.variance else ""
        text = f"Picked the {self.filter} filter{count}: {self.reason}."
        if self.variance > _TRUSTED:
            text += f" The log-likelihood still has a variance of {self.variance:.2g} or more."
        return text


def unguided(reason: str, n_particles: int | None = None) -> Choice:
    return Choice("bootstrap", n_particles, f"it cannot be guided, since {reason}")


@dataclass(frozen=True)
class _Price:
    """The seconds that a run takes."""

    fixed: float
    each: float

    def of(self, n_particles: float) -> float:
        return self.fixed + self.each * n_particles


def _seconds(body: Iterable[Statement]) -> float:
    total = 0.0
    for s in body:
        if isinstance(s, Store):
            names = (x.name for x in subexpressions(s.value) if isinstance(x, Op) and x.varies)
            total += sum(_OPERATION if name in _QUICK else _FUNCTION for name in names)
        turns = max(s.stop.base - s.start.base, 1) if isinstance(s, For) else 1
        total += _DRAW * isinstance(s, Draw) + turns * _seconds(getattr(s, "body", ()))
    return total


def _bootstrap_price(series: SeriesLikelihood) -> _Price:
    system, n_rows = series.system, len(series.times)
    n_steps = (max(series.times, default=system.grid.t0) - system.grid.t0) / (system.grid.dt or 1)
    if not isinstance(system, CompiledEnsemble):
        return _Price(0, n_steps * _UNKNOWN_STEP)
    costs = {name: _seconds(k.body) for name, k in system.lowered.program.kernels.items()}
    return _Price(
        0, n_steps * costs.get("update", _UNKNOWN_STEP) + n_rows * (costs["compare"] + _DRAW)
    )


def _guided_price(series: SeriesLikelihood) -> _Price:
    twin = series.twin()
    n, d = twin.n_random, twin.n_noise
    steering = (
        twin.n_stages * d * (_DRAW + _FEEDBACK * (n + d)) + len(series.times) * _FEEDBACK * n**2
    )
    fixed = twin.n_stages * (_STAGE + _RECURSION * n * (n + d) ** 2)
    return _Price(fixed, 1.3 * _bootstrap_price(series).each + steering)


def _total(prices: Iterable[_Price]) -> _Price:
    return _Price(*np.sum([(price.fixed, price.each) for price in prices], axis=0))


def _needed(run: Callable[[int], Callable[[], float]], price: _Price, n: int, most: float) -> float:
    """The particles for a variance of 1. It tries `n` first, and never more than `most`."""
    while True:
        once = run(n)
        count = int(np.clip(_MEASURING / (price.each * n + 1e-5), 10, 60))
        values = np.array([once() for _ in range(count)])
        alive = values[values > -math.inf]
        # A filter that dies counts as very noisy.
        variance = (alive.var(ddof=1) if len(alive) > 1 else 0) + 9 * (1 - len(alive) / count)
        if variance < _TRUSTED or n * variance > most:
            return round(n * variance, 2)
        n = int(min(n * variance, 16 * n))


def choose(
    each: Sequence[SeriesLikelihood],
    variant: Callable[[str, int], Callable[[], float]],
    n_particles: int | None,
    favour: float,
) -> Choice:
    """`each` hold the parameters. `variant` makes a filter that runs at them.

    A run of the guided filter is taken to be worth `favour` runs of the bootstrap filter.
    """

    def picked(name: str, needed: float, fewest: int, why: str) -> Choice:
        n = n_particles or fewest * math.ceil(
            min(max(needed / _VARIANCE, 1), _MOST_PARTICLES) / fewest
        )
        return Choice(name, n, why, (needed + 1e-9) / n)

    def measure(name: str, price: _Price, first: int, seconds: float) -> float:
        most = min(
            (min(seconds, _LONGEST_RUN) - price.fixed) / (price.each + 1e-12), _MOST_PARTICLES
        )
        first = int(np.clip(most, 8, first))
        return _needed(lambda n: variant(name, n), price, first, most)

    plain = _total(map(_bootstrap_price, each))
    if reason := next(filter(None, (series.why_no_twin() for series in each)), None):
        needed = measure("bootstrap", plain, 128, math.inf)
        return picked("bootstrap", needed, 32, unguided(reason).reason)
    if all(series.is_linear() for series in each):
        return Choice("gaussian", n_particles, "the model is linear and Gaussian, so it is exact")
    steered = _total(map(_guided_price, each))
    plain = _Price(favour * plain.fixed, favour * plain.each)
    needed = measure("bootstrap", plain, 128, steered.of(16))
    if plain.of(needed) <= steered.of(16):
        return picked("bootstrap", needed, 32, "it is quicker than finding a guide")
    guided = measure("guided", steered, 16, math.inf)
    if plain.of(needed) < steered.of(guided):  # so far it was only a lower bound
        needed = measure("bootstrap", plain, int(needed), steered.of(guided))
    if plain.of(needed) <= steered.of(guided):
        return picked("bootstrap", needed, 32, "no guide was found that would save time")
    why = f"the bootstrap filter would need {float(f'{needed:.1g}'):,.0f} or more"
    return picked("guided", guided, 16, why)
