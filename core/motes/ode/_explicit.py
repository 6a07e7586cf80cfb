"""One step of an explicit Runge-Kutta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from motes._builtins.algebra import TRUE, ZERO
from motes._lower.builder import Builder
from motes._lower.layout import column
from motes.backend import Column
from motes.ir import Affine, Expr, Load, Stage
from motes.ode._history import keep_dense_output
from motes.ode._tableaus import RungeKutta
from motes.ode._workspace import Workspace, add_square, combined, variable

STABILITY = 1.5
"""A step this many times the fastest time scale is held back by that scale, not by accuracy."""


def _less(row: Sequence[float], before: Sequence[float]) -> tuple[float, ...]:
    return tuple(a - b for a, b in zip(row, (*before, 0), strict=True))


def explicit_step(work: Workspace, builder: Builder, method: RungeKutta, dearer: float) -> None:
    """Leaves the new state in `trial`, and its `rates`.

    If `is_doubtful` is set, it stays so only where an implicit step, which is `dearer` by that
    factor, looks the better buy.
    """
    step, last = work.step, len(method.stages) - 1
    changes = [builder.local("change", Stage.VARYING, work.n) for _ in range(1, last)]

    def weighed(weights: Sequence[float]) -> Callable[[Affine], Expr]:
        """Each stage's rates times the step are kept, but for those at the step's two ends."""
        first, final = (
            builder.bind(w * step, "weight") if w else ZERO
            for w in (weights[0], sum(weights[last:]))
        )

        def total(at: Affine) -> Expr:
            inner = combined(weights[1:last], (Load(var, at) for var in changes))
            start = first * Load(work.slope, at) + inner
            return start if final == ZERO else start + final * Load(work.rates, at)

        return total

    for stage in range(1, last + 1):
        # Going on from the last stage's state reads one array less. The step's end does not, so
        # that it has the least rounding.
        origin, weights = work.y, method.stages[stage]
        if 1 < stage < last:
            origin, weights = work.trial, _less(weights, method.stages[stage - 1])
        move = weighed(weights)
        with builder.loop(0, work.n) as at:
            if stage > 1:
                builder.store(Load(changes[stage - 2], at), step * Load(work.rates, at))
            builder.store(Load(work.trial, at), Load(origin, at) + move(at))
        work.call(builder, "derivative", work.time + method.nodes[stage] * step)

    errors, error = variable(builder, "errors", 0), weighed(method.error)
    with builder.loop(0, work.n) as at:
        add_square(builder, errors, error(at) / work.scale(at))
    builder.store(work.error, work.norm(errors))

    # The last two stages share a time, so they show how fast the rates change with the state.
    with builder.when(work.is_doubtful > 0):
        bends, moves = variable(builder, "bends", 0), variable(builder, "moves", 0)
        apart = weighed(_less(method.stages[-1], method.stages[-2]))
        with builder.loop(0, work.n) as at:
            add_square(builder, bends, step * Load(work.rates, at) - Load(changes[-1], at))
            add_square(builder, moves, apart(at))
        held_back = (bends > STABILITY**2 * moves) & (work.span > dearer * step)
        builder.store(work.is_doubtful, (work.is_doubtful > 0) & held_back)

    quartic = weighed(method.dense)

    def curve(at: Affine, change: Expr) -> tuple[Expr, ...]:
        bend = builder.bind(step * Load(work.slope, at) - change, "bend")
        return bend, change - step * Load(work.rates, at) - bend, quartic(at)

    if work.always_dense or work.overshoots:
        wanted = TRUE if work.always_dense else work.arrival > column(Column.END)
        with builder.when((work.error <= 1) & wanted):
            keep_dense_output(work, builder, curve)
