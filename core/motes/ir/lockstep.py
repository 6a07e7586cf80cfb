"""Control flow that differs between particles, rewritten for a tile of them that moves as one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from motes.ir.expressions import Const, Expr, Load, Stage, Var, apply
from motes.ir.statements import Call, Check, Draw, For, If, Kernel, Program, Statement, Store, While
from motes.ir.walk import distinct, operands, routines, statements

_TRUE = Const(True)


def lockstep(program: Program) -> Program:
    """The same program, for a backend that runs several particles side by side.

    In the result, an `If` or `While` whose condition varies runs its body for all the particles
    so long as the condition holds for any. Its stores keep the old values of those that sit out,
    its checks pass them, and each of its draws names in `where` the particles that take a word.
    """
    called = routines(program)
    if not called and not any(map(_diverges, _all_statements(program))):
        return program
    # A routine learns who takes part from a cell of `result` beyond those that kernels use.
    end = max(kernel.n_results for kernel in program.kernels.values())
    invited = Load(Var("invited_0", "result", Stage.VARYING, 1, end))
    masked = {name for name in called if _has_effects(program, name)}
    kernels = {}
    for name, kernel in program.kernels.items():
        kernels[name] = _Masker(kernel, invited, masked).kernel(is_routine=name in masked)
        if name in masked:
            kernels[name] = replace(kernels[name], n_results=end + 1)
    return replace(program, kernels=kernels)


def _all_statements(program: Program) -> Iterator[Statement]:
    for kernel in program.kernels.values():
        yield from statements(kernel.body)


def _diverges(statement: Statement) -> bool:
    return isinstance(statement, If | While) and statement.condition.varies


def _has_effects(program: Program, name: str) -> bool:
    """Whether it matters to this routine which particles take part."""
    return any(
        isinstance(s, Check | Draw)
        or (isinstance(s, While) and s.condition.varies)
        or (isinstance(s, Store) and s.cell.var.space == "state")
        or (isinstance(s, Call) and _has_effects(program, s.kernel))
        for s in statements(program.kernels[name].body)
    )


def _uses(body: Iterable[Statement]) -> Counter[str]:
    found = Counter[str]()
    for statement in statements(body):
        loads = (x for e in operands(statement) for x in distinct(e) if isinstance(x, Load))
        found.update(load.var.name for load in loads)
        if isinstance(statement, Store | Draw):
            found[(statement.cell if isinstance(statement, Store) else statement).var.name] += 1
    return found


class _Masker:
    def __init__(self, kernel: Kernel, invited: Load, masked: set[str]) -> None:
        self._kernel, self._invited, self._masked = kernel, invited, masked
        self._uses = _uses(kernel.body)
        self._masks: list[Var] = []
        self._written: set[Var] = set()
        self._unset: list[Var] = []  # scalars whose first store reads their old value

    def kernel(self, *, is_routine: bool) -> Kernel:
        mask = self._new_mask() if is_routine else None
        body = [Store(mask, self._invited)] if mask else []
        rest = self._body(self._kernel.body, mask, self._uses)
        body += [Store(Load(var), Const(0.0)) for var in self._unset]
        return Kernel((*body, *rest), (*self._kernel.locals, *self._masks), self._kernel.n_results)

    def _new_mask(self) -> Load:
        self._masks.append(Var(f"active{len(self._masks)}_0", "local", Stage.VARYING))
        return Load(self._masks[-1])

    def _body(
        self, body: Iterable[Statement], mask: Load | None, inside: Counter[str]
    ) -> tuple[Statement, ...]:
        """`inside` counts the uses of each variable in the block that `mask` belongs to."""
        return tuple(new for old in body for new in self._statement(old, mask, inside))

    def _statement(
        self, statement: Statement, mask: Load | None, inside: Counter[str]
    ) -> Iterator[Statement]:
        active = _holds(mask)
        match statement:
            case If(condition, body) | While(condition, body) if condition.varies:
                own = self._new_mask()
                yield Store(own, apply("select", active & condition, 1, 0))
                inner = self._body(body, own, _uses(body))
                if isinstance(statement, While):
                    inner += (Store(own, apply("select", condition, own, 0)),)
                yield type(statement)(_holds(own), inner)
            case For() | If() | While():
                yield replace(statement, body=self._body(statement.body, mask, inside))
            case Store(cell, value):
                if mask and self._outlasts(cell.var, inside):
                    statement = replace(statement, value=apply("select", active, value, cell))
                self._written.add(cell.var)
                yield statement
            case Check(condition) if mask:
                yield replace(statement, condition=condition | ~active)
            case Draw(var, primitive, args, line) if mask:
                safe = tuple(apply("select", active, arg, 0) for arg in args)
                drawn = self._new_mask() if self._outlasts(var, inside) else Load(var)
                yield Draw(drawn.var, primitive, safe, line, mask)
                if drawn.var != var:
                    yield Store(Load(var), apply("select", active, drawn, Load(var)), line)
            case Call(name) if name in self._masked:
                yield from (Store(self._invited, mask or Const(1.0)), statement)
            case _:
                yield statement

    def _outlasts(self, var: Var, inside: Counter[str]) -> bool:
        """Whether a particle that sits out could later see this variable."""
        if var.space != "local" or not var.varies or inside[var.name] == self._uses[var.name]:
            return var.space == "state"
        if var.size == 1 and var not in self._written:
            self._unset.append(var)
        return True


def _holds(mask: Load | None) -> Expr:
    return apply("ne", mask, 0) if mask else _TRUE
