"""Expressions: pure, typed and immutable.

Every value is a double, except conditions, which come only from comparisons and logic and go only
to logic, `select`, `If` and `Check`. Evaluating an expression never fails: every `Load` is in
range, even in the branch of a `select` that is not taken, so a backend may evaluate both or one.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Literal

Space = Literal["shared", "state", "local", "segment", "data", "result"]
"""Where a variable lives.

shared   `Job.shared`: parameters, and what the `setup` kernel derives from them
state    rows of `Job.state`, one value for each particle
local    the backend's scratch, for one call of one kernel; always written before it is read
segment  the current row of `Job.segments`; read only
data     the current row of `Job.data`; read only, NaN where missing
result   what a kernel hands back, one value for each particle; always written before it is read
"""


class Stage(enum.IntEnum):
    """How often a value changes."""

    CONSTANT = 0
    SHARED = 1  # with the parameters
    UNIFORM = 2  # with time or data, but alike in every particle
    VARYING = 3  # from particle to particle


@dataclass(frozen=True, slots=True)
class Var:
    """A flat array of `size` doubles, which begins at cell `start` of its space.

    `name` is ASCII letters, digits and underscores, is unique in its program, and ends in an
    underscore and digits, so it can stand in generated code as it is. Locals have no `start`.
    """

    name: str
    space: Space
    stage: Stage
    size: int = 1
    start: int = 0

    @property
    def varies(self) -> bool:
        return self.stage is Stage.VARYING


@dataclass(frozen=True, slots=True)
class Affine:
    """A whole number: `base + sum(factor * counter)`, over the counters of enclosing loops."""

    base: int = 0
    terms: tuple[tuple[str, int], ...] = ()

    def __add__(self, other: Affine | int) -> Affine:
        if isinstance(other, int):
            return Affine(self.base + other, self.terms)
        factors = dict(self.terms)
        for counter, factor in other.terms:
            factors[counter] = factors.get(counter, 0) + factor
        return Affine(self.base + other.base, tuple(sorted(t for t in factors.items() if t[1])))

    def __mul__(self, scale: int) -> Affine:
        return Affine(self.base * scale, tuple((c, f * scale) for c, f in self.terms if scale))

    def __str__(self) -> str:
        """Valid as C and as Python."""
        parts = [c if f == 1 else f"{f} * {c}" for c, f in self.terms]
        if self.base or not parts:
            parts.append(str(self.base))
        return " + ".join(parts).replace("+ -", "- ")


@dataclass(frozen=True, slots=True)
class _Node:
    stage: Stage = field(init=False, compare=False, repr=False)

    @property
    def varies(self) -> bool:
        return self.stage is Stage.VARYING

    def _set_stage(self, *stages: Stage) -> None:
        object.__setattr__(self, "stage", max(stages, default=Stage.CONSTANT))


@dataclass(frozen=True, slots=True)
class Const(_Node):
    """A number, which may be infinite or NaN; or, if `value` is a bool, a fixed condition."""

    value: float

    def __post_init__(self) -> None:
        self._set_stage()


@dataclass(frozen=True, slots=True)
class Count(_Node):
    """A function of loop counters, as a double."""

    value: Affine

    def __post_init__(self) -> None:
        self._set_stage(Stage.SHARED)


@dataclass(frozen=True, slots=True)
class Clock(_Node):
    """In `update`, the number of steps already taken in this segment. In `deriv`, the time."""

    def __post_init__(self) -> None:
        self._set_stage(Stage.UNIFORM)


@dataclass(frozen=True, slots=True)
class Load(_Node):
    """Cell `at + shift` of `var`, from 0. `shift` is whole, and may differ between particles."""

    var: Var
    at: Affine = Affine()
    shift: Expr | None = None

    def __post_init__(self) -> None:
        self._set_stage(self.var.stage, self.shift.stage if self.shift else Stage.CONSTANT)


@dataclass(frozen=True, slots=True)
class Search(_Node):
    """How many cells of the increasing, non-varying array `knots` are at most `value`."""

    knots: Var
    value: Expr

    def __post_init__(self) -> None:
        self._set_stage(self.knots.stage, self.value.stage)


@dataclass(frozen=True, slots=True)
class Op(_Node):
    """A primitive operation: `name` is a key of `OPERATIONS`."""

    name: str
    args: tuple[Expr, ...]
    _hash: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._set_stage(*(arg.stage for arg in self.args))
        object.__setattr__(self, "_hash", hash((self.name, self.args)))

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True, slots=True)
class External(_Node):
    """A call of a function in `Program.included_c`, from doubles to a double."""

    name: str
    args: tuple[Expr, ...]

    def __post_init__(self) -> None:
        self._set_stage(Stage.SHARED, *(arg.stage for arg in self.args))


Expr = Const | Count | Clock | Load | Search | Op | External
