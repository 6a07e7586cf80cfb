"""What odin 1 and odin.dust do beyond their spellings, written out as hidden equations and states.

These work on a resolved definition. Delays are in `delays`, and the lowering looks up `step`.
"""

from __future__ import annotations

from dataclasses import replace

from motes._language.definition import Definition, Equation
from motes._language.graph import Graph, nodes_of
from motes._language.syntax import (
    INDEX_NAMES,
    Builtin,
    Call,
    Index,
    Name,
    Node,
    Number,
    cell_of,
    is_call,
    refuse,
    rewrite,
    walk,
)


def keep_old_meaning(graph: Graph) -> None:
    model = graph.model
    moving = (
        name
        for name, reads in graph.equations.items()
        if reads.draw or reads.delays or "time" in reads.builtins
    )
    varying = graph.ahead([*moving, *model.states]) - graph.ahead(model.data)
    model.plain_dt = "dt" in varying or bool(model.rank("dt"))
    at_start = set(graph.behind(name for x in graph.initials.values() for name in x.names))
    for name in graph.order:
        if name in varying and name[0] != "_" and (read := _stale_read(model, name)):
            _keep_cells(model, name, read, used_at_start=name in at_start)
    _cut_integers(model)


def _stale_read(model: Definition, name: str) -> Index | None:
    """Where an array may read a cell of its own that it has not yet filled in this step."""
    lines = model.equations.get(name, [])
    for line in lines:
        for node in walk(line.value):
            own = isinstance(node, Index) and node.name == name
            if isinstance(node, Index) and own and not (line is lines[-1] and _looks_back(node)):
                return node
        if not any(line.slots):
            break
    return None


def _is_own_index(slot: Node | None, axis: int) -> bool:
    return isinstance(slot, Builtin) and slot.name == INDEX_NAMES[axis]


def _looks_back(cell: Index) -> bool:
    """Whether this is an earlier cell than the one being filled, as `x[i, j - 1]` is."""
    for axis, slot in enumerate(cell.slots):
        match slot.args[1] if isinstance(slot, Call) and slot.function == ":" else slot:
            case Call("-", (index, Number(by))) if by > 0:
                return _is_own_index(index, axis)
        if not _is_own_index(slot, axis):
            break
    return False


def _keep_cells(model: Definition, name: str, read: Index, *, used_at_start: bool) -> None:
    """Begin each step from the cells that the last one left."""
    lines, place = model.equations[name], read.place
    if model.continuous:
        same = all(_is_own_index(slot, axis) for axis, slot in enumerate(read.slots))
        if same and read in walk(lines[0].value):
            message = f"'{name}' reads what the solver last left in it, which no two solvers share."
            raise refuse("cycle", message, place, f"Make '{name}' a state, with a deriv().")
        return
    kept, slots = model.add_hidden("kept", place, like=name), (None,) * model.rank(name)

    def renamed(node: Node) -> Node:
        return replace(node, name=kept) if isinstance(node, Index) and node.name == name else node

    # An initial value that reads the array works it out once more, before the first step.
    first = lines if used_at_start else [Equation(kept, slots, Number(0.0, place), place)]
    model.initials[kept] = [replace(x, name=kept, value=rewrite(x.value, renamed)) for x in first]
    model.updates[kept] = [Equation(kept, slots, cell_of(name, slots, place), place)]
    carried = Equation(name, slots, cell_of(kept, slots, place), place)
    model.equations[name] = [carried, *lines]
    if used_at_start:
        for state, own in model.initials.items():
            model.initials[state] = [replace(x, value=rewrite(x.value, renamed)) for x in own]
    model.kept.add(name)


def _cut_integers(model: Definition) -> None:
    """Sizes, indices on the left, and arrays within an index are C integers."""
    lines = list(model.lines())
    nodes = [node for size in model.dims.values() if is_call(size, "c") for node in walk(size)]
    nodes += [node for line in lines for slot in line.slots if slot for node in walk(slot)]
    cells = (node for root in nodes_of(lines) for node in walk(root) if isinstance(node, Index))
    inside = (node for cell in cells for slot in cell.slots if slot for node in walk(slot))
    nodes += [node for node in inside if isinstance(node, Index)]
    names = {node.name for node in nodes if isinstance(node, Name | Index)} - {"dt"}
    for name in names & model.equations.keys():
        model.equations[name] = [
            line if is_call(line.value, "Multinomial") else replace(line, value=_cut(line.value))
            for line in model.equations[name]
        ]
    for name, size in model.dims.items():
        if isinstance(size, Call) and size.function == "c":
            sizes = (_cut(x) if is_call(x, "/", "*") else x for x in size.args)
            model.dims[name] = replace(size, args=tuple(sizes))


def _cut(value: Node) -> Node:
    return Call("trunc", (value,), value.place)
