"""Where each of a model's variables lies in the arrays of a job."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass

from motes._language.definition import Definition
from motes._language.syntax import Call, refuse, walk
from motes._limits import MAX_CELLS
from motes._lower.builder import Names
from motes._lower.constants import Constants, Shape
from motes.backend import Column
from motes.errors import ParameterError
from motes.ir import Expr, Load, Stage, Var


class Timing(enum.IntEnum):
    """The columns of a segment that only kernels read.

    Step `k` of a segment starts at `ORIGIN + (FIRST + k) * NUMERATOR / DENOMINATOR`. So time is
    counted in whole steps, and three steps of 0.1 end at just the number that a user types as 0.3.
    """

    ORIGIN = len(Column)
    FIRST = enum.auto()
    NUMERATOR = enum.auto()
    DENOMINATOR = enum.auto()
    FRESH = enum.auto()  # 1 if the segment starts a new interval between data or output times
    CUES = enum.auto()  # from here, 1 for each of `Layout.periods` that resets at the start


def column(which: int) -> Load:
    named = {int(member): member.name for member in (*Column, *Timing)}
    name = f"cue_{which}" if which >= Timing.CUES else named[which].lower()
    return Load(Var(f"{name}_0", "segment", Stage.UNIFORM, 1, int(which)))


def step_start(step: Expr) -> Expr:
    """The time at which this step of the segment starts."""
    steps = (column(Timing.FIRST) + step) * column(Timing.NUMERATOR)
    return column(Timing.ORIGIN) + steps / column(Timing.DENOMINATOR)


@dataclass(frozen=True)
class Settings:
    """What a program is specialised on, beside its sizes."""

    deterministic: bool = False
    fit_steps: bool = False
    per_particle: tuple[str, ...] = ()
    perturbed: bool = False  # the per-particle parameters take a random walk, as in IF2
    lags: tuple[int, ...] = ()  # of each discrete delay, in steps
    windowed: tuple[str, ...] = ()  # the accumulators whose resets the option `windows` gives


@dataclass(frozen=True)
class Walk:
    """The shared cells that steer a parameter's random walk."""

    low: Var
    high: Var
    step_sd: Var
    initial_sd: Var


class Layout:
    """The same for every program of one specialisation, so that they can share a state."""

    def __init__(
        self, model: Definition, constants: Constants, settings: Settings, names: Names
    ) -> None:
        self.shapes: dict[str, Shape] = {n: constants.shape(n) for n in model.places}
        for name, lag in zip(model.pasts, settings.lags, strict=True):
            self.shapes[name] = (lag, *self.shapes[name])
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        if sum(sizes.values()) > MAX_CELLS:
            largest = model.places[max(sizes, key=sizes.__getitem__)]
            message = f"The arrays have {sum(sizes.values()):,} cells; the limit is {MAX_CELLS:,}."
            raise ParameterError(message, hint="This is the largest.", place=largest, code="limit")

        self.states = {name: names.place(name, "state", sizes[name]) for name in model.states}
        self.n_integrated = names.sizes["state"] if model.continuous else 0
        self.delays = _has_continuous_delay(model)
        if self.delays:
            # The state at the start, which stands for all earlier times, and then that time.
            self.shapes["_held"] = (self.n_integrated + 1,)
            self.states["_held"] = names.place("held", "state", self.n_integrated + 1)
        self.failed = names.place("failed", "state") if settings.perturbed else None
        self.conditions: dict[int, tuple[Var, Var]] = {}
        """For each `when`, by its place among the events: whether it holds, and when it fired."""
        for number, event in enumerate(model.events):
            if event.kind == "when":
                held, fired = (
                    names.place(x, "state", sizes[event.trigger]) for x in ("held", "fired")
                )
                self.conditions[number] = held, fired
        timed = model.continuous and len(self.conditions) < len(model.events)
        self.events_done = names.place("events_done", "state") if timed else None
        """The time up to which the solver has made the jumps of `at` lines."""

        self.dt, self.run_start, self.run_end = (
            names.place(name, "shared") for name in ("dt", "run_start", "run_end")
        )
        self.parameters = {
            name: names.place(name, "state" if name in settings.per_particle else "shared", size)
            for name, size in sizes.items()
            if name in model.parameters
        }
        self.walks = {
            name: Walk(
                *(names.place(f"{name}_{x}", "shared", sizes[name]) for x in _WALK_CELLS),
            )
            for name in settings.per_particle
            if settings.perturbed
        }
        self.data = {name: names.place(name, "data", sizes[name]) for name in model.data}
        self.n_state, self.n_inputs, self.n_data = (
            names.sizes[space] for space in ("state", "shared", "data")
        )

        self.resets = {
            name: None if name in settings.windowed else reset_period(name, constants)
            for name in model.resets
        }
        regular = sorted({period for period in self.resets.values() if period})
        self.periods: list[tuple[float, float] | str] = [*regular, *settings.windowed]

    def cue(self, state: str) -> Load:
        period = state if state in self.periods else self.resets[state]
        return column(Timing.CUES + self.periods.index(period) if period else Timing.FRESH)


_WALK_CELLS = ("low", "high", "step_sd", "initial_sd")


def _has_continuous_delay(model: Definition) -> bool:
    nodes = (node for line in model.lines() for node in walk(line.value))
    return any(isinstance(node, Call) and node.function == "delay" for node in nodes)


def reset_period(name: str, constants: Constants) -> tuple[float, float] | None:
    reset = constants.model.resets[name]
    if reset.every is None:
        return None
    every, offset = constants.value(reset.every), constants.value(reset.offset)
    if not (0 < every < math.inf and math.isfinite(offset)):
        message = f"zero_every must be above 0 and its offset finite, not {every:g} and {offset:g}."
        raise refuse("arguments", message, reset.every.place)
    return every, offset
