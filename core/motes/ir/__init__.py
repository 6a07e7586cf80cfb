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
from motes.ir.lockstep import lockstep
from motes.ir.operations import OPERATIONS
from motes.ir.statements import (
    Call,
    Check,
    Draw,
    For,
    If,
    Kernel,
    Program,
    Recall,
    Statement,
    Store,
    While,
)
from motes.ir.walk import (
    children,
    is_condition,
    mapped,
    operands,
    routines,
    statements,
    subexpressions,
)

__all__ = [
    "OPERATIONS",
    "Affine",
    "Call",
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
    "While",
    "children",
    "is_condition",
    "lockstep",
    "mapped",
    "operands",
    "routines",
    "statements",
    "subexpressions",
]
