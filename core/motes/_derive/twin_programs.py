"""The programs that run a model's Gaussian twin, and differentiate it.

Each does its work in the report kernel `stage`, on a row of `Job.data` that `Tape` lays out. In a
derivative the twin's own values are the same in every lane, and each lane is one direction. So a
Jacobian costs what the model's equations cost for that many particles, however large it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from motes._builtins.algebra import ZERO, counted, equal, select
from motes._derive.flow import reach, relocated
from motes._derive.reverse import Sweep
from motes._derive.tangent import feeds, rewrite, with_tangents
from motes._derive.twin import Flag, Stages
from motes._lower.builder import Builder
from motes._lower.kernels import running
from motes._lower.lowering import Lowered, Lowering
from motes.ir import Affine, Expr, Kernel, Load, Program, Stage, Statement, Store, Var, statements


class Tape:
    """The cells of a row of `Job.data` that follow the observations.

    `state` is that before a move, or that which is scored. A run and its `Pullback` read the next
    four. A second derivative reads `directions` in their place, by (lane, cell).
    """

    def __init__(self, stages: Stages, n_data: int) -> None:
        self._next, n, d = n_data, stages.n_random, stages.n_noise
        self.state, self.noise = self._take("state", stages.n_states), self._take("noise", d)
        self.directions = Var("directions_0", "data", Stage.UNIFORM, n * (n + d), self._next)
        self.offset, self.pull_noise = self._take("offset", d), self._take("pull_noise", d)
        self.pull_state = self._take("pull_state", stages.n_states)
        self.gain = self._take("gain", n * d)

    def _take(self, name: str, size: int) -> Var:
        self._next += size
        return Var(f"{name}_0", "data", Stage.UNIFORM, size, self._next - size)


def feed_back(builder: Builder, stages: Stages, offset: Var, gain: Var) -> Var:
    """The noise `offset + state @ gain`."""
    noise = builder.local("noise", Stage.VARYING, stages.n_noise)
    builder.copy(noise, offset)
    for var, at, cell in stages.cells(builder, stages.n_random):
        with builder.loop(0, noise.size) as j:
            step = Load(var, at) * Load(gain, cell * noise.size + j)
            builder.store(Load(noise, j), Load(noise, j) + step)
    return noise


def assembled(
    lowering: Lowering, forward: Lowered, kernels: Mapping[str, Kernel], n_state: int
) -> Lowered:
    roles = dict.fromkeys(("initial", "begin", "update"), Kernel())
    program = Program(
        {"setup": lowering.setup.builder.kernel(), **roles, **kernels},
        lowering.names.sizes["shared"],
        n_state,
    )
    return replace(forward, program=program)


@dataclass(frozen=True)
class Rollout:
    """Runs the twin. Its results are the score, the new state, and the noise that was used."""

    whole: bool

    def __call__(self, lowering: Lowering) -> Lowered:
        stages = Stages(forward := running(lowering), self.whole)
        builder, tape = Builder(lowering.names), Tape(stages, forward.layout.n_data)
        builder.locals, builder.n_results = [*stages.move_locals, *stages.score_locals], 1
        noise = feed_back(builder, stages, tape.offset, tape.gain)
        stages.move(builder, noise, stages.smoothly)
        builder.store(Load(stages.density), 0)
        with builder.when(stages.flag(Flag.OBSERVED)):
            stages.score(builder, stages.smoothly)
        after = builder.result("state", stages.n_states)
        for var, at, cell in stages.cells(builder, stages.n_states):
            builder.store(Load(after, cell), Load(var, at))
        builder.copy(builder.result("noise", noise.size), noise)
        return assembled(lowering, forward, {"stage": builder.kernel()}, stages.n_rows)


def recording(lowering: Lowering) -> Lowered:
    """The states and outputs of the whole twin, at the state on the tape."""
    stages = Stages(forward := running(lowering), whole=True)
    builder, record = Builder(lowering.names), forward.program.kernels["record"]
    builder.locals, builder.n_results = list(record.locals), record.n_results
    tape = Tape(stages, forward.layout.n_data)
    for var, at, cell in stages.cells(builder, stages.n_states):
        builder.store(Load(var, at), Load(tape.state, cell))
    rewrite(builder, record.body, lambda statement: stages.smoothly(builder, statement, None))
    return assembled(lowering, forward, {"stage": builder.kernel()}, stages.n_rows)


@dataclass(frozen=True)
class Derivative:
    """The gradient of one number at each stage. The results are by the noise, and by the state.

    pullback   the log density of this and later stages and their noise, plus the tape's pulls.
               The stages run last to first, and the noise follows the state by the tape's gain.
               Further results are the gradient of the later stages alone, by the new state
    jacobian   cell `lane` of the new state
    hessian    the score's slope by cell `lane`, which is a further result
    bend       the slope of cell `lane` of the new state, along the lane's direction
    skew       the slope of the hessian's number, along the lane's direction

    Row 0 of the state is the lane's number. The results "gradient" name the rows that gather the
    derivatives by `wrt`. They are whole after a last row with `RESTART`, which undoes `setup`.
    """

    of: Literal["pullback", "jacobian", "hessian", "bend", "skew"]
    whole: bool
    wrt: tuple[str, ...] = ()

    def __call__(self, lowering: Lowering) -> Lowered:
        return _Differentiator(lowering, self).program()


class _Differentiator:
    def __init__(self, lowering: Lowering, task: Derivative) -> None:
        self._lowering, self._task, self._names = lowering, task, lowering.names
        self._forward = running(lowering)
        self._stages = stages = Stages(self._forward, task.whole)
        self._tape = Tape(stages, self._forward.layout.n_data)
        self._names.sizes["state"] = 0
        self._lane = Load(self._names.place("lane", "state"))
        self._later = self._names.place("later", "state", stages.n_states * (task.of == "pullback"))
        self._prelude = Builder(self._names)
        self._number = Load(self._prelude.local("number", Stage.VARYING))

    def _in_lane(self, cell: Affine) -> Expr:
        return select(equal(self._lane, counted(cell)), 1, 0)

    def _twin(self, inputs: dict[Var, Var]) -> tuple[tuple[Statement, ...], dict[Var, Var]]:
        """The stage on uniform locals, which start as `inputs`; and where each variable went."""
        stages, builder, of = self._stages, Builder(self._names), self._task.of
        for var, source in inputs.items():
            builder.copy(var, source)
        builder.store(Load(stages.density), 0)
        if of in ("pullback", "jacobian", "bend"):
            stages.move(builder, self._tape.noise, stages.smoothly)
        if of in ("pullback", "hessian", "skew"):
            with builder.when(stages.flag(Flag.OBSERVED)):
                stages.score(builder, stages.smoothly)
        written = (s.cell.var for s in statements(builder.top.body) if isinstance(s, Store))
        moved = {v: Var(v.name, "local", Stage.UNIFORM, v.size) for v in (*inputs, *written)}
        return relocated(builder.top.body, moved), moved

    def _seeds(self, sources: Mapping[Var, int], value: Callable[[Affine], Expr]) -> dict[Var, Var]:
        seeds = {
            var: self._prelude.local(f"d_{var.name}", Stage.VARYING, var.size) for var in sources
        }
        for var, first in sources.items():
            with self._prelude.loop(0, var.size) as at:
                self._prelude.store(Load(seeds[var], at), value(at + first))
        return seeds

    def _body(self, taped: dict[Var, Var]) -> tuple[Statement, ...]:
        """Statements that end by setting the number to differentiate."""
        stages, tape, of = self._stages, self._tape, self._task.of
        body, moved = self._twin(taped)
        n, d = stages.n_random, stages.n_noise

        def along(count: int, width: int | None, lead: int = 0) -> None:
            """Differentiate by the first cells: the lane's own, or along its direction."""
            nonlocal body, moved
            sources = {
                taped[v]: first + lead for v, first in stages.blocks.items() if first < count
            }
            seeds = self._seeds(
                sources | ({tape.noise: 0} if lead else {}),
                (lambda at: Load(tape.directions, at, self._lane * width))
                if width
                else self._in_lane,
            )
            tangents = with_tangents(builder := Builder(self._names), body, seeds)
            body = tuple(builder.top.body)
            moved = {var: tangents[own] for var, own in moved.items() if own in tangents}

        if of in ("hessian", "skew"):
            along(stages.n_seen, None)
        if of in ("bend", "skew"):
            along(*((n, n + d, d) if of == "bend" else (stages.n_seen, stages.n_seen)))
        last, number = Builder(self._names), self._number
        last.store(number, Load(moved[stages.density]) if stages.density in moved else ZERO)
        count = {"pullback": stages.n_states, "jacobian": n, "bend": n}.get(of, 0)
        for var, at, cell in stages.cells(last, count):
            pull = Load(self._later, cell) + Load(tape.pull_state, cell)
            if var in moved:
                weight = pull if of == "pullback" else self._in_lane(cell)
                last.store(number, number + weight * Load(moved[var], at))
        return (*body, *last.top.body)

    def program(self) -> Lowered:
        stages, tape, task, prelude = self._stages, self._tape, self._task, self._prelude
        layout, setup = self._forward.layout, self._forward.program.kernels["setup"].body
        taped = {
            var: replace(
                tape.state, name=f"at_{var.name}", size=var.size, start=tape.state.start + at
            )
            for var, at in stages.blocks.items()
        }
        body = self._body(taped)
        count = stages.n_states if task.wrt else stages.n_random
        count = stages.n_seen if task.of == "hessian" else count
        adjoints = {tape.noise: prelude.result("by_noise", stages.n_noise)}
        by_state = {
            var: prelude.result(f"by_{var.name}", var.size)
            for var, first in stages.blocks.items()
            if first < count
        }
        adjoints |= {taped[var]: result for var, result in by_state.items()}
        for result in adjoints.values():
            prelude.fill(result, lambda _: 0)

        parameters = [layout.parameters[name] for name in task.wrt]
        active = reach([*parameters, *adjoints], [*feeds(setup), *feeds(body)])
        shared = sorted((var for var in active if var.space == "shared"), key=lambda var: var.name)
        lasting = {var: self._names.place(f"by_{var.name}", "state", var.size) for var in shared}
        seed = prelude.local("seed", Stage.VARYING)
        prelude.store(Load(seed), 1)
        sweep = Sweep(self._lowering, active, adjoints | lasting | {self._number.var: seed})
        swept = sweep.run(body)

        end = Builder(self._names)
        end.n_results = prelude.n_results
        if task.of == "hessian":
            end.store(Load(end.result("slope")), Load(sweep.moved[self._number.var]))
        if task.of == "pullback":
            self._carry(end, adjoints[tape.noise], by_state)
        parts = prelude.kernel(), swept, end.kernel()
        kernels = {"stage": _joined(parts, end.n_results)}
        if task.wrt:
            kernels["begin"] = Sweep(self._lowering, active, lasting).run(setup)
        found = assembled(self._lowering, self._forward, kernels, self._names.sizes["state"])
        slopes = {name: lasting[layout.parameters[name]] for name in task.wrt}
        return replace(found, results={"gradient": slopes})

    def _carry(self, builder: Builder, by_noise: Var, by_state: Mapping[Var, Var]) -> None:
        stages, tape, later = self._stages, self._tape, self._later
        builder.fill(builder.result("ahead", stages.n_random), lambda at: Load(later, at))
        builder.fill(
            by_noise, lambda j: Load(by_noise, j) + Load(tape.pull_noise, j) - Load(tape.noise, j)
        )
        for var, at, cell in stages.cells(builder, sum(var.size for var in by_state)):
            total = Load(builder.local("total", Stage.VARYING))
            builder.store(total, Load(by_state[var], at))
            with builder.loop(0, by_noise.size * (stages.blocks[var] < stages.n_random)) as j:
                gain = Load(tape.gain, cell * by_noise.size + j)
                builder.store(total, total + gain * Load(by_noise, j))
            builder.store(Load(later, cell), total)


def _joined(parts: Iterable[Kernel], n_results: int) -> Kernel:
    parts = list(parts)
    body = tuple(statement for part in parts for statement in part.body)
    return Kernel(body, tuple(var for part in parts for var in part.locals), n_results)
