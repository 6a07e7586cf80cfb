"""What is valid in a model, but is often a slip."""

from __future__ import annotations

import contextlib

import numpy as np

from motes._language.graph import Graph
from motes._language.syntax import Call, Name, Node, Number, String, walk
from motes._limits import deep_recursion
from motes._lower.constants import Constants, NotGiven
from motes._lower.indexing import times_filled


def find_notes(graph: Graph, constants: Constants) -> list[str]:
    model, notes = graph.model, list[tuple[int, str]]()
    used = _used(graph)
    for name, place in model.places.items():
        if name not in used and name not in model.initials and name[0] != "_":
            notes.append((place.line, f"'{name}' is never used."))
    for name in model.resets:
        for line in model.initials[name]:
            if not (isinstance(line.value, Number) and line.value.value == 0):
                words = (
                    f"the initial value of '{name}' is never used if a window begins at t0, since "
                    "zero_every sets it to 0. Start it at 0, or remove zero_every."
                )
                notes.append((line.place.line, words))
    change = "deriv" if model.continuous else "update"
    tables = {"{}": model.equations, "initial({})": model.initials, change + "({})": model.changes}
    for pattern, table in tables.items():
        for name, lines in table.items():
            counts = None
            if model.rank(name) and name[0] != "_":
                with contextlib.suppress(NotGiven), deep_recursion():
                    counts = times_filled(lines[name in model.kept :], constants)
            for count, line, words in (
                (0, lines[0], "never assigned, and so 0"),
                (2, lines[-1], "assigned twice; the later line wins"),
            ):
                if counts is not None and len(cells := np.argwhere(counts == count) + 1):
                    listed = ", ".join(pattern.format(f"{name}{c.tolist()}") for c in cells[:4])
                    more = f" and {len(cells) - 4} more" * (len(cells) > 4)
                    notes.append((line.place.line, f"{listed}{more}: {words}."))
    return [f"line {line}: {words}" for line, words in sorted(notes)]


def _used(graph: Graph) -> set[str]:
    model = graph.model
    nodes: list[Node] = [*model.dims.values(), *(past.lag for past in model.pasts.values())]
    nodes += [x for reset in model.resets.values() for x in (reset.every, reset.offset) if x]
    nodes += [x for p in model.parameters.values() for x in p.arguments.values()]
    used = {"dt", *(line.name for line in model.comparisons)}
    used.update(name for reads in graph.in_use() for name in reads.names)
    used.update(graph.behind(n.name for x in nodes for n in walk(x) if isinstance(n, Name)))
    nodes += [line.value for line in model.lines()] + [f.body for f in model.functions.values()]
    calls = (node for outer in nodes for node in walk(outer) if isinstance(node, Call))
    return used | {arg.value for call in calls for arg in call.args[:1] if isinstance(arg, String)}
