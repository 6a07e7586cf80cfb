"""Numba's view of tiles, pointers and records, and the means to define functions on them."""

from __future__ import annotations

import functools
import operator
import typing
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from motes_numba._runtime import vocabulary
from motes_numba._runtime.vocabulary import LANES

Type = Any  # of Numba
Value = Any  # of llvmlite
Builder = Any
Generate = Callable[[Any, Builder, Any, Sequence[Value]], Value]

REAL, WHOLE, TRUTH, NOTHING = types.float64, types.int64, types.boolean, types.none
INT64 = ir.IntType(64)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, scalar: Type) -> None:
        self.scalar = scalar
        super().__init__(f"lanes({scalar})")


class PointerTo(types.Type):  # type: ignore[misc]
    def __init__(self, item: Type) -> None:
        self.item = item
        super().__init__(f"pointer({item})")


class RecordOf(types.Type):  # type: ignore[misc]
    def __init__(self, layout: type) -> None:
        self.fields = typing.get_type_hints(layout)
        super().__init__(f"record({layout.__name__})")


TILE, WORDS, MASK = Lanes(REAL), Lanes(WHOLE), Lanes(TRUTH)
_PLAIN = {float: REAL, int: WHOLE, bool: TRUTH, type(None): NOTHING}
_PLAIN |= {vocabulary.Tile: TILE, vocabulary.Words: WORDS, vocabulary.Mask: MASK}


@functools.cache
def from_annotation(annotation: Any) -> Type:
    if typing.get_origin(annotation) is vocabulary.Pointer:
        return PointerTo(from_annotation(*typing.get_args(annotation)))
    return _PLAIN.get(annotation) or RecordOf(annotation)


def _represent(kind: type, llvm_type: Callable[[Any, Type], Any]) -> None:
    extending.register_model(kind)(
        lambda models, type_: extending.models.PrimitiveModel(
            models, type_, llvm_type(models, type_)
        )
    )


_represent(Lanes, lambda models, t: ir.VectorType(models[t.scalar].get_value_type(), LANES))
_represent(PointerTo, lambda models, t: models[t.item].get_value_type().as_pointer())
_represent(RecordOf, lambda models, t: INT64.as_pointer())


def is_wide(*kinds: Type) -> bool:
    return any(isinstance(kind, Lanes) for kind in kinds)


def widened(scalar: Type, *kinds: Type) -> Type:
    """`scalar`, or lanes of it if any of `kinds` has lanes."""
    return Lanes(scalar) if is_wide(*kinds) else scalar


def repeat(builder: Builder, value: Value) -> Value:
    """`value` in every lane."""
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, INT64(0))
    return builder.shuffle_vector(first, blank, _AllZero(ir.VectorType(ir.IntType(32), LANES)))


class _AllZero(ir.Constant):  # type: ignore[misc]
    """llvmlite would write out every lane."""

    def __init__(self, vector: Any) -> None:
        super().__init__(vector, None)


@extending.lower_cast(types.Number, Lanes)  # type: ignore[untyped-decorator]
@extending.lower_cast(types.Boolean, Lanes)  # type: ignore[untyped-decorator]
@extending.lower_cast(types.IntegerLiteral, Lanes)  # type: ignore[untyped-decorator]
@extending.lower_cast(types.BooleanLiteral, Lanes)  # type: ignore[untyped-decorator]
def _repeat_number(context: Any, builder: Builder, old: Type, new: Type, value: Value) -> Value:
    return repeat(builder, context.cast(builder, value, old, new.scalar))


def lane_by_lane(
    builder: Builder, args: Sequence[Value], work: Callable[[Value, list[Value]], Value]
) -> Value:
    """A loop that calls `work(lane, scalars)`, and collects what it returns, if anything."""
    held = [
        cgutils.alloca_once_value(builder, arg) if isinstance(arg.type, ir.VectorType) else None
        for arg in args
    ]
    collected = cgutils.alloca_once(builder, ir.VectorType(ir.DoubleType(), LANES))

    def cell(vector: Value, lane: Value) -> Value:
        scalars = builder.bitcast(vector, vector.allocated_type.element.as_pointer())
        return builder.gep(scalars, [lane])

    with cgutils.for_range(builder, INT64(LANES)) as loop:
        pairs = zip(args, held, strict=True)
        scalars = [builder.load(cell(at, loop.index)) if at else arg for arg, at in pairs]
        if (result := work(loop.index, scalars)) is not None:
            builder.store(result, cell(collected, loop.index))
    return builder.load(collected)


