"""The primitive operations: what each means, on NumPy values.

All follow IEEE 754: out of its domain an operation gives NaN or an infinity, and never fails.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, slots=True)
class Operation:
    arity: int
    evaluate: Callable[..., Any]
    is_condition: bool = False


def _special(name: str) -> Callable[[Any], Any]:
    def evaluate(x: Any) -> Any:
        import scipy.special  # slow to import, and most models never need it here

        return getattr(scipy.special, name)(x)

    return evaluate


def _round_half_away(x: Any) -> Any:
    return np.trunc(x + np.copysign(0.49999999999999994, x))


def _select(condition: Any, if_true: Any, if_false: Any) -> Any:
    if isinstance(condition, np.ndarray):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


OPERATIONS: Mapping[str, Operation] = {
    "add": Operation(2, operator.add),
    "sub": Operation(2, operator.sub),
    "mul": Operation(2, operator.mul),
    "div": Operation(2, operator.truediv),
    "neg": Operation(1, operator.neg),
    "pow": Operation(2, np.power),  # as C's pow
    "mod": Operation(2, np.mod),  # exact, with the sign of the divisor
    "min": Operation(2, np.minimum),  # NaN if either is
    "max": Operation(2, np.maximum),
    "lt": Operation(2, operator.lt, is_condition=True),
    "le": Operation(2, operator.le, is_condition=True),
    "eq": Operation(2, operator.eq, is_condition=True),
    "ne": Operation(2, operator.ne, is_condition=True),
    "and": Operation(2, operator.and_, is_condition=True),
    "or": Operation(2, operator.or_, is_condition=True),
    "not": Operation(1, np.logical_not, is_condition=True),
    "select": Operation(3, _select),  # a condition, then two doubles
    "abs": Operation(1, np.abs),
    "floor": Operation(1, np.floor),
    "ceil": Operation(1, np.ceil),
    "trunc": Operation(1, np.trunc),
    "round": Operation(1, _round_half_away),
    "sqrt": Operation(1, np.sqrt),
    "exp": Operation(1, np.exp),
    "expm1": Operation(1, np.expm1),
    "log": Operation(1, np.log),
    "log1p": Operation(1, np.log1p),
    "log2": Operation(1, np.log2),
    "log10": Operation(1, np.log10),
    "sin": Operation(1, np.sin),
    "cos": Operation(1, np.cos),
    "tan": Operation(1, np.tan),
    "asin": Operation(1, np.arcsin),
    "acos": Operation(1, np.arccos),
    "atan": Operation(1, np.arctan),
    "atan2": Operation(2, np.arctan2),
    "sinh": Operation(1, np.sinh),
    "cosh": Operation(1, np.cosh),
    "tanh": Operation(1, np.tanh),
    "asinh": Operation(1, np.arcsinh),
    "acosh": Operation(1, np.arccosh),
    "atanh": Operation(1, np.arctanh),
    "erf": Operation(1, _special("erf")),
    "erfc": Operation(1, _special("erfc")),
    "tgamma": Operation(1, _special("gamma")),
    "lgamma": Operation(1, _special("gammaln")),
    "digamma": Operation(1, _special("digamma")),
    "qnorm": Operation(1, _special("ndtri")),
}
