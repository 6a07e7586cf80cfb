"""From the syntax of an expression to its IR."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from motes._builtins.algebra import ZERO, as_condition, as_number, select
from motes._builtins.distributions import DISTRIBUTIONS
from motes._builtins.functions import CALLABLE, REDUCTIONS
from motes._language.syntax import Builtin, Call, Index, Name, Node, Number, String, refuse
from motes._lower import convolution, interpolation, rates
from motes._lower.drawing import draw
from motes._lower.indexing import Visit, each_cell, find_axes, one_cell
from motes._lower.scope import Cell, Scope
from motes.errors import SimulationError
from motes.ir import Affine, Const, Expr, External, Load, Stage
from motes.ir.expressions import apply


def lower_value(node: Node, scope: Scope) -> Expr:
    frame = scope.frame
    match node:
        case Number(value):
            return Const(float(value))
        case Name(name):
            return frame.scalar(name)
        case Builtin("time"):
            return frame.time
        case Builtin("dt"):
            return frame.dt
        case Builtin(name):
            return scope.bound[name]
        case Index(name):
            visit = one_cell(scope, node)
            return visit.cell.of(frame.array(name)) if frame.array(name).size else ZERO
        case Call(name) if name in _SPECIAL:
            return _SPECIAL[name](scope, node)
        case Call(name) if name in DISTRIBUTIONS:
            return draw(scope, node, mean=frame.lowering.settings.deterministic)
        case Call(name, args) if name in REDUCTIONS:
            values = [scope.number(arg) for arg in args]
            return functools.reduce(lambda x, y: scope.builder.bind(apply(name, x, y)), values)
    assert isinstance(node, Call)
    return CALLABLE[node.function]([scope.value(arg) for arg in node.args])


def _conditional(scope: Scope, call: Call) -> Expr:
    test, if_true, if_false = call.args
    holds = as_condition(scope.value(test))
    if isinstance(holds, Const):
        return scope.value(if_true if holds.value else if_false)
    branches = scope.where(holds).value(if_true), scope.where(~holds).value(if_false)
    return select(holds, *map(as_number, branches))


def _logic(scope: Scope, call: Call) -> Expr:
    """As in R, the right side does not matter where the left settles the answer."""
    left = as_condition(scope.value(call.args[0]))
    right = scope.where(left if call.function == "&&" else ~left).value(call.args[1])
    return CALLABLE[call.function]([left, right])


def _named(call: Call) -> str:
    assert isinstance(call.args[0], String)
    return call.args[0].value


def _size(scope: Scope, call: Call) -> Expr:
    assert isinstance(call.args[1], Number)
    shape, axis = scope.frame.shape(_named(call)), int(call.args[1].value)
    return Const(float(shape[axis - 1] if axis else math.prod(shape)))


def _user_function(scope: Scope, call: Call) -> Expr:
    function = scope.frame.lowering.model.functions[_named(call)]
    pairs = zip(function.args, call.args[1:], strict=True)
    bound = {f"_{name}": scope.number(arg, name) for name, arg in pairs}
    return Scope(scope.frame, bound, scope.guard).value(function.body)


def _external(scope: Scope, call: Call) -> Expr:
    return External(_named(call), tuple([scope.number(arg) for arg in call.args[1:]]))


def reduce_cells(
    scope: Scope, name: str, cells: Index, stage: Stage, read: Callable[[Scope, Visit], Expr]
) -> Expr:
    builder, axes = scope.builder, find_axes(scope, cells)
    operation, start = REDUCTIONS[name]
    moved = [x for axis in axes for x in (axis.shift, *(axis.ends or ())) if x]
    total = Load(builder.local(name, max([stage, *(x.stage for x in moved)])))
    builder.store(total, start)
    with each_cell(scope, axes, scope.frame.shape(cells.name)) as visit:
        value = select(visit.wanted, as_number(read(scope.where(visit.wanted), visit)), start)
        builder.store(total, apply(operation, total, value))
    return total


def _reduction(scope: Scope, call: Call) -> Expr:
    cells, frame, setup = call.args[1], scope.frame, scope.frame.lowering.setup
    assert isinstance(cells, Index)
    stage = frame.stage(cells.name)

    def read(inner: Scope, visit: Visit) -> Expr:
        if not inner.frame.is_fused(cells.name):
            return visit.cell.of(inner.frame.array(cells.name))
        (line,) = frame.lowering.model.equations[cells.name]
        shape = frame.shape(cells.name)
        return replace(inner, bound=visit.bound, shape=shape, cell=visit.cell).value(line.value)

    def reduced(where: Scope) -> Expr:
        return reduce_cells(where, _named(call), cells, stage, read)

    if any(cells.slots) or frame.is_filling(cells.name):
        return reduced(scope)
    # The whole of an array is reduced once, however many cells or lines ask for it.
    owner = setup if stage <= Stage.SHARED else frame
    key = ("reduction", _named(call), cells.name)
    return owner.once(key, lambda: owner.keep(_named(call), reduced(Scope(owner))))


def _count(scope: Scope, call: Call) -> Expr:
    value = as_number(scope.value(call.args[0]))
    lowering = scope.frame.lowering
    cut = lowering.model.old and not lowering.settings.deterministic
    return apply("trunc", value) if cut else value


def _jumped(scope: Scope, call: Call) -> Expr:
    # Here, since that module builds frames, and a frame lowers its values with this one.
    from motes._lower.gillespie import jump

    return scope.cell.of(scope.frame.once("jumped", lambda: jump(scope.frame))[_named(call)])


def _alike(scope: Scope, call: Call) -> Expr:
    (cell,) = call.args
    assert isinstance(cell, Index)
    if (shape := scope.frame.shape(cell.name)) != scope.shape:
        message = f"'{cell.name}' has shape {shape}, but the array on the left has {scope.shape}."
        raise refuse("rank", message, call.place, "Give the two the same dim().")
    return scope.value(cell)


def _past(scope: Scope, call: Call) -> Expr:
    (state,), frame = call.args, scope.frame
    assert isinstance(state, Name)
    lag, *shape = frame.lowering.layout.shapes[state.name]
    if lag:
        oldest = Cell(Affine((lag - 1) * math.prod(shape)))
        return (oldest + scope.cell).of(frame.array(state.name))
    source = frame.lowering.model.pasts[state.name].source
    if any(map(frame.is_filling, frame.lowering.graph.behind([source]))):
        raise refuse("cycle", "With a lag of 0, this depends on itself.", call.place)
    return scope.cell.of(frame.array(source)) if shape else frame.scalar(source)


def _delay(scope: Scope, call: Call) -> Expr:
    what, by, _, *default = call.args
    frame = scope.frame

    def error(values: tuple[float, ...]) -> SimulationError:
        message = f"A lag must be 0 or more, but this is {values[0]:g}."
        return SimulationError(message, place=by.place, code="arguments")

    def checked_lag() -> Expr:
        lag = Scope(frame).number(by, "lag")
        Scope(frame).demand(lag >= 0, error, lag)
        return lag

    earlier = frame.once(("earlier", by), lambda: frame.earlier(checked_lag()))
    value = as_number(replace(scope, frame=earlier).value(what))
    if not default:
        return value
    start = frame.lowering.start_time
    before = earlier.time <= start if frame.lowering.model.old else earlier.time < start
    return select(before, as_number(scope.value(default[0])), value)


_SPECIAL: dict[str, Callable[[Scope, Call], Expr]] = {
    "if": _conditional,
    "&&": _logic,
    "||": _logic,
    "_size": _size,
    "_call": _user_function,
    "_external": _external,
    "_reduce": _reduction,
    "_count": _count,
    "_alike": _alike,
    "_past": _past,
    "_convolve": convolution.convolve,
    "_area": convolution.area,
    "_rate": rates.rate,
    "_matched": rates.matched,
    "_whole": rates.whole,
    "_jumped": _jumped,
    "delay": _delay,
    "interpolate": interpolation.interpolate,
    "periodic_spline": interpolation.periodic_spline,
}
