"""`Multinomial` and `EulerMultinomial`: a count shared out along an array's last index."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from motes._builtins.algebra import (
    NAN,
    TRUE,
    absolute,
    clamp,
    counted,
    exp,
    lgamma,
    log,
    rounded,
    select,
    times_log,
)
from motes._builtins.distributions import COUNT, NON_NEGATIVE, SPLITS
from motes._language.definition import Equation
from motes._language.syntax import INDEX_NAMES, Call, Index, Node, is_call, is_span, refuse
from motes._lower.drawing import invalid_arguments
from motes._lower.indexing import each_target, find_axis, find_row, fixed_range
from motes._lower.missing import present
from motes._lower.scope import Cell, Scope
from motes.ir import Affine, Expr, Load, Stage, Var
from motes.ir.expressions import apply


@dataclass(frozen=True)
class Split:
    """One row. `tails[k]` is the sum of the weights from `k` on, and `worst` is the least."""

    scope: Scope
    call: Call
    first: Cell
    wanted: Expr
    size: Expr
    weights: Var
    tails: Var
    worst: Expr

    @property
    def hazard(self) -> Expr | None:
        """Of leaving at all in one step, if not everyone leaves."""
        euler = self.call.function == "EulerMultinomial"
        return Load(self.tails) * self.scope.frame.dt if euler else None

    @property
    def valid(self) -> Expr:
        total = Load(self.tails)
        sound = NON_NEGATIVE.holds(self.worst) & (total < math.inf)
        sound = sound if self.hazard else sound & (total > 0)
        return COUNT.holds(self.size) & (sound | (self.size <= 0))


def is_split(line: Equation) -> bool:
    return is_call(line.value, *SPLITS)


@contextlib.contextmanager
def each_split(scope: Scope, line: Equation) -> Iterator[Split | None]:
    """Loop over the rows of a line; there is nothing to do for a row of no cells."""
    call, builder, frame = line.value, scope.builder, scope.frame
    assert isinstance(call, Call)
    with each_target(scope, line.name, line.slots[:-1]) as (outer, visit):
        last = len(line.slots) - 1
        start, length = fixed_range(find_axis(outer, line.name, last, line.slots[-1]), line.place)
        if not length:
            yield None
            return
        first = visit.cell * frame.shape(line.name)[-1] + Cell(start)
        outer = outer.where(_present(outer, call, start, length))
        stage = frame.stage_of(frame.lowering.graph.reads(call.args[1:]))
        stage = max([stage, *(index.stage for index in visit.indices)])
        weights, tails = (builder.local(name, stage, length) for name in ("weight", "tail"))
        outer = replace(outer, shape=frame.shape(line.name))
        _fill_weights(outer, call.args[1], weights, first, start)
        worst = Load(builder.local("least_weight", stage))
        builder.store(worst, math.inf)
        with builder.loop(0, length) as at:
            builder.store(worst, apply("min", worst, Load(weights, at)))
            builder.store(Load(weights, at), clamp(Load(weights, at), 0, math.inf))
        builder.store(Load(tails, Affine(length - 1)), Load(weights, Affine(length - 1)))
        with builder.loop(0, length - 1, backward=True) as at:
            builder.store(Load(tails, at), Load(weights, at) + Load(tails, at + 1))
        size = outer.number(call.args[0], "size")
        yield Split(outer, call, first, visit.wanted, size, weights, tails, worst)


def _present(scope: Scope, call: Call, start: Affine, length: int) -> Expr:
    """Whether the data that a row's arguments read are all there."""
    frame, builder = scope.frame, scope.builder
    reads = frame.lowering.graph.reads(call.args)
    if frame.lowering.reads_data.isdisjoint(reads.names):
        return TRUE
    gap = Load(builder.local("gap", Stage.VARYING))
    builder.store(gap, 0)
    with builder.loop(0, length) as at:
        bound = {**scope.bound, INDEX_NAMES[len(scope.bound)]: counted(start + at + 1)}
        builder.store(gap, select(present(replace(scope, bound=bound), call.args), gap, 1))
    return gap < 1


def _fill_weights(scope: Scope, node: Node, weights: Var, first: Cell, start: Affine) -> None:
    builder, length = scope.builder, weights.size
    if isinstance(node, Call) and node.function == "c":
        length = len(node.args)
        for position, arg in enumerate(node.args[: weights.size]):
            builder.store(Load(weights, Affine(position)), scope.value(arg))
    elif isinstance(node, Index) and any(map(is_span, node.slots)):
        row, array = find_row(scope, node), scope.frame.array(node.name)
        length = row.length
        builder.fill(weights, lambda at: row[Cell(at)].of(array))
    else:
        index = INDEX_NAMES[len(scope.shape) - 1]
        with builder.loop(0, length) as at:
            bound = {**scope.bound, index: counted(start + at + 1)}
            value = replace(scope, bound=bound, cell=first + Cell(at)).value(node)
            builder.store(Load(weights, at), value)
    if length != weights.size:
        message = f"There are {length} numbers here, for the {weights.size} cells on the left."
        raise refuse("rank", message, node.place, "Give the two the same length.")


def draw_split(row: Split, target: Var, *, mean: bool, only: Expr = TRUE) -> None:
    """As one binomial after another. The last cell takes what is left."""
    scope, builder, length = row.scope, row.scope.builder, row.weights.size
    domains = dict(zip(SPLITS[row.call.function], (COUNT, NON_NEGATIVE), strict=True))
    error = invalid_arguments(scope, row.call, domains, "their sum must be above 0 and finite")
    valid = builder.bind(row.valid, "valid")
    scope.demand(valid, error, row.size, row.worst)

    def share(size: Expr, prob: Expr) -> Expr:
        prob = clamp(prob, 0, 1)
        return builder.bind(size * prob) if mean else builder.draw("binomial", size, prob)

    def put(at: Affine, count: Expr) -> None:
        cell = (row.first + Cell(at)).of(target)
        builder.store(cell, select(only & row.wanted, count, cell))

    size = select(valid, COUNT.settle(row.size if mean else rounded(row.size)), 0)
    left = Load(builder.local("left", target.stage))
    builder.store(left, share(size, 1 - exp(-row.hazard)) if row.hazard else size)
    with builder.loop(0, length - 1) as at:
        count = share(left, Load(row.weights, at) / Load(row.tails, at))
        put(at, count)
        builder.store(left, left - count)
    put(Affine(length - 1), left)


def split_density(row: Split, counts: Var) -> tuple[Expr, Expr]:
    """The log density of a row of `counts`, and whether none of them is missing."""
    builder, hazard = row.scope.builder, row.hazard
    scale = (1 - exp(-hazard) if hazard else 1) / Load(row.tails)
    density = Load(builder.local("density", Stage.VARYING))
    seen = Load(builder.local("seen", max(counts.stage, row.first.of(counts).stage)))
    builder.store(density, lgamma(row.size + 1))
    builder.store(seen, 0)
    with builder.loop(0, row.weights.size) as at:
        count, weight = (row.first + Cell(at)).of(counts), Load(row.weights, at)
        term = times_log(count, log(select(weight > 0, weight * scale, 0))) - lgamma(count + 1)
        builder.store(density, density + select(count >= 0, term, -math.inf))
        builder.store(seen, seen + count)
    rest = row.size - seen
    if hazard:
        whole = select(rest >= 0, density - rest * hazard - lgamma(rest + 1), -math.inf)
    else:
        whole = select(absolute(rest) <= COUNT.slack, density, -math.inf)
    return select(row.valid, whole, NAN), apply("eq", seen, seen)
