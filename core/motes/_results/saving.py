"""Saving a result, with no code in the file. docs/results.md gives the format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from motes._results import netcdf
from motes._run.options import SAVED

ABOUT = ("method", "seed", "settings", "notes", "seconds")
OPTIONS = (*SAVED, "resample_below", "n_particles")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    findings, groups = result._stored()
    likelihood, model = result.likelihood, result.likelihood.model
    options = {**attributes(likelihood, "n_particles resample_below"), **likelihood.options}
    if likelihood.chose_particles:
        options["n_particles"] = None
    record = {
        "kind": result._kind,
        **{name: getattr(result, name) for name in (*ABOUT, "backend", "versions")},
        "warnings": result._warnings,
        "per_group": sorted(result._per_group),
        "findings": findings,
        "model": {
            "name": model.name,
            "text": getattr(model, "text", None),
            "dialect": getattr(model, "dialect", None),
            "includes": dict(getattr(model, "includes", {})),
            "states": model.states,
        },
        "likelihood": {name: options[name] for name in OPTIONS if name in options},
        "filter": likelihood._stored_filter(),
        "compare": likelihood.compare is not None,
        "data": {
            "groups": likelihood.data.groups,
            "dated": likelihood.data.dated,
            "series": [attributes(one, "times values axes") for one in likelihood.data.series],
        },
        "space": octets(result._space.recipe()),
    }
    netcdf.write(Path(path), record, {**groups, "observed_data": likelihood.data.to_xarray()})


def attributes(holder: object, names: str) -> dict[str, Any]:
    return {name.lstrip("_"): getattr(holder, name) for name in names.split()}


def octets(content: bytes | None) -> Any:
    return None if content is None else np.frombuffer(content, np.uint8)
