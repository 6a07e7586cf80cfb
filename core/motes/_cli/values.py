"""Numbers, arrays, times and parameters, as they are typed or kept in a TOML file."""

from __future__ import annotations

import ast
import contextlib
import datetime
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from motes.errors import ParameterError, suggest

MAX_TIMES = 10_000_000
_DECIMAL = r"[-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:/({_DECIMAL}))?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:T[\d:.]+)?")
_WORDS = {"true": True, "false": False, "none": None}


def _shown(text: object) -> str:
    return repr(str(text)[:60])


def read_number(text: str, flag: str) -> Fraction:
    """Exactly, so that the times of 0:1:0.1 are those that a person would write."""
    if (found := _NUMBER.fullmatch(text.strip())) and (divisor := Fraction(found[2] or 1)):
        return Fraction(found[1]) / divisor
    raise ParameterError(
        f"{flag}: {_shown(text)} is not a number.", hint="Write it as 3, 0.25, 1e-3 or 1/7."
    )


def read_time(text: str, flag: str) -> float | datetime.datetime:
    if _NUMBER.fullmatch(text.strip()):
        return float(read_number(text, flag))
    try:
        return datetime.datetime.fromisoformat(text.strip()).replace(tzinfo=None)
    except ValueError:
        raise ParameterError(
            f"{flag}: {_shown(text)} is not a number or a date.", hint="Write a date as 2021-03-04."
        ) from None


