"""What the user asked to fit, checked and in plain form. A `Space` follows from this alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes._run.inputs import plain_fixed, plain_values
from motes._serialisation import ADDED, LIVE
from motes.errors import ParameterError, suggest
from motes.method import Record
from motes.protocols import Floats

SCALES = {
    "log": (0, math.inf),
    "logit": (0, 1),
    "simplex": (0, 1),
    "integer": (-math.inf, math.inf),
}


@dataclass
class Input(Record):
    """What the model says of one parameter. `shape` is None where its value sets that."""

    default: Floats | None
    required: bool
    rank: int
    shape: tuple[int, ...] | None
    integer: bool
    low: float
    high: float
    sets_size: bool


@dataclass
class Request(Record):
    inputs: dict[str, Input]
    groups: tuple[str, ...]
    priors: list[Any]
    fixed: dict[str, Any]  # a value that differs by group has a leading group axis
    per_group: tuple[str, ...]  # fixed names too
    bounds: dict[str, tuple[Floats, Floats]]
    scales: dict[str, str]
    started: dict[str, tuple[int, ...]]  # the shape of each value given as a start
    transformed: bool
    transform: Callable[..., Any] | None = field(default=None, metadata=LIVE)
    ignores_extra: bool = field(default=False, metadata=ADDED)  # fixed values that nothing reads
    # With None, each cell is on the scale of its own fixed bounds. Otherwise `priors.centring`
    # applies, and this has the estimates and precisions of each array that it may standardise.
    centring: dict[str, Floats] | None = field(default=None, metadata=ADDED)


def make_request(
    likelihood: Any,
    *,
    priors: list[Any],
    fixed: Any,
    starts: Sequence[Mapping[str, Floats]],
    bounds: Any,
    scales: Any,
    per_group: Any,
    transform: Any,
) -> Request:
    groups = tuple(likelihood.groups or ())
    per_group = (per_group,) if isinstance(per_group, str) else tuple(per_group or ())
    if per_group and not groups:
        raise ParameterError(
            f"per_group names '{per_group[0]}', but the data have no groups.",
            hint="Read the data with group= set to the column that names each series.",
        )
    if transform is not None and not callable(transform):
        raise ParameterError("transform must be a function from fitted values to model inputs.")
    options = likelihood._options
    fixed = plain_fixed(fixed, likelihood.model.parameters, options)
    bounds = plain_values(bounds, options)
    fixed, varying = _read_fixed(fixed, groups, per_group)
    first = {name: value[0] if name in varying else value for name, value in fixed.items()}
    return Request(
        inputs=_inputs(likelihood.model, first),
        groups=groups,
        priors=priors,
        fixed=fixed,
        per_group=tuple(dict.fromkeys([*per_group, *varying])),
        bounds={name: _read_bounds(name, pair) for name, pair in _named(bounds, "bounds").items()},
        scales=_read_scales(_named(scales, "scales")),
        started={name: value.shape for start in starts for name, value in start.items()},
        transformed=transform is not None,
        transform=transform,
        ignores_extra=options.ignore_extra_pars,
    )


def read_starts(start: Any, groups: Sequence[str]) -> list[dict[str, Floats]]:
    if start is None:
        return []
    starts = start if isinstance(start, list | tuple) else [start]
    return [
        {
            name: numbers(_by_group(value, groups, name), f"The start of '{name}'")
            for name, value in _named(getattr(one, "estimate", one), "start").items()
        }
        for one in starts
    ]


def numbers(value: Any, what: str) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if np.isnan(array).any():
        raise ParameterError(f"{what} must be a number or an array of numbers, not {value!r:.60}.")
    return array


def unknown_name(name: str, role: str, known: Iterable[str]) -> ParameterError:
    known = list(known)
    return ParameterError(
        f"'{name}' is given in {role}, but is no parameter of the model or the prior.",
        hint=suggest(name, known, f"The parameters are: {', '.join(known[:40])}."),
    )


def _named(values: Any, option: str) -> Mapping[str, Any]:
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ParameterError(f"{option} must be a dict by parameter name, not {values!r:.60}.")
    return values


def _by_group(value: Any, groups: Sequence[str], name: str) -> Any:
    """A dict by group, as a list in the order of the data. Anything else stays as it is."""
    if not isinstance(value, Mapping):
        return value
    named = {str(group): item for group, item in value.items()}
    if set(named) != set(groups):
        raise ParameterError(
            f"'{name}' is given for the groups {list(named)}, and the data have "
            f"{list(groups) or 'no groups'}."
        )
    return [named[group] for group in groups]


def _read_fixed(
    fixed: Any, groups: Sequence[str], per_group: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """The fixed values, and the names of those that differ by group."""
    if groups and isinstance(fixed, list | tuple) and len(fixed) == len(groups):
        fixed = dict(zip(groups, fixed, strict=True))
    if groups and isinstance(fixed, Mapping) and set(map(str, fixed)) == set(groups):
        each = {group: _named(values, "fixed") for group, values in fixed.items()}
        names = dict.fromkeys(name for values in each.values() for name in values)
        fixed = {n: {g: values[n] for g, values in each.items() if n in values} for n in names}
    read: dict[str, Any] = {}
    varying = []
    for name, value in _named(fixed, "fixed").items():
        what = f"The fixed value of '{name}'"
        if isinstance(value, Mapping) or name in per_group:
            listed: Any = _by_group(value, groups, name)
            if not np.iterable(listed) or len(list(listed)) != len(groups):
                raise ParameterError(f"{what} needs one entry for each of {len(groups)} groups.")
            read[name] = [_plain(item, what) for item in listed]
            varying.append(name)
        else:
            read[name] = _plain(value, what)
    return read, varying


def _plain(value: Any, what: str) -> Any:
    """A number keeps its type, since a handwritten model may count with it."""
    array = numbers(value, what)
    given = np.array(value)
    array = given if given.dtype.kind in "biu" else array
    return array if array.ndim else array.item()


def _read_bounds(name: str, pair: Any) -> tuple[Floats, Floats]:
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise ParameterError(
            f"The bounds of '{name}' must be (low, high), not {pair!r:.60}.",
            hint="Write None for a side that is open: (0, None).",
        )
    low, high = (
        numbers(open_end if end is None else end, f"A bound of '{name}'")
        for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    return low, high


def _read_scales(scales: Mapping[str, Any]) -> dict[str, str]:
    for name, scale in scales.items():
        if not isinstance(scale, str) or scale not in SCALES:
            raise ParameterError(
                f"'{name}' cannot have the scale {scale!r}.",
                hint=f"The scales are: {', '.join(SCALES)}.",
            )
    return dict(scales)


def _inputs(model: Any, fixed: Mapping[str, Any]) -> dict[str, Input]:
    parameters = model.parameters
    shapes: Mapping[str, tuple[int, ...]] = {}
    if any(p.rank and name not in fixed for name, p in parameters.items()):
        known = {name: value for name, value in fixed.items() if name in parameters}
        shapes = model.parameter_shapes(known)
    inputs = {}
    for name, p in parameters.items():
        default = None if p.default is None else np.array(p.default, dtype=float)
        # A handwritten model need not say that a parameter with no default is an array.
        shape = shapes.get(name) if p.rank or (p.required and not hasattr(model, "text")) else ()
        if shape is None and default is not None and default.ndim == p.rank:
            shape = default.shape
        low, high = (0, 1) if p.type == "logical" else (p.min, p.max)
        inputs[name] = Input(
            default, p.required, p.rank, shape, p.type != "real", low, high, p.sets_size
        )
    return inputs
