"""A kernel as C functions."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence

from motes import ir
from motes.ir import loops
from motes_c._cells import CellDraws
from motes_c._expressions import Printer, bare
from motes_c._schedule import (
    SHORT_LOOP,
    Block,
    RowCall,
    Step,
    all_steps,
    evaluated,
    reads,
    schedule,
    written,
)
from motes_c._storage import allocate

# A compiler's time grows faster than the size of a function, so long kernels are cut into parts.
_NODES_IN_A_PART = 1200


def _size(step: Step) -> int:
    operands = [operand for inner in all_steps([step]) for operand in evaluated(inner)]
    return sum(4 + sum(1 for _ in ir.subexpressions(operand)) for operand in operands)


def _pieces(body: Iterable[Step]) -> Iterator[tuple[Step, int]]:
    """The steps with their sizes, a long sweep being cut into shorter ones."""
    for step in body:
        size = _size(step)
        if isinstance(step, Block) and not step.head and size > _NODES_IN_A_PART:
            yield from ((Block(None, tuple(part)), _NODES_IN_A_PART) for part in _parts(step.body))
        else:
            yield step, size


def _parts(body: Iterable[Step]) -> list[list[Step]]:
    parts: list[list[Step]] = [[]]
    total = 0
    for step, size in _pieces(body):
        if total and total + size > _NODES_IN_A_PART:
            parts.append([])
            total = 0
        parts[-1].append(step)
        total += size
    return parts


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


class KernelWriter:
    """`storage` says how much scratch the functions need. `names` has each kernel's name in C.

    With `compact`, short loops are written out, which suits those of a solver.
    """

    def __init__(
        self, key: str, kernel: ir.Kernel, names: Mapping[str, str], *, tiled: bool, compact: bool
    ) -> None:
        self.name, self._names = names[key], names
        self.calls = {s.kernel for s in ir.statements(kernel.body) if isinstance(s, ir.Call)}
        self._parts = _parts(schedule(kernel, tiled=tiled, compact=compact))
        self._compact, self._uses = compact, loops.uses(kernel)
        self.storage = allocate(self._parts, tiled=tiled)
        self._printer = Printer(tiled, self.storage.registers)
        self._declared: set[ir.Var] = set()
        self._line = 0

    @functools.cached_property
    def parts(self) -> dict[str, str]:
        """The text of each function that does part of the work, by name."""
        functions = {}
        for number, body in enumerate(filter(None, self._parts), 1):
            name = f"{self.name}_part{number}"
            lines = _indented([*self._pointers(body), *self._steps(body, False), "return 0;"])
            head = f"{'APART int' if len(self._parts) > 1 else 'int'} {name}(SPACES) {{"
            functions[name] = "\n".join([head, *lines, "}\n"])
        return functions

    def entry(self, *, is_routine: bool) -> str:
        """The function that runs the parts in turn."""
        spaces = "SPACES_AFTER(0, 0)" if is_routine else "SPACES_OF(tile)"
        calls = " ||\n         ".join(f"{name}({spaces})" for name in self.parts)
        head = f"int {self.name}(SPACES)" if is_routine else f"static int {self.name}(Tile *tile)"
        return f"{head} {{\n  return {calls or 0};\n}}\n"

    def _pointers(self, body: Sequence[Step]) -> Iterator[str]:
        used = (var for step in all_steps(body) for var in (*reads(step), written(step)) if var)
        for var in dict.fromkeys(used):
            if var in self.storage.registers:
                continue
            space, start = str(var.space), var.start
            if space == "local":
                space, start = "varying" if var.varies else "uniform", self.storage.cells[var]
            if not self._printer.is_vector(var):
                constant = "const " * (space in ("segment", "data"))
                yield f"{constant}double *{var.name} = {space} + {start};"
            elif var.size == 1:
                yield f"real *{var.name} = {space}[{start}];"
            else:
                yield f"row *{var.name} = {space} + {start};"
        yield "const double clock = tile->clock;"
        if self._printer.tiled:
            yield "const int n_vectors = tile->n_vectors;"
            yield "int failed = 0;"

    def _steps(self, body: Iterable[Step], in_sweep: bool) -> Iterator[str]:
        for step in body:
            if isinstance(step, Block):
                yield from self._block(step, in_sweep)
                continue
            first, *rest = self._statement(step, in_sweep)
            yield f"{first} /* line {step.line} */" if step.line not in (0, self._line) else first
            yield from rest
            self._line = step.line

    def _block(self, block: Block, in_sweep: bool) -> Iterator[str]:
        match block.head:
            case None:
                yield "EACH_VECTOR {"
            case ir.If(condition) | ir.While(condition):
                test = bare(self._printer.text(condition))
                test = f"IN_ANY_LANE({test})" if self._printer.is_vector(condition) else test
                yield f"{type(block.head).__name__.lower()} ({test}) {{"
                if isinstance(block.head, ir.While):
                    yield "  STOP_IF_TOLD;"
            case ir.For(i, start, stop, _, False):
                yield from self._hints(block.head, in_sweep)
                yield f"for (i64 {i} = {start}; {i} < {stop}; {i}++) {{"
            case ir.For(i, start, stop):
                yield f"for (i64 {i} = {stop + -1}; {i} >= {start}; {i}--) {{"
        yield from _indented(self._steps(block.body, in_sweep or not block.head))
        yield "}"
        if not block.head and any(isinstance(step, ir.Check) for step in block.body):
            yield "if (failed) return 1;"

    def _hints(self, loop: ir.For, in_sweep: bool) -> Iterator[str]:
        turns, is_alone = loops.turns(loop), not self._printer.tiled
        if turns is None or not all(isinstance(statement, ir.Store) for statement in loop.body):
            return
        if turns <= SHORT_LOOP and self._compact and (in_sweep or is_alone):
            yield "UNROLLED"
        elif is_alone and loops.is_independent(loop, self._uses, loops.running_totals(loop)):
            yield "NO_OVERLAP"

    def _statement(
        self, step: ir.Store | ir.Check | ir.Draw | ir.Call | RowCall | CellDraws, in_sweep: bool
    ) -> Iterator[str]:
        printer = self._printer
        operand = printer.vector if in_sweep else printer.text
        match step:
            case ir.Store(cell, value) if cell.shift and printer.is_scattered(cell):
                shift, text = bare(operand(cell.shift)), bare(operand(value))
                yield f"scatter_rows({printer.row(cell)} + v, WIDTH, {shift}, {text});"
            case ir.Store(cell, value):
                yield f"{self._target(cell)} = {bare(operand(value))};"
            case ir.Draw(var, primitive, args):
                listed = ", ".join(["tile", *(bare(operand(arg)) for arg in args)])
                yield f"{self._target(ir.Load(var))} = motes_{primitive}({listed});"
            case RowCall(name, out, rows, is_draw, _, where):
                listed = ", ".join(map(printer.row, (out, *rows)))
                call = f"motes_{name}_row({'tile' if is_draw else 'n_vectors'}, {listed})"
                yield f"DRAW_WHERE({printer.row(where)}, {call});" if where else f"{call};"
            case CellDraws(primitive, out, cells, ir.Var() as words, first, stride) if primitive:
                listed = ", ".join([out.name, *(var.name for var in cells), *"000"][:4])
                source = f"{words.name} + {first}, {stride}"
                yield f"motes_draw_cells({primitive.upper()}, {out.size}, {source}, {listed});"
            case CellDraws(out=out):
                yield f"motes_take_words(tile, {out.size}, {out.name});"
            case ir.Call(kernel):
                own = f"{self.storage.n_varying}, {self.storage.n_uniform}"
                yield f"if ({self._names[kernel]}(SPACES_AFTER({own}))) return 1;"
            case ir.Check(condition, site, values):
                listed = ", ".join([bare(operand(value)) for value in values] or [operand(_ZERO)])
                macro = "CHECK_LANES" if in_sweep else "CHECK"
                yield f"{macro}({bare(operand(condition))},"
                yield f"{' ' * len(macro)} {site}, {len(values)}, {listed});"

    def _target(self, cell: ir.Load) -> str:
        """The cell, declared if it is a register that is written for the first time."""
        var, text = cell.var, self._printer.text(cell)
        if var not in self.storage.registers or var in self._declared:
            return text
        self._declared.add(var)
        return f"{'real' if self._printer.is_vector(var) else 'double'} {text}"


_ZERO = ir.Const(0.0)
