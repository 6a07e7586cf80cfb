"""Which axes of a model's arrays are sized by the names in `coords`."""

from __future__ import annotations

from collections.abc import Iterator

from motes._data.coords import Axis, Coords
from motes._language.collect import same_shape_as
from motes._language.definition import Definition
from motes._language.syntax import Call, Name, Node, Number, String
from motes.errors import ParameterError, suggest

Size = str | tuple[str, int]
"""A scalar's name, or an array and one of its axes."""

_RESULT_AXES = {
    *("scenario", "group", "particle", "trajectory", "time", "chain", "draw"),
    *("start", "iteration", "point"),
}


def find_axes(coords: Coords, model: Definition) -> Coords:
    """A square matrix has the axes `n` and `n_2`."""
    # In `n <- length(x)`, with x sized by its input, the name is found from the array.
    measuring = {list(_origins(name, model))[-1]: name for name in coords}
    measuring = {size: name for size, name in measuring.items() if isinstance(size, tuple)}
    axes: dict[str, tuple[Axis | None, ...]] = {}
    sizes: dict[Size, None] = {}
    used = set()
    for array in model.dims:
        keys = []
        for position in range(model.rank(array)):
            origins = dict.fromkeys(_origins((array, position), model))
            found = [size for size in origins if isinstance(size, str) and size in coords]
            found += [measuring[size] for size in origins if size in measuring]
            keys.append(found[0] if found else "")
            sizes |= origins
        used.update(keys)
        if any(keys):
            axes[array] = tuple(
                (_axis_name(key, keys[:at].count(key), model), coords[key]) if key else None
                for at, key in enumerate(keys)
            )
    for name in coords.keys() - used:
        known = [size for size in sizes if isinstance(size, str)]
        advice = "Name the size in the model: n_age <- 3, and dim(S) <- n_age."
        listed = f"The sizes are: {', '.join(known)}." if known else advice
        message = f"coords has labels for '{name}', but no array of the model is sized by it."
        raise ParameterError(message, hint=suggest(name, known, listed))
    axes |= {name: axes[source] for name, source in model.outputs.items() if source in axes}
    return coords.with_axes(axes)


def _axis_name(size: str, n_before: int, model: Definition) -> str:
    name = f"{size}_{n_before + 1}" if n_before else size
    while name in _RESULT_AXES or name in model.outputs or (name != size and name in model.places):
        name += "_"
    return name


def _origins(size: Size | None, model: Definition) -> Iterator[Size]:
    """A size, and then each that it is merely a copy of."""
    seen = set()
    while size is not None and size not in seen:
        yield size
        seen.add(size)
        if isinstance(size, str):
            scalar = size in model.equations and not model.rank(size)
            size = _copied(model.equations[size][0].value, model) if scalar else None
        elif other := same_shape_as(shape := model.dims[size[0]]):
            size = other, size[1]
        else:
            listed = isinstance(shape, Call) and shape.function == "c"
            size = _copied(shape.args[size[1]], model) if listed else None  # type: ignore[union-attr]


def _copied(node: Node, model: Definition) -> Size | None:
    match node:
        case Name(name):
            return name
        case Call("_size", (String(array), Number(axis))) if axis or model.rank(array) == 1:
            return array, max(int(axis) - 1, 0)
        case Call("as.integer" | "as.numeric", (inner,)):
            return _copied(inner, model)
    return None