def define(
    function: Any, typer: Callable[..., Any], *patterns: tuple[Any, ...]
) -> Callable[[Generate], Generate]:
    """Decorates the code generator of `function`.

    From the types of the arguments, `typer` gives the signature that they are converted to, or
    None. An operator has other meanings too, so `patterns` say which signatures are meant.
    """

    def generic(_: Any, args: tuple[Type, ...], keywords: Any) -> Any:
        return typer(*map(types.unliteral, args))

    template = type("Typing", (templates.AbstractTemplate,), {"key": function, "generic": generic})
    templates.infer_global(function, types.Function(template))

    def install(generate: Generate) -> Generate:
        for pattern in patterns or [(types.VarArg(types.Any),)]:
            extending.lower_builtin(function, *pattern)(generate)
        return generate

    return install


def field(context: Any, builder: Builder, record: Type, value: Value, name: str) -> Value:
    """The address of a field."""
    address = builder.gep(value, [INT64(list(record.fields).index(name))])
    kind = context.get_value_type(from_annotation(record.fields[name]))
    return builder.bitcast(address, kind.as_pointer())


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = RecordOf

    def generic_resolve(self, record: Type, name: str) -> Type:
        return from_annotation(record.fields[name])


@extending.lower_getattr_generic(RecordOf)  # type: ignore[untyped-decorator]
def _get_field(context: Any, builder: Builder, record: Type, value: Value, name: str) -> Value:
    return builder.load(field(context, builder, record, value, name))


@extending.lower_setattr_generic(RecordOf)  # type: ignore[untyped-decorator]
def _set_field(context: Any, builder: Builder, sig: Any, args: Sequence[Value], name: str) -> None:
    record, given = sig.args
    value = context.cast(builder, args[1], given, from_annotation(record.fields[name]))
    builder.store(value, field(context, builder, record, args[0], name))


def _item_type(holder: Type, index: Type) -> Type:
    return TILE if is_wide(index) else holder.item


def _type_getitem(holder: Type, index: Type) -> Any:
    if isinstance(holder, Lanes):
        return holder.scalar(holder, WHOLE)
    if isinstance(holder, PointerTo):
        return _item_type(holder, index)(holder, index if is_wide(index) else WHOLE)
    return None


def _type_setitem(holder: Type, index: Type, value: Type) -> Any:
    if not isinstance(holder, PointerTo):
        return None
    return NOTHING(holder, index if is_wide(index) else WHOLE, _item_type(holder, index))


def _own_cell(builder: Builder, holder: Type, memory: Value, lane: Value, index: Value) -> Value:
    """The address that one lane means by its own index."""
    item = builder.gep(memory, [builder.fptosi(index, INT64)])
    if not is_wide(holder.item):
        return item
    return builder.gep(builder.bitcast(item, ir.DoubleType().as_pointer()), [lane])


@define(operator.getitem, _type_getitem, (Lanes, types.Any), (PointerTo, types.Any))
def _getitem(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
    holder, index = sig.args
    if isinstance(holder, Lanes):
        return builder.extract_element(*args)
    if not is_wide(index):
        return builder.load(builder.gep(args[0], [args[1]], inbounds=True), align=8)
    return lane_by_lane(
        builder,
        args,
        lambda lane, own: builder.load(_own_cell(builder, holder, own[0], lane, own[1])),
    )


@define(operator.setitem, _type_setitem, (PointerTo, types.Any, types.Any))
def _setitem(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
    def store(lane: Value, own: list[Value]) -> None:
        builder.store(own[2], _own_cell(builder, sig.args[0], own[0], lane, own[1]))

    if is_wide(sig.args[1]):
        lane_by_lane(builder, args, store)
    else:
        builder.store(args[2], builder.gep(args[0], [args[1]], inbounds=True), align=8)
    return context.get_dummy_value()
