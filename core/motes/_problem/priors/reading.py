"""From whatever was given as `prior=` to a list of records that can each `lay_out` their parts."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from motes._problem.priors.python import Distributed, Function, distributed
from motes._problem.priors.term import Prior
from motes._problem.priors.text import Text
from motes.errors import DataError, ParameterError


def read_prior(prior: Any) -> list[Prior]:
    """Functions come last, since they see every value."""
    found = _read(prior)
    return sorted(found, key=lambda one: isinstance(one, Function))


def _read(prior: Any) -> list[Prior]:
    if prior is None:
        return []
    if isinstance(prior, list | tuple):
        if prior and all(isinstance(item, str) for item in prior):
            return _read("\n".join(prior))
        return [one for item in prior for one in _read(item)]
    if isinstance(prior, os.PathLike):
        return [Text(_file_text(Path(prior)), Path(prior).name)]
    if isinstance(prior, str):
        if "~" not in prior[1:] and "\n" not in prior and os.path.isfile(prior):
            return _read(Path(prior))
        return [Text(prior, "prior")]
    if isinstance(prior, Mapping):
        written = [f"{name} ~ {value}" for name, value in prior.items() if isinstance(value, str)]
        others = [distributed(str(n), d) for n, d in prior.items() if not isinstance(d, str)]
        return [*others, *_read(written)]
    if hasattr(prior, "_as_prior"):  # an earlier fit
        return [prior._as_prior()]
    if callable(prior):
        return [Function(prior)]
    raise ParameterError(
        f"A {type(prior).__name__} is not a prior.",
        hint='Give text such as "beta ~ Exponential(1)", a dict of SciPy distributions by name, '
        "a function, an earlier Fit, or a list of these.",
    )


def _file_text(path: Path) -> str:
    try:
        stored = path.read_bytes()
    except OSError as fault:
        raise DataError(f"The prior '{path}' cannot be read: {fault.strerror}.") from None
    utf16 = stored[:2] in (b"\xff\xfe", b"\xfe\xff")
    return stored.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")


def describe_prior(priors: list[Prior]) -> str | None:
    """The text of a prior, with a comment for each part that has none."""
    return "\n".join(map(_describe, priors)) or None


def _describe(prior: Prior) -> str:
    if isinstance(prior, Text):
        return prior.text
    if isinstance(prior, Distributed):
        args = [str(a.tolist()) for a in prior.args]
        args += [f"{key}={a.tolist()}" for key, a in prior.keywords.items()]
        named = f"scipy.stats.{prior.family}({', '.join(args)})"
        return f"# {prior.name}: {named if prior.family else 'a SciPy distribution'}"
    return "# a Python function" if isinstance(prior, Function) else "# the draws of an earlier fit"
