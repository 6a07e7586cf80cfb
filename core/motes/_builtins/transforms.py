"""The maps between bounded values and the real line: log for one bound, and logit for two."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from motes._builtins.algebra import absolute, exp, log, log1p, select
from motes._builtins.evaluator import Evaluator, argument
from motes.ir import Const, Expr
from motes.protocols import Floats


def by_bounds(low: Expr, high: Expr, both: Expr, below: Expr, above: Expr, neither: Any) -> Expr:
    capped = high < math.inf
    return select(low > -math.inf, select(capped, both, below), select(capped, above, neither))


def natural(x: Expr, low: Expr, high: Expr) -> Expr:
    inside, gap = low + (high - low) / (1 + exp(-x)), exp(x)
    return by_bounds(low, high, select(inside > high, high, inside), low + gap, high - gap, x)


def unbounded(value: Expr, low: Expr, high: Expr) -> Expr:
    up, down = log(value - low), log(high - value)
    return by_bounds(low, high, up - down, up, down, value)


def log_jacobian(x: Expr, low: Expr, high: Expr) -> Expr:
    size = absolute(x)
    return by_bounds(low, high, log(high - low) - size - 2 * log1p(exp(-size)), x, x, 0 * x)


class Bounds:
    """The same on arrays, with a `low` and `high` for each cell of the last axis."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low, self.high = low, high
        ends = [
            Const(float(end[0])) if len(set(end)) == 1 else argument(k)
            for k, end in enumerate((low, high), 1)
        ]
        self._each = {
            f: Evaluator(f(argument(0), *ends)) for f in (natural, unbounded, log_jacobian)
        }

    def __call__(self, transform: Any, values: ArrayLike) -> Any:
        given = np.array(values, dtype=float), self.low, self.high
        return self._each[transform](given.__getitem__)[0]
