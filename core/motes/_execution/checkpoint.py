"""The file from which a killed fit goes on, and the check that it belongs to this fit."""

from __future__ import annotations

import contextlib
import glob
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from motes import _serialisation as serialisation
from motes._files import replacing
from motes._problem import seeds
from motes._problem.job import Job
from motes._problem.starts import unit
from motes._problem.target import Family, Target
from motes.errors import DataError, FitError, ParameterError
from motes.method import Record
from motes.protocols import Floats

_SHORTEST_GAP = 0.5  # seconds between writes
_WRITING_SHARE = 0.03  # of the time, at most
_PROBES = 3
_MOST_PROBES = 20


@dataclass
class Saved(Record):
    seed: int
    identity: dict[str, Any]
    probe: Floats
    state: Any


class Checkpoint:
    """With no path, this keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise ParameterError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path = None if path is None else Path(path).expanduser()
        self._saved = self._read()
        self._due = 0.0

    @property
    def seed(self) -> int | None:
        return self._saved.seed if self._saved else None

    def open(self, job: Job, settings: Mapping[str, Any]) -> Any:
        """The state to go on from, or None. `settings` are those that the job does not hold."""
        if self._path is None:
            return None
        identity = _identity(job, settings)
        if self._saved is None:
            self._saved = Saved(job.seed, identity, _probe(job), None)
            self.write(None)  # so that a path that cannot be written shows at once
        else:
            self._require_same(self._saved, identity, job)
        for draft in self._path.parent.glob(f".{glob.escape(self._path.name)}.????????.part"):
            with contextlib.suppress(OSError):
                draft.unlink()  # left by a run that was killed as it wrote
        return self._saved.state

    def offer(self, state: Callable[[], Any]) -> None:
        """Write, unless the last write was too recent."""
        if self._path and time.monotonic() >= self._due:
            self.write(state())

    def write(self, state: Any) -> None:
        if self._path is None or self._saved is None:
            return
        began = time.monotonic()
        self._saved.state = state
        with replacing(self._path) as draft:
            draft.write_bytes(serialisation.to_bytes(self._saved, "checkpoint"))
        self._due = began + max(_SHORTEST_GAP, (time.monotonic() - began) / _WRITING_SHARE)

    def _read(self) -> Saved | None:
        if self._path is None or not self._path.is_file():
            return None
        try:
            stored = self._path.read_bytes()
        except OSError as fault:
            raise DataError(f"Cannot read '{self._path}': {fault.strerror}.") from None
        if not stored:  # as tempfile and touch leave it
            return None
        try:
            saved: Saved = serialisation.from_bytes(stored, "checkpoint", f"'{self._path}'")
        except DataError as fault:
            fault.hint = fault.hint or "It was left as it is. Give checkpoint= another path."
            raise
        return saved

    def _require_same(self, saved: Saved, identity: dict[str, Any], job: Job) -> None:
        names = [n for n in saved.identity | identity if saved.identity.get(n) != identity.get(n)]
        differences = [
            f"{name} (was {was})"
            if isinstance(was := saved.identity.get(name), int | float)
            else name
            for name in names
        ]
        if not differences and not np.allclose(_probe(job), saved.probe, rtol=1e-9, atol=1e-9):
            differences = ["the Python code of the model, prior, transform or comparison"]
        if differences:
            raise FitError(
                f"The checkpoint '{self._path}' is of another fit. It differs in: "
                f"{', '.join(differences)}.",
                hint="Undo the change to go on, or give checkpoint= another path to begin afresh.",
            )


def _identity(job: Job, settings: Mapping[str, Any]) -> dict[str, Any]:
    likelihood, request = job.likelihood, job.space.request
    model = likelihood.model
    run = {k: v for k, v in likelihood.options.items() if k not in ("seed", "chain", "n_threads")}
    facts = {
        "the model": [
            getattr(model, "text", type(model).__name__),
            serialisation.describe(getattr(model, "includes", None)),
        ],
        "the data": likelihood.data.fingerprint(),
        "the prior": request.priors,
        "fixed": dict(sorted(request.fixed.items())),
        "bounds": dict(sorted(request.bounds.items())),
        "scales": request.scales,
        "the fitted parameters": [job.space.labels, request.transformed],
        "start": job.starts.given,
        "seed": job.seed,
        "method": job.method.name,
        **{name: v if isinstance(v, int | float | None) else str(v) for name, v in run.items()},
        "backend": likelihood.backend,
        "n_particles": None if likelihood.chose_particles else likelihood.n_particles,
        **{name: _option(value) for name, value in job.method},
        **settings,
    }
    return {
        n: v if isinstance(v, int | float | None) else serialisation.digest(v)
        for n, v in facts.items()
    }


def _option(value: Any) -> Any:
    if code := getattr(value, "__code__", None):
        constants = [c for c in code.co_consts if isinstance(c, str | int | float)]
        return [code.co_code.hex(), code.co_names, constants]
    return serialisation.describe(value)


def _probe(job: Job) -> Floats:
    """The density at a few set points, which shows a change in code that has no text to compare."""
    target = Target(Family(job, (seeds.PROBE,), None))
    found = []
    for attempt in range(_MOST_PROBES):
        x = job.starts.candidate(0, attempt, target.rng)
        point = target(x + 0.05 * attempt * unit(job.space, x) * target.rng.standard_normal(len(x)))
        found.append((point.log_prior, point.log_likelihood))
        if sum(math.isfinite(sum(pair)) for pair in found) == _PROBES:
            break
    return np.resize(found, (_MOST_PROBES, 2))
