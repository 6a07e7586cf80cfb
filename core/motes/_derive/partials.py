"""The chain rule through one expression."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Container, Iterator

from motes._builtins.algebra import ONE, absolute, equal, exp, floor, log, power, select, sqrt
from motes._lower.builder import Builder
from motes.ir import Const, Expr, External, Load, Op, Var
from motes.ir.expressions import apply

_sin, _cos, _sinh, _cosh, _digamma = (
    functools.partial(apply, name) for name in ("sin", "cos", "sinh", "cosh", "digamma")
)
_ERF_SLOPE = 2 / math.sqrt(math.pi)


def _trigamma(x: Expr) -> Expr:
    """For `x` above 0, to eight digits: by its recurrence, and then its asymptotic series."""
    far = 1 / (x + 6)
    tail = far + far * far * (0.5 + far * (1 / 6 - far * far * (1 / 30 - far * far / 42)))
    return sum((1 / ((x + k) * (x + k)) for k in range(6)), tail)


# From an operation's result and arguments, its derivative by each argument. The operations that
# are not here, other than `select`, are flat wherever they have a derivative.
PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda r, x, y: (ONE, ONE),
    "sub": lambda r, x, y: (ONE, -ONE),
    "neg": lambda r, x: (-ONE,),
    "mul": lambda r, x, y: (y, x),
    "div": lambda r, x, y: (1 / y, -r / y),
    "pow": lambda r, x, y: (
        select(equal(y, 0), 0, y * power(x, y - 1)),
        select(equal(x, 0), 0, r * log(x)),
    ),
    "mod": lambda r, x, y: (ONE, -floor(x / y)),
    "min": lambda r, x, y: (select(x <= y, 1, 0), select(x <= y, 0, 1)),
    "max": lambda r, x, y: (select(x >= y, 1, 0), select(x >= y, 0, 1)),
    "abs": lambda r, x: (select(x > 0, 1, select(x < 0, -1, 0)),),
    "sqrt": lambda r, x: (0.5 / r,),
    "exp": lambda r, x: (r,),
    "expm1": lambda r, x: (exp(x),),
    "log": lambda r, x: (1 / x,),
    "log1p": lambda r, x: (1 / (1 + x),),
    "log2": lambda r, x: (1 / (x * math.log(2)),),
    "log10": lambda r, x: (1 / (x * math.log(10)),),
    "sin": lambda r, x: (_cos(x),),
    "cos": lambda r, x: (-_sin(x),),
    "tan": lambda r, x: (1 + r * r,),
    "asin": lambda r, x: (1 / sqrt(1 - x * x),),
    "acos": lambda r, x: (-1 / sqrt(1 - x * x),),
    "atan": lambda r, x: (1 / (1 + x * x),),
    "atan2": lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "sinh": lambda r, x: (_cosh(x),),
    "cosh": lambda r, x: (_sinh(x),),
    "tanh": lambda r, x: (1 - r * r,),
    "asinh": lambda r, x: (1 / sqrt(x * x + 1),),
    "acosh": lambda r, x: (1 / sqrt(x * x - 1),),
    "atanh": lambda r, x: (1 / (1 - x * x),),
    "erf": lambda r, x: (_ERF_SLOPE * exp(-x * x),),
    "erfc": lambda r, x: (-_ERF_SLOPE * exp(-x * x),),
    "tgamma": lambda r, x: (r * _digamma(x),),
    "lgamma": lambda r, x: (_digamma(x),),
    "digamma": lambda r, x: (_trigamma(x),),
    "qnorm": lambda r, x: (math.sqrt(2 * math.pi) * exp(0.5 * r * r),),
}


def smooth_cells(expr: Expr) -> Iterator[Load]:
    """The cells by which `expr` has a derivative that may not be 0."""
    if isinstance(expr, Load):
        yield expr
    elif isinstance(expr, External) or (
        isinstance(expr, Op) and (expr.name in PARTIALS or expr.name == "select")
    ):
        for arg in expr.args:
            yield from smooth_cells(arg)


def smooth_inputs(expr: Expr) -> Iterator[Var]:
    return (cell.var for cell in smooth_cells(expr))


def _differences(call: External) -> Iterator[Expr]:
    """Included C has no known derivatives. These are good enough for a solver's Jacobian."""
    for k, arg in enumerate(call.args):
        step = 1e-8 * absolute(arg) + 1e-12
        yield (External(call.name, (*call.args[:k], arg + step, *call.args[k + 1 :])) - call) / step


def is_active(expr: Expr, active: Container[Var]) -> bool:
    return any(var in active for var in smooth_inputs(expr))


def scaled(weight: Expr, slope: Expr) -> Expr:
    """What has no weight adds nothing, even if it is a branch not taken whose slope is NaN."""
    plain = isinstance(slope, Const) and math.isfinite(slope.value)
    return weight * slope if plain else select(equal(weight, 0), 0, weight * slope)


def chain(
    builder: Builder, expr: Expr, weight: Expr, active: Container[Var]
) -> Iterator[tuple[Load, Expr]]:
    """Each active cell that `expr` reads, with `weight` times the derivative by it."""
    if not is_active(expr, active):
        return
    if isinstance(expr, Load):
        yield expr, weight
        return
    assert isinstance(expr, Op | External)
    weight = builder.bind(weight, "weight")
    if isinstance(expr, Op) and expr.name == "select":
        condition, if_true, if_false = expr.args
        for holds, branch in ((condition, if_true), (~condition, if_false)):
            yield from chain(builder, branch, select(holds, weight, 0), active)
        return
    slopes = PARTIALS[expr.name](expr, *expr.args) if isinstance(expr, Op) else _differences(expr)
    for arg, slope in zip(expr.args, slopes, strict=True):
        yield from chain(builder, arg, scaled(weight, slope), active)
