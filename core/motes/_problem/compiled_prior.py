"""A written prior and its transforms as one IR expression of `x`, cell by cell.

A chain evaluates its prior at every step, and NumPy's cost for each call would rival that of a
small filter. The generated source holds only operations and numbers, and none of the user's text.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from motes._builtins.algebra import ZERO, all_of, select
from motes._builtins.evaluator import ON_EXPRESSIONS, Evaluator, argument
from motes._builtins.transforms import log_jacobian, natural
from motes._problem.layout import Cells, CellTable
from motes._problem.priors.term import Term
from motes._problem.scales import Scales
from motes.ir import Const, Expr

_ARRAY_COST = 25  # of an operation of NumPy's, in operations on floats


def compile_prior(
    layout: CellTable, scales: Scales, terms: Sequence[Term], checked: Cells, wanted: Cells
) -> Callable[[Sequence[float]], list[float]] | None:
    """From `x` to the log prior and the cells `wanted`; NaN unless those `checked` are in bounds.

    There is none for whole numbers, simplexes, Python code, or arrays on which NumPy is quicker.
    """
    lines = [term.written for term in terms if term.written]
    excess = sum(len(formula.nodes) * (formula.size - _ARRAY_COST) for _, formula in lines)
    if not scales.plain or len(lines) < len(terms) or excess > 20 * _ARRAY_COST:
        return None
    table = layout.table
    cells: list[Expr] = [Const(value) for value in table["value"].tolist()]
    total: Expr = ZERO
    for k, cell in enumerate(scales.cells):
        given = argument(k), Const(float(scales.low[k])), Const(float(scales.high[k]))
        cells[cell], total = natural(*given), total + log_jacobian(*given)
    for targets, formula in lines:
        for row in range(formula.size):
            value = ZERO + formula(cells, row, ON_EXPRESSIONS)
            if targets is None:
                total += value
            else:
                cells[targets[row]] = value
    inside = all_of((cells[c] >= table["low"][c]) & (cells[c] <= table["high"][c]) for c in checked)
    return Evaluator(select(inside, total, math.nan), *(cells[c] for c in wanted)).on_floats()
