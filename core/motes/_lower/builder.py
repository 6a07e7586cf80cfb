"""Writing the statements of one kernel, with repeated and unchanging work taken out of line."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from motes._builtins.algebra import TRUE, affine, as_condition, as_number, counted
from motes.errors import MotesError
from motes.ir import (
    Affine,
    Check,
    Const,
    Count,
    Draw,
    Expr,
    For,
    If,
    Kernel,
    Load,
    Op,
    Stage,
    Statement,
    Store,
    Var,
    While,
    children,
    is_condition,
)
from motes.ir.expressions import Space
from motes.ir.statements import Primitive
from motes.ir.walk import distinct, with_children

Site = Callable[[tuple[float, ...]], MotesError]
"""From the values that a failed check carries, its error."""

_CHEAP = frozenset(
    "add sub mul neg min max lt le eq ne and or not select abs floor ceil trunc round".split()  # noqa: SIM905
)
_LARGEST_TABLE = 1_000_000


@dataclass(frozen=True)
class Loop:
    counter: str
    start: Affine
    stop: Affine

    @property
    def rectangular(self) -> bool:
        return not self.start.terms and not self.stop.terms

    @property
    def empty(self) -> bool:
        return self.rectangular and self.stop.base <= self.start.base


@dataclass
class Names:
    """Hands out the variables of one program, and keeps the error of each of its checks."""

    sizes: Counter[str] = field(default_factory=Counter)
    sites: list[Site] = field(default_factory=list)
    count: int = 0

    def fresh(self, name: str) -> str:
        self.count += 1
        plain = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]
        return f"{plain if plain[:1].isalpha() else 'v' + plain}_{self.count}"

    def place(self, name: str, space: Space, size: int = 1) -> Var:
        stage = {"shared": Stage.SHARED, "data": Stage.UNIFORM}.get(space, Stage.VARYING)
        self.sizes[space] += size
        return Var(self.fresh(name), space, stage, size, self.sizes[space] - size)


@dataclass(frozen=True)
class Position:
    """A block that is being written, and the loops around it."""

    body: list[Statement]
    loops: tuple[Loop, ...] = ()
    conditional: bool = False


def span(value: Affine, loops: tuple[Loop, ...]) -> tuple[int, int]:
    """Bounds on `value` within these loops, exact if no loop's ends depend on another."""
    low = high = value
    for loop in reversed(loops):
        first, last, own = loop.start, loop.stop + -1, Affine(0, ((loop.counter, 1),))
        if factor := dict(low.terms).get(loop.counter):
            low = low + own * -factor + (first if factor > 0 else last) * factor
        if factor := dict(high.terms).get(loop.counter):
            high = high + own * -factor + (last if factor > 0 else first) * factor
    return low.base, high.base


def table_cell(loops: tuple[Loop, ...]) -> tuple[Affine, int]:
    """A different cell for each turn of these loops, and the number of cells."""
    at, size = Affine(), 1
    for loop in loops:
        own = Affine(0, ((loop.counter, 1),))
        low, high = span(own, loops)
        at, size = at * max(high - low + 1, 1) + own + -low, size * max(high - low + 1, 1)
    return at, size


def count_statements(body: Iterable[Statement], loops: tuple[Loop, ...] = ()) -> int:
    """At most how many are run, counting one turn of each `While`, and nothing of a routine."""
    total, turns = 0, table_cell(loops)[1]
    for statement in body:
        if isinstance(statement, For):
            loop = Loop(statement.counter, statement.start, statement.stop)
            total += count_statements(statement.body, (*loops, loop))
        elif isinstance(statement, If | While):
            total += count_statements(statement.body, loops)
        else:
            total += turns
    return total


def counters(expr: Expr) -> set[str]:
    forms = (
        n.at if isinstance(n, Load) else n.value
        for n in distinct(expr)
        if isinstance(n, Load | Count)
    )
    return {counter for form in forms for counter, _ in form.terms}


def _costly(expr: Expr, stage: Stage) -> bool:
    return any(
        isinstance(node, Op) and node.stage >= stage and node.name not in _CHEAP
        for node in distinct(expr)
    )


