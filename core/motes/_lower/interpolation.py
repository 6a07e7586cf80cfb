"""Known functions of time: `interpolate` and `periodic_spline`."""

from __future__ import annotations

import math

from motes._builtins.algebra import ONE, ZERO, absolute, clamp, floor, rounded
from motes._language.syntax import Call, Index, Name, Number, String, refuse
from motes._lower.builder import Builder, Site
from motes._lower.indexing import Row, constant_whole, find_row
from motes._lower.scope import Cell, Scope
from motes.errors import ParameterError, Place, SimulationError
from motes.ir import Affine, Expr, Load, Search, Stage, Var
from motes.ir.expressions import apply

_HIGHEST_DEGREE = 9


def interpolate(scope: Scope, call: Call) -> Expr:
    times, series, mode, axis, _ = call.args
    assert isinstance(times, Name) and isinstance(series, Name)
    assert isinstance(mode, String) and isinstance(axis, Number)
    frame, time_first = scope.frame, axis.value == 0
    knots, values = frame.array(times.name), frame.array(series.name)
    _require_shapes(scope, knots, times, series, time_first, 1 if mode.value == "constant" else 2)
    n_series = values.size // knots.size

    def row(cell: Cell) -> Row:
        return (
            Row(cell, n_series, knots.size) if time_first else Row(cell * knots.size, 1, knots.size)
        )

    own = row(scope.cell if len(frame.shape(series.name)) > 1 else Cell())
    held = mode.value == "constant"
    piece = frame.once(
        ("piece", knots, held), lambda: _find_piece(Scope(frame), knots, times, held)
    )
    left, right = Cell(Affine(), piece), Cell(Affine(1), piece)
    if held:
        return own[left].of(values)
    width, now = right.of(knots) - left.of(knots), _on_its_axis(scope, frame.time)
    part = frame.once(
        ("part", knots),
        lambda: scope.builder.bind(clamp((now - left.of(knots)) / width, 0, 1), "part"),
    )
    low, high = own[left].of(values), own[right].of(values)
    line = low + (high - low) * part
    if mode.value == "linear":
        return line
    owner = frame.lowering.setup if values.stage <= Stage.SHARED else frame

    def solve() -> Var:
        bends = owner.allocate("bend", values.stage, values.size)
        with owner.builder.loop(0, n_series) as at:
            _solve_spline(owner.builder, knots, values, bends, row(Cell(at)))
        return bends

    bends, rest = owner.once(("bends", knots, values, time_first), solve), 1 - part
    curve = (rest * rest - 1) * rest * own[left].of(bends)
    curve = curve + (part * part - 1) * part * own[right].of(bends)
    return line + curve * (width * width / 6)


def _require_shapes(
    scope: Scope, knots: Var, times: Name, series: Name, time_first: bool, fewest: int
) -> None:
    if knots.stage > Stage.SHARED:
        message = f"The times '{times.name}' must be the same for every particle, all the run."
        raise refuse("not-constant", message, times.place)
    if knots.size < fewest:
        message = f"'{times.name}' has {knots.size} times, and this mode needs {fewest} or more."
        raise ParameterError(message, place=times.place, code="interpolation")
    shape = scope.frame.shape(series.name)
    filled = scope.shape if len(shape) > 1 else ()
    wanted = (knots.size, *filled) if time_first else (*filled, knots.size)
    if shape != wanted:
        message = f"'{series.name}' has shape {shape}, but must have shape {wanted} here."
        hint = "Time is the last axis, or the first in the old form y[] <- interpolate(...)."
        raise ParameterError(message, hint=hint, place=series.place, code="interpolation")


def _find_piece(scope: Scope, knots: Var, times: Name, held: bool) -> Expr:
    frame, builder = scope.frame, scope.builder
    frame.lowering.setup.once(("increasing", knots), lambda: _require_order(builder, knots, times))
    first, last = Load(knots), Load(knots, Affine(knots.size - 1))
    if frame.span:
        frame.lowering.knots[knots] = None
        start, end = (_on_its_axis(scope, time) for time in frame.span)
        early = start.stage <= Stage.SHARED
        error = _uncovered(times, "starts at {0:.10g}, but is needed from {1:.10g}", early)
        builder.check_early(first <= start + _rounding(start), error, first, start)
        if not held:
            error = _uncovered(times, "ends at {0:.10g}, but is needed up to {1:.10g}", True)
            builder.check_early(last >= end - _rounding(end), error, last, end)
    now = _on_its_axis(scope, frame.lookup_time)
    piece = clamp(Search(knots, now) - 1, 0, knots.size - (1 if held else 2))
    return builder.bind(piece, "piece")


