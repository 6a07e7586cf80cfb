"""What a validation found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Difference:
    """The first place where a backend departs from the reference, in one check.

    `variable` names a cell as the model does, from 1. Particles count from 0, as in results. If the
    backend raised an error where the reference did not, `error` holds it.
    """

    backend: str
    check: str
    variable: str | None = None
    time: float | None = None
    particle: int | None = None
    found: float | None = None
    expected: float | None = None
    group: int | str | None = None
    error: str | None = None

    def __str__(self) -> str:
        if self.error is not None:
            return f"{self.check}: failed with {self.error}"
        places = {"particle": self.particle, "group": self.group}
        within = "".join(f", {name} {at}" for name, at in places.items() if at is not None)
        return (
            f"{self.check}: {self.variable} differs at time {self.time:.12g}{within}: "
            f"{self.found!r}, where the reference has {self.expected!r}"
        )


@dataclass(frozen=True, repr=False)
class Validation:
    """What `motes.validate` found. Print it for a report. It is true if `ok` is.

    Attributes:
        backends: The backends that were compared with the reference.
        checks: The names of the comparisons that were made.
        differences: The first difference of each backend in each check, with its variable, time
            and particle.
        skipped: The backends that cannot run here, and why.
        notes: Remarks on the model, such as that it amplifies rounding error.
        seed: The seed that repeats this validation.

    Example:
        >>> found = motes.validate(model, pars, [1, 2], seed=1)
        >>> found.ok, found.differences
        (True, ())
    """

    backends: tuple[str, ...]
    checks: tuple[str, ...]
    differences: tuple[Difference, ...]
    skipped: Mapping[str, str]
    notes: tuple[str, ...]
    seed: int

    @property
    def ok(self) -> bool:
        """Whether some backend was compared, and none differs."""
        return bool(self.backends) and not self.differences

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = []
        for backend in self.backends:
            own = [f"  {found}" for found in self.differences if found.backend == backend]
            verdict = (
                "DIFFERS from numpy" if own else f"agrees with numpy ({', '.join(self.checks)})"
            )
            lines += [f"{backend}: {verdict}", *own]
        lines += [f"{backend}: not checked. {why}" for backend, why in self.skipped.items()]
        if not self.backends:
            lines.append("There is no backend to compare with numpy.")
        return "\n".join([*lines, *self.notes, f"The seed was {self.seed}."])
