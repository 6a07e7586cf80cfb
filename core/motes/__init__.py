"""Write, simulate, fit and forecast stochastic state-space models."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from motes.errors import (
    BackendError,
    DataError,
    FitError,
    ModelError,
    MotesError,
    MotesWarning,
    ParameterError,
    SimulationError,
)

if TYPE_CHECKING:
    from motes._data.data import Data
    from motes._data.read import read_data
    from motes._execution.plugins import methods
    from motes._fitting.fit import fit
    from motes._handwritten import NumpyModel, load_c
    from motes._likelihood.filters import filters
    from motes._likelihood.likelihood import Likelihood, likelihood
    from motes._likelihood.outcomes import FilterResult
    from motes._model import Model, load, parse
    from motes._pictures.plot import plot
    from motes._plugins import backends, hookimpl, register
    from motes._prediction.prior import prior_predictive
    from motes._results.estimate import Estimate
    from motes._results.fit import Fit
    from motes._results.profile import Profile
    from motes._results.storage import load_fit
    from motes._scoring.backtest import backtest
    from motes._scoring.hub import read_hub, to_hub
    from motes._scoring.result import Backtest
    from motes._scoring.score import score
    from motes._simulation.parts import Parts
    from motes._simulation.simulate import simulate, system
    from motes._validate.report import Validation
    from motes._validate.validate import validate
    from motes.protocols import PerParticle, System

__version__ = "0.1.0"

# Imported on first use, so that `import motes` and `motes --help` stay quick.
_HOMES = {
    "Backtest": "_scoring.result",
    "Data": "_data.data",
    "Estimate": "_results.estimate",
    "FilterResult": "_likelihood.outcomes",
    "Fit": "_results.fit",
    "Likelihood": "_likelihood.likelihood",
    "Model": "_model",
    "NumpyModel": "_handwritten",
    "Parts": "_simulation.parts",
    "PerParticle": "protocols",
    "Profile": "_results.profile",
    "System": "protocols",
    "Validation": "_validate.report",
    "backends": "_plugins",
    "backtest": "_scoring.backtest",
    "filters": "_likelihood.filters",
    "fit": "_fitting.fit",
    "hookimpl": "_plugins",
    "likelihood": "_likelihood.likelihood",
    "load": "_model",
    "load_c": "_handwritten",
    "load_fit": "_results.storage",
    "methods": "_execution.plugins",
    "parse": "_model",
    "plot": "_pictures.plot",
    "prior_predictive": "_prediction.prior",
    "read_data": "_data.read",
    "read_hub": "_scoring.hub",
    "register": "_plugins",
    "score": "_scoring.score",
    "simulate": "_simulation.simulate",
    "system": "_simulation.simulate",
    "to_hub": "_scoring.hub",
    "validate": "_validate.validate",
}

__all__ = [
    "BackendError",
    "Backtest",
    "Data",
    "DataError",
    "Estimate",
    "FilterResult",
    "Fit",
    "FitError",
    "Likelihood",
    "Model",
    "ModelError",
    "MotesError",
    "MotesWarning",
    "NumpyModel",
    "ParameterError",
    "Parts",
    "PerParticle",
    "Profile",
    "SimulationError",
    "System",
    "Validation",
    "backends",
    "backtest",
    "filters",
    "fit",
    "hookimpl",
    "likelihood",
    "load",
    "load_c",
    "load_fit",
    "methods",
    "parse",
    "plot",
    "prior_predictive",
    "read_data",
    "read_hub",
    "register",
    "score",
    "simulate",
    "system",
    "to_hub",
    "validate",
]


def _import_on_first_use(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'motes' has no attribute '{name}'")
    globals()[name] = value = getattr(importlib.import_module(f"motes.{_HOMES[name]}"), name)
    return value


if not TYPE_CHECKING:
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return __all__
