"""The option `coords`: labelled axes that a model's arrays share."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes.errors import MotesError, ParameterError

if TYPE_CHECKING:
    import xarray as xr

Labels = tuple[Any, ...]
Axis = tuple[str, Labels]
"""The name of a labelled axis, and its labels in the model's order."""
GivenAxis = tuple[str, Sequence[Any] | None]
"""The name of an axis of an input, and its labels if it has any."""


class Coords(dict[str, Labels]):
    """The labels, by the name of the size that they belong to.

    Once the model is known, `axes` has each labelled array's axes, with None for one that has no
    labels.
    """

    axes: Mapping[str, tuple[Axis | None, ...]] = {}

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def with_axes(self, axes: Mapping[str, tuple[Axis | None, ...]]) -> Coords:
        bound = Coords(self)
        bound.axes = axes
        return bound

    def labels(self, name: str) -> list[Labels | None]:
        """Along each axis of an array. It is empty if none has any."""
        return [axis and axis[1] for axis in self.axes.get(name, ())]

    def check_shape(self, name: str, shape: Sequence[int]) -> None:
        for axis, length in zip(self.axes[name], shape, strict=True):
            if axis and len(axis[1]) != length:
                raise ParameterError(
                    f"coords has {len(axis[1])} labels for '{axis[0]}', but '{name}' has {length} "
                    "cells along that axis.",
                    hint="Give a label for each cell, or change the size.",
                )

    def label(self, dataset: xr.Dataset) -> xr.Dataset:
        """A result whose axes `S_dim_0`, `I_dim_0` and so on have become the shared ones."""
        if not self.axes:
            return dataset
        shared: dict[Any, Axis] = {}
        for shown in map(str, dataset.variables):
            axes = self.axes.get(shown) or self.axes.get(shown.rstrip("_"), ())
            for position, axis in enumerate(axes):
                if axis and dataset.sizes.get(own := f"{shown}_dim_{position}") == len(axis[1]):
                    shared[own] = axis

        def moved(variables: Mapping[Any, Any]) -> dict[Any, Any]:
            return {
                name: ([shared[d][0] if d in shared else d for d in x.dims], x.data, x.attrs)
                for name, x in variables.items()
            }

        labels = {name: list(own) for name, own in shared.values()}
        return type(dataset)(
            moved(dataset.data_vars), moved(dataset.coords) | labels, dataset.attrs
        )


def read_coords(option: str, given: Any) -> Coords:
    hint = 'Key the labels by the name that sizes the arrays: coords={"n_age": ["0-4", "5+"]}.'
    if not isinstance(given, Mapping):
        raise ParameterError(f"{option} must be a dict, not {given!r:.60}.", hint=hint)
    coords = Coords()
    for name, labels in given.items():
        if isinstance(labels, str | Mapping | set) or not np.iterable(labels):
            message = f"The labels of '{name}' must be a list, in order, not {labels!r:.60}."
            raise ParameterError(message, hint=hint)
        own = tuple(map(_plain, getattr(labels, "values", labels)))
        if any(isinstance(label, str) for label in own):
            own = tuple(map(str, own))
        if len(set(map(spelling, own))) < len(own):
            raise ParameterError(f"The labels of '{name}' must all differ: {_listed(own)}.")
        coords[str(name)] = own
    return coords


def _plain(label: Any) -> Any:
    if isinstance(label, numbers.Integral):
        return int(label)
    return float(label) if isinstance(label, numbers.Real) else str(label)


def spelling(label: Any) -> str:
    """What must be equal for two labels to match. Tables ignore case, and read 5.0 as 5."""
    return f"{label:.15g}" if isinstance(label, float) else " ".join(str(label).split()).casefold()


def same_labels(one: Sequence[Any], other: Sequence[Any]) -> bool:
    return sorted(map(spelling, one)) == sorted(map(spelling, other))


def _listed(labels: Iterable[Any]) -> str:
    shown = [repr(str(label)[:40]) for label in itertools.islice(labels, 13)]
    return ", ".join(shown[:12]) + ", ..." * (len(shown) > 12)


def axes_of(value: Any) -> list[GivenAxis]:
    """The name and labels of each axis of an xarray or pandas object."""
    if hasattr(value, "dims") and hasattr(value, "coords"):
        return [(d, value[d].values.tolist() if d in value.coords else None) for d in value.dims]
    return [
        (str(index.name), None if type(index).__name__ == "RangeIndex" else index.tolist())
        for index in getattr(value, "axes", ())
    ]


def axis_order(given: Sequence[GivenAxis], wanted: Sequence[Axis | None]) -> Sequence[int]:
    """Which of an input's axes is each of the model's, going by their labels and then names."""

    def fits(order: Sequence[int]) -> bool:
        pairs = ((given[at][1], axis) for at, axis in zip(order, wanted, strict=True))
        return all(own is None or not axis or same_labels(own, axis[1]) for own, axis in pairs)

    def named(order: Sequence[int]) -> int:
        return sum(given[at][0] == axis[0] for at, axis in zip(order, wanted, strict=True) if axis)

    as_given = tuple(range(len(given)))
    return max(filter(fits, itertools.permutations(as_given)), key=named, default=as_given)


def in_model_order(
    array: NDArray[Any],
    given: Sequence[GivenAxis],
    wanted: Sequence[Axis | None],
    what: str,
    error: type[MotesError],
    lead: int = 0,
) -> NDArray[Any]:
    """An array with the axes `given`, after `lead` others, as the model has them."""
    order = axis_order(given, wanted)
    array = np.moveaxis(array, [lead + at for at in order], range(lead, lead + len(order)))
    for position, (at, axis) in enumerate(zip(order, wanted, strict=True), lead):
        if axis and (own := given[at][1]) is not None:
            array = array.take(_positions(own, axis, what, error), axis=position)
    return array


def _positions(own: Sequence[Any], axis: Axis, what: str, error: type[MotesError]) -> list[int]:
    name, labels = axis
    places = {spelling(label): at for at, label in enumerate(own)}
    if same_labels(own, labels):
        return [places[spelling(label)] for label in labels]
    known = set(map(spelling, labels))
    faults = {
        "has no": [label for label in labels if spelling(label) not in places],
        "also has": [label for label in own if spelling(label) not in known],
    }
    found = " and ".join(f"{words} {_listed(some)}" for words, some in faults.items() if some)
    raise error(
        f"{what} does not have the labels of '{name}': it {found or 'repeats one'}.",
        hint=f"In coords, they are {_listed(labels)}. Give each of them once.",
    )
