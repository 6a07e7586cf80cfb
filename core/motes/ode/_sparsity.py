"""Which entries of the Jacobian can be non-zero, and a plan for finding and factoring them.

A set of rows or columns is held as the bits of an integer. Column `n` stands for time.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from motes._derive.partials import smooth_cells
from motes._lower.builder import count_statements
from motes.ir import Affine, For, If, Kernel, Load, Statement, Store, Var, While
from motes.ode._workspace import Workspace

MAX_EQUATIONS = 20_000
MAX_ENTRIES = 2_000_000  # in the factors; and statements in one evaluation of the rates


class TooLarge(Exception):
    """The system is past what the implicit method takes on."""


@dataclass(frozen=True)
class Sparsity:
    """`factors` has the rows of L and U together, in `order`, each with its columns in `order`."""

    rows: list[int]  # of the Jacobian
    colours: list[int]  # columns of one colour share no row, so one derivative gives them all
    order: list[int]
    factors: list[list[int]]
    n_products: int  # in one factorisation


def members(bits: int) -> Iterator[int]:
    while bits:
        yield (lowest := bits & -bits).bit_length() - 1
        bits ^= lowest


def find_sparsity(work: Workspace) -> Sparsity:
    kernel, n = work.kernels["deriv"], work.n
    if n > MAX_EQUATIONS or count_statements(kernel.body) > MAX_ENTRIES:
        raise TooLarge
    rows = _Tracer(work).rows(kernel)
    if sum(row.bit_count() for row in rows) > MAX_ENTRIES:
        raise TooLarge
    columns = [0] * (n + 1)
    for i, row in enumerate(rows):
        for j in members(row):
            columns[j] |= 1 << i
    return Sparsity(rows, _colours(columns), *_eliminate(rows, columns[:n]))


class _Tracer:
    """Runs a kernel on sets: each cell holds the columns that its value depends on smoothly."""

    def __init__(self, work: Workspace) -> None:
        self._n, self._counters = work.n, dict[str, int]()
        self._memory: dict[str, dict[int, int]] = {"result": {work.now.var.start: 1 << work.n}}
        self._memory["result"] |= {work.trial.start + i: 1 << i for i in range(work.n)}
        self._reads: dict[int, list[Load]] = {}

    def rows(self, kernel: Kernel) -> list[int]:
        self._run(kernel.body, surely=True)
        return [self._memory["result"].get(i, 0) for i in range(self._n)]

    def _value(self, form: Affine) -> int:
        return form.base + sum(factor * self._counters[name] for name, factor in form.terms)

    def _cells(self, var: Var) -> dict[int, int]:
        return self._memory.setdefault(var.name if var.space == "local" else var.space, {})

    def _places(self, cell: Load) -> Iterable[int]:
        """An index that is only known in the run may be any."""
        start = cell.var.start
        return range(start, start + cell.var.size) if cell.shift else [start + self._value(cell.at)]

    def _run(self, body: Iterable[Statement], *, surely: bool) -> None:
        for statement in body:
            if isinstance(statement, For):
                turns = range(self._value(statement.start), self._value(statement.stop))
                for turn in reversed(turns) if statement.backward else turns:
                    self._counters[statement.counter] = turn
                    self._run(statement.body, surely=surely)
            elif isinstance(statement, If | While):
                self._run(statement.body, surely=False)
            elif isinstance(statement, Store):
                self._store(statement, surely=surely and not statement.cell.shift)

    def _store(self, store: Store, *, surely: bool) -> None:
        if id(store) not in self._reads:
            self._reads[id(store)] = list(set(smooth_cells(store.value)))
        found = 0
        for cell in self._reads[id(store)]:
            if cells := self._cells(cell.var):
                for place in self._places(cell):
                    found |= cells.get(place, 0)
        cells = self._cells(store.cell.var)
        for place in self._places(store.cell):
            cells[place] = found if surely else found | cells.get(place, 0)


def _colours(columns: list[int]) -> list[int]:
    colours, taken = [], list[int]()
    for column in columns:
        colour = next((c for c, rows in enumerate(taken) if not rows & column), len(taken))
        taken += [0] * (colour == len(taken))
        taken[colour] |= column
        colours.append(colour)
    return colours


def _eliminate(rows: list[int], columns: list[int]) -> tuple[list[int], list[list[int]], int]:
    """Pivots stay on the diagonal, and Markowitz's rule takes the one that fills in least."""
    n, left = len(rows), (1 << len(rows)) - 1
    rows = [row & left | 1 << i for i, row in enumerate(rows)]

    def products(k: int) -> int:
        return (rows[k] & left & ~(1 << k)).bit_count() * (
            columns[k] & left & ~(1 << k)
        ).bit_count()

    waiting, order = sorted((products(k), k) for k in range(n)), list[int]()
    n_products = n_entries = 0
    while waiting:
        cost, k = heapq.heappop(waiting)
        if (now := products(k)) > cost:
            heapq.heappush(waiting, (now, k))
            continue
        left ^= 1 << k
        across, down = rows[k] & left, columns[k] & left
        n_products, n_entries = n_products + now, n_entries + across.bit_count() + down.bit_count()
        if n_entries > MAX_ENTRIES:
            raise TooLarge
        for i in members(down):
            rows[i] |= across
        for j in members(across):
            columns[j] |= down
        order.append(k)
    rank = {cell: position for position, cell in enumerate(order)}
    return order, [sorted(members(rows[k]), key=rank.__getitem__) for k in order], n_products
