"""A rough price for a kernel, by which to judge how many threads and how wide a tile will help."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from motes import ir
from motes_c._expressions import is_call

# Nanoseconds for one particle of a tile, erring low: too few threads cost less than too many.
_DRAWS = {
    "uniform": 1,
    "normal": 3,
    "binomial": 4,
    "poisson": 4,
    "qbinom": 4,
    "qpois": 4,
    "gamma": 12,
    "hypergeometric": 150,
}
_CALL = 2.0
_NODE = 0.04
_TURNS = 3  # a guess at those of a `While`


def kernel_cost(program: ir.Program, name: str) -> float:
    return 1 + _body_cost(program, program.kernels[name].body, {})


def _at(value: ir.Affine, counters: Mapping[str, float]) -> float:
    return value.base + sum(factor * counters[counter] for counter, factor in value.terms)


def _body_cost(
    program: ir.Program, body: Iterable[ir.Statement], counters: Mapping[str, float]
) -> float:
    total = 0.0
    for statement in body:
        if isinstance(statement, ir.For):
            start, stop = _at(statement.start, counters), _at(statement.stop, counters)
            midway = {**counters, statement.counter: (start + stop - 1) / 2}
            total += max(stop - start, 0) * _body_cost(program, statement.body, midway)
        elif isinstance(statement, ir.If):
            total += _body_cost(program, statement.body, counters) / 2
        elif isinstance(statement, ir.While):
            total += _TURNS * _body_cost(program, statement.body, counters)
        elif isinstance(statement, ir.Call):
            total += _body_cost(program, program.kernels[statement.kernel].body, {})
        elif isinstance(statement, ir.Draw):
            total += _DRAWS[statement.primitive]
        elif isinstance(statement, ir.Store):
            nodes = (node for node in ir.subexpressions(statement.value) if node.varies)
            total += sum(_CALL if is_call(node) else _NODE for node in nodes)
    return total
