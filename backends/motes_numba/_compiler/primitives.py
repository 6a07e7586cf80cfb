"""The meaning of each operator and primitive function of the vocabulary, in LLVM instructions."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from motes_numba._compiler.types import (
    INT64,
    MASK,
    NOTHING,
    REAL,
    TILE,
    TRUTH,
    WHOLE,
    WORDS,
    Builder,
    Lanes,
    PointerTo,
    Type,
    Value,
    define,
    field,
    is_wide,
    repeat,
    widened,
)
from motes_numba._runtime import vocabulary as words
from motes_numba._runtime.vocabulary import LANES

_STATUS = ir.IntType(32)
_LANE_BITS = ir.IntType(LANES)


def _primitive(
    function: Any, typer: Callable[..., Any], emit: Callable[..., Value], *patterns: tuple[Any, ...]
) -> None:
    """Define a function that needs nothing but the builder and its arguments."""

    @define(function, typer, *patterns)
    def _(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
        result = emit(builder, *args)
        return context.get_dummy_value() if sig.return_type == NOTHING else result


def _operator(name: str, kind: Type, emit: Callable[..., Value], result: Type = None) -> None:
    def typer(*args: Type) -> Any:
        return (result or kind)(*[kind] * len(args)) if kind in args else None

    arity = 1 if name in ("neg", "invert") else 2
    for variant in (name, f"i{name.rstrip('_')}"):
        if hasattr(operator, variant):
            _primitive(getattr(operator, variant), typer, emit, (kind,) * arity)


def _comparison(symbol: str) -> Callable[..., Value]:
    if symbol == "!=":
        return lambda builder, a, b: builder.fcmp_unordered(symbol, a, b)
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _define_operators() -> None:
    logic = {"and_": "and_", "or_": "or_", "xor": "xor"}
    instructions = {
        TILE: {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv", "neg": "fneg"},
        WORDS: {"add": "add", "mul": "mul", "lshift": "shl", "rshift": "lshr", **logic},
        MASK: {"invert": "not_", **logic},
    }
    for kind, table in instructions.items():
        for name, instruction in table.items():
            _operator(name, kind, getattr(ir.IRBuilder, instruction))
    for name, symbol in {
        "lt": "<",
        "le": "<=",
        "gt": ">",
        "ge": ">=",
        "eq": "==",
        "ne": "!=",
    }.items():
        _operator(name, TILE, _comparison(symbol), MASK)
    for function in (operator.add, operator.iadd):
        _primitive(
            function,
            lambda memory, _: memory(memory, WHOLE) if isinstance(memory, PointerTo) else None,
            lambda builder, memory, items: builder.gep(memory, [items]),
            (PointerTo, WHOLE),
        )
    _primitive(
        operator.is_,
        lambda a, b: TRUTH(a, b) if isinstance(a, PointerTo) else None,
        lambda builder, a, b: builder.icmp_unsigned("==", a, b),
        (PointerTo, PointerTo),
    )


def _all_real(*args: Type) -> Any:
    kind = widened(REAL, *args)
    return kind(*[kind] * len(args))


def _intrinsic(name: str) -> Callable[..., Value]:
    def emit(builder: Builder, *args: Value) -> Value:
        kind = args[0].type
        suffix = f"v{LANES}f64" if isinstance(kind, ir.VectorType) else "f64"
        signature = ir.FunctionType(kind, [kind] * len(args))
        function = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.{name}.{suffix}"
        )
        return builder.call(function, args)

    return emit


def _extreme(symbol: str) -> Callable[..., Value]:
    def emit(builder: Builder, a: Value, b: Value) -> Value:
        chosen = builder.select(builder.fcmp_ordered(symbol, a, b), a, b)
        return builder.select(builder.fcmp_unordered("uno", a, a), a, chosen)

    return emit


def _polynomial(builder: Builder, x: Value, coefficients: Value) -> Value:
    """By Estrin's scheme, whose chains of dependent operations are short."""
    terms = cgutils.unpack_tuple(builder, coefficients)
    if isinstance(x.type, ir.VectorType):
        terms = [repeat(builder, term) for term in terms]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [_intrinsic("fmuladd")(builder, high, x, low) for low, high in pairs] + unpaired
        x = builder.fmul(x, x)
    return terms[0]


def _type_where(condition: Type, if_true: Type, if_false: Type) -> Any:
    if is_wide(condition, if_true, if_false):
        return TILE(condition, TILE, TILE)
    kind = REAL if REAL in (if_true, if_false) else if_true
    return kind(TRUTH, kind, kind)


