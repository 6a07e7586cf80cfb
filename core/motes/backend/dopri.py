"""The Dormand-Prince 5(4) solver with dense output, for one particle, in plain NumPy.

The method, its dense output and the test for stiffness are those of Hairer, Norsett and Wanner,
Solving Ordinary Differential Equations I and II. Every backend takes the same steps as this one.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from motes.backend.job import Fault, Floats

NODES = (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
DENSE = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)

Rates = Callable[[float, Floats], tuple[Floats, float]]
"""From a time and state, the rates of change and the longest step allowed."""


class SolverFault(Exception):
    """The solver cannot go on from `time`."""

    def __init__(self, fault: Fault, time: float) -> None:
        self.fault, self.time = fault, time


def dense_value(entry: Floats, time: float) -> Floats:
    """The state at `time`, from an entry that holds a step's start, length and coefficients."""
    a, b, c, d, e = entry[2:].reshape(5, -1)
    part = (time - entry[0]) / entry[1]
    value: Floats = a + part * (b + (1 - part) * (c + part * (d + (1 - part) * e)))
    return value


def _norm(values: Floats) -> float:
    return math.sqrt(float(values @ values) / len(values))


class DormandPrince:
    """One particle's solver, for one job. `accepted` is given the entry of each accepted step."""

    def __init__(
        self,
        rates: Rates,
        rtol: float,
        atol: float,
        max_steps: int,
        accepted: Callable[[Floats], None] = lambda entry: None,
    ) -> None:
        self._rates, self._accepted = rates, accepted
        self._rtol, self._atol, self._max_steps = rtol, atol, max_steps
        self._step = 0.0

    def restart(self, time: float, state: Floats) -> None:
        """Take up a state that may have jumped. The size of the next step carries over."""
        self._time, self._state = time, state.copy()
        self._slope, self._longest = self._rates(time, state)
        if self._step == 0:
            scale = self._atol + self._rtol * np.abs(state)
            size, speed = _norm(state / scale), _norm(self._slope / scale)
            self._step = 0.01 * size / speed if size > 1e-5 and 1e-5 < speed < math.inf else 1e-6
            self._step = max(self._step, 1e-10 * abs(time))

    def advance(self, end: float, horizon: float) -> Floats:
        """The state at `end`. Steps may pass it, but stop at `horizon`."""
        attempts = stiff_steps = 0
        growth = 10.0
        while self._time < end:
            if attempts == self._max_steps:
                # Steps at the edge of stability, not of accuracy, are the mark of stiffness.
                stiff = 4 * stiff_steps > attempts
                raise SolverFault(Fault.STIFF if stiff else Fault.TOO_MANY_STEPS, self._time)
            attempts += 1
            step = min(self._step, self._longest)
            last = self._time + 1.01 * step >= horizon and horizon - self._time <= self._longest
            if last:
                step = horizon - self._time
            elif not self._time + 0.1 * step > self._time:
                raise SolverFault(Fault.STEP_TOO_SMALL, self._time)
            slopes, before, state = self._stages(step)
            scale = self._atol + self._rtol * np.maximum(np.abs(self._state), np.abs(state))
            error = _norm(step * (np.array(ERROR) @ slopes) / scale)
            if not error <= 1:
                self._step = step * (max(0.2, 0.9 * error**-0.2) if error < math.inf else 0.2)
                growth = 1.0
                continue
            stiff_steps += step * _norm(slopes[6] - slopes[5]) > 2.5 * _norm(state - before)
            self._accept(step, slopes, state, horizon if last else self._time + step)
            proposed = step * min(growth, 0.9 * max(error, 1e-10) ** -0.2)
            self._step = max(self._step, proposed) if last else proposed
            growth = 10.0
        return self._state.copy() if self._time == end else dense_value(self._entry, end)

    def _stages(self, step: float) -> tuple[Floats, Floats, Floats]:
        """The seven slopes, the state of the sixth stage, and the state at the end of the step."""
        slopes = np.empty((7, len(self._state)))
        slopes[0] = self._slope
        state = before = self._state
        for k in range(1, 7):
            before, state = state, self._state + step * (np.array(STAGES[k]) @ slopes[:k])
            slopes[k] = self._rates(self._time + NODES[k] * step, state)[0]
        return slopes, before, state

    def _accept(self, step: float, slopes: Floats, state: Floats, time: float) -> None:
        change = state - self._state
        bend = step * slopes[0] - change
        twist = change - step * slopes[6] - bend
        rest = step * (np.array(DENSE) @ slopes)
        self._entry = np.concatenate([[self._time, step], self._state, change, bend, twist, rest])
        self._accepted(self._entry)
        self._time, self._state, self._slope = time, state, slopes[6]
