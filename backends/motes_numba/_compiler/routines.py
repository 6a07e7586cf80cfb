"""Calls of routines and of C's functions. Both go by name, so no kernel recompiles the runtime."""

from __future__ import annotations

import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from motes_numba._compiler.types import (
    REAL,
    TILE,
    Builder,
    Type,
    Value,
    define,
    from_annotation,
    is_wide,
    lane_by_lane,
    widened,
)
from motes_numba._runtime import vocabulary


@functools.cache
def signatures(routine: Callable[..., Any]) -> dict[str, Any]:
    """Each version of a routine, by its symbol. The one for doubles comes first."""
    *arguments, result = typing.get_type_hints(routine).values()

    def signature(real: Type) -> Any:
        kinds = [real if a is vocabulary.Real else from_annotation(a) for a in (result, *arguments)]
        return kinds[0](*kinds[1:])

    symbol = f"motes_{routine.__name__}"
    if vocabulary.Real in arguments:
        return {symbol: signature(REAL), f"{symbol}_of_tiles": signature(TILE)}
    return {symbol: signature(REAL)}


def _define_routine(routine: Callable[..., Any]) -> None:
    def version(args: Sequence[Type]) -> tuple[str, Any]:
        return list(signatures(routine).items())[-1 if is_wide(*args) else 0]

    def typer(*args: Type) -> Any:
        own = version(args)[1]
        if is_wide(*args) and not is_wide(*own.args):
            return TILE(*(widened(kind, arg) for kind, arg in zip(own.args, args, strict=True)))
        return own

    @define(routine, typer)
    def _(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
        symbol, own = version(sig.args)
        convention = context.call_conv
        kind = convention.get_function_type(own.return_type, own.args)
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)

        def call(lane: Value, values: Sequence[Value]) -> Value:
            return convention.call_function(builder, function, own.return_type, own.args, values)[1]

        return call(None, args) if own.args == sig.args else lane_by_lane(builder, args, call)


def _define_c_function(stand_in: Callable[..., Any]) -> None:
    @define(stand_in, lambda *args: widened(REAL, *args)(*(widened(REAL, arg) for arg in args)))
    def _(context: Any, builder: Builder, sig: Any, args: Sequence[Value]) -> Value:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(args))
        function = cgutils.get_or_insert_function(builder.module, kind, stand_in.__name__)
        # Else LLVM would rewrite some calls with constant arguments, to other bits.
        function.attributes.add("nobuiltin")
        if not is_wide(*sig.args):
            return builder.call(function, args)
        return lane_by_lane(builder, args, lambda lane, values: builder.call(function, values))


def define_routines() -> None:
    for routine in vocabulary.ROUTINES:
        _define_routine(routine)
    for stand_in in vocabulary.C_FUNCTIONS:
        _define_c_function(stand_in)