def _on_its_axis(scope: Scope, time: Expr) -> Expr:
    return rounded(time / scope.frame.dt) if scope.frame.lowering.model.counts_steps else time


def _rounding(time: Expr) -> Expr:
    return 1e-12 * absolute(time) + 1e-12


def _uncovered(times: Name, words: str, early: bool) -> Site:
    return lambda values: (ParameterError if early else SimulationError)(
        f"The interpolation over '{times.name}' {words.format(*values)}.",
        hint='Add times that cover the run. Only "constant" holds its value past the last one.',
        place=times.place,
        code="interpolation",
    )


def _require_order(builder: Builder, knots: Var, times: Name) -> None:
    def error(values: tuple[float, ...]) -> ParameterError:
        message = (
            f"The times '{times.name}' must increase, but {values[1]:g} follows {values[0]:g}."
        )
        return ParameterError(message, place=times.place, code="interpolation")

    with builder.in_setup() as setup, setup.loop(1, knots.size) as at:
        before, after = Load(knots, at + -1), Load(knots, at)
        setup.check(before < after, error, before, after)


def _solve_spline(builder: Builder, knots: Var, values: Var, bends: Var, row: Row) -> None:
    """The second derivatives of the natural cubic spline, by elimination down a tridiagonal."""
    n, ratios = knots.size, builder.local("ratio", Stage.SHARED, knots.size)

    def bend(at: Affine) -> Load:
        return row[Cell(at)].of(bends)

    def width(at: Affine) -> Expr:
        return Load(knots, at + 1) - Load(knots, at)

    def slope(at: Affine) -> Expr:
        return (row[Cell(at + 1)].of(values) - row[Cell(at)].of(values)) / width(at)

    for end in (Load(ratios), bend(Affine()), bend(Affine(n - 1))):
        builder.store(end, 0)
    with builder.loop(1, n - 1) as at:
        before = at + -1
        pivot = builder.bind(2 * (width(before) + width(at)) - width(before) * Load(ratios, before))
        builder.store(Load(ratios, at), width(at) / pivot)
        builder.store(
            bend(at), (6 * (slope(at) - slope(before)) - width(before) * bend(before)) / pivot
        )
    with builder.loop(1, n - 1, backward=True) as at:
        builder.store(bend(at), bend(at) - Load(ratios, at) * bend(at + 1))


def periodic_spline(scope: Scope, call: Call) -> Expr:
    """Coefficient `k` of `n` in a cubic peaks at `(k - 1) / n` of the period, as in pomp."""
    time, period, cells, order = call.args
    assert isinstance(cells, Index)
    builder, row, degree = (
        scope.builder,
        find_row(scope, cells),
        constant_whole(scope.number(order)),
    )
    if degree is None or not 0 <= degree <= _HIGHEST_DEGREE:
        message = f"The degree is a fixed whole number from 0 to {_HIGHEST_DEGREE}."
        raise refuse("arguments", message, order.place)
    if not row.length:
        raise refuse("arguments", "A spline needs at least one coefficient.", cells.place)
    length = scope.number(period, "period")
    scope.demand((length > 0) & (length < math.inf), _bad_period(period.place), length)
    position = builder.bind(apply("mod", scope.number(time), length) * (row.length / length))
    piece = builder.bind(clamp(floor(position), 0, row.length - 1), "piece")
    part, weights = builder.bind(position - piece, "part"), list[Expr]([ONE])
    for level in range(1, degree + 1):
        padded = [ZERO, *weights, ZERO]
        weights = [
            builder.bind(
                ((part + (level - k)) * padded[k] + (k + 1 - part) * padded[k + 1]) / level
            )
            for k in range(level + 1)
        ]
    coefficients = scope.frame.array(cells.name)
    total: Expr = ZERO
    for k, weight in enumerate(weights):
        which = builder.bind(apply("mod", piece + (k - max(degree - 1, 0) // 2), row.length))
        total = total + weight * row[Cell(Affine(), which)].of(coefficients)
    return total


def _bad_period(place: Place) -> Site:
    return lambda values: SimulationError(
        f"The period must be above 0 and finite, but is {values[0]:g}.",
        place=place,
        code="arguments",
    )
