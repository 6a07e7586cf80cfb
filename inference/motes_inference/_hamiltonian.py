"""What HMC and NUTS share: the leapfrog integrator, and the tuning of its step and metric.

The step size comes from dual averaging (Hoffman and Gelman, 2014). The metric begins as the
curvature at the mode. It is then refitted to both the draws and their gradients: for a normal
posterior the covariance of the gradients is the inverse of that of the draws, so together they give
it from very few.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from motes.errors import FitError
from motes.method import Chain, Need, Point, Space, State
from motes.protocols import Floats
from motes_inference._jumping import JumpingSampler
from motes_inference._modes import Mode
from motes_inference._surface import square_root

DIVERGENCE = 1000.0  # the error in energy at which a path is given up
_REFITS = (0.1, 0.2, 0.4, 0.75)  # as shares of warm-up
_LONGEST_WINDOW = 1000


@dataclass
class Flight(State):
    factor: Floats  # of the inverse metric
    step_size: float = 0.5
    pull: float = 0.0  # dual averaging draws the log step size toward this,
    error: float = 0.0  # from the mean shortfall in acceptance
    mean_log_step: float = 0.0
    count: int = 0
    n_cut_short: int = 0  # paths, after warm-up
    places: list[Floats] = field(default_factory=list)
    gradients: list[Floats] = field(default_factory=list)


class Phase(NamedTuple):
    """A point, and a momentum in the coordinates that make the metric round."""

    point: Point
    momentum: Floats

    @property
    def energy(self) -> float:
        energy = 0.5 * float(self.momentum @ self.momentum) - self.point.log_density
        return math.inf if math.isnan(energy) else energy


def leapfrog(chain: Chain, factor: Floats, phase: Phase, step: float) -> Phase:
    assert phase.point.gradient is not None
    momentum = phase.momentum + 0.5 * step * (phase.point.gradient @ factor)
    point = chain(phase.point.x + step * (factor @ momentum), gradient=True)
    if point.gradient is not None:
        momentum += 0.5 * step * (point.gradient @ factor)
    return Phase(point, momentum)


def chance_of(first: Phase, last: Phase) -> float:
    return math.exp(min(first.energy - last.energy, 0.0))


class Hamiltonian(JumpingSampler):
    needs: ClassVar[tuple[Need, ...]] = ("gradient",)

    target_accept: float = Field(
        0.85, gt=0, lt=1, description="The acceptance rate to tune for. Raise it if steps diverge."
    )

    @abstractmethod
    def fly(self, chain: Chain, flight: Flight, first: Phase) -> tuple[Point, dict[str, float]]:
        """The next point, and statistics that include `acceptance_rate`."""

    def default_warmup(self, space: Space) -> int:
        """Short, since the chain begins near the mode with a metric that nearly fits."""
        return min(max(10 * space.size, 150), 500)

    def begin(self, chain: Chain, start: Point, mode: Mode) -> Flight:
        for place in [start] if chain.start_given else [start, mode.point]:
            if (point := chain(place.x, gradient=True)).gradient is not None:
                flight = Flight(point, square_root(mode.covariance))
                _restart_step_size(chain, flight)
                return flight
        raise FitError(
            "The posterior has no finite gradient at the start.",
            hint='Give another start, or use method="metropolis".',
        )

    def move(self, chain: Chain, state: Flight) -> Mapping[str, float]:
        first = Phase(state.point, chain.rng.standard_normal(len(state.factor)))
        with np.errstate(all="ignore"):  # a diverging path overflows
            state.point, stats = self.fly(chain, state, first)
        stats |= {"step_size": state.step_size, "energy": first.energy}
        if chain.warming_up:
            _tune_step_size(state, self.target_accept - stats["acceptance_rate"])
            _tune_metric(chain, state)
            if chain.iteration + 1 == chain.n_warmup and state.count:
                state.step_size = math.exp(state.mean_log_step)
        return stats


def _restart_step_size(chain: Chain, flight: Flight) -> None:
    """Double or halve the step until one leap is accepted about half of the time."""
    first = Phase(flight.point, chain.rng.standard_normal(len(flight.factor)))

    def is_easy() -> bool:
        with np.errstate(all="ignore"):
            return chance_of(first, leapfrog(chain, flight.factor, first, flight.step_size)) > 0.5

    growing = is_easy()
    for _ in range(40):
        flight.step_size *= 2 if growing else 0.5
        if is_easy() != growing:
            break
    flight.step_size *= 0.5 if growing else 1
    flight.pull, flight.error, flight.count = math.log(2 * flight.step_size), 0.0, 0


def _tune_step_size(flight: Flight, shortfall: float) -> None:
    flight.count += 1
    flight.error += (shortfall - flight.error) / (flight.count + 10)
    log_step = flight.pull - math.sqrt(flight.count) / 0.1 * flight.error
    log_step = min(max(log_step, -60.0), 60.0)
    flight.mean_log_step += flight.count**-0.75 * (log_step - flight.mean_log_step)
    flight.step_size = math.exp(log_step)


def _tune_metric(chain: Chain, flight: Flight) -> None:
    done, refits = chain.iteration + 1, [int(share * chain.n_warmup) for share in _REFITS]
    if done > refits[-1] or flight.point.gradient is None:
        flight.places, flight.gradients = [], []
        return
    flight.places = [*flight.places[-_LONGEST_WINDOW:], flight.point.x]
    flight.gradients = [*flight.gradients[-_LONGEST_WINDOW:], flight.point.gradient]
    if done in refits and len(flight.places) >= 10:
        later = len(flight.places) // 5 * (done == refits[0])
        places, gradients = np.array(flight.places[later:]), np.array(flight.gradients[later:])
        if np.ptp(places, axis=0).all() and np.ptp(gradients, axis=0).all():
            flight.factor = _refitted(flight.factor, places, gradients)
            _restart_step_size(chain, flight)
        flight.places, flight.gradients = [], []


def _refitted(factor: Floats, places: Floats, gradients: Floats) -> Floats:
    """Few draws cannot show correlations, so those of the old metric stay if they fit better."""
    places, gradients = places - places.mean(axis=0), gradients - gradients.mean(axis=0)

    def whitened(factor: Floats) -> tuple[Floats, Floats]:
        return np.linalg.solve(factor, places.T).T, gradients @ factor

    candidates = _fitted_metric(places, gradients), factor @ _fitted_metric(*whitened(factor))
    # Under the best metric, the gradient at each draw points straight back at the centre.
    return min(candidates, key=lambda one: float(np.square(np.add(*whitened(one))).sum()))


def _fitted_metric(places: Floats, gradients: Floats) -> Floats:
    """A factor of the geometric mean of one covariance and the inverse of the other."""
    count, size = places.shape
    scale = np.sqrt(places.std(axis=0) / gradients.std(axis=0))
    if count < 2 * size:
        return np.diag(scale)
    ridge = 1e-5 * np.eye(size)
    spread = np.cov((places / scale).T) + ridge
    steepness = np.cov((gradients * scale).T) + ridge
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    mean = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    return np.asarray(scale[:, None] * square_root(mean))


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T)
