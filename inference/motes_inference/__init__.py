"""The inference methods that come with motes."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

import motes

if TYPE_CHECKING:
    from motes.method import Method, Sampler

# Each method's module and class. They are imported only when a method is wanted.
_METHODS: dict[str, str] = {
    "pmcmc": "Pmcmc",
    "delayed": "Delayed",
    "metropolis": "Metropolis",
    "hmc": "Hmc",
    "nuts": "Nuts",
    "tempering": "Tempering",
    "smc2": "SMC2",
    "abc": "ABC",
    "if2": "IF2",
    "laplace": "Laplace",
    "optimise": "Optimise",
    "profile": "Profile",
}


@motes.hookimpl
def motes_methods() -> list[type[Sampler | Method]]:
    return [
        getattr(importlib.import_module(f"{__name__}.{module}"), name)
        for module, name in _METHODS.items()
    ]
