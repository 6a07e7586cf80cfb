"""Statements, kernels and programs.

A kernel is written for one particle, and its statements run in order. As a rule no loop or branch
depends on the particle, so any number of particles can run side by side. The exceptions go only to
a backend that `has_loops`: `While`, `Call`, and an `If` whose condition varies. `lockstep` rewrites
those for a tile of particles. So that it can, a block whose condition varies keeps three rules:

- Every `Load` in it is in range for the particles that sit it out, too.
- A local that does not vary, or that only the block uses, has no value once the block is left.
- For a particle that sits it out, the cells of `result` that it writes are left undefined.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from motes.ir.expressions import Affine, Expr, Load, Var

Primitive = Literal[
    "uniform", "normal", "binomial", "poisson", "gamma", "hypergeometric", "qbinom", "qpois"
]  # fmt: skip


@dataclass(frozen=True, slots=True)
class Store:
    """Write one cell. If the value or the cell's `shift` varies, so does the variable."""

    cell: Load
    value: Expr
    line: int = 0


@dataclass(frozen=True, slots=True)
class Draw:
    """Take one word from the particle's stream, and set the varying local scalar `var` from it.

    With `u = ((word >> 12) + 0.5) / 2**52`, the first four are the quantile at `u`: for counts,
    the least `k` whose distribution function reaches `u`. Arguments are always valid and finite.

    uniform()                on (0, 1)
    normal()                 standard
    binomial(n, p)           whole `n` from 0 to 2**53, `p` from 0 to 1
    poisson(mean)            `mean` from 0 to 4e15
    gamma(shape)             `shape` of 0 or more, unit scale
    hypergeometric(m, n, k)  whole, with `k <= m + n`

    The last two use the word to seed splitmix64, whose outputs become uniforms by the same rule.
    `motes_numpy.draws` states their methods.

    Only the guided filter uses these two, and only on an engine whose `can_steer` is true. They
    take their word as the others do, but give the quantile at `u`, a value that `uniform` can give.

    qbinom(u, n, p)
    qpois(u, mean)

    Only `lockstep` sets `where`. A particle for which that cell is 0 takes no word.
    """

    var: Var
    primitive: Primitive
    args: tuple[Expr, ...]
    line: int = 0
    where: Load | None = None


@dataclass(frozen=True, slots=True)
class Check:
    """Stop the job, with a `Failure` that carries `site` and `values`, unless `condition` holds.

    There are at most four values. They matter only on failure.
    """

    condition: Expr
    site: int
    values: tuple[Expr, ...]
    line: int = 0


@dataclass(frozen=True, slots=True)
class For:
    """Run `body` for `start <= counter < stop`: upward, or downward if `backward`."""

    counter: str
    start: Affine
    stop: Affine
    body: tuple[Statement, ...]
    backward: bool = False


@dataclass(frozen=True, slots=True)
class If:
    """Run `body` if `condition` holds."""

    condition: Expr
    body: tuple[Statement, ...]


@dataclass(frozen=True, slots=True)
class While:
    """Run `body` for as long as `condition` holds. A backend polls `Job.stop` at each turn."""

    condition: Expr
    body: tuple[Statement, ...]


@dataclass(frozen=True, slots=True)
class Call:
    """Run another kernel, a routine. It has locals of its own, and shares every other space.

    So `result` must have room for the routine's cells too. No routine calls itself.
    """

    kernel: str
    line: int = 0


@dataclass(frozen=True, slots=True)
class Recall:
    """Fill the varying local `var` with the integrated rows of the state at an earlier `time`.

    The values come from the newest entry of `Job.history` that starts at or before `time`. With
    no such entry they are zeros, unless the ring has wrapped: that is `HISTORY_FULL`.
    """

    var: Var
    time: Expr
    line: int = 0


Statement = Store | Draw | Check | For | If | While | Call | Recall


@dataclass(frozen=True, slots=True)
class Kernel:
    """A block of statements, its local variables, and how many cells of `result` it writes."""

    body: tuple[Statement, ...] = ()
    locals: tuple[Var, ...] = ()
    n_results: int = 0


@dataclass(frozen=True, eq=False)
class Program:
    """A model with its sizes settled: all that a backend sees. `str(program)` prints it.

    Every program has these kernels, perhaps empty:

    setup    writes `shared` from `shared`; nothing in it varies
    initial  writes the state at the start
    begin    adjusts the state at the start of a segment that has `RESTART` set
    update   takes one step in place; or, in a continuous program,
    deriv    writes the rates of the first `n_integrated` rows of the state to `result`, then one
             more cell: the longest step that the solver may take

    A continuous program for a backend that `has_loops` may have more, which `motes.ode` runs:

    update   follows the integration over each of a segment's steps
    stops    gives the next time after `Clock` at which the solver must end a step
    watch    gives 1 if the condition of an event has become true
    fire     makes the jumps that fall at `Clock`; it follows each of the solver's steps

    Any other kernel is a routine, or one that a job may name as its `report`. `compare` writes the
    log density of the data to cell 0 of `result`.
    """

    kernels: Mapping[str, Kernel]
    n_shared: int
    n_state: int
    n_integrated: int = 0
    included_c: str = field(default="", repr=False)

    @property
    def continuous(self) -> bool:
        return "deriv" in self.kernels

    def __str__(self) -> str:
        from motes.ir.printer import program_text

        return program_text(self)
