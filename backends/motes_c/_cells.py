"""Loops over the cells of arrays, rearranged to keep a processor busy when it has few particles.

Neither change moves a bit of any result: each sum keeps its order, and each draw its word.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from motes import ir
from motes.ir import loops

_SHORTEST_SUM = 8
_LARGEST_JAMMED = 60  # nodes in a loop that is written out several times
_FEWEST_DRAWS, _MOST_DRAWS = 4, 2**20  # in a loop; more would take too much scratch


@dataclass(frozen=True, slots=True)
class CellDraws:
    """For every cell, `out = primitive(*args)`, from every `stride`th of `words` from `first` on.

    With no `primitive`, this fills `out` with the words themselves.
    """

    primitive: str | None
    out: ir.Var
    args: tuple[ir.Var, ...] = ()
    words: ir.Var | None = None
    first: int = 0
    stride: int = 1
    line: int = 0


def _scalars_written(body: Iterable[ir.Statement]) -> set[ir.Var]:
    cells = (cell for statement in ir.statements(body) for cell in loops.written(statement))
    return {cell.var for cell in cells if cell.var.space == "local" and cell.var.size == 1}


def rearranged(kernel: ir.Kernel) -> ir.Kernel:
    """Merge nests into long loops, which a compiler can vectorise. And work on several rows of a
    matrix product at once, since each sum waits on its last term."""
    uses = loops.uses(kernel)

    def rewritten(body: Iterable[ir.Statement]) -> Iterator[ir.Statement]:
        for statement in body:
            if isinstance(statement, ir.For):
                statement = loops.merged(statement)
                if (n_abreast := _abreast(statement)) and loops.is_independent(statement, uses):
                    yield from _jammed(statement, n_abreast)
                    continue
            if isinstance(statement, ir.For | ir.If | ir.While):
                statement = replace(statement, body=tuple(rewritten(statement.body)))
            yield statement

    return replace(kernel, body=tuple(rewritten(kernel.body)))


def _abreast(loop: ir.For) -> int:
    """How many of its turns to take at once: none, unless it is stores around one long sum."""
    inner = [statement for statement in loop.body if not isinstance(statement, ir.Store)]
    if len(inner) != 1 or not isinstance(inner[0], ir.For) or loop.backward:
        return 0
    terms, length = inner[0].body, loops.turns(inner[0]) or 0
    stores = [s for s in ir.statements(loop.body) if isinstance(s, ir.Store)]
    size = sum(1 for store in stores for _ in ir.subexpressions(store.value))
    is_sum = all(isinstance(s, ir.Store) and s.cell.var.size == 1 for s in terms)
    if not is_sum or length < _SHORTEST_SUM or size > _LARGEST_JAMMED:
        return 0
    return next((n for n in (8, 4) if min(loops.turns(loop) or 0, length // 2) >= n), 0)


def _jammed(loop: ir.For, n: int) -> Iterator[ir.Statement]:
    private, n_groups = _scalars_written(loop.body), (loops.turns(loop) or 0) // n

    def copy(k: int) -> tuple[ir.Statement, ...]:
        def moved(at: ir.Affine) -> ir.Affine:
            factor = dict(at.terms).get(loop.counter, 0)
            return at + ir.Affine(loop.start.base + k, ((loop.counter, n - 1),)) * factor

        own = {var: ir.Load(replace(var, name=f"{var.name}_{k}")) for var in private}
        body = loops.reindexed(loop.body, moved)
        return ir.mapped(body, lambda x: own.get(x.var, x) if isinstance(x, ir.Load) else x)

    body: list[ir.Statement] = []
    for alike in zip(*map(copy, range(n)), strict=True):
        if isinstance(alike[0], ir.For):
            body.append(replace(alike[0], body=tuple(s for each in alike for s in each.body)))
        else:
            body += alike
    yield ir.For(loop.counter, ir.Affine(), ir.Affine(n_groups), tuple(body))
    if (rest := loop.start + n * n_groups) != loop.stop:
        yield replace(loop, start=rest)


def batched_draws(loop: ir.For, uses: loops.Uses) -> list[ir.Statement | CellDraws] | None:
    """The loop, cut at each draw so that all its turns make that draw in one call; if it can be."""
    nest = [loop]
    while len(nest[-1].body) == 1 and isinstance(nest[-1].body[0], ir.For):
        nest.append(nest[-1].body[0])
    body = nest[-1].body
    draws = [statement for statement in body if isinstance(statement, ir.Draw)]
    if not draws or any(each.backward for each in nest) or not loops.is_independent(loop, uses):
        return None
    size, at = math.prod(loops.turns(each) or 0 for each in nest), ir.Affine()
    if not _FEWEST_DRAWS <= size <= _MOST_DRAWS or loops.count(body, ir.Draw) != len(draws):
        return None
    for each in nest:
        at = at * (loops.turns(each) or 0) + ir.Affine(-each.start.base, ((each.counter, 1),))

    # Each piece ends by storing the arguments of its draw. A scalar that outlives one is an array.
    pieces: list[list[ir.Statement]] = [[]]
    for statement in body:
        if isinstance(statement, ir.Draw):
            pieces[-1] += map(ir.Store, _arguments(statement, size, at), statement.args)
            pieces.append([])
        else:
            pieces[-1].append(statement)
    used = [{cell.var for cell in loops.accesses(piece)} for piece in pieces]
    kept = {var for a, b in itertools.combinations(used, 2) for var in a & b}
    kept = kept & _scalars_written(body) | {draw.var for draw in draws}

    def widened(node: ir.Expr) -> ir.Expr:
        is_kept = isinstance(node, ir.Load) and node.var in kept
        return ir.Load(replace(node.var, size=size), at) if is_kept else node  # type: ignore[union-attr]

    words = ir.Var(f"words_{draws[0].var.name}", "local", ir.Stage.VARYING, size * len(draws))
    steps: list[ir.Statement | CellDraws] = [CellDraws(None, words)]
    for k, piece in enumerate(pieces):
        steps += _within(nest, ir.mapped(piece, widened))
        for draw in draws[k : k + 1]:
            out, args = replace(draw.var, size=size), [c.var for c in _arguments(draw, size, at)]
            steps.append(CellDraws(draw.primitive, out, (*args,), words, k, len(draws), draw.line))
    return steps


def _arguments(draw: ir.Draw, size: int, at: ir.Affine) -> list[ir.Load]:
    names = (f"argument{k}_{draw.var.name}" for k in range(len(draw.args)))
    return [ir.Load(replace(draw.var, name=name, size=size), at) for name in names]


def _within(nest: Sequence[ir.For], body: tuple[ir.Statement, ...]) -> tuple[ir.Statement, ...]:
    for loop in reversed(nest) if body else ():
        body = (replace(loop, body=body),)
    return body
