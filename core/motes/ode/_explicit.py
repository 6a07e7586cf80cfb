"""One step of an explicit Runge-Kutta method."""

from __future__ import annotations

from motes._builtins.algebra import TRUE
from motes._lower.builder import Builder
from motes._lower.layout import column
from motes.backend import Column
from motes.ir import Affine, Expr, Load, Stage
from motes.ode._history import keep_dense_output
from motes.ode._tableaus import RungeKutta
from motes.ode._workspace import Workspace, add_square, combined, variable

STABILITY = 1.5
"""A step this many times the fastest time scale is held back by that scale, not by accuracy."""


def explicit_step(work: Workspace, builder: Builder, method: RungeKutta, dearer: float) -> None:
    """Leaves the new state in `trial`, and its `rates`. `dearer` is an implicit step's cost."""
    step, last = work.step, len(method.stages) - 1
    slopes = [work.slope, *(builder.local("slope", Stage.VARYING, work.n) for _ in range(1, last))]
    before = builder.local("before", Stage.VARYING, work.n)

    def known(at: Affine, count: int) -> list[Expr]:
        return [Load(var, at) for var in (*slopes[: max(count - 1, 1)], work.rates)]

    for stage in range(1, last + 1):
        with builder.loop(0, work.n) as at:
            if stage > 1:
                builder.store(Load(slopes[stage - 1], at), Load(work.rates, at))
            if stage == last:
                builder.store(Load(before, at), Load(work.trial, at))
            move = step * combined(method.stages[stage], known(at, stage))
            builder.store(Load(work.trial, at), Load(work.y, at) + move)
        work.call(builder, "derivative", work.time + method.nodes[stage] * step)

    # The last two stages share a time, so they show how fast the rates change with the state.
    errors, bends, moves = (variable(builder, name, 0) for name in ("errors", "bends", "moves"))
    with builder.loop(0, work.n) as at:
        add_square(builder, errors, combined(method.error, known(at, last + 1)) / work.scale(at))
        add_square(builder, bends, Load(work.rates, at) - Load(slopes[-1], at))
        add_square(builder, moves, Load(work.trial, at) - Load(before, at))
    builder.store(work.error, step * work.norm(errors))
    held_back = step * step * bends > STABILITY**2 * moves
    builder.store(work.is_doubtful, held_back & (work.span > dearer * step))

    def curve(at: Affine, change: Expr) -> tuple[Expr, ...]:
        bend = builder.bind(step * Load(work.slope, at) - change, "bend")
        twist = change - step * Load(work.rates, at) - bend
        return bend, twist, step * combined(method.dense, known(at, last + 1))

    if work.always_dense or work.overshoots:
        wanted = TRUE if work.always_dense else work.arrival > column(Column.END)
        with builder.when((work.error <= 1) & wanted):
            keep_dense_output(work, builder, curve)
