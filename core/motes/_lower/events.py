"""`at` and `when`: jumps of the state at given times, and whenever a condition becomes true."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

from motes._builtins.algebra import (
    FALSE,
    absolute,
    as_number,
    equal,
    rounded,
    select,
    unequal,
)
from motes._language.definition import Event
from motes._lower.builder import Builder, Site
from motes._lower.frame import Frame
from motes._lower.indexing import each_target
from motes._lower.layout import Timing, column, step_start
from motes._lower.lowering import Lowering
from motes._lower.scope import Cell, Scope
from motes.backend import Column
from motes.errors import SimulationError
from motes.ir import Affine, Clock, Expr, Kernel, Load, Search, Stage, Var

Due = Callable[[Event, Expr], Expr]
"""From an `at` line and one of its times, whether that time has come."""

_ON_A_STEP = 1e-5  # of dt, as for output times
_INSTANT = 1e-12  # relative to the time


def _just_after(time: Expr) -> Expr:
    return time + _INSTANT * (1 + absolute(time))


def _frame(lowering: Lowering, builder: Builder, time: Expr) -> Frame:
    span = Load(lowering.layout.run_start), Load(lowering.layout.run_end)
    return lowering.frame(time, span, builder=builder)


@contextlib.contextmanager
def _each_trigger(frame: Frame, event: Event) -> Iterator[tuple[Cell, Expr]]:
    """Each time or condition of an event, and the cell of the state that it is for, if just one."""
    builder, name = frame.builder, event.trigger
    whole = frame.array(name) if frame.shape(name) else frame.scalar(name)
    builder.line = event.line.place.line
    if not isinstance(whole, Var):
        yield Cell(), whole
    elif event.per_cell:
        with each_target(Scope(frame), event.line.name, event.line.slots) as (_, visit):
            yield (
                visit.cell,
                select(visit.wanted, visit.cell.of(whole), 0 if event.kind == "when" else math.nan),
            )
    else:
        with builder.loop(0, whole.size) as at:
            yield Cell(), Load(whole, at)


def _conditions(lowering: Lowering) -> Iterator[tuple[Event, Var, Var]]:
    for number, (held, fired) in lowering.layout.conditions.items():
        yield lowering.model.events[number], held, fired


def arm(lowering: Lowering, builder: Builder, time: Expr) -> None:
    """Note which conditions hold now. They must fail before they can fire."""
    frame = _frame(lowering, builder, time)
    for event, held, fired in _conditions(lowering):
        builder.fill(fired, lambda _: -math.inf)
        with _each_trigger(frame, event) as (cell, value):
            builder.store(cell.of(held), unequal(value, 0))


def fire(lowering: Lowering, builder: Builder, time: Expr, due: Due | None) -> None:
    """Make the jumps that fall now, and then those that they set off, until there are no more."""
    if not lowering.layout.conditions:
        if due and lowering.model.events:
            _round(lowering, builder, time, due)
        return
    is_first, again = (Load(builder.local(name, Stage.VARYING)) for name in ("is_first", "again"))
    builder.store(is_first, 1)
    builder.store(again, 1)
    with builder.repeat_while(again > 0):
        once = due and (lambda event, when: due(event, when) & (is_first > 0))
        builder.store(again, _round(lowering, builder, time, once))
        builder.store(is_first, 0)


def _round(lowering: Lowering, builder: Builder, time: Expr, due: Due | None) -> Expr:
    """Gives whether anything fired."""
    frame, layout, firing = _frame(lowering, builder, time), lowering.layout, []
    for number, event in enumerate(lowering.model.events):
        if event.kind == "at" and not due:
            continue
        stage = frame.stage(event.trigger)
        if event.kind == "when" or layout.conditions or layout.events_done:
            stage = Stage.VARYING
        flags = builder.local(
            "fires", stage, layout.states[event.line.name].size if event.per_cell else 1
        )
        builder.fill(flags, lambda _: 0)
        with _each_trigger(frame, event) as (cell, value):
            if event.kind == "when":
                held, fired = (cell.of(var) for var in layout.conditions[number])
                fires = builder.bind(unequal(value, 0) & equal(held, 0), "fires")
                rested = frame.time - fired > _INSTANT * absolute(frame.time)
                Scope(frame).demand(rested | ~fires, _endless(event))
                builder.store(fired, select(fires, frame.time, fired))
                builder.store(held, unequal(value, 0))
            else:
                fires = due(event, value) if due else FALSE
            builder.store(cell.of(flags), select(fires, 1, cell.of(flags)))
        firing.append((event, flags))
    count = Load(builder.local("n_firing", max(flags.stage for _, flags in firing)))
    builder.store(count, 0)
    for _, flags in firing:
        with builder.loop(0, flags.size) as at:
            builder.store(count, count + Load(flags, at))
    with builder.when(count > 0):
        _jump(_frame(lowering, builder, time), firing)
    return count > 0


def _jump(frame: Frame, firing: list[tuple[Event, Var]]) -> None:
    """Every line sees the state as it was. Where two set one cell, the later wins."""
    builder, states = frame.builder, frame.lowering.layout.states
    after: dict[str, Var] = {}
    for event, flags in firing:
        line = event.line
        builder.line = line.place.line
        if line.name not in after:
            after[line.name] = builder.local(line.name, Stage.VARYING, states[line.name].size)
            builder.copy(after[line.name], states[line.name])
        with each_target(Scope(frame), line.name, line.slots) as (scope, visit):
            fires = ((visit.cell if event.per_cell else Cell()).of(flags) > 0) & visit.wanted
            value, cell = scope.where(fires).value(line.value), visit.cell.of(after[line.name])
            builder.store(cell, select(fires, as_number(value), cell))
    for name, var in after.items():
        builder.copy(states[name], var)


def _endless(event: Event) -> Site:
    return lambda _: SimulationError(
        "This event fires without end: its condition becomes true again in no time.",
        hint="Make the jump carry the state clear of the condition, or add a limit to the "
        "condition. Two events may be undoing each other.",
        place=event.line.place,
        code="event",
    )


def _between_steps(event: Event) -> Site:
    return lambda values: SimulationError(
        "The event at {:.12g} falls between the steps at {:.12g} and {:.12g}.".format(*values),
        hint="Change the time or dt, or pass fit_steps=True.",
        place=event.line.place,
        code="event",
    )


def _tolerance(lowering: Lowering, time: Expr) -> Expr:
    return _ON_A_STEP * lowering.dt if lowering.model.stepped else _just_after(time) - time


def at_start(lowering: Lowering, builder: Builder) -> None:
    """A condition that holds from the start has not become true."""
    if any(event.kind == "at" for event in lowering.model.events):
        time = column(Column.START)
        arm(lowering, builder, time)
        near = builder.bind(_tolerance(lowering, time))
        fire(lowering, builder, time, lambda _, when: absolute(when - time) <= near)


@contextlib.contextmanager
def around_resets(lowering: Lowering, builder: Builder) -> Iterator[None]:
    """The solver starts from here, and a reset may make a condition true."""
    layout, time = lowering.layout, column(Column.START)
    if layout.events_done:
        builder.store(Load(layout.events_done), _just_after(time))
    if lowering.model.continuous or layout.resets:
        arm(lowering, builder, time)
    yield
    if layout.resets:
        fire(lowering, builder, time, None)


@contextlib.contextmanager
def around_update(lowering: Lowering, builder: Builder) -> Iterator[None]:
    """Events follow the updates. In a mixed model, the solver has seen to those within the step."""
    if not lowering.model.events:
        yield
        return
    start, end = (builder.bind(step_start(Clock() + k), "time") for k in (0, 1))
    arm(lowering, builder, end if lowering.model.continuous else start)
    yield
    near, frame = builder.bind(_ON_A_STEP * lowering.dt, "near"), _frame(lowering, builder, end)
    for event in lowering.model.events:
        if event.kind == "at" and not lowering.model.continuous:
            _cut_steps_at(lowering, event)
            with _each_trigger(frame, event) as (_, when):
                is_inside = (start + near < when) & (when < end - near)
                builder.check(~is_inside, _between_steps(event), when, start, end)
    fire(lowering, builder, end, lambda _, when: absolute(when - end) <= near)


def _cut_steps_at(lowering: Lowering, event: Event) -> None:
    setup, name = lowering.setup, event.trigger
    if lowering.settings.fit_steps and setup.stage(name) <= Stage.SHARED:
        times = setup.allocate("event_times", Stage.SHARED, math.prod(setup.shape(name)))
        lowering.cuts[times] = None
        with setup.builder.loop(0, times.size) as at:
            setup.builder.store(Load(times, at), setup.cell(name, at))


def solver_kernels(lowering: Lowering) -> dict[str, Kernel]:
    """`watch`, `stops` and `fire`, as `Program` describes them: those that this model needs."""
    kernels, layout, model = {}, lowering.layout, lowering.model

    def is_ahead(when: Expr) -> Expr:
        assert layout.events_done
        ahead = when > Load(layout.events_done)
        if not model.stepped:
            return ahead
        steps = (when - column(Timing.ORIGIN)) / lowering.dt
        return ahead & (absolute(steps - rounded(steps)) > _ON_A_STEP)

    if layout.conditions:
        frame = _frame(lowering, lowering.builder(), Clock())
        builder, risen = frame.builder, Load(frame.builder.result("has_risen"))
        builder.store(risen, 0)
        for event, held, _ in _conditions(lowering):
            with _each_trigger(frame, event) as (cell, value):
                builder.store(risen, select(unequal(value, 0) & equal(cell.of(held), 0), 1, risen))
        kernels["watch"] = builder.kernel()
    knots = list(lowering.knots) if model.stepped else []
    if layout.events_done or knots:
        frame = _frame(lowering, lowering.builder(), Clock())
        builder, stop = frame.builder, Load(frame.builder.result("stop"))
        builder.store(stop, math.inf)
        for event in (event for event in model.events if event.kind == "at"):
            with _each_trigger(frame, event) as (_, when):
                builder.store(stop, select(is_ahead(when) & (when < stop), when, stop))
        for times in knots:
            passed = builder.bind(Search(times, frame.lookup_time), "passed")
            knot = Load(times, Affine(), select(passed < times.size, passed, 0))
            builder.store(stop, select((passed < times.size) & (knot < stop), knot, stop))
        kernels["stops"] = builder.kernel()
    if model.events:
        builder = lowering.builder()
        now = builder.bind(_just_after(Clock()), "now")
        fire(lowering, builder, Clock(), lambda _, when: is_ahead(when) & (when <= now))
        if layout.events_done:
            builder.store(Load(layout.events_done), now)
        kernels["fire"] = builder.kernel()
    return kernels
