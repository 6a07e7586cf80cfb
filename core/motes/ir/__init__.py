"""The backend-neutral form of a model: a small imperative language over flat arrays of doubles.

By the time a backend sees a `Program`, its equations are sorted, its sizes are numbers, its indices
are checked, its distributions are six primitive draws, and work on parameters alone is hoisted.
"""

from motes.ir.expressions import (
    Affine,
    Clock,
    Const,
    Count,
    Expr,
    External,
    Load,
    Op,
    Search,
    Stage,
    Var,
)
from motes.ir.operations import OPERATIONS
from motes.ir.statements import Check, Draw, For, If, Kernel, Program, Recall, Statement, Store
from motes.ir.walk import children, is_condition, operands, statements, subexpressions

__all__ = [
    "OPERATIONS",
    "Affine",
    "Check",
    "Clock",
    "Const",
    "Count",
    "Draw",
    "Expr",
    "External",
    "For",
    "If",
    "Kernel",
    "Load",
    "Op",
    "Program",
    "Recall",
    "Search",
    "Stage",
    "Statement",
    "Store",
    "Var",
    "children",
    "is_condition",
    "operands",
    "statements",
    "subexpressions",
]
