"""The posterior density that a method evaluates: `motes.method.Target`."""

from __future__ import annotations

import functools
import math
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes._faults import FAILURES, note_fault
from motes._problem import seeds
from motes._problem.gradient import with_gradient
from motes._problem.job import Job
from motes.errors import FitError, ParameterError, SimulationError
from motes.method import Block, Point, Record
from motes.protocols import Floats

_START_ATTEMPTS = 200


@dataclass
class Streams(Record):
    """Where a target's random streams have got to."""

    rng: dict[str, Any]
    likelihoods: dict[str, Any]


@dataclass
class Family:
    """What a target and its variants share."""

    job: Job
    key: seeds.Key
    n_threads: int | None
    chain: int = 0
    n_failed: int = 0
    variants: dict[str, Target] = field(default_factory=dict)
    likelihoods: dict[str, Any] = field(default_factory=dict)
    saved: dict[str, Any] = field(default_factory=dict)  # states of those not built again yet

    def __post_init__(self) -> None:
        self.rng = seeds.generator(self.job.seed, (*self.key, self.chain))

    def enrol(self, name: str, likelihood: Any) -> Any:
        if name in self.saved:
            likelihood.set_rng_state(self.saved.pop(name))
        if not likelihood.exact:
            self.likelihoods[name] = likelihood
        return likelihood

    def random_state(self) -> Streams:
        states = {name: one.get_rng_state() for name, one in self.likelihoods.items()}
        return Streams(dict(self.rng.bit_generator.state), self.saved | states)

    def resume(self, streams: Streams) -> None:
        self.rng.bit_generator.state = streams.rng
        self.saved = dict(streams.likelihoods)


