"""A written prior and its transforms as one IR expression of `x`, cell by cell, and its gradient.

A chain evaluates its prior at every step, and NumPy's cost for each call would rival that of a
small filter. The generated source holds only operations and numbers, and none of the user's text.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

from motes._builtins.algebra import ONE, ZERO, all_of, select
from motes._builtins.evaluator import ON_EXPRESSIONS, Evaluator, argument
from motes._builtins.transforms import log_jacobian, natural
from motes._derive.partials import PARTIALS
from motes._problem.layout import Cells, CellTable
from motes._problem.priors.term import Term
from motes._problem.scales import Scales
from motes.ir import Const, Expr, Load, Op

OnFloats = Callable[[Sequence[float]], list[float]]

_ARRAY_COST = 25  # of an operation of NumPy's, in operations on floats
_MOST_OPERATIONS = 50_000


class CompiledPrior:
    """Its functions are None for whole numbers, simplexes, Python code or large arrays."""

    def __init__(
        self,
        layout: CellTable,
        scales: Scales,
        terms: Sequence[Term],
        checked: Cells,
        wanted: Cells,
    ) -> None:
        self._table, self._scales = layout.table, scales
        self._checked, self._wanted = checked, wanted
        self._lines = [term.written for term in terms if term.written]
        self._has_prior = all(variable.has_prior for variable in layout.variables.values())
        work = sum(len(formula.nodes) * formula.size for _, formula in self._lines)
        calls = sum(
            len(term.written[1].nodes) * (term.written[1].size if term.in_turn else 1)
            for term in terms
            if term.written
        )
        self._worthwhile = work + scales.cells.size < _ARRAY_COST * (calls + 20)
        self._possible = (
            scales.plain
            and len(self._lines) == len(terms)
            and not layout.table["integer"][wanted].any()
            and work + 10 * scales.cells.size < _MOST_OPERATIONS
        )

    @functools.cached_property
    def density(self) -> OnFloats | None:
        """From `x` to the log prior and the cells `wanted`; NaN unless `checked` are in bounds."""
        return (
            Evaluator(*self._outputs).on_floats() if self._possible and self._worthwhile else None
        )

    @functools.cached_property
    def gradient(self) -> OnFloats | None:
        """From `x` and then the likelihood's slope by each cell `wanted`, to the gradient."""
        if not self._possible:
            return None
        size, (total, *cells) = self._scales.cells.size, self._outputs
        for k, cell in enumerate(cells, size):
            total += argument(k) * cell
        return Evaluator(*_gradient(total, size)).on_floats()

    @functools.cached_property
    def _outputs(self) -> list[Expr]:
        table, scales = self._table, self._scales
        cells: list[Expr] = [Const(value) for value in table["value"].tolist()]
        total: Expr = ZERO
        for k, cell in enumerate(scales.slots):
            given = argument(k), Const(float(scales.low[k])), Const(float(scales.high[k]))
            cells[cell], total = natural(*given), total + log_jacobian(*given)
        for targets, formula in self._lines:
            for row in range(formula.size):
                value = ZERO + formula(cells, row, ON_EXPRESSIONS)
                if targets is None:
                    total += value
                else:
                    cells[targets[row]] = value
        low, high = table["low"], table["high"]
        inside = all_of((cells[c] >= low[c]) & (cells[c] <= high[c]) for c in self._checked)
        total = select(inside, total if self._has_prior else 0, math.nan)
        return [total, *(cells[cell] for cell in self._wanted)]


def _gradient(output: Expr, size: int) -> list[Expr]:
    """By the first `size` arguments, in reverse mode."""
    found: list[Expr] = [ZERO] * size
    weights: dict[int, Expr] = {id(output): ONE}
    for node in reversed(Evaluator(output).nodes):
        if (weight := weights.get(id(node))) is None:
            continue
        if isinstance(node, Load) and node.at.base < size:
            found[node.at.base] += weight
        elif isinstance(node, Op):
            if node.name == "select":
                holds, *operands = node.args
                shares = [select(holds, weight, 0), select(holds, 0, weight)]
            else:
                slopes = PARTIALS[node.name](node, *node.args) if node.name in PARTIALS else ()
                operands, shares = list(node.args), [weight * slope for slope in slopes]
            for operand, share in zip(operands, shares, strict=False):
                weights[id(operand)] = weights.get(id(operand), ZERO) + share
    return found
