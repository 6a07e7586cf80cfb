"""Finding a filter by its name."""

from __future__ import annotations

from typing import Any, cast

from motes._plugins import registry, subclass_of
from motes.errors import BackendError, FitError, ParameterError, suggest
from motes.filter import Filter

_FilterClass = subclass_of(Filter)


def filters() -> dict[str, type[Filter]]:
    """List the filters that are installed.

    Returns:
        Each filter's class, by the name that `likelihood(filter=...)` takes.

    Example:
        >>> import motes
        >>> motes.filters()["bootstrap"].kind
        'unbiased'
    """
    return dict(registry().provided("motes_filters", (_FilterClass,)))


def cannot_serve(name: str, reason: str) -> FitError:
    hint = 'filter="auto" takes the best one that can.'
    return FitError(f"The {name} filter cannot serve: {reason}.", hint=hint)


def find_filter(name: Any) -> type[Filter]:
    if isinstance(name, _FilterClass):
        return cast(type[Filter], name)
    known = filters()
    if isinstance(name, str) and name in known:
        return known[name]
    if isinstance(name, str) and name in registry().broken:
        raise BackendError(f"The plugin '{name}' is broken: {registry().broken[name]}")
    listed = f"The filters are: auto, {', '.join(known)}."
    raise ParameterError(f"There is no filter {name!r}.", hint=suggest(name, known, listed))
