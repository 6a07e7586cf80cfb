"""The density of one step, for models in which each update is a single draw."""

from __future__ import annotations

import math
from collections import Counter

from motes._builtins.algebra import ONE, ZERO, absolute, as_number, log, rounded, select
from motes._builtins.distributions import DISTRIBUTIONS
from motes._language.graph import nodes_of
from motes._language.syntax import INDEX_NAMES, Builtin, Call, Index, Name, Node, refuse, walk
from motes._lower.drawing import arguments
from motes._lower.indexing import each_target
from motes._lower.kernels import begin_kernel
from motes._lower.lowering import Lowered, Lowering
from motes._lower.scope import Scope
from motes.ir import Expr, Kernel, Load, Stage


def transition(lowering: Lowering) -> Lowered:
    """Further rows of the state hold the states `after` the step, and last of all the density."""
    for event in lowering.model.events:
        raise refuse(
            "transition", "The density of a step with events is not known.", event.line.place
        )
    frame, model, names = lowering.step_frame(), lowering.model, lowering.names
    builder, inverter = frame.builder, _Inverter(lowering)
    after = lowering.results["after"] = {
        name: names.place(f"{name}_after", "state", lowering.layout.states[name].size)
        for name in model.initials
        if name[0] != "_"
    }
    total = Load(names.place("log_density", "state"))
    builder.store(total, 0)
    for name, reached in after.items():
        terms = builder.local("term", Stage.VARYING, reached.size)
        with builder.loop(0, reached.size) as at:
            builder.store(Load(terms, at), _certain(Load(reached, at), ZERO))
        for line in model.changes[name]:
            builder.line = line.place.line
            with each_target(Scope(frame), name, line.slots) as (scope, visit):
                term, cell = (
                    inverter.density(scope, line.value, visit.cell.of(reached)),
                    visit.cell.of(terms),
                )
                builder.store(cell, select(visit.wanted, term, cell))
        with builder.loop(0, reached.size) as at:
            builder.store(total, total + Load(terms, at))
    return lowering.finish(
        {"begin": begin_kernel(lowering), "update": builder.kernel(), "record": Kernel()}
    )


def _certain(reached: Expr, value: Expr) -> Expr:
    return select(absolute(reached - value) <= 1e-9 * (1 + absolute(value)), 0, -math.inf)


class _Inverter:
    """Works back from a new value, through sums and products, to the one draw that gave it."""

    def __init__(self, lowering: Lowering) -> None:
        self._graph, self._model = lowering.graph, lowering.model
        self._random = self._graph.random()
        lines = [x for name, own in self._model.changes.items() if name[0] != "_" for x in own]
        behind = self._graph.behind(self._graph.reads(nodes_of(lines)).names)
        lines += [line for name in behind for line in self._model.equations.get(name, ())]
        nodes = (node for outer in nodes_of(lines) for node in walk(outer))
        self._uses = Counter(node.name for node in nodes if isinstance(node, Name | Index))

    def _is_random(self, node: Node) -> bool:
        reads = self._graph.reads([node])
        return bool(reads.draw) or not self._random.isdisjoint(reads.names)

    def density(self, scope: Scope, node: Node, x: Expr, stretch: Expr = ONE) -> Expr:
        """Of `node` taking the value `x`. The state moves `stretch` times as fast as `node`."""
        if not self._is_random(node):
            return _certain(x, as_number(scope.value(node)))
        x, args = scope.builder.bind(x), node.args if isinstance(node, Call) else ()
        drawn = [position for position, arg in enumerate(args) if self._is_random(arg)]
        if isinstance(node, Name | Index) and self._is_own(scope, node):
            return self.density(scope, self._model.equations[node.name][0].value, x, stretch)
        if isinstance(node, Call) and node.function in DISTRIBUTIONS and not drawn:
            form, values = arguments(scope, node)
            if form.discrete:
                return _certain(x, rounded(x)) + form.log_density(rounded(x), *values)
            return form.log_density(x, *values) - log(absolute(stretch))
        if isinstance(node, Call) and len(drawn) == 1:
            inner = args[drawn[0]]
            other = scope.number(args[1 - drawn[0]]) if len(args) == 2 else ONE
            match node.function, drawn[0]:
                case "+", _:
                    return self.density(scope, inner, x - other, stretch)
                case "-", side:
                    return self.density(scope, inner, other - x if side else x + other, stretch)
                case "negative", _:
                    return self.density(scope, inner, -x, stretch)
                case "*", _:
                    return self.density(scope, inner, x / other, stretch * other)
                case "/", 0:
                    return self.density(scope, inner, x * other, stretch / other)
                case "exp", _:
                    return select(x > 0, self.density(scope, inner, log(x), stretch * x), -math.inf)
        message = "This update is not a single draw of its own, so its density is not known."
        hint = "Write the model as a motes.NumpyModel with a log_transition method."
        raise refuse("transition", message, node.place, hint)

    def _is_own(self, scope: Scope, node: Name | Index) -> bool:
        """Whether this cell of a named draw is read here alone."""
        lines = self._model.equations.get(node.name, [])
        slots = node.slots if isinstance(node, Index) else ()
        indices = tuple(slot.name if isinstance(slot, Builtin) else None for slot in slots)
        same = indices == INDEX_NAMES[: len(slots)] and scope.frame.shape(node.name) == scope.shape
        return same and self._uses[node.name] == 1 and len(lines) == 1 and not any(lines[0].slots)
