"""Scenarios: parameters that change, from the start of a forecast or from a given time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from motes.errors import MotesError, ParameterError, suggest

_EXAMPLE = 'Write scenarios={"as now": {}, "closed": {"beta": 0.5}, "later": {20: {"beta": 0.5}}}.'


@dataclass(frozen=True)
class Change:
    """With no `time` it holds from the end of the data, and with no `group` for all groups."""

    name: str
    value: Any
    time: float | None = None
    group: str | None = None


def read_scenarios(
    scenarios: Any, likelihood: Any, to_time: Callable[[Any], float]
) -> dict[str, list[Change]]:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ParameterError("scenarios is a dict of changes, by scenario name.", hint=_EXAMPLE)
    read = {}
    for name, changes in scenarios.items():
        if str(name) in read:
            raise ParameterError(f"Two scenarios are called '{name}'.")
        try:
            read[str(name)] = list(_flattened(changes, likelihood, to_time, None, None))
        except MotesError as error:
            raise ParameterError(f"Scenario '{name}': {error.message}", hint=error.hint) from None
    return read


def _flattened(
    changes: Any,
    likelihood: Any,
    to_time: Callable[[Any], float],
    time: float | None,
    group: str | None,
) -> Iterator[Change]:
    if not isinstance(changes, Mapping):
        raise ParameterError(f"{changes!r} is not a dict of changes.", hint=_EXAMPLE)
    parameters, groups = likelihood.model.parameters, likelihood.groups or ()
    for key, value in changes.items():
        if not isinstance(value, Mapping):
            if key not in parameters:
                hint = suggest(key, parameters, _EXAMPLE)
                raise ParameterError(f"the model has no parameter '{key}'.", hint=hint)
            if parameters[key].sets_size:
                raise ParameterError(f"'{key}' sets a size, so it cannot change during a run.")
            yield Change(key, value, time, group)
        elif key in groups and group is None:
            yield from _flattened(value, likelihood, to_time, time, key)
        elif key in parameters and groups:
            by_group = {name: {key: one} for name, one in value.items()}
            if unknown := [name for name in by_group if name not in groups]:
                hint = suggest(unknown[0], groups)
                raise ParameterError(f"there is no group '{unknown[0]}'.", hint=hint)
            yield from _flattened(by_group, likelihood, to_time, time, group)
        else:
            try:
                start = to_time(key)
            except MotesError as error:
                raise ParameterError(
                    f"'{key}' is not a time{' or a group' if groups else ''}. {error.message}",
                    hint=suggest(key, groups, _EXAMPLE),
                ) from None
            yield from _flattened(value, likelihood, to_time, start, group)


def schedule(
    changes: Sequence[Change],
    group: str | None,
    start: float,
    stops: Iterable[float | None],
    draws: Sequence[Mapping[str, Any]],
) -> dict[float, list[dict[str, Any]]]:
    """For one group: at each time, the new parameters of each draw.

    Every scenario pauses at the `stops` of all, so that all take the same steps.
    """
    by_time: dict[float, list[dict[str, Any]]] = {
        time: [{} for _ in draws] for time in stops if time is not None and time >= start
    }
    # A group's own change goes last, so that it wins over one for all groups.
    for change in sorted(changes, key=lambda change: change.group is not None):
        if change.group in (None, group):
            time = start if change.time is None else change.time
            for new, pars in zip(by_time.setdefault(time, [{} for _ in draws]), draws, strict=True):
                new[change.name] = _value(change, pars)
    return by_time


def _value(change: Change, pars: Mapping[str, Any]) -> Any:
    if not callable(change.value):
        return change.value
    try:
        return change.value(dict(pars))
    except KeyError as error:
        raise ParameterError(
            f"The function that changes '{change.name}' reads {error}, which has no value here.",
            hint=f"It is given a dict of: {', '.join(pars)}.",
        ) from error
