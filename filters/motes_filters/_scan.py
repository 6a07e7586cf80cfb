"""A recursion on matrices, written once, and run by BLAS or as a native loop.

For small matrices, a call from Python costs far more than its arithmetic. So the step is then run
once on symbols, which write it as IR for the likelihood's own backend.
"""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from motes import ir
from motes.backend import Backend, Column, Engine, Job
from motes.protocols import Floats

Step = Callable[..., tuple[Any, ...]]
"""From the carried matrix and one stage's inputs, the next carried matrix and the outputs."""
Shape = tuple[int, ...]

_LARGEST_NATIVE = 500  # cells in any one matrix


@dataclass
class _Kernel:
    body: list[ir.Statement] = field(default_factory=list)
    locals: list[ir.Var] = field(default_factory=list)
    numbers: itertools.count[int] = field(default_factory=itertools.count)

    def matrix(self, shape: Shape, space: Any = "local", start: int = 0) -> _Matrix:
        stage = ir.Stage.UNIFORM if space == "data" else ir.Stage.VARYING
        var = ir.Var(f"matrix_{next(self.numbers)}", space, stage, math.prod(shape), start)
        self.locals += [var] * (space == "local")
        return _Matrix(self, var, shape, (shape[1], 1))

    def loop(self, start: Any, stop: Any, body: Callable[[ir.Affine], list[Any]]) -> ir.For:
        counter, ends = f"i_{next(self.numbers)}", (ir.Affine() + start, ir.Affine() + stop)
        return ir.For(counter, *ends, tuple(body(ir.Affine(0, ((counter, 1),)))))


@dataclass(frozen=True)
class _Matrix:
    kernel: _Kernel
    var: ir.Var
    shape: Shape
    strides: Shape
    first: int = 0

    def at(self, i: ir.Affine, j: ir.Affine) -> ir.Load:
        return ir.Load(self.var, i * self.strides[0] + j * self.strides[1] + self.first)

    @property
    def T(self) -> _Matrix:
        return replace(self, shape=self.shape[::-1], strides=self.strides[::-1])

    def __getitem__(self, cuts: tuple[slice, slice]) -> _Matrix:
        kept = [range(length)[cut] for length, cut in zip(self.shape, cuts, strict=True)]
        first = self.first + kept[0].start * self.strides[0] + kept[1].start * self.strides[1]
        return replace(self, shape=tuple(map(len, kept)), first=first)

    def fill(self, value: Callable[[ir.Affine, ir.Affine], ir.Expr]) -> _Matrix:
        loop, (height, width) = self.kernel.loop, self.shape
        self.kernel.body.append(
            loop(
                0,
                height,
                lambda i: [loop(0, width, lambda j: [ir.Store(self.at(i, j), value(i, j))])],
            )
        )
        return self

    def __add__(self, other: _Matrix) -> _Matrix:
        return self.kernel.matrix(self.shape).fill(lambda i, j: self.at(i, j) + other.at(i, j))

    def __sub__(self, other: _Matrix) -> _Matrix:
        return self.kernel.matrix(self.shape).fill(lambda i, j: self.at(i, j) - other.at(i, j))

    def __mul__(self, factor: float) -> _Matrix:
        return self.kernel.matrix(self.shape).fill(lambda i, j: self.at(i, j) * factor)

    def __matmul__(self, other: _Matrix) -> _Matrix:
        loop, (height, depth), width = self.kernel.loop, self.shape, other.shape[1]
        out = self.kernel.matrix((height, width)).fill(lambda i, j: ir.Const(0.0))

        def add_row(i: ir.Affine, k: ir.Affine) -> ir.For:
            return loop(0, width, lambda j: [_add(out.at(i, j), self.at(i, k) * other.at(k, j))])

        self.kernel.body.append(
            loop(0, height, lambda i: [loop(0, depth, lambda k: [add_row(i, k)])])
        )
        return out


def _add(cell: ir.Load, amount: ir.Expr) -> ir.Store:
    return ir.Store(cell, cell + amount)


def _identity(i: ir.Affine, j: ir.Affine) -> ir.Expr:
    return ir.Op("select", (ir.Op("eq", (ir.Count(i), ir.Count(j))), ir.Const(1.0), ir.Const(0.0)))


_eye = functools.cache(np.eye)