def _anywhere(builder: Builder, condition: Value) -> Value:
    if not isinstance(condition.type, ir.VectorType):
        return condition
    return builder.icmp_unsigned("!=", builder.bitcast(condition, _LANE_BITS), _LANE_BITS(0))


def _define_arithmetic() -> None:
    intrinsics = {words.round_half_away: "round", words.multiply_add: "fmuladd"}
    intrinsics |= {
        f: f.__name__ for f in (words.fabs, words.floor, words.ceil, words.trunc, words.sqrt)
    }
    for function, name in intrinsics.items():
        _primitive(function, _all_real, _intrinsic(name))
    _primitive(words.minimum, _all_real, _extreme("<"))
    _primitive(words.maximum, _all_real, _extreme(">"))
    _primitive(words.polynomial, lambda x, coefficients: x(x, coefficients), _polynomial)
    _primitive(words.where, _type_where, ir.IRBuilder.select)
    _primitive(words.anywhere, lambda condition: TRUTH(condition), _anywhere)
    _primitive(
        words.with_lane,
        lambda *_: TILE(TILE, WHOLE, REAL),
        lambda builder, values, lane, value: builder.insert_element(values, value, lane),
    )


def _define_conversions() -> None:
    def reinterpret(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
        return builder.bitcast(args[0], context.get_value_type(sig.return_type))

    define(words.to_bits, lambda x: widened(WHOLE, x)(x))(reinterpret)
    define(words.from_bits, lambda x: widened(REAL, x)(x))(reinterpret)
    define(words.tiles, lambda memory: PointerTo(TILE)(memory))(reinterpret)
    # Numba converts an argument to the type in the signature, which leaves nothing to do.
    for function, kind in ((words.tile, TILE), (words.real, REAL), (words.whole, WHOLE)):
        _primitive(function, lambda _, kind=kind: kind(kind), lambda builder, value: value)


def _call_fails(builder: Builder, address: Value, frame: Value) -> Value:
    """By Numba's convention: a place for the result, one for an exception, then the arguments."""
    places = [builder.bitcast(cgutils.alloca_once(builder, INT64), frame.type) for _ in range(2)]
    kind = ir.FunctionType(_STATUS, [frame.type] * 3)
    status = builder.call(builder.inttoptr(address, kind.as_pointer()), [*places, frame])
    return builder.icmp_signed(">", status, _STATUS(0))


def _call_plain(builder: Builder, address: Value) -> None:
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.VoidType(), []).as_pointer()), [])


def _leave_if(builder: Builder, failed: Value) -> None:
    with builder.if_then(failed, likely=False):
        builder.ret(_STATUS(1))


def _define_control() -> None:
    counter = PointerTo(WHOLE)
    _primitive(words.leave_if, lambda _: NOTHING(TRUTH), _leave_if)
    _primitive(words.call_fails, lambda _, frame: TRUTH(WHOLE, frame), _call_fails)
    _primitive(words.call_plain, lambda _: NOTHING(WHOLE), _call_plain)
    _primitive(
        words.atomic_read,
        lambda _: WHOLE(counter),
        lambda builder, cell: builder.load_atomic(cell, "acquire", 8),
    )
    _primitive(
        words.atomic_write,
        lambda *_: NOTHING(counter, WHOLE),
        lambda builder, cell, value: builder.store_atomic(value, cell, "release", 8),
    )
    _primitive(
        words.atomic_add,
        lambda *_: WHOLE(counter, WHOLE),
        lambda builder, cell, change: builder.atomic_rmw("add", cell, change, "acq_rel"),
    )


def _type_check(frame: Type, site: Type, condition: Type, *values: Type) -> Any:
    return NOTHING(frame, WHOLE, condition, *(widened(REAL, value) for value in values))


@define(words.check, _type_check)
def _check(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
    frame, site, condition, *values = args
    passed = builder.bitcast(condition, _LANE_BITS) if is_wide(sig.args[2]) else condition

    def address(name: str) -> Value:
        return field(context, builder, sig.args[0], frame, name)

    with builder.if_then(builder.icmp_signed("!=", passed, passed.type(-1)), likely=False):
        builder.store(site, address("site"))
        builder.store(builder.zext(passed, INT64), address("passed"))
        builder.store(INT64(len(values)), address("n_values"))
        shown = builder.load(address("values"))
        for k, (value, kind) in enumerate(zip(values, sig.args[3:], strict=True)):
            wide = value if isinstance(kind, Lanes) else repeat(builder, value)
            builder.store(wide, builder.gep(shown, [INT64(k)]), align=8)
        builder.ret(_STATUS(1))
    return context.get_dummy_value()


def define_primitives() -> None:
    _define_operators()
    _define_arithmetic()
    _define_conversions()
    _define_control()
