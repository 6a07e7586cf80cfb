"""Loading a saved result, with no code from the file."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from motes._data.data import Data, Series
from motes._likelihood.likelihood import likelihood as make_likelihood
from motes._model import parse
from motes._problem.space import restore_space
from motes._results import netcdf
from motes._results.estimate import Estimate
from motes._results.fit import Fit
from motes._results.profile import Profile
from motes._results.saving import ABOUT, OPTIONS
from motes.errors import DataError, ParameterError

_KINDS: dict[str, Any] = {kind._kind: kind for kind in (Fit, Estimate, Profile)}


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
    """Load a result that `save` wrote. No code in the file is run.

    Python code is never stored, so whatever of it the fit used is given again here.

    Args:
        path: The file.
        allow_native: Accept a model that includes C code. Do so only if you trust the file.
        backend: The backend on which to forecast from the result, or to extend it.
        model: The model, if it was written by hand in NumPy or C.
        compare: The likelihood's `compare` function, if it had one.
        transform: The fit's `transform` function, if it had one. Forecasts need it.
        prior: The prior, if it was a Python function. `extend` needs it.

    Returns:
        The `Fit`, `Estimate` or `Profile`, with its model, data and settings.

    Example:
        >>> fit.save("fit.nc")
        >>> motes.load_fit("fit.nc").posterior.equals(fit.posterior)
        True
    """
    source = Path(path).expanduser()
    record = netcdf.read(source)
    try:
        if record["compare"] != (compare is not None):
            raise _mismatch(source, "a compare function", "compare", used=record["compare"])
        likelihood = make_likelihood(
            _model(source, record["model"], model, allow_native),
            _data(source, record["data"]),
            backend=backend,
            compare=compare,
            **{name: value for name, value in record["likelihood"].items() if name in OPTIONS},
        ).replace(**record.get("filter", {}))
        findings = dict(record["findings"])
        prior_draws = findings.pop("prior", None)
        if findings.get("resume") is not None:
            findings["resume"] = findings["resume"].tobytes()
        result = _KINDS[record["kind"]](
            **findings,
            **{name: record[name] for name in (*ABOUT, "warnings", "per_group")},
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
    return parse(
        stored["text"],
        name=stored["name"],
        includes=stored["includes"],
        allow_native=allow_native,
        dialect=stored.get("dialect", "auto"),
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
