"""Where a kernel's local variables live: in C variables, or in scratch that they take in turns."""

from __future__ import annotations

import bisect
import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from motes import ir
from motes_c._schedule import Block, Step, reads, written


@dataclass(frozen=True, slots=True)
class Storage:
    """`cells` gives the first row of the varying scratch, or the first cell of the uniform one."""

    registers: frozenset[ir.Var]
    cells: dict[ir.Var, int]
    n_varying: int
    n_uniform: int


@dataclass(eq=False, slots=True)
class _Scope:
    """A function or a block, and the positions of its first and last steps."""

    block: Block | None
    start: int
    end: int = 0


@dataclass(slots=True)
class _Use:
    position: int
    scopes: tuple[_Scope, ...]
    overwrites: bool


@dataclass(slots=True)
class _Survey:
    """The first and last use of each local."""

    first: dict[ir.Var, _Use] = field(default_factory=dict)
    last: dict[ir.Var, _Use] = field(default_factory=dict)
    position: int = 0

    def visit(self, body: Iterable[Step], block: Block | None, outer: tuple[_Scope, ...]) -> None:
        scopes = (*outer, scope := _Scope(block, self.position + 1))
        for step in body:
            self.position += 1
            for var in reads(step):
                self._note(var, _Use(self.position, scopes, overwrites=False))
            if target := written(step):
                self._note(target, _Use(self.position, scopes, overwrites=target.size == 1))
            if isinstance(step, Block):
                self.visit(step.body, step, scopes)
        if block and isinstance(block.head, ir.While):  # its condition is read again
            for var in reads(block):
                self._note(var, _Use(self.position, scopes, overwrites=False))
        scope.end = self.position

    def _note(self, var: ir.Var, use: _Use) -> None:
        if var.space == "local":
            self.first.setdefault(var, use)
            self.last[var] = use


def allocate(functions: Sequence[Sequence[Step]], *, tiled: bool) -> Storage:
    """`functions` are the parts of one kernel, in order."""
    survey = _Survey()
    for body in functions:
        survey.visit(body, None, ())
    registers = set()
    lives: dict[bool, list[tuple[int, int, ir.Var]]] = {True: [], False: []}
    for var, first in survey.first.items():
        last = survey.last[var]
        shared = [a for a, b in zip(first.scopes, last.scopes, strict=False) if a is b]
        # Then no value passes from one run of the scope to the next.
        afresh = first.overwrites and len(shared) == len(first.scopes)
        in_sweep = any(scope.block and not scope.block.head for scope in shared)
        if afresh and (in_sweep or not (tiled and var.varies)):
            registers.add(var)
        else:
            lives[var.varies].append((*_life(first, last, len(shared) if afresh else 0), var))
    varying, n_varying = _pack(lives[True])
    uniform, n_uniform = _pack(lives[False])
    return Storage(frozenset(registers), varying | uniform, n_varying, n_uniform)


def _life(first: _Use, last: _Use, depth: int) -> tuple[int, int]:
    """From first use to last, widened to the whole of any block beyond `depth` that holds one."""
    starts = [scope.start for scope in first.scopes[depth:] if scope.block]
    ends = [scope.end for scope in last.scopes[depth:] if scope.block]
    return min(starts, default=first.position), max(ends, default=last.position)


def _pack(lives: list[tuple[int, int, ir.Var]]) -> tuple[dict[ir.Var, int], int]:
    """First fit: each variable takes the lowest cells that are free for all of its life."""
    cells: dict[ir.Var, int] = {}
    taken: list[tuple[int, int]] = []
    endings: list[tuple[int, tuple[int, int]]] = []
    for start, end, var in sorted(lives, key=lambda life: life[0]):
        while endings and endings[0][0] < start:
            taken.remove(heapq.heappop(endings)[1])
        cell = 0
        for low, high in taken:
            if low - cell >= var.size:
                break
            cell = high
        cells[var] = cell
        bisect.insort(taken, span := (cell, cell + var.size))
        heapq.heappush(endings, (end, span))
    return cells, max((cell + var.size for var, cell in cells.items()), default=0)
