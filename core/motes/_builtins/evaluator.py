"""The value of IR expressions outside any backend, as priors and parameter transforms need it."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from motes.ir import OPERATIONS, Affine, Const, Expr, External, Load, Op, Stage, Var
from motes.ir.expressions import apply
from motes.ir.walk import children

Operations = Mapping[str, Callable[..., Any]]
ON_ARRAYS: Operations = {name: operation.evaluate for name, operation in OPERATIONS.items()}
ON_EXPRESSIONS: Operations = {name: functools.partial(apply, name) for name in OPERATIONS}

_ARGUMENTS = Var("arguments_0", "shared", Stage.SHARED)
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_INFIX |= {"ne": "!=", "and": "and", "or": "or"}
_PYTHON = {name: f"{{}} {symbol} {{}}" for name, symbol in _INFIX.items()}
_PYTHON |= {"neg": "-{}", "not": "not {}", "select": "{1} if {0} else {2}"}


def argument(index: int) -> Expr:
    return Load(_ARGUMENTS, Affine(index))


class Evaluator:
    """Expressions of `argument`s, worked out on arrays, on other expressions, or as Python code."""

    def __init__(self, *outputs: Expr) -> None:
        self.nodes: list[Expr] = []  # each after its operands
        slots: dict[int, int] = {}
        pending = list(outputs[::-1])
        while pending:
            if waiting := [one for one in children(pending[-1]) if id(one) not in slots]:
                pending += waiting
            elif id(node := pending.pop()) not in slots:
                slots[id(node)] = len(self.nodes)
                self.nodes.append(node)

        def picker(nodes: Sequence[Expr]) -> Any:
            found = [slots[id(node)] for node in nodes] or [0]
            lone = [slice(found[0], found[0] + len(nodes))]  # so that it always gives a sequence
            return operator.itemgetter(*(found if len(found) > 1 else lone))

        numbered = list(enumerate(self.nodes))
        self.loads = [(slot, node.at.base) for slot, node in numbered if isinstance(node, Load)]
        self._steps = [
            (k, n.name, picker(n.args)) for k, n in numbered if isinstance(n, Op | External)
        ]
        self._values = [np.array(n.value)[()] if isinstance(n, Const) else None for n in self.nodes]
        self._outputs = picker(outputs)

    def __call__(self, read: Callable[[int], Any], operations: Operations = ON_ARRAYS) -> Any:
        """Each output, where `read` gives the value of an argument."""
        values = self._values.copy()
        for slot, index in self.loads:
            values[slot] = read(index)
        for slot, name, operands in self._steps:
            values[slot] = operations[name](*operands(values))
        return self._outputs(values)

    def on_floats(self) -> Callable[[Sequence[float]], list[float]]:
        """One Python function, far quicker than NumPy on a few numbers, that raises for NaN."""
        names: dict[str, str] = {}

        def text(value: Any) -> str:
            return value if isinstance(value, str) else f"({float(value)!r})"

        def line(name: str, *operands: Any) -> str:
            form = _PYTHON.get(name) or f"{name}({', '.join(['{}'] * len(operands))})"
            return names.setdefault(form.format(*map(text, operands)), f"t{len(names)}")

        writers = {name: functools.partial(line, name) for name in OPERATIONS}
        outputs = ", ".join(map(text, self("x[{}]".format, writers)))
        lines = [f"{name} = {value}" for value, name in names.items()]
        namespace: dict[str, Any] = {name: _on_floats(name) for name in OPERATIONS}
        namespace |= {"inf": math.inf, "nan": math.nan, "abs": abs}
        exec("\n    ".join(["def evaluate(x):", *lines, f"return [{outputs}]"]), namespace)
        return namespace["evaluate"]  # type: ignore[no-any-return]


def _on_floats(name: str) -> Callable[..., float]:
    quiet = np.errstate(all="ignore")(ON_ARRAYS[name])
    return getattr(math, name, None) or (lambda *operands: float(quiet(*operands)))