def inverse_root(matrix: Any) -> Any:
    """The inverse of the lower Cholesky factor of `matrix` plus the identity; or else NaN."""
    if isinstance(matrix, np.ndarray):
        # LAPACK reads these transposed, and so its upper factor is our lower one.
        factor, failed = lapack.dpotrf((matrix + _eye(len(matrix))).T, 0, 1, 1)
        return matrix * math.nan if failed else lapack.dtrtri(factor, 0, 0, 1)[0].T
    kernel, size = matrix.kernel, matrix.shape[0]
    left = kernel.matrix(matrix.shape).fill(lambda i, j: matrix.at(i, j) + _identity(i, j))
    root, loop = kernel.matrix(matrix.shape).fill(_identity), kernel.loop
    scale, share = (ir.Load(kernel.matrix((1, 1)).var) for _ in range(2))

    def eliminate(k: ir.Affine) -> list[ir.Statement]:
        """The row operations that make `left` triangular turn the identity into the inverse."""

        def from_row(i: ir.Affine) -> list[ir.Statement]:
            return [
                ir.Store(share, -left.at(i, k) / left.at(k, k)),
                loop(
                    0, size, lambda j: [_add(m.at(i, j), share * m.at(k, j)) for m in (left, root)]
                ),
            ]

        return [
            loop(k + 1, size, from_row),
            ir.Store(scale, 1 / ir.Op("sqrt", (left.at(k, k),))),
            loop(0, size, lambda j: [ir.Store(root.at(k, j), root.at(k, j) * scale)]),
        ]

    kernel.body.append(loop(0, size, eliminate))
    return root


@functools.lru_cache(maxsize=64)
def _compiled(step: Step, backend: Any, shapes: tuple[Shape, ...]) -> tuple[Engine, list[Shape]]:
    kernel, starts = _Kernel(), np.cumsum([0, *map(math.prod, shapes[1:])]).tolist()
    carried = kernel.matrix(shapes[0], "state")
    inputs = (
        kernel.matrix(shape, "data", at) for shape, at in zip(shapes[1:], starts, strict=False)
    )
    after, *outputs = step(carried, *inputs)
    n_results = 0
    for output in outputs:
        kernel.matrix(output.shape, "result", n_results).fill(output.at)
        n_results += math.prod(output.shape)
    carried.fill(after.at)
    kernels = dict.fromkeys(("setup", "initial", "begin", "update"), ir.Kernel())
    kernels["stage"] = ir.Kernel(tuple(kernel.body), tuple(kernel.locals), n_results)
    return backend.compile(ir.Program(kernels, 0, carried.var.size)), [x.shape for x in outputs]


@functools.lru_cache(maxsize=32)
def _bound(
    step: Step, backend: Any, shapes: tuple[Shape, ...], order: range, thread: int
) -> tuple[Callable[[], object], Floats, list[Floats], list[Floats]]:
    """A job, and its carried matrix, inputs and outputs. Each thread has its own."""
    engine, made = _compiled(step, backend, shapes)
    segments, carried = np.zeros((len(order), len(Column))), np.zeros((math.prod(shapes[0]), 1))
    segments[:, Column.REPORT] = order
    (table, inputs), (out, outputs) = _table(len(order), shapes[1:]), _table(len(order), made)
    rest = np.arange(out.shape[1]), out[:, :, None], np.zeros(1, np.int64)
    job = Job(np.zeros(1), carried, np.ones((4, 1), np.uint64), segments, table, "stage", *rest)
    return engine.bind(job), carried, inputs, outputs


def scan(
    step: Step, backend: Backend, size: int, *inputs: Floats, backward: bool = False
) -> list[Floats]:
    """Each output of `step`, by stage. The carried matrix is square, and starts as zeros."""
    shapes = (size, size), *(each.shape[1:] for each in inputs)
    order = range(len(inputs[0]))[:: -1 if backward else 1]
    if backend.name != "numpy" and max(map(math.prod, shapes)) <= _LARGEST_NATIVE:
        owner: Any = backend  # a protocol does not promise a hash
        call, carried, slots, found = _bound(step, owner, shapes, order, threading.get_ident())
        carried.fill(0)
        for slot, each in zip(slots, inputs, strict=True):
            slot[:] = each
        call()
        return [output.copy() for output in found]
    carried, outputs = np.zeros(shapes[0]), list[Floats]()
    for stage in order:
        carried, *found = step(carried, *(each[stage] for each in inputs))
        outputs = outputs or [np.empty((len(order), *one.shape)) for one in found]
        for output, one in zip(outputs, found, strict=True):
            output[stage] = one
    return outputs


def _table(count: int, shapes: Sequence[Shape]) -> tuple[Floats, list[Floats]]:
    """A row for each stage, and a view of it for each matrix."""
    ends = np.cumsum(list(map(math.prod, shapes)))
    table = np.zeros((count, ends[-1]))
    blocks = zip(np.split(table, ends[:-1], axis=1), shapes, strict=True)
    return table, [block.reshape(count, *shape) for block, shape in blocks]
