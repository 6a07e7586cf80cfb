"""Which parameters make a likelihood jump, where the chain rule sees no slope."""

from __future__ import annotations

from collections.abc import Iterator

from motes._derive.flow import awkward_parameters, inputs, links, reach
from motes._derive.partials import smooth_inputs
from motes._lower.lowering import Lowered
from motes.ir import Const, Expr, Op, Stage, Store, Var, operands, statements
from motes.ir.walk import distinct

_ROUNDINGS = ("floor", "ceil", "trunc", "round")


def stepped_parameters(lowered: Lowered, *, compared_outside: bool = False) -> set[str]:
    """Those that reach the data only by comparisons and roundings, or that place a jump.

    Comparisons with the state or with a constant do not count beside a smooth effect. Nearly all
    are guards, such as `if (N > 0)`, which every parameter would reach.
    """
    stores = (
        s for s in statements(lowered.program.kernels["compare"].body) if isinstance(s, Store)
    )
    density = {store.cell.var for store in stores if store.cell.var.space == "result"}
    if compared_outside:
        density = set(lowered.layout.states.values())
    feeds = [(target, source) for source, target in links(lowered, inputs)]
    slopes = [(target, source) for source, target in links(lowered, smooth_inputs)]
    felt = reach(density, feeds)
    jumps = [var for var in _jump_inputs(lowered, felt) if var.space != "state"]
    direct = reach(jumps, (pair for pair in feeds if pair[1].space != "state"))
    found = direct | (felt - reach(density, slopes))
    names = {name for name, var in lowered.layout.parameters.items() if var in found}
    # In continuous time a jump in a rate moves the solution smoothly.
    return names - awkward_parameters(lowered)


def _jump_inputs(lowered: Lowered, felt: set[Var]) -> Iterator[Var]:
    for name, kernel in lowered.program.kernels.items():
        for statement in statements(kernel.body):
            if name != "compare" and isinstance(statement, Store) and statement.cell.var in felt:
                nodes = (node for expr in operands(statement) for node in distinct(expr))
                yield from (var for node in nodes if _jumps(node) for var in inputs(node))


def _jumps(node: Expr) -> bool:
    """Whether this rounds a parameter, or compares one with something that changes in time."""
    if not isinstance(node, Op):
        return False
    if node.name in ("lt", "le"):
        return node.stage is Stage.UNIFORM and not any(isinstance(x, Const) for x in node.args)
    return node.name in _ROUNDINGS and node.stage is Stage.SHARED
