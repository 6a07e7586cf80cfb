"""Following missing data through the equations, so that a term which reads any is left out."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from motes._builtins.algebra import FALSE, TRUE, equal, select
from motes._language.graph import nodes_of
from motes._language.syntax import Index, Name, Node, is_span, walk
from motes._lower.indexing import Visit, each_target, one_cell
from motes._lower.scope import Scope
from motes._lower.values import reduce_cells
from motes.ir import Expr, Load, Stage, Var


def _data_reads(scope: Scope, nodes: Iterable[Node]) -> list[Name | Index]:
    exposed = scope.frame.lowering.reads_data
    found = (node for outer in nodes for node in walk(outer) if isinstance(node, Name | Index))
    return [node for node in found if node.name in exposed]


def present(scope: Scope, nodes: Iterable[Node]) -> Expr:
    """Whether all the data that these expressions read, however indirectly, are there."""
    # The value is lowered after this, and any fault in an index is reported then.
    quiet, found = replace(scope, guard=FALSE), list[Expr]()
    for node in _data_reads(scope, nodes):
        gaps = _gaps(scope, node.name)
        if isinstance(node, Name):
            found.append(Load(gaps))
        elif any(map(is_span, node.slots)):
            found.append(_any_gap(quiet, node, gaps))
        elif gaps.size:
            found.append(one_cell(quiet, node).cell.of(gaps))
    condition: Expr = TRUE
    for value in dict.fromkeys(found):
        condition = scope.builder.bind(condition & equal(value, value), "present")
    return condition


def _any_gap(scope: Scope, cells: Index, gaps: Var) -> Expr:
    def read(_: Scope, visit: Visit) -> Expr:
        return visit.cell.of(gaps)

    return reduce_cells(scope, "max", cells, gaps.stage, read)


def _gaps(scope: Scope, name: str) -> Var:
    """An array like `name`, which is NaN where that depends on a missing datum."""
    frame, lowering = scope.frame, scope.frame.lowering
    if name in lowering.model.data:
        return frame.array(name)
    lines = lowering.model.equations[name]

    def allocate() -> Var:
        reads = [node for node in _data_reads(scope, nodes_of(lines)) if node.name != name]
        slots = [s for x in (*reads, *lines) for s in getattr(x, "slots", ()) if s]
        stages = [_gaps(scope, node.name).stage for node in reads]
        stage = max(Stage.UNIFORM, frame.stage_of(lowering.graph.reads(slots)), *stages)
        return frame.builder.local(f"{name}_gaps", stage, math.prod(frame.shape(name)))

    def fill() -> None:
        frame.builder.fill(gaps, lambda _: 0)
        for line in lines:
            with each_target(Scope(frame, guard=FALSE), name, line.slots) as (inner, visit):
                gap = select(present(inner, [line.value]), 0, math.nan)
                frame.builder.store(
                    visit.cell.of(gaps), select(visit.wanted, gap, visit.cell.of(gaps))
                )

    known = ("gaps", name) in frame.memory
    gaps = frame.once(("gaps", name), allocate)
    if not known:
        frame.once(("gaps filled", name), fill)
    return gaps
