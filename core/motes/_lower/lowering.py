"""What the kernels of one program have in common while they are written."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from motes._builtins.functions import CALLABLE
from motes._language.definition import Equation
from motes._language.graph import Graph
from motes._language.syntax import INDEX_NAMES, Builtin, Call, Index, Name, is_span, walk
from motes._lower.builder import Builder, Names, Site
from motes._lower.constants import Constants
from motes._lower.frame import Frame
from motes._lower.layout import Layout, Settings, Timing, column, step_start
from motes.backend import Column
from motes.ir import Affine, Clock, Const, Expr, Kernel, Load, Program, Stage, Var


@dataclass(frozen=True)
class Lowered:
    """A program, and what the core must know to run it. `results` is by kernel, then by name."""

    program: Program
    layout: Layout
    sites: list[Site]
    results: Mapping[str, Mapping[str, Var]]
    knots: tuple[Var, ...]  # the times at which a run must be cut into segments
    lags: tuple[Expr, ...] = ()  # of the continuous delays


class Lowering:
    def __init__(self, graph: Graph, constants: Constants, settings: Settings) -> None:
        self.graph, self.model = graph, graph.model
        self.constants, self.settings = constants, settings
        self.names = Names()
        self.layout = Layout(self.model, constants, settings, self.names)
        self.reads_data = graph.ahead(self.model.data)
        self.fusable = _fusable(graph) - self.reads_data
        self.knots: dict[Var, None] = {}  # of the interpolated inputs
        self.cuts: dict[Var, None] = {}  # the times of events that steps are fitted to
        self.lags: list[Expr] = []
        self.results: dict[str, dict[str, Var]] = {}
        self.setup = Frame(self, Builder(self.names, least=Stage.SHARED), Const(math.nan))

    @property
    def dt(self) -> Expr:
        if self.settings.fit_steps:
            return column(Timing.NUMERATOR) / column(Timing.DENOMINATOR)
        return Load(self.layout.dt)

    @property
    def start_time(self) -> Expr:
        """The time before which a continuous model's states are held."""
        return Load(self.layout.states["_held"], Affine(self.layout.n_integrated))

    def builder(self) -> Builder:
        return Builder(self.names, self.setup.builder)

    def frame(
        self,
        time: Expr,
        span: tuple[Expr, Expr],
        lookup_time: Expr | None = None,
        builder: Builder | None = None,
    ) -> Frame:
        if self.model.stepped:
            # A knot that rounding has put just after a step's start belongs to that step.
            lookup_time = (lookup_time or time) + 1e-7 * self.dt
        return Frame(self, builder or self.builder(), time, span, lookup_time)

    def step_frame(self, builder: Builder | None = None) -> Frame:
        last = Load(self.layout.run_end) - (0 if self.settings.fit_steps else self.dt)
        return self.frame(step_start(Clock()), (Load(self.layout.run_start), last), builder=builder)

    def report_frame(self) -> Frame:
        end = column(Column.END)
        return self.frame(end, (end, Load(self.layout.run_end)))

    def finish(self, kernels: dict[str, Kernel]) -> Lowered:
        step = "deriv" if self.model.continuous else "update"
        if step not in kernels:
            kernels[step] = self._standing_still()
        empty = {"initial": Kernel(), "begin": Kernel()}
        program = Program(
            {"setup": self.setup.builder.kernel(), **empty, **kernels},
            self.names.sizes["shared"],
            self.names.sizes["state"],
            self.layout.n_integrated,
            "\n".join(self.model.includes.values()),
        )
        knots = tuple(self.cuts if self.model.stepped else self.knots)
        return Lowered(
            program, self.layout, self.names.sites, self.results, knots, tuple(self.lags)
        )

    def _standing_still(self) -> Kernel:
        builder = self.builder()
        if self.model.continuous:
            builder.fill(builder.result("rate", self.layout.n_integrated), lambda _: 0)
            builder.store(Load(builder.result("longest_step")), math.inf)
        return builder.kernel()


def _fusable(graph: Graph) -> set[str]:
    """Arrays that one reduction alone reads, each cell once. They need never be stored."""
    model = graph.model
    bodies = [function.body for function in model.functions.values()]
    parts = [node for line in model.lines() for node in (*line.slots, line.value) if node]
    uses = Counter(
        node.name
        for part in parts + bodies
        for node in walk(part)
        if isinstance(node, Name | Index)
    )
    uses.update([*model.outputs.values(), *(event.trigger for event in model.events)])
    return {
        cells.name
        for line in model.lines()
        for call in walk(line.value)
        if isinstance(call, Call) and call.function == "_reduce"
        for cells in call.args[1:]
        if isinstance(cells, Index) and uses[cells.name] == 1 and cells.name != line.name
        if _is_plain(model.equations.get(cells.name, [])) and _visits_once(line, cells)
    }


def _is_plain(lines: list[Equation]) -> bool:
    if len(lines) != 1 or any(lines[0].slots):
        return False
    calls = (node for node in walk(lines[0].value) if isinstance(node, Call))
    return all(call.function in CALLABLE or call.function in ("if", "_size") for call in calls)


def _visits_once(line: Equation, cells: Index) -> bool:
    looping = {INDEX_NAMES[n] for n, s in enumerate(line.slots) if is_span(s)}
    return looping <= {slot.name for slot in cells.slots if isinstance(slot, Builtin)}
