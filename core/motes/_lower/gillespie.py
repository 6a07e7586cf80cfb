"""The exact jump process of a model's flows over one step, by Gillespie's direct method.

Each cell of each flow is a channel. After an event, only the rates that it reaches are worked out
again. The step is cut at the knots of the inputs, and within a piece `time` is its midpoint.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TypeVar

from motes._builtins.algebra import (
    ZERO,
    absolute,
    clamp,
    equal,
    log,
    rounded,
    select,
    unequal,
)
from motes._language.definition import End, Flow
from motes._language.flows import cell_at
from motes._language.graph import nodes_of
from motes._language.syntax import Call, Index, Name, refuse, walk
from motes._limits import MANY_PEOPLE, MAX_EVENTS
from motes._lower.frame import Frame
from motes._lower.incremental import (
    FEW_CELLS,
    Changes,
    Region,
    Within,
    catch_up,
    locate,
    note_change,
)
from motes._lower.indexing import each_cell, each_target, find_axis, one_cell
from motes._lower.scope import Cell, Scope
from motes._lower.sum_tree import SumTree
from motes.errors import Place, SimulationError
from motes.ir import Affine, Expr, Load, Search, Stage, Var
from motes.ir.expressions import apply

Key = TypeVar("Key")

_MIDDLE = 0.5 - 1e-7  # just short of it, so that `step` still rounds to this step


def jump(step: Frame) -> dict[str, Var]:
    """The states that flows touch, at the end of the step."""
    process = _Process(step)
    with process.pieces() as (start, length):
        process.run(start, length)
    return {name: process.stored[name] for name in step.lowering.model.moved}


class _Process:
    """`stored` has the compartments, and the equations between them and the rates."""

    def __init__(self, step: Frame) -> None:
        self.step, self.builder, self.model = step, step.builder, step.lowering.model
        graph, self.flows = step.lowering.graph, self.model.flows
        behind = graph.behind(flow.total for flow in self.flows)
        self.equations = [name for name in behind if name in graph.equations]
        live, self.timed = set(self.model.moved), set[str]()
        for name in self.equations:
            reads = graph.equations[name]
            if not reads.draw:  # a draw is made once a step, and holds through it
                live |= {name} if not live.isdisjoint(reads.names) else set()
                if "time" in reads.builtins or not self.timed.isdisjoint(reads.names):
                    self.timed.add(name)
        for flow in self.flows:
            self._check(flow)
            live.add(flow.total)
        self.live = [name for name in self.equations if name in live]
        self.stored = {
            name: self.builder.local(name, Stage.VARYING, math.prod(step.shape(name)))
            for name in (*self.model.moved, *self.live)
        }
        self.tree = SumTree(self.builder, [self.stored[flow.total] for flow in self.flows])
        self.n_events, self.people = self._cell("n_events", 0), self._cell("people", 0)
        self.sums = {name: self._cell("sum", 0) for name in self._summed_whole()}
        for name in self.model.moved:
            self._take(name)

    def _cell(self, name: str, value: Expr | float, stage: Stage = Stage.VARYING) -> Load:
        cell = Load(self.builder.local(name, stage))
        self.builder.store(cell, value)
        return cell

    def _check(self, flow: Flow) -> None:
        graph, setup = self.step.lowering.graph, self.step.lowering.setup
        (line,) = self.model.equations[flow.total]
        if draw := graph.equations[flow.total].draw:
            hint = "Give the draw a line of its own, and it is made once a step."
            raise refuse("draw", "Under Gillespie, a rate cannot draw at each event.", draw, hint)
        ends = [cell_at(end, flow.place) for end in flow.ends if end and end.axes]
        slots = [x for end in (line, *ends) for x in getattr(end, "slots", ()) if x]
        if self.step.stage_of(graph.reads(slots)) > Stage.SHARED:
            message = "Under Gillespie, the cells that a flow joins are fixed for the whole run."
            raise refuse("not-constant", message, flow.place, "Switch its rate on and off instead.")
        with setup.builder.at(setup.anchor), each_target(Scope(setup), line.name, line.slots) as at:
            for end in ends:
                assert isinstance(end, Index)
                one_cell(at[0], end)

    def _calls(self, function: str) -> Iterator[Call]:
        roots = nodes_of(line for name in self.equations for line in self.model.equations[name])
        roots += [own.body for own in self.model.functions.values()]
        calls = (node for root in roots for node in walk(root) if isinstance(node, Call))
        return (call for call in calls if call.function == function)

    def _summed_whole(self) -> set[str]:
        """The large compartments whose totals are read, and are best kept as running totals."""
        arrays = (call.args[1] for call in self._calls("_reduce"))
        names = {x.name for x in arrays if isinstance(x, Index) and not any(x.slots)}
        return {x for x in names if x in self.model.moved and self.stored[x].size > FEW_CELLS}

    def _take(self, name: str) -> None:
        state, builder = self.step.array(name), self.builder
        holds_people = any(end and end.state == name for x in self.flows for end in x.ends[:2])
        with builder.loop(0, state.size) as at:
            count: Expr = Load(state, at)
            if holds_people:
                whole = (absolute(count - rounded(count)) < 1e-6) & (count > -0.5)
                error = functools.partial(_not_whole, name, self.model.initials[name][0].place)
                Scope(self.step).demand(whole, error, count)
                count = builder.bind(select(whole, rounded(count), 0), "count")
                builder.store(self.people, self.people + count)
            builder.store(Load(self.stored[name], at), count)
            if name in self.sums:
                builder.store(self.sums[name], self.sums[name] + count)

    @contextlib.contextmanager
    def pieces(self) -> Iterator[tuple[Expr, Expr]]:
        """The start and length of each stretch of the step between knots."""
        step, builder = self.step, self.builder
        names = {
            x.name for call in self._calls("interpolate") if isinstance(x := call.args[0], Name)
        }
        if not names or self.model.counts_steps:
            yield step.time, step.dt
            return
        knots, end = [step.array(name) for name in sorted(names)], builder.bind(step.time + step.dt)
        start, stop = (self._cell(name, step.time, Stage.UNIFORM) for name in ("start", "stop"))
        with builder.repeat_while(start < end):
            builder.store(stop, end)
            for times in knots:
                n_passed = builder.bind(Search(times, start), "n_passed")
                following = Load(times, shift=clamp(n_passed, 0, times.size - 1))
                builder.store(stop, select(following > start, apply("min", stop, following), stop))
            yield start, stop - start
            builder.store(start, stop)

    def run(self, start: Expr, length: Expr) -> None:
        builder, tree = self.builder, self.tree
        time = builder.bind(start + _MIDDLE * length, "middle")
        piece = Within(self.step, time, self.timed, {})

        def frame() -> Frame:
            now = Within(piece, time, (), self.stored)
            now.memory |= {("reduction", "sum", name): x for name, x in self.sums.items()}
            return now

        def refresh(name: str, cell: Cell | None = None) -> None:
            if self.stored[name] in tree.starts:
                tree.refresh(self.stored[name], cell)

        def wait() -> None:
            builder.store(total, tree.total)
            builder.store(left, left + log(builder.draw("uniform", name="wait")) / total)

        now = frame()
        for name in self.live:
            again = name in now.lowering.graph.equations[name].names
            now.fill(self.stored[name], self.model.equations[name], reads_itself=again)
            refresh(name)
        # The event to come is `left` before the end of the piece.
        left, total = self._cell("left", length), self._cell("total", 0)
        later = builder.bind(Load(now.lowering.layout.run_end) - (start + length), "later")
        most = builder.bind(MAX_EVENTS * select(self.people > MANY_PEOPLE, 10, 1e5), "most")
        wait()
        with builder.repeat_while(left > 0):
            builder.store(self.n_events, self.n_events + 1)
            feasible = (self.n_events <= MAX_EVENTS) & (total * (left + later) <= most)
            builder.check(feasible, functools.partial(_too_many, self.flows[0].place), total)
            channel = tree.find(total * builder.draw("uniform", name="choice"))
            changes = self._fire(Scope(frame()), channel)
            for name in self.live:
                catch_up(frame, name, changes, functools.partial(refresh, name))
            wait()

    def _fire(self, scope: Scope, channel: Expr) -> Changes:
        """Move one person. A state has at most a store for each way that flows touch it."""
        builder, changes = self.builder, Changes()
        indices = [builder.bind(Load(x, shift=channel), "index") for x in self._index_tables()]
        ways: dict[tuple[str, int], dict[Region, Expr]] = {}
        for flow in self.flows:
            var = self.stored[flow.total]
            first = self.tree.starts[var]
            chosen = (channel >= first) & (channel < first + var.size)
            one = builder.bind(select(equal(channel, first) if var.size == 1 else chosen, 1, 0))
            for role, end in enumerate(flow.ends):
                if end and var.size:
                    _add(ways.setdefault((end.state, role), {}), self._region(end, indices), one)
        steps: dict[tuple[str, Region], Expr] = {}
        for (name, role), taken in ways.items():
            region, one = self._merged(taken)
            _add(steps, (name, region), one if role else -one)
        for (name, region), step in steps.items():
            step, var = builder.bind(step, "step"), self.stored[name]
            cell = locate(scope, name, region).of(var)
            builder.store(cell, cell + step)
            if name in self.sums:
                builder.store(self.sums[name], self.sums[name] + step)
            note_change(changes, name, region, unequal(step, 0))
        return changes

    def _merged(self, taken: dict[Region, Expr]) -> tuple[Region, Expr]:
        """Of these cells, the one that is marked with a 1; and 1 if there is any."""
        (region, total), *others = taken.items()
        for other, one in others:
            region = tuple(
                old
                if old is None or new is None or old == new
                else self.builder.bind(select(one > 0, new, old), "index")
                for old, new in zip(region, other, strict=True)
            )
            total = total + one
        return region, total

    def _region(self, end: End, indices: list[Expr]) -> Region:
        def index(axis: int | None, offset: Expr) -> Expr:
            if axis is None:
                return offset
            return indices[axis] + offset if offset != ZERO else indices[axis]

        scope = Scope(self.step.lowering.setup)
        return tuple(index(axis, scope.value(by) if by else ZERO) for axis, by in end.axes)

    def _index_tables(self) -> list[Var]:
        """For each axis, the index that each channel has in its own flow."""
        setup = self.step.lowering.setup
        rank = max(len(flow.slots) for flow in self.flows)
        tables = [setup.allocate("index_of", Stage.SHARED, self.tree.size) for _ in range(rank)]
        with setup.builder.at(setup.anchor):
            for flow in self.flows:
                scope, shape = Scope(setup), setup.shape(flow.total)
                axes = [find_axis(scope, flow.total, axis, None) for axis in range(len(shape))]
                start = Cell(Affine(self.tree.starts[self.stored[flow.total]]))
                with each_cell(scope, axes, shape) as visit:
                    for table, index in zip(tables, (*visit.indices, *[ZERO] * rank), strict=False):
                        setup.builder.store((start + visit.cell).of(table), index)
        return tables


def _add(totals: dict[Key, Expr], key: Key, value: Expr) -> None:
    totals[key] = totals[key] + value if key in totals else value


def _not_whole(name: str, place: Place, values: tuple[float, ...]) -> SimulationError:
    message = f"Gillespie moves whole people, but '{name}' is {values[0]:.8g}."
    hint = 'Use round() where it is set, or run with dynamics="ode".'
    return SimulationError(message, hint=hint, place=place, code="flow")


def _too_many(place: Place, values: tuple[float, ...]) -> SimulationError:
    message = (
        f"This run is too large for Gillespie: it has {values[0]:.3g} events in a unit of time."
    )
    hint = 'Use dynamics="binomial" with a small dt, which is as good for large populations.'
    return SimulationError(message, hint=hint, place=place, code="limit")
