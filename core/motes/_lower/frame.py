"""A model's variables at one instant, each worked out when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from motes._builtins.algebra import as_number, select
from motes._language.definition import Equation
from motes._language.graph import Reads, in_order, nodes_of
from motes._language.syntax import Node
from motes._lower.builder import Builder
from motes._lower.constants import Shape
from motes._lower.indexing import each_target, times_filled
from motes._lower.missing import present
from motes._lower.scope import Scope
from motes._lower.splitting import draw_split, each_split, is_split
from motes._lower.values import lower_value
from motes.ir import Affine, Const, Expr, Load, Recall, Stage, Var

if TYPE_CHECKING:
    from motes._lower.lowering import Lowering

Kept = TypeVar("Kept")

_DEEPEST = 24  # longer chains of operations are cut, for the sake of compilers


class Frame:
    """`span` is the first and last time at which the frame is used, if inputs must cover them."""

    def __init__(
        self,
        lowering: Lowering,
        builder: Builder,
        time: Expr,
        span: tuple[Expr, Expr] | None = None,
        lookup_time: Expr | None = None,
    ) -> None:
        self.lowering, self.builder, self.span = lowering, builder, span
        self._time, self.lookup_time = time, lookup_time or time
        self.anchor = builder.position
        self.memory: dict[Hashable, Any] = {}
        self.sources: dict[str, Var] = lowering.layout.states | lowering.layout.data
        self.lags: list[Expr] = []
        self.now = self
        self.starting = False
        self._values: dict[str, Var | Expr] = {}
        self._stages: dict[str, Stage] = {}
        self._filling: set[str] = set()
        self._depth = 0

    @property
    def time(self) -> Expr:
        return self.once("time", lambda: self.builder.bind(self._time, "time"))

    @property
    def dt(self) -> Expr:
        return self.lowering.dt

    def shape(self, name: str) -> Shape:
        return self.lowering.layout.shapes[name]

    def once(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What `make` gives. Its statements go ahead of any loop that is being written."""
        if key not in self.memory:
            line = self.builder.line
            with self.builder.at(self.anchor):
                self.builder.line = line
                self.memory[key] = make()
        kept: Kept = self.memory[key]
        return kept

    def evaluate(self, node: Node, scope: Scope) -> Expr:
        self._depth += 1
        value = lower_value(node, scope)
        self._depth -= 1
        return value if self._depth % _DEEPEST != _DEEPEST - 1 else self.builder.bind(value)

    def allocate(self, name: str, stage: Stage, size: int) -> Var:
        if self is self.lowering.setup:
            return self.builder.names.place(name, "shared", size)
        return self.builder.local(name, stage, size)

    def keep(self, name: str, value: Expr) -> Expr:
        if self is not self.lowering.setup or isinstance(value, Const):
            return self.builder.bind(as_number(value), name)
        cell = Load(self.allocate(name, value.stage, 1))
        self.builder.store(cell, value)
        return cell

    def stage_of(self, reads: Reads, but: str = "") -> Stage:
        stages = [self.stage(name) for name in reads.names if name != but]
        if reads.draw and not self.lowering.settings.deterministic:
            stages.append(Stage.VARYING)
        stages += [self.dt.stage if name == "dt" else Stage.UNIFORM for name in reads.builtins]
        if "time" in reads.builtins:
            stages.append(self._time.stage)
        if reads.delays:
            stages.append(Stage.VARYING)
        return max([Stage.SHARED, *stages])

    def stage(self, name: str) -> Stage:
        graph, layout = self.lowering.graph, self.lowering.layout
        for each in in_order([name], graph.needs, self._stages):
            if each in graph.equations:
                self._stages[each] = self.stage_of(graph.equations[each], but=each)
            else:
                self._stages[each] = (layout.parameters.get(each) or self.sources[each]).stage
        return self._stages[name]

    def is_fused(self, name: str) -> bool:
        return name in self.lowering.fusable and self.stage(name) > Stage.SHARED

    def is_filling(self, name: str) -> bool:
        return name in self._filling

    def scalar(self, name: str) -> Expr:
        value = self._find(name)
        return Load(value) if isinstance(value, Var) else value

    def array(self, name: str) -> Var:
        value = self._find(name)
        assert isinstance(value, Var)
        return value

    def cell(self, name: str, at: Affine) -> Expr:
        """Of an array, or the whole of a scalar."""
        return Load(self.array(name), at) if self.shape(name) else self.scalar(name)

    def source(self, name: str) -> Var:
        """A state or a datum."""
        return self.sources[name]

    def _find(self, name: str) -> Var | Expr:
        if name not in self._values:
            for each in in_order([name], self.lowering.graph.needs, self._values):
                if each not in self._values and (each == name or not self.is_fused(each)):
                    with self.builder.at(self.anchor):
                        self._values[each] = self._work_out(each)
        return self._values[name]

    def _work_out(self, name: str) -> Var | Expr:
        lowering, model = self.lowering, self.lowering.model
        if name in model.parameters:
            if name in lowering.constants.given and not model.rank(name):
                return Const(float(lowering.constants.given[name]))
            return lowering.layout.parameters[name]
        if name not in model.equations:
            return self.source(name)
        if self.stage(name) <= Stage.SHARED and self is not lowering.setup:
            return lowering.setup._find(name)
        lines = model.equations[name]
        if model.rank(name):
            var = self._values[name] = self.allocate(
                name, self.stage(name), math.prod(self.shape(name))
            )
            self.fill(var, lines, reads_itself=name in lowering.graph.equations[name].names)
            return var
        self._filling.add(name)
        self.builder.line = lines[0].place.line
        value = self.keep(name, self._guarded(Scope(self), lines[0]).value(lines[0].value))
        self._filling.remove(name)
        return value

    def _guarded(self, scope: Scope, line: Equation) -> Scope:
        scope, exposed = replace(scope, name=line.name), line.name in self.lowering.reads_data
        return scope.where(present(scope, [line.value])) if exposed else scope

    def covers(self, lines: Sequence[Equation]) -> bool:
        if any(not any(line.slots) for line in lines):
            return True
        counts = times_filled(lines, self.lowering.constants)
        return counts is not None and bool(counts.all())

    def fill(
        self, var: Var, lines: Sequence[Equation], *, reads_itself: bool = False, own: bool = True
    ) -> None:
        """Run a variable's lines into `var`. Without `own`, its name means some other array."""
        name, builder = lines[0].name, self.builder
        if own:
            self._filling.add(name)
        builder.line = lines[0].place.line
        if reads_itself or not self.covers(lines):
            builder.fill(var, lambda _: 0)
        for line in lines:
            builder.line = line.place.line
            if is_split(line):
                with each_split(Scope(self), line) as row:
                    if row:
                        draw_split(row, var, mean=self.lowering.settings.deterministic)
                continue
            with each_target(Scope(self), name, line.slots) as (scope, visit):
                value, cell = self._guarded(scope, line).value(line.value), visit.cell.of(var)
                builder.store(cell, select(visit.wanted, as_number(value), cell))
        self._filling.discard(name)

    def prepare(self, lines: Sequence[Equation]) -> None:
        """Work out all that these lines read."""
        for name in self.lowering.graph.behind(self.lowering.graph.reads(nodes_of(lines)).names):
            if not self.is_fused(name):
                self._find(name)

    def earlier(self, lag: Expr) -> Frame:
        self.now.lags.append(lag)
        self.lowering.lags.append(lag)
        return _Earlier(self, self.time - lag)


class _Earlier(Frame):
    """A continuous model some time ago."""

    def __init__(self, later: Frame, time: Expr) -> None:
        time = later.builder.bind(time, "earlier")
        super().__init__(later.lowering, later.builder, time)
        self.now, self.sources = later.now, later.sources

    def source(self, name: str) -> Var:
        layout, present_value = self.lowering.layout, self.now.source(name)
        if name in layout.data or self.now.starting:
            return present_value

        def recall() -> Var:
            rows = self.builder.local("recalled", Stage.VARYING, layout.n_integrated)
            self.builder.emit(Recall(rows, self.time, self.builder.line))
            return rows

        def value(at: Affine) -> Expr:
            row = at + present_value.start
            before = self.time <= self.lowering.start_time
            past = select(before, Load(layout.states["_held"], row), Load(recalled, row))
            return select(self.time < self.now.time, past, Load(present_value, at))

        recalled = self.once("recalled", recall)
        var = self.builder.local(f"{name}_earlier", Stage.VARYING, present_value.size)
        self.builder.fill(var, value)
        return var
