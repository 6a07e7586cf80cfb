"""Shorthand for writing formulas as IR expressions."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable

from motes.ir import Affine, Const, Count, Expr, Op, is_condition
from motes.ir.expressions import apply

TRUE, FALSE = Const(True), Const(False)
ZERO, ONE = Const(0.0), Const(1.0)
INF, NAN = Const(math.inf), Const(math.nan)

exp, expm1, log, log1p, sqrt, lgamma, floor, rounded, absolute, erfc = (
    functools.partial(apply, name)
    for name in ("exp", "expm1", "log", "log1p", "sqrt", "lgamma", "floor", "round", "abs", "erfc")
)
select, equal, unequal, power = (
    functools.partial(apply, name) for name in ("select", "eq", "ne", "pow")
)


def as_number(value: Expr) -> Expr:
    return select(value, 1, 0) if is_condition(value) else value


def as_condition(value: Expr) -> Expr:
    return value if is_condition(value) else unequal(value, 0)


def all_of(conditions: Iterable[Expr]) -> Expr:
    return functools.reduce(operator.and_, conditions, TRUE)


def clamp(value: Expr, low: Expr | float, high: Expr | float) -> Expr:
    """`value` moved into a range; NaN becomes `low`."""
    if high != math.inf:
        value = select(value > high, high, value)
    return select(value > low, value, low)


def times_log(count: Expr, logarithm: Expr) -> Expr:
    """The product, taking 0 times an infinite logarithm as 0."""
    return select(equal(count, 0) & (logarithm <= -math.inf), 0, count * logarithm)


def pnorm(x: Expr) -> Expr:
    return 0.5 * erfc(x * -math.sqrt(0.5))


def stirling_error(x: Expr) -> Expr:
    """`lgamma(x)` less Stirling's formula, to rounding for `x` over 100."""
    inverse_square = 1 / (x * x)
    return (1 / 12 - (1 / 360 - inverse_square / 1260) * inverse_square) / x


def log_rising(base: Expr, steps: Expr) -> Expr:
    """`lgamma(base + steps) - lgamma(base)`, without the loss of digits when `base` is huge."""
    top = base + steps
    large = (base - 0.5) * log1p(steps / base) + steps * (log(top) - 1)
    large = large + (stirling_error(top) - stirling_error(base))
    return select((base > 1e4) & (top > 1e4), large, lgamma(top) - lgamma(base))


def lbeta(a: Expr, b: Expr) -> Expr:
    small, large = select(a < b, a, b), select(a < b, b, a)
    return lgamma(small) - log_rising(large, small)


def lchoose(n: Expr, k: Expr) -> Expr:
    """For `0 <= k <= n`."""
    few = select(k < n - k, k, n - k)
    return log_rising(n - few + 1, few) - lgamma(few + 1)


def affine(value: Expr) -> Affine | None:
    """`value` as a whole-number function of loop counters, if it plainly is one."""
    if isinstance(value, Count):
        return value.value
    if isinstance(value, Const):
        whole = abs(value.value) < 2**53 and value.value == int(value.value)
        return Affine(int(value.value)) if whole else None
    if not isinstance(value, Op) or value.name not in ("add", "sub", "mul", "neg", "trunc"):
        return None
    match value.name, *map(affine, value.args):
        case "trunc", Affine() as a:
            return a
        case "neg", Affine() as a:
            return a * -1
        case "add" | "sub", Affine() as a, Affine() as b:
            return a + (b if value.name == "add" else b * -1)
        case ("mul", Affine(by, ()), Affine() as a) | ("mul", Affine() as a, Affine(by, ())):
            return a * by
    return None


def counted(value: Affine) -> Expr:
    return Count(value) if value.terms else Const(float(value.base))
