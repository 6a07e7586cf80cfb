"""The point within an equation at which an expression is being lowered."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from motes._builtins.algebra import TRUE, as_number, counted, select
from motes._language.syntax import Node
from motes._lower.builder import Builder, Site
from motes._lower.constants import Shape
from motes.ir import Affine, Expr, Load, Var

if TYPE_CHECKING:
    from motes._lower.frame import Frame


@dataclass(frozen=True)
class Cell:
    """A place in a flat array: a part that follows the loops, and a part that is worked out."""

    at: Affine = field(default_factory=Affine)
    shift: Expr | None = None

    def __add__(self, other: Cell) -> Cell:
        both = self.shift + other.shift if self.shift and other.shift else None
        return Cell(self.at + other.at, both or self.shift or other.shift)

    def __mul__(self, stride: int) -> Cell:
        return Cell(self.at * stride, self.shift and self.shift * stride)

    @property
    def position(self) -> Expr:
        return counted(self.at) + self.shift if self.shift else counted(self.at)

    def of(self, var: Var) -> Load:
        return Load(var, self.at, self.shift)


@dataclass(frozen=True)
class Scope:
    """`guard` holds where the value matters: elsewhere, no fault in it is an error."""

    frame: Frame
    bound: Mapping[str, Expr] = field(default_factory=dict)
    guard: Expr = TRUE
    shape: Shape = ()  # of the array being filled
    cell: Cell = field(default_factory=Cell)
    name: str = ""  # of the variable being filled, to make the generated code readable

    @property
    def builder(self) -> Builder:
        return self.frame.builder

    def value(self, node: Node) -> Expr:
        return self.frame.evaluate(node, self)

    def number(self, node: Node, name: str = "value") -> Expr:
        """The value, as a number that may be used several times."""
        return self.builder.bind(as_number(self.value(node)), name)

    def where(self, condition: Expr) -> Scope:
        return replace(self, guard=self.guard & condition)

    def demand(self, condition: Expr, site: Site, *values: Expr, early: bool = False) -> None:
        """Stop the run unless `condition` holds; or, in a random walk, give up on the particle."""
        condition = condition | ~self.guard
        if (failed := self.frame.lowering.layout.failed) and condition.varies:
            self.builder.store(Load(failed), select(condition, Load(failed), 1))
        elif early:
            self.builder.check_early(condition, site, *values)
        else:
            self.builder.check(condition, site, *values)
