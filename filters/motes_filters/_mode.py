"""The twin's most likely noise given all of the data, and the Laplace approximation about it.

The search moves an offset to the noise, while feedback holds the run near its last path. Measured
by the recursion's roots, the surface is nearly a round bowl. So L-BFGS needs a few cheap runs, and
the costly recursion is repeated only where it is slow. SciPy's L-BFGS would neither take the first
step whole, which here is Newton's, nor step back from a run that fails.
"""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from motes.filter import Path, Twin
from motes.protocols import Floats
from motes_filters._riccati import Factors, NoMode, factorise, volume_weights

ROUGH, PRECISE = 0.5, 1e-7  # distances from the mode, in standard deviations
_MOST_ROUNDS, _MOST_STEPS = 20, 20
_WINDOW = 4  # observations


@dataclass(frozen=True)
class Mode:
    """With the gain of `factors`, `offset` gives `path`."""

    path: Path
    offset: Floats
    factors: Factors
    converged: bool = False

    @property
    def laplace(self) -> float:
        return self.path.log_density + self.factors.log_volume

    def whitened(self, slopes: Floats) -> Floats:
        return (self.factors.root @ slopes[:, :, None]).ravel()

    def moved(self, step: Floats) -> Floats:
        return np.asarray(
            self.offset + (step.reshape(len(self.offset), 1, -1) @ self.factors.root)[:, 0]
        )


def _expand(twin: Twin, path: Path) -> Mode:
    factors = factorise(twin, path)
    twin.set_gain(factors.gain)
    before = np.vstack([twin.start, path.states[:-1]])[:, None, : twin.n_random]
    return Mode(path, path.noise - (before @ factors.gain)[:, 0], factors)


def _direction(slope: Floats, history: list[tuple[Floats, Floats]]) -> Floats:
    direction, shares = slope.copy(), []
    for stride, turn in reversed(history):
        shares.append(stride @ direction)
        direction -= shares[-1] * turn
    for stride, turn in history:
        direction += (shares.pop() - turn @ direction) * stride
    return direction


def _climb(twin: Twin, mode: Mode, tolerance: float) -> Mode:
    """L-BFGS, until it converges or the factors no longer serve."""
    history: list[tuple[Floats, Floats]] = []
    slope, n_short = mode.whitened(twin.slopes(mode.path)[0]), 0
    for _ in range(_MOST_STEPS):
        if not tolerance**2 < slope @ slope < math.inf or n_short > 2:
            break
        stride = _direction(slope, history)
        for attempt in range(12):
            path = twin.run(offset := mode.moved(stride))
            # So near the top, the gain is lost in the rounding of the density.
            wanted = 0.01 * rise if (rise := stride @ slope) > 1e-6 else -1e-6
            if path.log_density > mode.path.log_density + wanted:
                n_short += attempt > 0
                break
            stride /= 3
        else:
            break
        mode, before = Mode(path, offset, mode.factors), slope
        slope = mode.whitened(twin.slopes(path)[0])
        if (bend := stride @ (before - slope)) > 0:
            history.append((stride / math.sqrt(bend), (before - slope) / math.sqrt(bend)))
    return replace(mode, converged=bool(slope @ slope <= tolerance**2))


def _settle(twin: Twin, path: Path, tolerance: float, rounds: int = _MOST_ROUNDS) -> Mode:
    if path.log_density == -math.inf:
        raise NoMode
    for _ in range(rounds):
        mode = _expand(twin, path)
        if twin.is_linear and np.array_equal(mode.factors.curvature, -mode.factors.hessians):
            offset = mode.moved(mode.whitened(twin.slopes(path)[0]))  # Newton's step is exact
            return Mode(twin.run(offset), offset, mode.factors, converged=True)
        higher = _climb(twin, mode, tolerance)
        if twin.is_linear or higher.path is path:
            return higher
        if not higher.converged and higher.path.log_density < path.log_density + tolerance**2:
            break
        path = higher.path
    return mode


