"""What each equation reads, and an order in which to work them out."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field

from motes._builtins.distributions import DISTRIBUTIONS, SPLITS
from motes._language.definition import Definition, Equation
from motes._language.syntax import Builtin, Call, Index, Name, Node, String, refuse, walk
from motes._limits import MAX_OPERATIONS
from motes.errors import Place


@dataclass
class Reads:
    """What some expressions use directly, or through the user's functions."""

    names: dict[str, Place] = field(default_factory=dict)
    builtins: set[str] = field(default_factory=set)
    draw: Place | None = None
    delays: bool = False
    n_operations: int = 0

    def absorb(self, other: Reads) -> None:
        self.names = other.names | self.names
        self.builtins |= other.builtins
        self.draw = self.draw or other.draw
        self.n_operations += other.n_operations


def in_order(
    roots: Iterable[str],
    needs: Callable[[str], Iterable[str]],
    done: Container[str] = (),
    on_cycle: Callable[[list[str]], None] = lambda cycle: None,
) -> list[str]:
    """`roots` and all that they need, each after its needs. Chains may be of any length."""
    ordered: dict[str, None] = {}
    path: dict[str, None] = {}
    pending = [iter(roots)]
    while pending:
        name = next(pending[-1], None)
        if name is None:
            pending.pop()
            if path:
                ordered[path.popitem()[0]] = None
        elif name in path:
            on_cycle(list(path)[list(path).index(name) :])
        elif name not in ordered and name not in done:
            path[name] = None
            pending.append(iter(needs(name)))
    return list(ordered)


def nodes_of(lines: Iterable[Equation]) -> list[Node]:
    return [node for line in lines for node in (*line.slots, line.value) if node]


class Graph:
    def __init__(self, model: Definition) -> None:
        self.model = model
        self.functions: dict[str, Reads] = {}
        for name in in_order(model.functions, self._callees, on_cycle=self._refuse_recursion):
            self.functions[name] = self.reads([model.functions[name].body])
        self.equations = {n: self.reads(nodes_of(lines)) for n, lines in model.equations.items()}
        self.initials = {n: self.reads(nodes_of(lines)) for n, lines in model.initials.items()}
        for name, past in model.pasts.items():
            self.initials[name] = Reads({past.default or past.source: past.place})
        self.derivs = self.reads(nodes_of(ln for lines in model.derivs.values() for ln in lines))
        self.updates = self.reads(nodes_of(ln for lines in model.updates.values() for ln in lines))
        self.updates.names |= {past.source: past.place for past in model.pasts.values()}
        if model.flows and model.dynamics == "gillespie":
            self.updates.names |= {flow.total: flow.place for flow in model.flows}
        self.events = self.reads(nodes_of(event.line for event in model.events))
        self.events.names |= {event.trigger: event.line.place for event in model.events}
        self.outputs = Reads({source: model.places[source] for source in model.outputs.values()})
        self.comparisons = self.reads(
            node
            for line in model.comparisons
            for node in (*line.slots, *getattr(line.value, "args", ()))
            if node
        )
        for name, reads in self.equations.items():
            if reads.delays and name in reads.names:
                self._refuse_own_past(name)
        self.order = in_order(model.equations, self.needs, on_cycle=self._refuse_cycle)
        self.initial_order = in_order(model.states, self.needs_at_start, (), self._refuse_cycle)

    def reads(self, nodes: Iterable[Node]) -> Reads:
        found = Reads()
        for node in (inner for outer in nodes for inner in walk(outer)):
            found.n_operations += 1
            match node:
                case Name(name, place) | Index(name, _, place):
                    found.names.setdefault(name, place)
                case Builtin("time" | "dt" as name):
                    found.builtins.add(name)
                case Call("_call", (String(name), *_)):
                    found.absorb(self.functions[name])
                case Call("_jumped"):
                    found.draw = found.draw or node.place
                case Call("delay"):
                    found.delays = True
                case Call(name) if name in DISTRIBUTIONS or name in SPLITS:
                    found.draw = found.draw or node.place
                    found.builtins |= {"dt"} if name == "EulerMultinomial" else set()
            if found.n_operations > MAX_OPERATIONS:
                message = f"With its functions written out, this passes {MAX_OPERATIONS:,} terms."
                raise refuse("limit", message, node.place, "Use arrays for what repeats.")
        return found

    def _others(self, name: str, reads: Reads | None) -> list[str]:
        """An array's lines may read its own earlier cells."""
        names = reads.names if reads else ()
        return [other for other in names if other != name or not self.model.rank(name)]

    def needs(self, name: str) -> list[str]:
        return self._others(name, self.equations.get(name))

    def needs_at_start(self, name: str) -> list[str]:
        return self._others(name, self.equations.get(name) or self.initials.get(name))

    def behind(self, names: Iterable[str]) -> list[str]:
        """These variables, and all that they read within one step."""
        return in_order(names, self.needs)

    def with_equations(self, roots: list[Reads]) -> list[Reads]:
        """`roots`, and what is read by each equation behind them."""
        names = self.behind(name for reads in roots for name in reads.names)
        return [*roots, *(self.equations[name] for name in names if name in self.equations)]

    def dynamics(self) -> list[Reads]:
        """What is read by the lines that set and report the state."""
        return [self.derivs, self.updates, self.events, *self.initials.values(), self.outputs]

    def in_use(self) -> list[Reads]:
        return self.with_equations([*self.dynamics(), self.comparisons])

    def ahead(self, seeds: Iterable[str]) -> set[str]:
        """These variables, and every equation that reads one of them, however indirectly."""
        found = set(seeds)
        for name in self.order:
            if not found.isdisjoint(self.needs(name)):
                found.add(name)
        return found

    def random(self) -> set[str]:
        """The equations whose value depends on a draw made in the same step."""
        return self.ahead(name for name, reads in self.equations.items() if reads.draw)

    def _callees(self, name: str) -> list[str]:
        calls = (n for n in walk(self.model.functions[name].body) if isinstance(n, Call))
        named = (call.args[0] for call in calls if call.function == "_call")
        return [node.value for node in named if isinstance(node, String)]

    def _refuse_recursion(self, cycle: list[str]) -> None:
        message = f"The function '{cycle[0]}' calls itself{_through(cycle)}."
        raise refuse("cycle", message, self.model.places[cycle[0]], "Use an array instead.")

    def _refuse_own_past(self, name: str) -> None:
        """An array may read its earlier cells, but not through a delay, which needs them all."""
        nodes = (node for root in nodes_of(self.model.equations[name]) for node in walk(root))
        delays = (node for node in nodes if isinstance(node, Call) and node.function == "delay")
        if name in self.reads(delay.args[0] for delay in delays).names:
            self._refuse_cycle([name])

    def _refuse_cycle(self, cycle: list[str]) -> None:
        named = [name for name in cycle if not name.startswith("_")] or cycle
        place = self.model.places[named[0]]
        subject, hint = f"'{named[0]}'", "For a value from the step before, make it a state."
        if named[0] in self.model.initials:
            place = self.model.initials[named[0]][0].place
            subject, hint = f"The initial value of {subject}", "Start it from parameters."
        if any(name in self.model.pasts for name in cycle):
            hint = "Give delay() or convolve() a default: its value before the start."
        raise refuse("cycle", f"{subject} depends on itself{_through(named)}.", place, hint)


def _through(cycle: list[str]) -> str:
    return f", through {', '.join(repr(name) for name in cycle[1:12])}" if cycle[1:] else ""
