"""Names for axes and cells, chosen so that no name of the user's is ever lost."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes.errors import ParameterError, suggest

if TYPE_CHECKING:
    import xarray as xr

Arrays = Mapping[str, NDArray[Any]]


def free_names(names: Iterable[str], axes: Collection[str]) -> dict[str, str]:
    """What each variable is called in a dataset: it takes underscores to differ from an axis."""
    found: dict[str, str] = {}
    taken = set(axes)
    for name in names:
        found[name] = name
        while found[name] in taken:
            found[name] += "_"
        taken.add(found[name])
    return found


def labelled(
    arrays: Arrays,
    axes: Mapping[str, Any],
    *,
    groups: Sequence[str] = (),
    per_group: Collection[str] = (),
) -> xr.Dataset:
    """A dataset of arrays that all begin with `axes`: labels by axis name, or None to count."""
    import xarray as xr

    variables, coords = {}, {}
    for name, shown in free_names(arrays, [*axes, "group"]).items():
        array = arrays[name]
        labels = {**axes, "group": list(groups)} if name in per_group else axes
        for (axis, label), size in zip(labels.items(), array.shape, strict=False):
            coords[axis] = np.arange(size) if label is None else label
        own = [f"{shown}_dim_{axis}" for axis in range(array.ndim - len(labels))]
        variables[shown] = ([*labels, *own], array)
    return xr.Dataset(variables, coords)


def cell_label(
    name: str,
    cell: Sequence[int],
    groups: Sequence[str] = (),
    labels: Sequence[Sequence[Any] | None] = (),
) -> str:
    """A cell as a model writes it, counting from 1, but by the `labels` of axes that have them.

    With `groups`, the first index names one, and `labels` are for the rest.
    """
    indices = [str(index + 1) for index in cell]
    if groups:
        indices[0] = groups[cell[0]]
    for at, own in enumerate(labels, bool(groups)):
        if own is not None and at < len(cell) and cell[at] < len(own):
            label = str(own[cell[at]])
            indices[at] = f"'{label}'" if label.isdecimal() else label  # not to pass for an index
    return f"{name}[{', '.join(indices)}]" if indices else name


def cells(
    arrays: Arrays,
    lead: int,
    *,
    groups: Sequence[str] = (),
    per_group: Collection[str] = (),
    labels: Callable[[str], Sequence[Sequence[Any] | None]] = lambda name: (),
) -> Iterator[tuple[str, NDArray[Any]]]:
    """The label and values of each cell of each array, whose first `lead` axes are kept."""
    for name, array in arrays.items():
        own = groups if name in per_group else (), labels(name)
        for cell in np.ndindex(array.shape[lead:]):
            yield cell_label(name, cell, *own), array[(..., *cell)]


def own_labels(variable: xr.DataArray, shared: Collection[Any]) -> list[list[Any] | None]:
    """The labels along each axis of a result's variable, other than the `shared` axes."""
    own = (dim for dim in variable.dims if dim not in shared)
    return [variable[dim].values.tolist() if dim in variable.coords else None for dim in own]


def chosen(labels: Sequence[tuple[str, str]], wanted: Sequence[str] | None) -> list[int]:
    """The places of the (name, cell label) pairs that a user asks for by either, in their order."""
    if wanted is None:
        return list(range(len(labels)))
    places: list[int] = []
    for one in [wanted] if isinstance(wanted, str) else wanted:
        tight = str(one).replace(" ", "")
        found = [
            n for n, (name, cell) in enumerate(labels) if tight in (name, cell.replace(" ", ""))
        ]
        if not found:
            names = list(dict.fromkeys(name for name, _ in labels))
            hint = suggest(one, names, f"There are: {', '.join(names[:20])}.")
            raise ParameterError(f"There is no variable called '{one}' here.", hint=hint)
        places += found
    if not places:
        raise ParameterError("variables is empty.", hint="Leave it out to have them all.")
    return list(dict.fromkeys(places))
