"""The language's operators and functions of numbers: one row each."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from motes._builtins import algebra as a
from motes.ir import Expr
from motes.ir.expressions import apply


@dataclass(frozen=True)
class Function:
    """`build` takes the arguments given, in order. The last `n_optional` may be left out."""

    args: tuple[str, ...]
    build: Callable[..., Expr]
    about: str = ""
    n_optional: int = 0
    logical: bool = False  # its arguments are conditions

    def __call__(self, values: Sequence[Expr]) -> Expr:
        return self.build(*map(a.as_condition if self.logical else a.as_number, values))


def _primitive(name: str, about: str = "", args: tuple[str, ...] = ("x",)) -> Function:
    return Function(args, functools.partial(apply, name), about)


def _whole_division(x: Expr, y: Expr) -> Expr:
    """Such that `x` is `y * (x %/% y) + x %% y`."""
    exact = a.rounded((x - apply("mod", x, y)) / y)
    return a.select(a.equal(exact, exact), exact, a.floor(x / y))


def _round(x: Expr, digits: Expr = a.ZERO) -> Expr:
    return a.rounded(x * a.power(10, digits)) / a.power(10, digits)


def _round_even(x: Expr, digits: Expr = a.ZERO) -> Expr:
    """As in R 4: the nearer neighbour as floats have them, and the even one in a tie."""
    scale = a.power(10, digits)
    below = a.floor(x * scale)
    down, up = below / scale, apply("ceil", x * scale) / scale
    tie = a.equal(x - down, up - x) & a.equal(apply("mod", below, 2), 0)
    return a.select((x - down < up - x) | tie, down, up)


def _log(x: Expr, base: Expr | None = None) -> Expr:
    return a.log(x) if base is None else a.log(x) / a.log(base)


def _lchoose(n: Expr, k: Expr) -> Expr:
    """The log of the size of `choose(n, k)`, for any real `n`."""
    top = a.select(n < 0, k - n - 1, n)
    beyond = a.lgamma(top + 1) - a.lgamma(k + 1) - a.lgamma(top - k + 1)
    return a.select(k < 0, -math.inf, a.select(k <= top, a.lchoose(top, k), beyond))


def _choose(n: Expr, k: Expr) -> Expr:
    size = a.exp(_lchoose(n, k))
    size = a.select(a.equal(n, a.floor(n)) & a.equal(k, a.floor(k)), a.rounded(size), size)
    negative_factors = a.select(n < 0, k, a.clamp(k - a.floor(n) - 1, 0, math.inf))
    return a.select(a.equal(apply("mod", negative_factors, 2), 1), -size, size)


def _sign(x: Expr) -> Expr:
    return a.select(x > 0, 1, a.select(x < 0, -1, x * 0))


def _standard(x: Expr, centre: Expr, scale: Expr) -> Expr:
    return (x - centre) / scale


def _pnorm(q: Expr, mean: Expr = a.ZERO, sd: Expr = a.ONE) -> Expr:
    return a.pnorm(_standard(q, mean, sd))


def _plogis(q: Expr, location: Expr = a.ZERO, scale: Expr = a.ONE) -> Expr:
    return 1 / (1 + a.exp(-_standard(q, location, scale)))


def _qlogis(p: Expr, location: Expr = a.ZERO, scale: Expr = a.ONE) -> Expr:
    return location + scale * a.log(p / (1 - p))


_XY = ("x", "y")
OPERATORS: dict[str, Function] = {
    "+": Function(_XY, operator.add),
    "-": Function(_XY, operator.sub),
    "*": Function(_XY, operator.mul),
    "/": Function(_XY, operator.truediv),
    "^": Function(_XY, a.power),
    "%%": _primitive("mod", args=_XY),
    "%/%": Function(_XY, _whole_division),
    "<": Function(_XY, operator.lt),
    "<=": Function(_XY, operator.le),
    ">": Function(_XY, operator.gt),
    ">=": Function(_XY, operator.ge),
    "==": Function(_XY, a.equal),
    "!=": Function(_XY, a.unequal),
    "&&": Function(_XY, operator.and_, logical=True),
    "||": Function(_XY, operator.or_, logical=True),
    "!": Function(("x",), operator.invert, logical=True),
    "negative": _primitive("neg"),
}

FUNCTIONS: dict[str, Function] = {
    "abs": _primitive("abs", "Size, without sign"),
    "sign": Function(("x",), _sign, "-1, 0 or 1"),
    "round": Function(("x", "digits"), _round, "Nearest; halves go away from zero", 1),
    "floor": _primitive("floor", "Round down"),
    "ceiling": _primitive("ceil", "Round up"),
    "trunc": _primitive("trunc", "Round toward zero"),
    "as.integer": _primitive("trunc", "Round toward zero"),
    "as.numeric": Function(("x",), lambda x: x, "The same number"),
    "as.logical": Function(("x",), lambda x: x, "1 unless it is 0", logical=True),
    "sqrt": _primitive("sqrt", "Square root"),
    "exp": _primitive("exp", "Exponential"),
    "expm1": _primitive("expm1", "`exp(x) - 1`, accurate near 0"),
    "log": Function(("x", "base"), _log, "Logarithm, natural by default", 1),
    "log1p": _primitive("log1p", "`log(1 + x)`, accurate near 0"),
    "log2": _primitive("log2", "Logarithm to base 2"),
    "log10": _primitive("log10", "Logarithm to base 10"),
    "gamma": _primitive("tgamma", "Gamma function"),
    "lgamma": _primitive("lgamma", "Its logarithm"),
    "beta": Function(("a", "b"), lambda x, y: a.exp(a.lbeta(x, y)), "Beta function"),
    "lbeta": Function(("a", "b"), a.lbeta, "Its logarithm"),
    "choose": Function(("n", "k"), _choose, "Binomial coefficient"),
    "lchoose": Function(("n", "k"), _lchoose, "Its logarithm"),
    "factorial": Function(("x",), lambda x: apply("tgamma", x + 1), "`gamma(x + 1)`"),
    "lfactorial": Function(("x",), lambda x: a.lgamma(x + 1), "Its logarithm"),
    "erf": _primitive("erf", "Error function"),
    "erfc": _primitive("erfc", "`1 - erf(x)`, accurate far out"),
    "pnorm": Function(("q", "mean", "sd"), _pnorm, "Normal distribution function", 2),
    "plogis": Function(("q", "location", "scale"), _plogis, "Logistic function", 2),
    "qlogis": Function(("p", "location", "scale"), _qlogis, "Log odds", 2),
    "atan2": _primitive("atan2", "Angle of the point (x, y)", ("y", "x")),
    **{name: _primitive(name, "Trigonometric") for name in ("sin", "cos", "tan")},
    **{name: _primitive(name, "Inverse trigonometric") for name in ("asin", "acos", "atan")},
    **{name: _primitive(name, "Hyperbolic") for name in ("sinh", "cosh", "tanh")},
    **{name: _primitive(name, "Inverse hyperbolic") for name in ("asinh", "acosh", "atanh")},
}

# What the old dialects' own tools do. No model can spell these.
_OLD: dict[str, Function] = {
    "_round_even": Function(("x", "digits"), _round_even, n_optional=1),
    "_floor_divide": Function(_XY, lambda x, y: a.floor(x / y)),
    "_fmin": Function(_XY, lambda x, y: a.select((y < x) | a.unequal(x, x), y, x)),
    "_fmax": Function(_XY, lambda x, y: a.select((y > x) | a.unequal(x, x), y, x)),
    "_std_min": Function(_XY, lambda x, y: a.select(y < x, y, x)),
    "_std_max": Function(_XY, lambda x, y: a.select(y > x, y, x)),
}

CALLABLE = OPERATORS | FUNCTIONS | _OLD

# Each reduction's operation, and its value over no cells. `min` and `max` also take numbers.
REDUCTIONS: dict[str, tuple[str, float]] = {
    "sum": ("add", 0.0),
    "prod": ("mul", 1.0),
    "min": ("min", math.inf),
    "max": ("max", -math.inf),
}
