"""A model as its author defined it: equations by name, before any size is known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from motes._language.syntax import Call, Name, Node
from motes.errors import Place

Slots = tuple[Node | None, ...]


@dataclass(frozen=True)
class Equation:
    """One line that fills a variable, or the cells `slots` of it. A `~` line is one too."""

    name: str
    slots: Slots
    value: Node
    place: Place


Equations = dict[str, list[Equation]]


@dataclass(frozen=True)
class Context:
    """Where an expression stands: the line that it is in, and the indices and arguments there."""

    line: Equation | None = None
    n_indices: int = 0
    arguments: tuple[str, ...] = ()
    bare: bool = False  # the line named a whole array, without brackets


@dataclass(frozen=True)
class Declaration:
    """A call of `parameter()` or `data()`, with its arguments by name."""

    arguments: dict[str, Node]
    n_slots: int
    place: Place


@dataclass(frozen=True)
class Reset:
    """`zero_every` and `zero_offset`. With no `every`, the reset follows the data."""

    every: Node | None
    offset: Node
    place: Place


@dataclass(frozen=True)
class UserFunction:
    args: tuple[str, ...]
    body: Node


@dataclass(frozen=True)
class Past:
    """The hidden state behind a discrete delay: the last few values of the equation `source`."""

    source: str
    lag: Node
    default: str | None  # the equation that stands for the time before the start
    place: Place


@dataclass(frozen=True)
class Message:
    """A `print`. Its pieces are plain text, or a hidden output and its format."""

    pieces: tuple[str | tuple[str, str], ...]
    when: str


@dataclass(frozen=True)
class Event:
    """A jump of the state, or the cells of it, that `line` fills.

    `trigger` names a variable. For `at` it has the times, in any shape and order, and follows from
    the parameters. For `when` it is the condition, a scalar. With `per_cell` it is instead shaped
    like the state, and has a time or condition for each cell that `line` fills.
    """

    kind: Literal["at", "when"]
    trigger: str
    per_cell: bool
    line: Equation


@dataclass(frozen=True)
class End:
    """A state that a flow touches.

    Each axis has the flow's axis that it follows and any offset; or else None, and its one cell.
    """

    state: str
    axes: tuple[tuple[int | None, Node | None], ...]


@dataclass(frozen=True)
class Flow:
    """`slots` and `sizes` are those of its own axes. `ends` are its source, target and counter."""

    label: str
    stem: str  # of the names of the equations made for it
    slots: Slots
    sizes: tuple[Node, ...]
    ends: tuple[End | None, End | None, End | None]
    rate: Node
    noise: Node | None
    place: Place
    total: str = ""  # the equation for the rate of a whole cell, under Gillespie

    @property
    def source(self) -> End | None:
        return self.ends[0]

    @property
    def fans_out(self) -> bool:
        return self.source is not None and len(self.slots) > len(self.source.axes)


@dataclass
class Definition:
    """Names that start with an underscore are made by motes, and no model can spell them."""

    start: Place
    dialect: str = "odin2"
    dynamics: str = "binomial"
    places: dict[str, Place] = field(default_factory=dict)
    parameters: dict[str, Declaration] = field(default_factory=dict)
    data: dict[str, Declaration] = field(default_factory=dict)
    dims: dict[str, Node] = field(default_factory=dict)
    ranks: dict[str, int] = field(default_factory=dict)
    equations: Equations = field(default_factory=dict)
    initials: Equations = field(default_factory=dict)
    updates: Equations = field(default_factory=dict)
    derivs: Equations = field(default_factory=dict)  # a state has these or updates, never both
    events: list[Event] = field(default_factory=list)
    held: set[str] = field(default_factory=set)  # the states that only events change
    flows: list[Flow] = field(default_factory=list)  # already written out in the tables above
    resets: dict[str, Reset] = field(default_factory=dict)
    pasts: dict[str, Past] = field(default_factory=dict)
    outputs: dict[str, str] = field(default_factory=dict)  # to the variable that is reported
    comparisons: list[Equation] = field(default_factory=list)
    functions: dict[str, UserFunction] = field(default_factory=dict)
    messages: list[Message] = field(default_factory=list)
    includes: dict[str, str] = field(default_factory=dict)
    externals: dict[str, int] = field(default_factory=dict)  # included C functions, and arities
    # These three are for the old dialects.
    plain_dt: bool = False  # `dt` varies or is an array, and so is a name like any other
    kept: set[str] = field(default_factory=set)  # arrays that keep their cells between steps
    drawn_outputs: set[str] = field(default_factory=set)  # reported from the step to come

    @property
    def states(self) -> list[str]:
        return [*self.initials, *self.pasts]

    @property
    def moved(self) -> list[str]:
        """The states that flows touch."""
        touched = {end.state for flow in self.flows for end in flow.ends if end}
        return [name for name in self.initials if name in touched]

    @property
    def changes(self) -> Equations:
        return self.derivs | self.updates

    @property
    def continuous(self) -> bool:
        """Whether there is anything to integrate."""
        return bool(self.derivs)

    @property
    def stepped(self) -> bool:
        """Whether time moves in steps of `dt`. A mixed model is both this and continuous."""
        return bool(self.updates) or not self.derivs

    @property
    def old(self) -> bool:
        return self.dialect != "odin2"

    @property
    def counts_steps(self) -> bool:
        """Whether lags, and the times of an interpolation, are numbers of steps."""
        return self.old and not self.continuous

    @property
    def sets_dt(self) -> bool:
        defined = "dt" in self.equations or "dt" in self.parameters
        return self.stepped and defined and not self.plain_dt

    def rank(self, name: str) -> int:
        return self.ranks.get(name, 0)

    def lines(self) -> Iterator[Equation]:
        for table in (self.equations, self.initials, self.changes):
            for lines in table.values():
                yield from lines
        yield from (event.line for event in self.events)
        yield from self.comparisons

    def add_hidden(self, kind: str, place: Place, like: str | None = None) -> str:
        """The name of a new variable: a scalar, or of the shape of the variable `like`."""
        name = f"_{kind}_{len(self.places)}"
        self.declare(name, place, like)
        return name

    def declare(self, name: str, place: Place, like: str | None = None) -> None:
        self.places[name] = place
        if like and self.rank(like):
            self.dims[name] = Call("dim", (Name(like, place),), place)
            self.ranks[name] = self.rank(like)

    def label(self, name: str) -> str:
        """What a message calls a variable."""
        return "this expression" if name.startswith("_") else f"'{name}'"
