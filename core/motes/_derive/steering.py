"""The exact model, with its noise drawn from a guide and reweighted.

Each draw is a function of one standard normal, under which it has its exact distribution. That
normal is proposed from another, and the particle's weight takes the ratio of their densities.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from motes._builtins.algebra import TRUE, clamp, exp, lgamma, log, log1p, pnorm, select, sqrt
from motes._derive.twin import Flag, Stages
from motes._derive.twin_programs import assembled, feed_back
from motes._lower.builder import Builder
from motes._lower.kernels import running
from motes._lower.lowering import Lowered, Lowering
from motes.ir import Draw, Expr, Load, Stage, Statement, Var, statements


class Guide:
    """Where the guide lies. The noise is `offset + state @ gain + normals @ root`.

    At an observation, the log look-ahead is `away @ (slope - curvature @ away / 2)`, where `away`
    is the state less `centre`. Those three are in the data's row, and the rest in the stage's.
    """

    def __init__(self, stages: Stages, n_data: int) -> None:
        n, d, first = stages.n_random, stages.n_noise, len(Flag)
        self.offset, self.gain = (
            stages.column("offset", first, d),
            stages.column("gain", first + d, n * d),
        )
        self.root = stages.column("root", first + d + n * d, d * d)
        self.log_scale = stages.column("log_scale", first + d + n * d + d * d)
        self.centre = Var("centre_0", "data", Stage.UNIFORM, n, n_data)
        self.slope = Var("slope_0", "data", Stage.UNIFORM, n, n_data + n)
        self.curvature = Var("curvature_0", "data", Stage.UNIFORM, n * n, n_data + 2 * n)


def unsteered(stages: Stages) -> list[range]:
    """The cells of the noise whose draws have no quantile. The guide only allows for them."""
    body = statements((*stages.initial, *stages.step, *stages.compare))
    wild = [s.var for s in body if isinstance(s, Draw) and s.primitive == "hypergeometric"]
    return [stages.spans[var] for var in wild if var in stages.spans]


@dataclass(frozen=True)
class Steered:
    """The last row of the state gathers a particle's log weight, until `compare` reports it."""

    def __call__(self, lowering: Lowering) -> Lowered:
        stages = Stages(forward := running(lowering), whole=False)
        guide, names = Guide(stages, forward.layout.n_data), lowering.names
        weight = Load(Var("log_weight_0", "state", Stage.VARYING, 1, stages.n_rows))
        update, compare = Builder(names), Builder(names)
        update.locals, compare.locals = list(stages.move_locals), list(stages.score_locals)

        noise = feed_back(update, stages, guide.offset, guide.gain)
        normals = update.local("normals", Stage.VARYING, noise.size)
        with update.loop(0, noise.size) as i:
            update.store(Load(normals, i), update.draw("normal"))
            with update.loop(0, noise.size) as j:
                step = Load(normals, i) * Load(guide.root, i * noise.size + j)
                update.store(Load(noise, j), Load(noise, j) + step)
        for span in unsteered(stages):
            with update.loop(span.start, span.stop) as i:
                update.store(Load(noise, i), Load(normals, i))
        update.store(weight, weight + Load(guide.log_scale))
        with update.loop(0, noise.size) as i:
            z, w = Load(normals, i), Load(noise, i)
            update.store(weight, weight + 0.5 * (z - w) * (z + w))
        exactly = functools.partial(_exactly, weight)
        stages.move(update, noise, exactly)

        compare.n_results = 1
        stages.score(compare, exactly)
        ahead = _look_ahead(compare, stages, guide)
        compare.store(Load(stages.density), Load(stages.density) + weight + ahead)
        compare.store(weight, -ahead)
        kernels = {"update": update.kernel(), "compare": compare.kernel()}
        return assembled(lowering, forward, kernels, stages.n_rows + 1)


def _look_ahead(builder: Builder, stages: Stages, guide: Guide) -> Expr:
    n = stages.n_random
    away, pull = (builder.local(name, Stage.VARYING, n) for name in ("away", "pull"))
    for var, at, cell in stages.cells(builder, n):
        builder.store(Load(away, cell), Load(var, at) - Load(guide.centre, cell))
    builder.fill(pull, lambda _: 0)
    with builder.loop(0, n) as i, builder.loop(0, n) as j:
        builder.store(
            Load(pull, j), Load(pull, j) + Load(away, i) * Load(guide.curvature, i * n + j)
        )
    total = Load(builder.local("ahead", Stage.VARYING))
    builder.store(total, 0)
    with builder.loop(0, n) as i:
        builder.store(total, total + Load(away, i) * (Load(guide.slope, i) - 0.5 * Load(pull, i)))
    return total


def _exactly(weight: Load, builder: Builder, statement: Statement, w: Expr | None) -> None:
    if w is None or not isinstance(statement, Draw) or statement.primitive == "hypergeometric":
        builder.emit(statement)
    elif statement.primitive in ("binomial", "poisson"):
        args = builder.bind(_uniform(w), "u"), *statement.args
        builder.emit(
            replace(statement, primitive="qbinom" if len(args) == 3 else "qpois", args=args)
        )
    elif statement.primitive == "gamma":
        builder.store(Load(statement.var), _gamma(builder, w, statement.args[0], weight))
    else:
        builder.store(Load(statement.var), w if statement.primitive == "normal" else _uniform(w))


def _uniform(w: Expr) -> Expr:
    """Rounded to a value that a word can give."""
    return (clamp(pnorm(w), 0, 1 - 2**-52) + 1) - (1 - 2**-53)


def _gamma(builder: Builder, w: Expr, shape: Expr, weight: Load) -> Expr:
    """No gamma quantile is cheap, so this takes a map that is close to it, and corrects that."""
    value, small = Load(builder.local("gamma", Stage.VARYING)), shape < 1
    builder.store(value, 0)
    with builder.when(TRUE if shape.varies else ~small):
        builder.store(value, _large_gamma(builder, w, builder.bind(select(small, 1, shape))))
    with builder.when(TRUE if shape.varies else small):
        found, ratio = _small_gamma(builder, w, shape)
        builder.store(value, select(small, found, value))
        builder.store(weight, weight + select(small, ratio, 0))
    return value


def _large_gamma(builder: Builder, w: Expr, shape: Expr) -> Expr:
    """Marsaglia and Tsang's method, with `w` as its first attempt. It refuses under 1 in 20."""
    d = shape - 1 / 3
    y = builder.bind(w / sqrt(9 * d), "y")
    excess = d * (3 * (log1p(y) - y) - y * y * (3 + y))
    accepted = (y > -1) & (log(builder.draw("uniform")) < w * w / 2 + excess)
    return select(accepted, d * (1 + y) * (1 + y) * (1 + y), builder.draw("gamma", shape))


def _small_gamma(builder: Builder, w: Expr, shape: Expr) -> tuple[Expr, Expr]:
    """The quantile of a generalised exponential, and the log of the gamma's density over its own.

    The idea is Kundu and Gupta's (2007). This scale keeps the ratio of the densities near 1.
    """
    scale = 0.6 + 0.4 * shape
    power = builder.bind(exp(log(_uniform(w)) / shape), "power")
    unit = builder.bind(-log1p(-power), "unit")
    stretch = select(power > 1e-15, unit / power, 1)
    ratio = (shape - 1) * log(stretch) + unit * (1 - scale)
    return scale * unit, ratio + (shape * log(scale) - lgamma(shape + 1))
