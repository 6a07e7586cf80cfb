"""Choosing one of many weights in proportion, at a cost that grows as the log of their number."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

from motes._builtins.algebra import ZERO, floor, select
from motes._lower.builder import Builder
from motes._lower.scope import Cell
from motes.ir import Affine, Expr, Load, Stage, Var

_BRANCHES = 4
_LONGEST_SCAN = 16


class SumTree:
    """Over the cells of `parts`, end to end. Whoever changes a cell says so, by `refresh`.

    A node is always summed afresh from its children, so that rounding error does not build up.
    """

    def __init__(self, builder: Builder, parts: Sequence[Var]) -> None:
        self._builder, self.size = builder, 0
        self.starts: dict[Var, int] = {}
        for part in parts:
            self.starts[part], self.size = self.size, self.size + part.size
        self._levels: list[Var] = []
        self._top: list[Expr] = [Load(x, Affine(at)) for x in parts for at in range(x.size)]
        n = self.size
        while n > (_BRANCHES * 2 if self._levels else _LONGEST_SCAN):
            n = -(-n // _BRANCHES)
            self._levels.append(builder.local("sums", Stage.VARYING, n * _BRANCHES))
        if self._levels:
            self._levels.append(builder.local("sums", Stage.VARYING, n))
            self._top = [Load(self._levels[-1], Affine(at)) for at in range(n)]
        for level in self._levels:
            builder.fill(level, lambda _: 0)

    @property
    def total(self) -> Expr:
        return _sum(self._top)

    def refresh(self, part: Var, cell: Cell | None = None) -> None:
        """After a change to one cell of `part`, or to any of them."""
        if not self._levels:
            return
        builder, start, leaves = self._builder, self.starts[part], self._levels[0]
        pairs = zip(self._levels, self._levels[1:], strict=False)
        if cell:
            builder.store((cell + Cell(Affine(start))).of(leaves), cell.of(part))
            node = (cell + Cell(Affine(start))).position
            for below, above in pairs:
                node = builder.bind(floor(node * (1 / _BRANCHES)), "node")
                builder.store(Load(above, shift=node), _sum(self._children(below, node)))
            return
        with builder.loop(0, part.size) as at:
            builder.store(Load(leaves, at + start), Load(part, at))
        stop = start + part.size
        for below, above in pairs:
            start, stop = start // _BRANCHES, -(-stop // _BRANCHES)
            with builder.loop(start, stop) as at:
                children = [Load(below, at * _BRANCHES + k) for k in range(_BRANCHES)]
                builder.store(Load(above, at), _sum(children))

    def find(self, target: Expr) -> Expr:
        """The position, from 0, at which the running total passes `target`."""
        node, target = self._scan(self._top, target)
        for level in reversed(self._levels[:-1]):
            weights = [self._builder.bind(x) for x in self._children(level, node)]
            child, target = self._scan(weights, target)
            node = self._builder.bind(node * _BRANCHES + child, "node")
        return node

    def _children(self, level: Var, node: Expr) -> list[Expr]:
        first = self._builder.bind(node * _BRANCHES, "first")
        return [Load(level, Affine(k), first) for k in range(_BRANCHES)]

    def _scan(self, weights: Sequence[Expr], target: Expr) -> tuple[Expr, Expr]:
        """Which weight, and how far into it. Rounding can never pick a weight of 0."""
        bind = self._builder.bind
        chosen: Expr = ZERO
        left = rest = bind(target)
        for position, weight in enumerate(weights[1:], start=1):
            left = bind(left - weights[position - 1], "left")
            reached = (left >= 0) & (weight > 0)
            chosen = bind(select(reached, position, chosen), "chosen")
            rest = bind(select(reached, left, rest), "rest") if self._levels else rest
        return chosen, rest


def _sum(values: Sequence[Expr]) -> Expr:
    return functools.reduce(operator.add, values) if values else ZERO
