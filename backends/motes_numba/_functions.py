"""How a kernel is cut into functions, and where each of its local variables lives."""

from __future__ import annotations

from dataclasses import dataclass, field

from motes.ir import (
    Draw,
    Kernel,
    Load,
    Search,
    Statement,
    Store,
    Var,
    children,
    operands,
    statements,
)
from motes_numba._runtime.vocabulary import LANES

# Numba's time grows faster than the length of a function, so long kernels are cut.
_NODES_IN_A_PART = 300


@dataclass
class FunctionBody:
    """A run of a kernel's statements. `variables` tells of each whether it needs an address."""

    body: list[Statement] = field(default_factory=list)
    variables: dict[Var, bool] = field(default_factory=dict)
    n_nodes: int = 0

    def add(self, outer: Statement) -> None:
        self.body.append(outer)
        for statement in statements([outer]):
            pending, seen = list(operands(statement)), set()
            if isinstance(statement, Store):
                pending.append(statement.cell)
            elif isinstance(statement, Draw):
                self._note(statement.var, addressed=False)
            while pending:
                if id(node := pending.pop()) not in seen:
                    seen.add(id(node))
                    pending += children(node)
                    if isinstance(node, Load):
                        self._note(node.var, addressed=node.shift is not None)
                    elif isinstance(node, Search):
                        self._note(node.knots, addressed=True)
            self.n_nodes += len(seen) + 1

    def _note(self, var: Var, *, addressed: bool) -> None:
        addressed = addressed or var.space != "local" or var.size != 1
        self.variables[var] = addressed or self.variables.get(var, False)


class KernelFunctions:
    """A scalar that one part keeps to itself is a Python variable. The rest are in `frame.local`.

    There they take up room only from the first part that uses them to the last.
    """

    def __init__(self, kernel: Kernel, *, tiled: bool) -> None:
        self._tiled = tiled
        self.parts: list[FunctionBody] = []
        for statement in kernel.body:
            if not self.parts or self.parts[-1].n_nodes > _NODES_IN_A_PART:
                self.parts.append(FunctionBody())
            self.parts[-1].add(statement)
        self.n_local = 0
        self._starts: dict[Var, int] = {}
        self._place_locals()

    def is_tile(self, var: Var) -> bool:
        return self._tiled and (var.varies or var.space in ("state", "result"))

    def in_memory(self, var: Var) -> bool:
        return var.space != "local" or var in self._starts

    def start(self, var: Var) -> int:
        """Where a variable begins in its space: in tiles if it is made of them, or in doubles."""
        if var.space != "local":
            return var.start
        return self._starts[var] // LANES if self.is_tile(var) else self._starts[var]

    def _place_locals(self) -> None:
        last = {var: part for part in self.parts for var in part.variables}
        spare: dict[int, list[int]] = {}
        for part in self.parts:
            own = [var for var in part.variables if var.space == "local"]
            for var in own:
                if var not in self._starts and (part.variables[var] or last[var] is not part):
                    if spare.get(room := self._room(var)):
                        self._starts[var] = spare[room].pop()
                    else:
                        self._starts[var] = self.n_local
                        self.n_local += room
            for var in own:
                if last[var] is part and var in self._starts:
                    spare.setdefault(self._room(var), []).append(self._starts[var])

    def _room(self, var: Var) -> int:
        """In doubles, rounded up so that every tile is aligned."""
        return LANES * (var.size if self.is_tile(var) else -(-var.size // LANES))
