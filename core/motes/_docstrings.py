"""Text that several docstrings share, written once and filled in as each function is defined."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

from motes._run.options import ABOUT

Function = TypeVar("Function", bound=Callable[..., object])


def sharing(key: str, arguments: Mapping[str, str]) -> Callable[[Function], Function]:
    """A decorator that puts `arguments` in place of the docstring's line `{key}`."""

    def entries(found: re.Match[str]) -> str:
        wrapper = textwrap.TextWrapper(96, found[1], found[1] + " " * 4)
        return "\n".join(wrapper.fill(f"{name}: {text}.") for name, text in arguments.items())

    def decorate(function: Function) -> Function:
        function.__doc__ = re.sub(rf"(?m)^( *)\{{{key}\}}$", entries, function.__doc__ or "")
        return function

    return decorate


with_run_options = sharing("run_options", ABOUT)