def _possible_path(twin: Twin, noise: Floats) -> Path:
    """A run with this noise, or else with any that the data allow."""
    twin.set_gain(0)
    path, rng = twin.run(noise), np.random.default_rng(0)
    for spread in np.linspace(0.3, 3, 20):
        if path.log_density > -math.inf:
            break
        path = twin.run(noise + spread * rng.standard_normal(noise.shape))
    return path


def _first_path(twin: Twin) -> Path:
    """Fit a few observations at a time. Left alone, the twin may leave the data for good."""
    noise, state = np.zeros((twin.n_stages, twin.n_noise)), twin.start
    edges = [0, *(twin.observed[_WINDOW - 1 : -1 : _WINDOW] + 1), twin.n_stages]
    if twin.is_linear or len(edges) < 4:
        return _possible_path(twin, noise)
    scores, states = [], []
    for first, kept, last in zip(edges, edges[1:], [*edges[2:], edges[-1]], strict=False):
        window = twin.window(first, last, state)
        path = _possible_path(window, noise[first:last])
        with contextlib.suppress(NoMode):
            path = _climb(window, _settle(window, path, 2 * ROUGH, 2), ROUGH).path
        noise[first:last], state = path.noise, path.states[kept - first - 1]
        scores.append(path.scores[: kept - first])
        states.append(path.states[: kept - first])
    return Path(np.concatenate(scores), np.concatenate(states), noise)


def _mismatch(twin: Twin, mode: Mode) -> float:
    """About the variance that one particle's log weight gains from the errors of the factors.

    Were they right, the slope at a draw would point straight back at the mode.
    """
    draw = _normals(mode.offset.size)
    missed = mode.whitened(twin.slopes(twin.run(mode.moved(draw)))[0]) + draw
    return float(missed @ missed) / 2


@functools.lru_cache(maxsize=8)
def _normals(size: int) -> Floats:
    return np.random.default_rng(0).standard_normal(size)


@np.errstate(all="ignore")
def find_mode(twin: Twin, tolerance: float, near: Mode | None = None, slack: float = 0) -> Mode:
    """The mode, whose gain the twin then has.

    `near` is a mode at other parameters, which shortens the search. Its factors are kept, and the
    recursion saved, if their mismatch is under `slack`.
    """
    if near is not None and near.factors.gain.shape == (twin.n_stages, twin.n_random, twin.n_noise):
        twin.set_gain(near.factors.gain)
        start = Mode(twin.run(near.offset), near.offset, near.factors)
        if start.path.log_density > -math.inf and not twin.is_linear:
            start = _climb(twin, start, tolerance / 2)
            if slack and start.converged and _mismatch(twin, start) < slack:
                return start
        with contextlib.suppress(NoMode):
            return _settle(twin, start.path, tolerance)
    return _settle(twin, _first_path(twin), tolerance)


@np.errstate(all="ignore")
def laplace_gradient(twin: Twin, mode: Mode, wrt: tuple[str, ...]) -> dict[str, Floats]:
    """The volume depends on the parameters directly, and through the mode, which they move."""
    weights = volume_weights(twin, mode.path, mode.factors)
    pulls, direct = twin.bends(mode.path, *weights, wrt)
    by_noise, _, gradient = twin.slopes(mode.path, wrt, pulls)
    gradient = {name: gradient[name] + direct[name] for name in wrt}
    if twin.is_linear:
        return gradient
    here, _, before = twin.slopes(mode.path, wrt)

    def change(step: Floats, wrt: tuple[str, ...] = ()) -> tuple[Floats, dict[str, Floats]]:
        """How the slopes of the density change along a step, by a short difference."""
        size = 1e-4 / (np.linalg.norm(step) + 1e-30)
        there, _, after = twin.slopes(twin.run(mode.moved(size * step)), wrt)
        return mode.whitened(here - there) / size, {n: (after[n] - before[n]) / size for n in wrt}

    curvature = LinearOperator((here.size,) * 2, lambda step: change(step)[0], dtype=float)
    step = cg(curvature, mode.whitened(by_noise - here), rtol=1e-4, atol=1e-6, maxiter=30)[0]
    through_mode = change(step, wrt)[1]
    return {name: gradient[name] + through_mode[name] for name in wrt}
