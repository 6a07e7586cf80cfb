"""Names for axes and cells, chosen so that no name of the user's is ever lost."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes.errors import ParameterError, suggest

if TYPE_CHECKING:
    import xarray as xr

Arrays = Mapping[str, NDArray[Any]]


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, with as many underscores added as it takes to differ from all of `taken`."""
    while name in taken:
        name += "_"
    return name


def labelled(
    arrays: Arrays,
    axes: Mapping[str, Any],
    *,
    groups: Sequence[str] = (),
    per_group: Collection[str] = (),
) -> xr.Dataset:
    """A dataset of arrays that all begin with `axes`: labels by axis name, or None to count.

    A variable keeps its name, and an axis of the same name gives way.
    """
    import xarray as xr

    variables, coords = {}, {}
    for name, array in arrays.items():
        labels = {**axes, "group": list(groups)} if name in per_group else dict(axes)
        for own in range(array.ndim - len(labels)):
            labels[f"{name}_dim_{own}"] = False
        dims = [free_name(axis, arrays) for axis in labels]
        for dim, size, label in zip(dims, array.shape, labels.values(), strict=True):
            if label is not False:
                coords[dim] = np.arange(size) if label is None else label
        variables[name] = (dims, array)
    return xr.Dataset(variables, coords)


def cell_label(name: str, cell: Sequence[int], groups: Sequence[str] = ()) -> str:
    """A cell as a model writes it, counting from 1. With `groups`, the first index names one."""
    indices = [str(index + 1) for index in cell]
    if groups:
        indices[0] = groups[cell[0]]
    return f"{name}[{', '.join(indices)}]" if indices else name


def cells(
    arrays: Arrays, lead: int, *, groups: Sequence[str] = (), per_group: Collection[str] = ()
) -> Iterator[tuple[str, NDArray[Any]]]:
    """The label and values of each cell of each array, whose first `lead` axes are kept."""
    for name, array in arrays.items():
        for cell in np.ndindex(array.shape[lead:]):
            yield cell_label(name, cell, groups if name in per_group else ()), array[(..., *cell)]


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
