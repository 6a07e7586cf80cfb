"""Saving a result, and loading it with no code from the file. docs/results.md gives the format."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import motes
from motes._data.data import Data, Series
from motes._problem.space import restore_space
from motes._results import netcdf
from motes._results.estimate import Estimate
from motes._results.fit import Fit
from motes._results.profile import Profile
from motes._results.result import Result
from motes.errors import DataError, ParameterError

if TYPE_CHECKING:
    import xarray as xr

_KINDS: dict[str, Any] = {"fit": Fit, "estimate": Estimate, "profile": Profile}
_ABOUT = ("method", "seed", "settings", "notes", "seconds")
# The backend and the threads belong to a machine, so they are chosen anew.
_OPTIONS = (
    *("t0", "dt", "seed", "chain", "deterministic", "fit_steps"),
    *("rtol", "atol", "max_steps", "resample_below", "n_particles"),
)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    kind = next(name for name, one in _KINDS.items() if isinstance(result, one))
    findings, groups = _findings(result)
    likelihood, model = result.likelihood, result.likelihood.model
    options = {**_attributes(likelihood, "n_particles resample_below"), **likelihood.options}
    if likelihood.chose_particles:
        options["n_particles"] = None
    record = {
        "kind": kind,
        **{name: getattr(result, name) for name in (*_ABOUT, "backend", "versions")},
        "warnings": result._warnings,
        "per_group": sorted(result._per_group),
        "findings": findings,
        "model": {
            "name": model.name,
            "text": getattr(model, "text", None),
            "includes": dict(getattr(model, "includes", {})),
            "states": model.states,
        },
        "likelihood": {name: options[name] for name in _OPTIONS if name in options},
        "compare": likelihood.compare is not None,
        "data": {
            "groups": likelihood.data.groups,
            "dated": likelihood.data.dated,
            "series": [_attributes(one, "times values axes") for one in likelihood.data.series],
        },
        "space": _octets(result._space.recipe()),
    }
    netcdf.write(Path(path), record, {**groups, "observed_data": likelihood.data.to_xarray()})


def _findings(result: Any) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """What only this kind of result holds, and the datasets in which other programs find it."""
    if isinstance(result, Fit):
        evidence = result.log_evidence, result.log_evidence_se
        return {
            **_attributes(result, "_draws _stats _warmup _warmup_stats _markov _prior"),
            "evidence": None if evidence[0] is None else evidence,
            "resume": _octets(result._resume),
        }, {
            **_attributes(result, "posterior sample_stats"),
            "warmup_posterior": result.warmup,
            "warmup_sample_stats": result.warmup_stats,
            "prior": result._labelled(result._prior, "chain", "draw"),
        }
    if isinstance(result, Estimate):
        searches = "_starts _start_stats _trace _trace_stats"
        estimate = {name: np.asarray(value) for name, value in result.estimate.items()}
        return {
            **_attributes(result, f"log_likelihood standard_error {searches}"),
            "estimate": estimate,
        }, {
            **_attributes(result, "starts start_stats trace trace_stats"),
            "estimate": result._labelled(estimate),
        }
    return {
        **_attributes(result, "name estimate interval level drop _others"),
        **{f"{name}s": values for name, values in result._points.items()},
        "grid": result._curve["value"],
        "smooth": result._curve["log_likelihood"],
    }, _attributes(result, "points others curve")


def _attributes(holder: object, names: str) -> dict[str, Any]:
    return {name.lstrip("_"): getattr(holder, name) for name in names.split()}


def _octets(content: bytes | None) -> Any:
    return None if content is None else np.frombuffer(content, np.uint8)


def load_fit(
    path: str | os.PathLike[str],
    *,
    allow_native: bool = False,
    backend: str = "auto",
    model: Any = None,
    compare: Callable[..., Any] | None = None,
    transform: Callable[..., Any] | None = None,
    prior: Any = None,
) -> Any:
    """The `Fit`, `Estimate` or `Profile` that `save` wrote. No code in the file is run.

    C that the model includes is refused unless `allow_native`. Python is never stored, so a fit
    made with a handwritten `model`, or a function for `compare`, `transform` or `prior`, takes
    that again here.
    """
    source = Path(path).expanduser()
    record = netcdf.read(source)
    try:
        if record["compare"] != (compare is not None):
            raise _mismatch(source, "a compare function", "compare", used=record["compare"])
        likelihood = motes.likelihood(
            _model(source, record["model"], model, allow_native),
            _data(source, record["data"]),
            backend=backend,
            compare=compare,
            **{name: value for name, value in record["likelihood"].items() if name in _OPTIONS},
        )
        findings = dict(record["findings"])
        prior_draws = findings.pop("prior", None)
        if findings.get("resume") is not None:
            findings["resume"] = findings["resume"].tobytes()
        result = _KINDS[record["kind"]](
            **findings,
            **{name: record[name] for name in (*_ABOUT, "warnings", "per_group")},
            likelihood=likelihood,
            space=restore_space(record["space"].tobytes(), prior=prior, transform=transform),
        )
        result.backend, result.versions = record["backend"], record["versions"]
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise netcdf.damaged(source) from error
    if prior_draws is not None:
        result._prior = prior_draws
    return result


def _model(source: Path, stored: Mapping[str, Any], given: Any, allow_native: bool) -> Any:
    if (stored["text"] is None) != (given is not None):
        raise _mismatch(source, "a handwritten model", "model", used=given is None)
    if given is not None:
        if list(getattr(given, "states", ())) != stored["states"]:
            raise ParameterError(
                f"'{source}' was fitted with another model: {stored['name']}, whose states are "
                f"{', '.join(stored['states'])}."
            )
        return given
    if stored["includes"] and not allow_native:
        raise DataError(
            f"The model in '{source}' includes C code ({', '.join(stored['includes'])}), which "
            "could do anything on this computer.",
            hint="If you trust where the file came from, load it with allow_native=True.",
        )
    return motes.parse(
        stored["text"], name=stored["name"], includes=stored["includes"], allow_native=allow_native
    )


def _mismatch(source: Path, what: str, argument: str, *, used: bool) -> ParameterError:
    if not used:
        return ParameterError(f"'{source}' was not fitted with {what}, so leave out {argument}=.")
    return ParameterError(
        f"'{source}' was fitted with {what}, which is code and so is not in the file.",
        hint=f"Pass it again, as load_fit(path, {argument}=...). xarray.open_datatree reads "
        "the numbers without it.",
    )


def _data(source: Path, stored: Mapping[str, Any]) -> Data:
    series = tuple(
        Series(
            one["times"],
            one["values"],
            source=f"the data in '{source}'",
            axes={name: tuple(labels) for name, labels in one["axes"].items()},
        )
        for one in stored["series"]
    )
    groups = None if stored["groups"] is None else tuple(stored["groups"])
    return Data(series, groups, stored["dated"])
