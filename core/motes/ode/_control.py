"""The solver's loop: the size of each step, the choice of method, and the finding of events."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

from motes._builtins.algebra import TRUE, absolute, equal, exp, floor, log, select
from motes._lower.builder import Builder
from motes._lower.layout import column, step_start
from motes.backend import Column, Fault
from motes.ir import Affine, Call, Check, Clock, Expr, Kernel, Load, Program, Stage
from motes.ode._explicit import explicit_step
from motes.ode._history import Ring, interpolant, latest_entry
from motes.ode._implicit import LinearSystem, implicit_step
from motes.ode._model import add_margins, at_own_time
from motes.ode._tableaus import DORMAND_PRINCE, RODAS
from motes.ode._workspace import AFRESH, Workspace, add_square, variable

Methods = Literal["none", "explicit", "implicit", "both"]

PATIENCE = 100
"""The least doubt at which the explicit method gives way. With no other, the job stops."""

_LEAST_DEARER, _MOST_DEARER = 2.0, 2000.0
_MOST_PATIENCE, _IMPLICIT_PATIENCE = 2000, 30
_MOST_GROWTH, _MOST_SHRINKING = 10.0, 0.2
_SPOT_CHECKS = 8  # steps between two looks for stiffness, while there is no sign of it
_DEEPEST_DIP = 100  # in absolute tolerances


@dataclass(frozen=True)
class Solved:
    """A discrete program, and what its jobs need. `settings` is where they start in `shared`."""

    program: Program
    settings: int
    tables: list[float]
    timed_sites: frozenset[int]
    history_row: int | None  # the count of past steps, which the ring follows


def with_solver(program: Program) -> Program:
    """The program that a backend runs for this one, unless it proves stiff: the one to show."""
    return solved(program, "explicit").program if program.continuous else program


def solved(program: Program, methods: Methods) -> Solved:
    """With "none", for jobs that take no time. Raises `TooLarge` if it cannot be implicit."""
    control = _Control(program, methods)
    work, sizes = control.work, control.work.names.sizes
    if methods == "none":
        for name in ("deriv", "watch", "fire", "stops"):
            work.kernels.pop(name, None)
        work.kernels["update"] = Kernel()
    else:
        control.write()
        work.kernels["update"] = replace(work.kernels["update"], n_results=sizes["result"])
    discrete = Program(work.kernels, sizes["shared"], sizes["state"], 0, program.included_c)
    row = control.ring.count.var.start if control.ring else None
    return Solved(discrete, work.rtol.var.start, work.tables, frozenset(work.timed_sites), row)


def _lesser(a: Expr, b: Expr | float) -> Expr:
    """`b`, if either is NaN."""
    return select(a < b, a, b)


def _greater(a: Expr, b: Expr | float) -> Expr:
    return select(a > b, a, b)


class _Control:
    def __init__(self, program: Program, methods: Methods) -> None:
        self.work = work = Workspace(program)
        self._methods = methods
        self._is_stiff, self._piece = work.row("is_stiff"), work.row("piece")
        self._stop = work.row("stop")  # the next time of an event, or knot that ends no segment
        for name in sorted(work.kernels.keys() & {"deriv", "watch", "fire", "stops"}):
            at_own_time(work, name, self._piece if work.has_updates and name == "deriv" else None)
        if work.has_conditions:
            self._margins = add_margins(work)
            self._old_margins = work.names.place("margins", "state", self._margins.size)
            self._stride, self._last_event = work.row("stride"), work.row("last_event")
        self.ring = Ring(work) if work.has_delays else None
        for name in list(work.kernels) if self.ring else ():
            self.ring.expand_recalls(name)  # type: ignore[union-attr]

    def write(self) -> None:
        work, dearer = self.work, _LEAST_DEARER
        if self._methods != "explicit":
            system = LinearSystem(work)
            dearer = min(max(system.dearer, _LEAST_DEARER), _MOST_DEARER)
            with work.kernel("implicit_step") as builder:
                implicit_step(work, builder, RODAS, system, dearer)
        if self._methods != "implicit":
            with work.kernel("explicit_step") as builder:
                explicit_step(work, builder, DORMAND_PRINCE, dearer)
        self._patience = min(PATIENCE * dearer / _LEAST_DEARER, _MOST_PATIENCE)
        for name, write in (
            ("restart", self._restart),
            ("publish", self._publish),
            ("conclude", self._conclude),
        ):
            with work.kernel(name) as builder:
                write(builder)
        if work.has_updates:
            work.kernels["own_update"] = work.kernels["update"]
        with work.kernel("update") as builder:
            self._integrate(builder)
            if work.has_updates:
                builder.emit(Call("own_update"))
        work.kernels["derivative"] = work.kernels.pop("deriv")

    def _integrate(self, builder: Builder) -> None:
        """Take the state from the start of a segment, or of one of its steps, to the end."""
        start: Expr = column(Column.START)
        end: Expr = column(Column.END)
        work = self.work
        afresh, restart = equal(column(Column.RESTART), AFRESH), column(Column.RESTART) > 0
        if work.has_updates:
            afresh, restart = equal(Clock(), 0), TRUE
            is_last = Clock() + 1 >= column(Column.N_STEPS)
            start = builder.bind(select(afresh, start, step_start(Clock())), "start")
            end = builder.bind(select(is_last, end, step_start(Clock() + 1)), "end")
        with builder.when(restart):
            builder.store(work.time, start)
            self._take_up(builder)
        with builder.when(afresh):
            self._first_step(builder, end - start)
        builder.store(work.growth, _MOST_GROWTH)
        attempts = variable(builder, "attempts", 0)
        with builder.repeat_while(work.time < end):
            builder.store(attempts, attempts + 1)
            within = attempts <= work.max_steps
            self._require(builder, within | (work.doubt < 10) | (self._is_stiff > 0), Fault.STIFF)
            self._require(builder, within, Fault.TOO_MANY_STEPS)
            is_due = equal(attempts * (1 / _SPOT_CHECKS), floor(attempts * (1 / _SPOT_CHECKS)))
            builder.store(work.is_doubtful, is_due | (work.doubt > 0))
            if self._methods == "both":
                self._either_step(builder, end)
            else:
                self._step(builder, self._methods, end)
                self._require(builder, work.doubt < work.patience, Fault.STIFF)
        if work.overshoots:
            value = interpolant(builder, latest_entry(work), end)
            passed = builder.bind(work.time > end, "passed")
            builder.fill(work.trial, lambda at: select(passed, value(at), Load(work.y, at)))
        elif not work.has_jumps:
            builder.copy(work.trial, work.y)
        if not work.has_jumps:
            work.call(builder, "publish", end)

    def _require(self, builder: Builder, condition: Expr, fault: Fault) -> None:
        self.work.timed_sites.add(fault)
        builder.emit(Check(condition, int(fault), (self.work.time,)))

    def _take_up(self, builder: Builder) -> None:
        builder.copy(self.work.y, self.work.state)
        builder.emit(Call("restart"))

    def _restart(self, builder: Builder) -> None:
        """Learn what a step needs to know of `y`, which may have jumped."""
        work = self.work
        builder.copy(work.trial, work.y)
        builder.store(self._piece, work.time)
        work.call(builder, "derivative", work.time)
        builder.copy(work.slope, work.rates)
        builder.store(work.longest, work.allowed)
        if "stops" in work.kernels:
            builder.emit(Call("stops"))
            builder.store(self._stop, work.answer)
        if work.has_conditions:
            builder.emit(Call("watch"))
            builder.copy(self._old_margins, self._margins)

    def _first_step(self, builder: Builder, span: Expr) -> None:
        work, step = self.work, span
        if not work.has_updates:
            sizes, speeds = variable(builder, "sizes", 0), variable(builder, "speeds", 0)
            with builder.loop(0, work.n) as at:
                scale = builder.bind(work.scale(at), "scale")
                add_square(builder, sizes, Load(work.y, at) / scale)
                add_square(builder, speeds, Load(work.slope, at) / scale)
            size, speed = (builder.bind(work.norm(total)) for total in (sizes, speeds))
            usable = (size > 1e-5) & (speed > 1e-5) & (speed < math.inf)
            step = select(usable, 0.01 * size / speed, 1e-6)
        if work.has_conditions:
            step = _lesser(step, (1e-2 if work.has_updates else 1e-6) * span)
            builder.store(self._stride, 0)
            builder.store(self._last_event, -math.inf)
        builder.store(work.next_step, _greater(step, 1e-10 * absolute(work.time)))
        builder.store(work.doubt, 0)
        builder.store(self._is_stiff, 0)

    def _either_step(self, builder: Builder, end: Expr) -> None:
        work, is_stiff = self.work, self._is_stiff
        was_stiff = variable(builder, "was_stiff", is_stiff)
        with builder.when(was_stiff <= 0):
            self._step(builder, "explicit", end)
        with builder.when(was_stiff > 0):
            self._step(builder, "implicit", end)
        with builder.when(work.doubt >= select(was_stiff > 0, _IMPLICIT_PATIENCE, self._patience)):
            builder.store(is_stiff, 1 - was_stiff)
            builder.store(work.doubt, 0)
            builder.emit(Call("restart"))

    def _step(self, builder: Builder, method: str, end: Expr) -> None:
        """Only the explicit method's dense output is as good as its steps, so it overshoots."""
        work = self.work
        limit = column(Column.HORIZON) if work.overshoots and method == "explicit" else end
        if "stops" in work.kernels:
            limit = builder.bind(_lesser(self._stop, limit), "limit")
        step = builder.bind(_lesser(work.longest, work.next_step), "step")
        left = builder.bind(limit - work.time, "left")
        is_cut = builder.bind((work.time + 1.01 * step >= limit) & (left <= work.longest), "is_cut")
        self._require(builder, is_cut | (work.time + 0.1 * step > work.time), Fault.STEP_TOO_SMALL)
        builder.store(work.is_cut, is_cut)
        builder.store(work.step, select(is_cut, left, step))
        builder.store(work.arrival, select(is_cut, limit, work.time + step))
        builder.emit(Call(f"{method}_step"))
        builder.emit(Call("conclude"))

    def _conclude(self, builder: Builder) -> None:
        """Choose the next step by the error of this one, and accept this one if that is small."""
        work, is_good = self.work, self.work.error <= 1
        planned = variable(builder, "planned", work.next_step)
        factor = builder.bind(0.9 * exp(-0.2 * log(select(work.error < 1e-10, 1e-10, work.error))))
        proposed = builder.bind(work.step * _lesser(_greater(factor, _MOST_SHRINKING), work.growth))
        # A step that was cut short says little against the one that was planned.
        keeps_plan = is_good & (work.is_cut > 0) & (proposed < planned)
        builder.store(work.next_step, select(keeps_plan, planned, proposed))
        builder.store(work.growth, select(is_good, _MOST_GROWTH, 1))
        with builder.when(is_good):
            doubt = select(work.is_doubtful > 0, work.doubt + 1, _greater(work.doubt - 0.5, 0))
            builder.store(work.doubt, doubt)
            builder.store(work.time, work.arrival)
            builder.store(work.longest, work.allowed)
            with builder.loop(0, work.n) as at:
                builder.store(Load(work.y, at), Load(work.trial, at))
                builder.store(Load(work.slope, at), Load(work.rates, at))
            if self.ring:
                self.ring.add_latest(builder)
            if work.has_conditions:
                self._watch(builder, planned)
            if work.has_jumps:
                builder.copy(work.trial, work.y)
                work.call(builder, "publish", work.time)
                if "fire" in work.kernels:
                    builder.emit(Call("fire"))
                self._take_up(builder)

    def _watch(self, builder: Builder, planned: Expr) -> None:
        """Go back to the moment at which a condition became true, if one did in this step.

        A condition could also come and go within a step. So the next covers at most half the time
        in which any comparison would flip at its present pace, down to a small part of the longest.
        """
        work, stride = self.work, self._stride
        work.call(builder, "watch", work.time)
        nearest = variable(builder, "nearest", math.inf)
        with builder.loop(0, self._margins.size) as at:
            margin = Load(self._margins, at)
            distance = absolute(margin / (margin - Load(self._old_margins, at)))
            builder.store(nearest, _lesser(builder.bind(distance, "distance"), nearest))
        builder.store(stride, _greater(work.step, stride))
        safe = _lesser(_greater(0.5 * nearest * work.step, 1e-4 * stride), 1.5 * planned)
        least = builder.bind(1e-14 * absolute(work.time), "least")
        builder.store(work.next_step, _lesser(_greater(safe, least), work.next_step))
        with builder.when(work.answer > 0):
            low = variable(builder, "low", Load(work.latest[0]))
            precision = builder.bind(4e-16 * (absolute(work.time) + work.step), "precision")
            with builder.repeat_while(work.time - low > precision):
                middle = variable(builder, "middle", (low + work.time) / 2)
                builder.fill(work.trial, interpolant(builder, latest_entry(work), middle))
                work.call(builder, "watch", middle)
                builder.store(low, select(work.answer > 0, low, middle))
                with builder.when(work.answer > 0):
                    builder.store(work.time, middle)
                    builder.copy(work.y, work.trial)
            # What follows a jump may be far quicker than what came before it.
            gap = _lesser(work.time - self._last_event, stride)
            builder.store(work.next_step, _greater(1e-3 * gap, least))
            builder.store(self._last_event, work.time)
            builder.store(stride, 0)

    def _publish(self, builder: Builder) -> None:
        """Make `trial` the model's state, at the time `now`.

        A cell that has just dipped below 0, though its rate at 0 is not downward, cannot truly be
        there. The dip is the solver's error, and is turned upward, lest it be taken as fact.
        """
        work, n_dips = self.work, variable(builder, "n_dips", 0)
        deepest = builder.bind(-_DEEPEST_DIP * work.atol, "deepest")

        def has_dipped(at: Affine) -> Expr:
            new = Load(work.trial, at)
            return (new < 0) & (new > deepest) & (Load(work.state, at) >= 0)

        with builder.loop(0, work.n) as at:
            builder.store(n_dips, n_dips + select(has_dipped(at), 1, 0))
        with builder.when(n_dips <= 0):
            builder.copy(work.state, work.trial)
        with builder.when(n_dips > 0):
            found = builder.local("found", Stage.VARYING, work.n)
            with builder.loop(0, work.n) as at:
                builder.store(Load(found, at), Load(work.trial, at))
                builder.store(Load(work.trial, at), select(has_dipped(at), 0, Load(found, at)))
            builder.emit(Call("derivative"))
            with builder.loop(0, work.n) as at:
                value = Load(found, at)
                is_error = (value < Load(work.trial, at)) & (Load(work.rates, at) >= 0)
                builder.store(Load(work.state, at), select(is_error, -value, value))