class Target:
    def __init__(self, family: Family, changes: dict[str, Any] | None = None) -> None:
        self._family, self._changes = family, changes or {}
        self._name = _name(self._changes)
        self._failure: Exception | None = None
        self.space, self.rng = family.job.space, family.rng
        self.n_starts = len(family.job.starts.given)
        self.start_given = self.n_starts > 0

    @functools.cached_property
    def likelihood(self) -> Any:
        return self._family.enrol(self._name, self._build("whole"))

    @property
    def has_gradient(self) -> bool:
        return has_gradient(self.likelihood, self.space)

    def variant(self, **changes: Any) -> Target:
        changes = self._changes | changes
        if (name := _name(changes)) == self._name:
            return self
        variants = self._family.variants
        if name not in variants:
            variants[name] = Target(self._family, changes)
        return variants[name]

    def __call__(self, x: Floats, *, gradient: bool = False) -> Point:
        if gradient and not self.has_gradient:
            raise FitError("This posterior has no gradient.", hint="Ask target.has_gradient first.")
        return self._evaluate(x, None, None, gradient)

    def move(self, point: Point, x: Floats, block: Block) -> Point:
        return self._evaluate(x, point, block.groups, False)

    def start(self, index: int = 0) -> Point:
        starts = self._family.job.starts
        settled = not np.isnan(starts.chosen(index)).any()
        attempts = 1 if settled and self.likelihood.exact else _START_ATTEMPTS
        reasons = set()
        for attempt in range(attempts):
            self._failure = None
            point = self(starts.candidate(index, attempt, self.rng))
            if point.log_density > -math.inf:
                return point
            reasons.add(str(self._failure))
        if isinstance(self._failure, ParameterError) and len(reasons) == 1:
            raise self._failure  # no other start would mend it
        raise self._no_start(point, attempts, settled)

    @functools.cached_property
    def _parts(self) -> list[Any]:
        """The likelihood, split into groups if their parameters differ."""
        if not self.space.by_group:
            return [self.likelihood]
        split = self._build("split").split()
        parts = split.values() if isinstance(split, dict) else split
        return [self._family.enrol(f"{self._name}/{n}", part) for n, part in enumerate(parts)]

    def _build(self, use: str) -> Any:
        family = self._family
        likelihood, job = family.job.likelihood, family.job
        salt = zlib.crc32(f"{use}{self._name}".encode())
        options = {"seed": seeds.derived_seed(job.seed, (*family.key, salt)), "chain": family.chain}
        if family.n_threads and likelihood.options.get("n_threads") is None:
            options["n_threads"] = family.n_threads
        return likelihood.replace(**options | self._changes)

    def _evaluate(
        self, x: Floats, last: Point | None, groups: tuple[int, ...] | None, gradient: bool
    ) -> Point:
        space, parts = self.space, self._parts
        point = Point(np.array(x, dtype=float), -math.inf, -math.inf)
        try:
            point.log_prior, values = space.at(point.x)
            if point.log_prior == -math.inf:
                return point
            if last is not None and groups == ():
                point.log_likelihood, point.by_group = last.log_likelihood, last.by_group
            elif space.by_group or gradient:
                self._evaluate_parts(point, space.inputs(values), last, groups, gradient)
            else:
                point.log_likelihood = parts[0](space.inputs(values))
        except FAILURES as fault:
            self._failure = fault
            # Sound code may fail on the fractional counts of a deterministic stand-in.
            if "deterministic" not in self._changes:
                note_fault(fault)
        if not -math.inf < point.log_likelihood < math.inf:
            self._family.n_failed += 1
            point.log_likelihood, point.gradient = -math.inf, None
        return point

    def _evaluate_parts(
        self,
        point: Point,
        pars: dict[str, Any],
        last: Point | None,
        groups: tuple[int, ...] | None,
        gradient: bool,
    ) -> None:
        parts, each = self._parts, list(pars.values()) if self.space.by_group else [pars]
        if gradient:
            terms, point.gradient = with_gradient(self._family.job, parts, each, point.x)
            if not np.isfinite(point.gradient).all():
                raise SimulationError("The gradient is not finite.")
        else:
            known = last.by_group if last is not None and groups else None
            terms = np.zeros(len(parts)) if known is None else known.copy()
            for group in groups if known is not None and groups else range(len(parts)):
                terms[group] = parts[group](each[group])
                if not math.isfinite(terms[group]):
                    return
        point.log_likelihood = float(terms.sum())
        point.by_group = terms if self.space.by_group else None

    def _no_start(self, point: Point, attempts: int, settled: bool) -> FitError:
        values = self.space.values(point.x)
        shown = ", ".join(f"{n} = {_brief(v)}" for n, v in list(values.items())[:8])
        if self._failure is not None:
            reason = f"{type(self._failure).__name__}: {self._failure}"
        elif point.log_prior == -math.inf:
            reason = "The prior gives it no weight, or a derived value is out of its bounds."
        else:
            result = self.likelihood.run(self.space.pars(values))
            failures = [one.failure for one in (result.groups or {"": result}).values()]
            reason = str(next(filter(None, failures), "The likelihood is not finite."))
        head = f"No start was found in {attempts} tries. The last was at {shown}."
        hint = "Give start= values at which the model fits the data, or narrow the prior."
        if settled:
            head, hint = f"The fit cannot begin at the start, {shown}.", "Give another start."
        if not self.likelihood.exact and self._failure is None:
            hint += " More particles may help, or observation noise that makes no data impossible."
        error = FitError(f"{head}\n{reason}", hint=hint)
        error.__cause__ = self._failure
        return error


def has_gradient(likelihood: Any, space: Any) -> bool:
    return bool(likelihood.exact and likelihood.differentiable and not space.scales.integer.any())


def _name(changes: dict[str, Any]) -> str:
    """The same text for the same changes, in any process."""
    return ",".join(
        f"{key}={value.fingerprint() if hasattr(value, 'fingerprint') else value}"
        for key, value in sorted(changes.items())
    )


def _brief(value: Any) -> str:
    return np.array2string(np.asarray(value), threshold=6, formatter={"all": "{:.4g}".format})
