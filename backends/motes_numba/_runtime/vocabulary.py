"""The types and primitive functions in which the runtime and generated kernels are written.

Code that uses them is compiled, never interpreted: `_compiler` gives each its meaning in LLVM's
portable vector instructions. A number that meets a `Tile` is repeated in every lane.
"""

# mypy: disable-error-code="empty-body"

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar, overload

LANES = 16
INF = float("inf")
NAN = float("nan")


class Mask:
    """A truth value for each lane."""

    def __and__(self, other: Mask | bool) -> Mask: ...
    def __invert__(self) -> Mask: ...
    def __getitem__(self, lane: int) -> bool: ...

    __or__ = __and__


class Tile:
    """A double for each of `LANES` particles."""

    def __add__(self, other: Tile | float) -> Tile: ...
    def __lt__(self, other: Tile | float) -> Mask: ...
    def __neg__(self) -> Tile: ...
    def __getitem__(self, lane: int) -> float: ...

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __add__
    __le__ = __gt__ = __ge__ = __lt__


class Words:
    """A 64-bit word for each lane. Arithmetic wraps round, and `>>` shifts zeros in."""

    def __add__(self, other: Words | int) -> Words: ...

    __mul__ = __and__ = __or__ = __xor__ = __lshift__ = __rshift__ = __add__


Item = TypeVar("Item")
Real = TypeVar("Real", float, Tile)
Function = TypeVar("Function", bound=Callable[..., Any])


class Pointer(Generic[Item]):
    """Unchecked memory. An index may be a whole-valued double, or a tile of one for each lane."""

    def __getitem__(self, index: int) -> Item: ...
    def __setitem__(self, index: int, value: Item) -> None: ...
    def __add__(self, items: int) -> Pointer[Item]: ...


class Record:
    """A pointer to the annotated fields of a subclass, which take eight bytes each."""


ROUTINES: list[Callable[..., Any]] = []


def routine(function: Function) -> Function:
    """Compile `function` into the runtime, with the types of its annotations.

    `Real` gives one version for doubles and one for tiles. A routine of doubles alone may still be
    called on tiles, and then runs lane by lane. One named `_...` is inlined.
    """
    ROUTINES.append(function)
    return function


@overload
def where(condition: bool, if_true: Item, if_false: Item) -> Item: ...
@overload
def where(condition: Mask, if_true: Tile | float, if_false: Tile | float) -> Tile: ...
def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two values, with no branch."""


def anywhere(condition: Mask | bool) -> bool: ...
def tile(value: Tile | float) -> Tile: ...
def with_lane(values: Tile, lane: int, value: float) -> Tile: ...
def real(count: int) -> float: ...
def whole(value: float) -> int: ...
def fabs(x: Real) -> Real: ...
def floor(x: Real) -> Real: ...
def ceil(x: Real) -> Real: ...
def trunc(x: Real) -> Real: ...
def sqrt(x: Real) -> Real: ...
def round_half_away(x: Real) -> Real: ...


def minimum(a: Real, b: Real | float) -> Real:
    """NaN if either is."""


def maximum(a: Real, b: Real | float) -> Real:
    """NaN if either is."""


def multiply_add(a: Real, b: Real | float, c: Real | float) -> Real:
    """`a * b + c`, in one instruction where the processor has it."""


def polynomial(x: Real, coefficients: tuple[float, ...]) -> Real:
    """The constant term comes first."""


def to_bits(x: Real) -> Any:
    """The same bits, as an integer or as `Words`."""


def from_bits(bits: Any) -> Any: ...


def tiles(memory: Pointer[float]) -> Pointer[Tile]:
    """The same memory, seen as tiles."""


def check(frame: Record, site: int, condition: Mask | bool, *values: Tile | float) -> None:
    """Leave the kernel, with the evidence in `frame`, unless `condition` holds in every lane."""


def leave_if(failed: bool) -> None:
    """Leave the kernel as a failed `check` does, where the evidence is in the frame already."""


def call_fails(address: int, frame: Record) -> bool:
    """Run the compiled part of a kernel at `address`. True if a `check` stopped it."""


def call_plain(address: int) -> None:
    """Call a C function that takes nothing."""


def atomic_read(cell: Pointer[int]) -> int: ...
def atomic_write(cell: Pointer[int], value: int) -> None: ...


def atomic_add(cell: Pointer[int], change: int) -> int:
    """Returns what the cell held before."""


C_FUNCTIONS: list[Callable[..., Any]] = []


def _from_c(name: str) -> Callable[..., float]:
    """A function of doubles from C's mathematical library. On tiles it runs lane by lane."""

    def function(*args: float) -> float: ...

    function.__name__ = name
    C_FUNCTIONS.append(function)
    return function


sin, cos, tan, asin, acos, atan = map(_from_c, ("sin", "cos", "tan", "asin", "acos", "atan"))
sinh, cosh, tanh = map(_from_c, ("sinh", "cosh", "tanh"))
asinh, acosh, atanh = map(_from_c, ("asinh", "acosh", "atanh"))
log2, log10, erf, erfc = map(_from_c, ("log2", "log10", "erf", "erfc"))
tgamma, lgamma = map(_from_c, ("tgamma", "lgamma"))
power, atan2, fmod, fma = map(_from_c, ("pow", "atan2", "fmod", "fma"))
