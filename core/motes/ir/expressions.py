"""Expressions: pure, typed and immutable.

Every value is a double, except conditions, which come only from comparisons and logic and go only
to logic, `select`, `If` and `Check`. Evaluating an expression never fails: every `Load` is in
range, even in the branch of a `select` that is not taken, so a backend may evaluate both or one.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Literal, cast

import numpy as np

from motes.ir.operations import OPERATIONS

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
    """Arithmetic, order and `&`, `|`, `~` build expressions; `==` compares them."""

    stage: Stage = field(init=False, compare=False, repr=False)

    @property
    def varies(self) -> bool:
        return self.stage is Stage.VARYING

    def _set_stage(self, *stages: Stage) -> None:
        object.__setattr__(self, "stage", max(stages, default=Stage.CONSTANT))

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __lt__(self, other: Expr | float) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Expr | float) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Expr | float) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Expr | float) -> Expr:
        return apply("le", other, self)

    def __and__(self, other: Expr | float) -> Expr:
        return apply("and", self, other)

    def __or__(self, other: Expr | float) -> Expr:
        return apply("or", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __invert__(self) -> Expr:
        return apply("not", self)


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

_INVERSES = {("neg", "neg"), ("not", "not"), ("log", "exp")}


def apply(name: str, *operands: _Node | float) -> Expr:
    """The operation `name`, worked out now if it can be, and otherwise simplified."""
    args = tuple([cast(Expr, x) if isinstance(x, _Node) else Const(float(x)) for x in operands])
    known = [np.float64(arg.value) for arg in args if isinstance(arg, Const)]
    if len(known) < len(args) or name in ("and", "or"):
        return _simplified(Op(name, args))
    with np.errstate(all="ignore"):
        value = OPERATIONS[name].evaluate(*known)
    return Const(bool(value) if OPERATIONS[name].is_condition else float(value))


def _simplified(operation: Op) -> Expr:
    match operation:
        case Op("select", (Const(holds), if_true, if_false)):
            return if_true if holds else if_false
        case Op("and" | "or", (Const(holds), other) | (other, Const(holds))):
            return other if holds == (operation.name == "and") else Const(bool(holds))
        case Op("add" | "sub", (x, Const(0))) | Op("add", (Const(0), x)):
            return x
        case Op("mul" | "div" | "pow", (x, Const(1))) | Op("mul", (Const(1), x)):
            return x
        case Op(outer, (Op(inner, (x,)),)) if (outer, inner) in _INVERSES:
            return x
        case Op("ne", (Op("select", (condition, Const(1), Const(0))), Const(0))):
            return condition
        case Op("pow", (x, Const(2))):
            return x * x
        case Op("div", (x, Const(by))) if math.frexp(by)[0] == 0.5 and 1e-300 < by < 1e300:
            return x * (1 / by)
        case Op("sub", (Const(1), Op("exp", (x,)))):
            # The chance of an event in a short step: this form keeps its digits.
            return -apply("expm1", x)
    return operation
