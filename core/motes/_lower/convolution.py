"""Weighted sums over the past, and the distributions that give their weights."""

from __future__ import annotations

import math

from motes._builtins.algebra import absolute, counted, exp, lgamma, log, log1p, pnorm, select, sqrt
from motes._builtins.distributions import POSITIVE
from motes._language.syntax import Call, Index, Name, Number, String
from motes._lower.builder import Builder
from motes._lower.drawing import invalid_arguments
from motes._lower.indexing import find_row
from motes._lower.scope import Cell, Scope
from motes.ir import Affine, Expr, Load, Stage

_N_TERMS = 64
_LARGE_SHAPE = 80.0  # from here that many terms are too few, and an expansion is good to 1e-6


def convolve(scope: Scope, call: Call) -> Expr:
    state, cells, first, *present = call.args
    assert isinstance(state, Name) and isinstance(cells, Index) and isinstance(first, Number)
    frame, builder, row = scope.frame, scope.builder, find_row(scope, cells)
    weights, past = frame.array(cells.name), frame.array(state.name)
    width, total = math.prod(scope.shape), Load(builder.local("convolution", Stage.VARYING))
    if present and row.length:
        builder.store(total, row[Cell(Affine())].of(weights) * scope.value(present[0]))
    else:
        builder.store(total, 0)
    with builder.loop(len(present), row.length) as k:
        earlier = Cell((k + (int(first.value) - 1)) * width) + scope.cell
        builder.store(total, total + row[Cell(k)].of(weights) * earlier.of(past))
    return total


def area(scope: Scope, call: Call) -> Expr:
    """The area under a distribution function up to `end`, which is `E[max(end - X, 0)]`."""
    name, *nodes = call.args
    assert isinstance(name, String)
    builder, (end, mean, sd) = scope.builder, map(scope.number, nodes)
    shown = Call(name.value, tuple(nodes[1:]), call.place)
    error = invalid_arguments(scope, shown, {"mean": POSITIVE, "sd": POSITIVE}, "")
    scope.demand(POSITIVE.holds(mean) & POSITIVE.holds(sd), error, mean, sd)
    t = builder.bind(select(end > 0, end, 1), "end")
    if name.value == "lognormal_weights":
        sdlog = builder.bind(sqrt(log1p(sd * sd / (mean * mean))), "sdlog")
        z = builder.bind(log(t / mean) / sdlog + sdlog / 2, "z")
        return select(end > 0, t * pnorm(z) - mean * pnorm(z - sdlog), 0)
    scale = builder.bind(sd * sd / mean, "scale")
    shape, x = builder.bind(mean / scale, "shape"), builder.bind(t / scale, "x")
    front = builder.bind(exp(shape * log(x) - x - lgamma(shape)), "front")
    below = select(
        shape < _LARGE_SHAPE, _pgamma(builder, x, shape, front), _pgamma_large(builder, x, shape)
    )
    return select(end > 0, (t - mean) * below + scale * front, 0)


def _pgamma(builder: Builder, x: Expr, shape: Expr, front: Expr) -> Expr:
    """By its series in the lower part, and Legendre's continued fraction in the upper."""
    lower, stage = x < shape + 1, max(x.stage, shape.stage)
    # Each method gets a harmless argument where the other is used.
    small, large = builder.bind(select(lower, x, 0)), builder.bind(select(lower, shape + 1, x))
    series, fraction = (Load(builder.local(name, stage)) for name in ("series", "fraction"))
    builder.store(series, 1)
    builder.store(fraction, large - shape + (2 * _N_TERMS + 1))
    with builder.loop(1, _N_TERMS + 1, backward=True) as at:
        n = counted(at)
        builder.store(series, 1 + series * (small / (shape + n)))
        builder.store(fraction, large - shape + (2 * n - 1) - n * (n - shape) / fraction)
    return select(lower, front * series / shape, 1 - front / fraction)


def _pgamma_large(builder: Builder, x: Expr, shape: Expr) -> Expr:
    """By the first term of Temme's uniform expansion."""
    u = builder.bind(x / shape - 1)
    near = absolute(u) < 1e-3
    far = builder.bind(select(near, 1, u))
    ratio = select(near, 1 - u * (2 / 3 - u / 2), 2 * (far - log1p(far)) / (far * far))
    eta = builder.bind(u * sqrt(ratio), "eta")
    correction = -1 / 3 + eta * (1 / 12 - eta * (2 / 135 - eta / 864))
    bell = exp(-0.5 * shape * eta * eta) / sqrt(2 * math.pi * shape)
    return pnorm(eta * sqrt(shape)) - bell * correction