def steps(span: Fraction, step: Fraction, flag: str) -> list[Fraction]:
    """0, step, and so on, as far as `span`."""
    if step <= 0 or span < 0:
        raise ParameterError(f"{flag} must run forwards, by a step above 0.")
    if span / step >= MAX_TIMES:
        raise ParameterError(f"{flag} gives more than {MAX_TIMES:,} times.", hint="Ask for fewer.")
    return [count * step for count in range(span // step + 1)]


def read_times(text: str, flag: str = "--times") -> list[Any]:
    times = [time for part in text.split(",") for time in _read_range(part, flag)]
    if len({type(time) for time in times}) > 1:
        raise ParameterError(f"{flag} mixes numbers and dates.")
    return times


def _read_range(text: str, flag: str) -> list[Any]:
    if ":" not in text or "T" in text:
        return [read_time(text, flag)]
    first, last, *rest = text.split(":", 2)
    start, end = read_time(first, flag), read_time(last, flag)
    step = read_number(rest[0], flag) if rest else Fraction(1)
    if isinstance(start, float) or isinstance(end, float):
        exact = read_number(first, flag)
        return [float(exact + n) for n in steps(read_number(last, flag) - exact, step, flag)]
    offsets = steps(Fraction((end - start).days), step, flag)
    return [start + datetime.timedelta(float(days)) for days in offsets]


def _literal(text: str) -> Any:
    """Python's way of writing a value, which is how messages write it. Nothing is run."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    with contextlib.suppress(ParameterError):
        return float(read_number(text, ""))
    return text


def _is_date(value: Any) -> bool:
    return isinstance(value, str) and bool(_DATE.fullmatch(value))


def read_value(text: str, flag: str) -> Any:
    """A number, a date, true or false, or an array of them in square brackets."""
    words = re.findall(r"[^\[\],\s]+", text)
    scalars = [_scalar(word) for word in words]
    if all(isinstance(scalar, int | float) or _is_date(scalar) for scalar in scalars):
        # The brackets are parsed with a number in the place of each word, such as Inf or 1/7.
        places = iter(range(len(words)))
        shape = _literal(re.sub(r"[^\[\],\s]+", lambda _: str(next(places)), text).strip())
        if isinstance(shape, int | list):
            return _filled(shape, scalars)
    raise ParameterError(
        f"{flag}: {_shown(text)} is not a number or an array.",
        hint="Write 0.3 with a decimal point, and an array as '[1, 2]' or '[[1, 2], [3, 4]]'.",
    )


def _filled(shape: Any, scalars: Sequence[Any]) -> Any:
    return scalars[shape] if isinstance(shape, int) else [_filled(s, scalars) for s in shape]


def split_pairs(pairs: Sequence[str] | None, flag: str) -> Iterator[tuple[str, str]]:
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not (name.strip() and equals):
            raise ParameterError(
                f"{flag} takes NAME=VALUE, not {_shown(pair)}.", hint="Leave no spaces round the =."
            )
        yield name.strip(), value.strip()


def read_values(pairs: Sequence[str] | None, flag: str) -> dict[str, Any]:
    return {name: read_value(text, f"{flag} {name}") for name, text in split_pairs(pairs, flag)}


def read_options(pairs: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """Keyword arguments. One that is repeated makes a list."""
    found: dict[str, list[Any]] = {}
    for name, text in split_pairs(pairs, flag):
        value = _literal(text) if text.startswith(tuple("[{('\"")) else _scalar(text)
        if isinstance(value, str) and value == text and text.startswith(("[", "{")):
            raise ParameterError(
                f"{flag}: cannot make out {_shown(text)}.",
                hint=f"Put quotes round its words, and round the whole: \"{name}=['a', 'b']\".",
            )
        found.setdefault(name.replace("-", "_"), []).append("\t" if value == "\\t" else value)
    return {name: each[0] if len(each) == 1 else each for name, each in found.items()}


def read_labels(pairs: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """A list with commas, or as Python writes one."""
    return {
        name: _literal(text) if text.startswith("[") else [x.strip() for x in text.split(",")]
        for name, text in split_pairs(pairs, flag)
    }


def read_bounds(pairs: Sequence[str] | None) -> dict[str, tuple[Any, ...]]:
    bounds = {}
    for name, text in split_pairs(pairs, "--bounds"):
        if text.count(":") != 1:
            raise ParameterError(
                f"--bounds takes NAME=LOW:HIGH, not {_shown(f'{name}={text}')}.",
                hint=f"An end may be left out, as in {name}=0:",
            )
        ends = (read_value(end, "--bounds") if end else None for end in text.split(":"))
        bounds[name] = tuple(ends)
    return bounds


def read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    from motes._data.delimited import decode
    from motes._data.read import file_content

    try:
        return tomllib.loads(decode(file_content(path), str(path))[0])
    except (ValueError, RecursionError) as fault:
        raise ParameterError(
            f"{path} is not valid TOML: {fault}.",
            hint="Write a line for each value: beta = 0.3, or n = [1, 2]. "
            'A name such as "β" needs quotes.',
        ) from None


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


@dataclass
class Parameters:
    shared: dict[str, Any] = field(default_factory=dict)
    by_group: dict[str, dict[str, Any]] = field(default_factory=dict)
    typed: set[str] = field(default_factory=set)  # the names that did not come from a file

    def add(self, key: str, value: Any, known: Collection[str]) -> str:
        """`north.beta` is one group's, unless the model has that very name, as it may `S.0`."""
        splits = [(key[: dot.start()], key[dot.end() :]) for dot in re.finditer(r"\.", key)]
        if key in known or not splits:
            self.shared[key] = value
            for own in self.by_group.values():
                own.pop(key, None)
            return key
        group, name = next((split for split in splits if split[1] in known), splits[-1])
        self.by_group.setdefault(group, {})[name] = value
        return name

    def for_groups(self, groups: Sequence[str] | None) -> dict[str, Any]:
        """One dict, or a dict for each of `groups`."""
        if not self.by_group:
            return self.shared
        for group in self.by_group:
            if group not in (groups or ()):
                raise ParameterError(
                    f"There are parameters for the group {_shown(group)}, but no data for it.",
                    hint=suggest(group, groups or ()),
                )
        return {group: self.shared | self.by_group.get(group, {}) for group in groups or ()}

    def for_own_groups(self) -> dict[str, Any]:
        return self.for_groups(list(self.by_group))

    def by_name(self, groups: Sequence[str] | None) -> dict[str, Any]:
        """As a fit takes them: a value, or a dict of values by group, for each name."""
        pars = self.for_groups(groups)
        varied = dict.fromkeys(name for own in self.by_group.values() for name in own)
        return self.shared | {
            name: {group: own[name] for group, own in pars.items() if name in own}
            for name in varied
        }


def _refuse_text(value: Any, key: str, path: Path | None) -> None:
    for cell in value if isinstance(value, list) else ():
        _refuse_text(cell, key, path)
    if isinstance(value, str) and not _is_date(value):
        number = _scalar(value)
        hint = "Write a number, true or false, a date, or an array of them."
        if isinstance(number, int | float):
            hint = f"Take the quotes away, and write {str(number).lower()}."
        raise ParameterError(f"{path}, key {_shown(key)}: {_shown(value)} is text.", hint=hint)


def read_parameters(
    path: Path | None, settings: Sequence[str] | None, known: Collection[str], flag: str = "--set"
) -> Parameters:
    parameters = Parameters()
    stored = _dotted(read_toml(path)) if path else ()
    # Within a file, a group's own value wins wherever it stands. What is typed wins over both.
    for key, value in sorted(stored, key=lambda item: item[0] not in known):
        if value == {}:  # a group with nothing of its own
            parameters.by_group.setdefault(key, {})
        elif parameters.add(key, value, known) in known:
            _refuse_text(value, key, path)
    typed = read_values(settings, flag).items()
    for key, value in sorted(typed, key=lambda item: item[0] not in known):
        parameters.typed.add(parameters.add(key, value, known))
    return parameters