class Builder:
    """With a `setup`, work on parameters alone goes there. No local's stage is under `least`."""

    def __init__(
        self, names: Names, setup: Builder | None = None, least: Stage = Stage.UNIFORM
    ) -> None:
        self.names, self.setup, self._least = names, setup, least
        self.top = self.position = Position([])
        self.locals: list[Var] = []
        self.n_results = 0
        self.line = 0
        self._tables: dict[tuple[Expr, tuple[Loop, ...]], Load] = {}
        self._checked: set[tuple[Expr, tuple[Loop, ...]]] = set()

    def kernel(self) -> Kernel:
        return Kernel(tuple(self.top.body), tuple(self.locals), self.n_results)

    def local(self, name: str, stage: Stage, size: int = 1) -> Var:
        var = Var(self.names.fresh(name), "local", max(stage, self._least), size)
        if size:
            self.locals.append(var)
        return var

    def result(self, name: str, size: int = 1) -> Var:
        self.n_results += size
        return Var(self.names.fresh(name), "result", Stage.VARYING, size, self.n_results - size)

    def emit(self, statement: Statement) -> None:
        self.position.body.append(statement)

    @contextlib.contextmanager
    def at(self, position: Position) -> Iterator[list[Statement]]:
        before = self.position, self.line
        self.position = position
        try:
            yield position.body
        finally:
            self.position, self.line = before

    @contextlib.contextmanager
    def repeat(self, loop: Loop, *, backward: bool = False) -> Iterator[Affine]:
        outer = self.position
        with self.at(Position([], (*outer.loops, loop), outer.conditional)) as body:
            yield Affine(0, ((loop.counter, 1),))
        if body and not loop.empty:
            self.emit(For(loop.counter, loop.start, loop.stop, tuple(body), backward))

    def loop(
        self, start: Affine | int, stop: Affine | int, *, backward: bool = False
    ) -> contextlib.AbstractContextManager[Affine]:
        start, stop = Affine() + start, Affine() + stop
        if stop == start + 1:
            return contextlib.nullcontext(start)
        return self.repeat(Loop(self.names.fresh("i"), start, stop), backward=backward)

    @contextlib.contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        condition = self._tidy(condition)
        with self.at(Position([], self.position.loops, True)) as body:
            yield
        if condition == TRUE:
            self.position.body.extend(body)
        elif body and not isinstance(condition, Const):
            self.emit(If(condition, tuple(body)))

    @contextlib.contextmanager
    def repeat_while(self, condition: Expr) -> Iterator[None]:
        """The condition is worked out whole at each turn, so it should be a plain test of cells."""
        with self.at(Position([], self.position.loops, True)) as body:
            yield
        self.emit(While(condition, tuple(body)))

    def replay(self, body: Iterable[Statement], visit: Callable[[Statement], bool]) -> None:
        """Write these again. `visit` sees each first, and says if it has written a replacement."""
        for statement in body:
            if visit(statement):
                continue
            if isinstance(statement, For):
                loop = Loop(statement.counter, statement.start, statement.stop)
                with self.repeat(loop, backward=statement.backward):
                    self.replay(statement.body, visit)
            elif isinstance(statement, If | While):
                with self.at(Position([], self.position.loops, True)) as inner:
                    self.replay(statement.body, visit)
                self.emit(type(statement)(statement.condition, tuple(inner)))
            else:
                self.emit(statement)

    def store(self, cell: Load, value: Expr | float) -> None:
        value = Const(float(value)) if isinstance(value, int | float) else as_number(value)
        if cell.shift:
            cell = Load(cell.var, cell.at, self._tidy(cell.shift))
        self.emit(Store(cell, self._tidy(value), self.line))

    def fill(self, var: Var, value: Callable[[Affine], Expr | float]) -> None:
        with self.loop(0, var.size) as at:
            self.store(Load(var, at), value(at))

    def copy(self, target: Var, source: Var) -> None:
        self.fill(target, lambda at: Load(source, at))

    def bind(self, value: Expr, name: str = "value") -> Expr:
        """`value`, in a form that costs nothing to use again."""
        if not is_condition(value) and (form := affine(value)):
            return counted(form)
        value = self._tidy(value)
        return self._keep(value, name) if children(value) else value

    def _keep(self, value: Expr, name: str = "value") -> Expr:
        cell = Load(self.local(name, value.stage))
        self.emit(Store(cell, as_number(value), self.line))
        return as_condition(cell) if is_condition(value) else cell

    def draw(self, primitive: Primitive, *args: Expr, name: str = "") -> Expr:
        args = tuple(self.bind(arg, "argument") for arg in args)
        var = self.local(f"{name}_{primitive}", Stage.VARYING)
        self.emit(Draw(var, primitive, args, self.line))
        return Load(var)

    def check(self, condition: Expr, site: Site, *values: Expr) -> None:
        if condition != TRUE:
            self.names.sites.append(site)
            shown = tuple(as_number(value) for value in values)
            self.emit(Check(self._tidy(condition), len(self.names.sites) - 1, shown, self.line))

    def check_early(self, condition: Expr, site: Site, *values: Expr) -> None:
        """Check before the run starts, if the parameters alone decide it."""
        early = all(expr.stage <= Stage.SHARED for expr in (condition, *values))
        if self.setup is None or not early or self.position.conditional:
            self.check(condition, site, *values)
        elif (key := (condition, self.position.loops)) not in self._checked:
            self._checked.add(key)
            with self.in_setup(self.position.loops) as setup:
                setup.check(condition, site, *values)

    @contextlib.contextmanager
    def in_setup(self, loops: tuple[Loop, ...] = ()) -> Iterator[Builder]:
        setup = self.setup or self
        with setup.at(setup.top), contextlib.ExitStack() as stack:
            setup.line = self.line
            for loop in loops:
                stack.enter_context(setup.repeat(loop))
            yield setup

    def _hoisted(self, value: Expr) -> Expr | None:
        """`value`, which depends on parameters and counters alone, read from a shared table."""
        used, loops = counters(value), list[Loop]()
        simple = is_condition(value) and not any(map(children, children(value)))
        if self.setup is None or simple or (used and not _costly(value, Stage.SHARED)):
            return None
        for loop in reversed(self.position.loops):
            if loop.counter in used:
                used.update(counter for counter, _ in loop.start.terms + loop.stop.terms)
                loops.insert(0, loop)
        at, size = table_cell(tuple(loops))
        if size > _LARGEST_TABLE:
            return None
        tables, key = self.setup._tables, (value, tuple(loops))
        if key not in tables:
            tables[key] = Load(self.names.place("constant", "shared", size), at)
            with self.in_setup(tuple(loops)) as setup:
                setup.store(tables[key], value)
        return as_condition(tables[key]) if is_condition(value) else tables[key]

    def _tidy(self, root: Expr) -> Expr:
        uses = Counter(child for node in distinct(root) for child in children(node))

        def tidy(node: Expr, outer: Stage, done: dict[Expr, Expr]) -> Expr:
            if not children(node):
                return node
            if node not in done:
                hoisted = self._hoisted(node) if node.stage <= Stage.SHARED else None
                done[node] = hoisted or rebuilt(node, outer, done)
            return done[node]

        def rebuilt(node: Expr, outer: Stage, done: dict[Expr, Expr]) -> Expr:
            if _is_switch(node):
                return self._switch(node, functools.partial(tidy, outer=Stage.CONSTANT), done)
            new = with_children(node, [tidy(child, node.stage, done) for child in children(node)])
            simple = is_condition(new) and not any(map(children, children(new)))
            slower = node.stage < outer == Stage.VARYING and _costly(new, Stage.CONSTANT)
            return self._keep(new) if (uses[node] > 1 and not simple) or slower else new

        return tidy(root, Stage.CONSTANT, {})

    def _switch(self, node: Expr, tidy: Callable[..., Expr], done: dict[Expr, Expr]) -> Expr:
        """A choice that is the same for all particles need work out only one of its branches."""
        condition, *branches = children(node)
        condition, cell = tidy(condition, done=done), Load(self.local("choice", node.stage))
        self.emit(Store(cell, Const(math.nan), self.line))
        for holds, branch in zip((condition, ~condition), branches, strict=True):
            with self.at(Position([], self.position.loops, True)) as body:
                self.emit(Store(cell, tidy(branch, done=dict(done)), self.line))
            self.emit(If(holds, tuple(body)))
        return cell


def _is_switch(node: Expr) -> bool:
    if not isinstance(node, Op) or node.name != "select" or node.args[0].varies:
        return False
    return any(_costly(branch, Stage.VARYING) for branch in node.args[1:])
