"""`validate`: every backend against the reference."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Unpack

from motes import _plugins
from motes._docstrings import with_run_options
from motes._likelihood.likelihood import Likelihood, likelihood
from motes._model import Model, require_model
from motes._run.groups import naming_group
from motes._run.options import RunOptions, read_options, whole_number
from motes._run.parameters import split_groups
from motes._validate.closeness import differs
from motes._validate.report import Difference, Validation
from motes._validate.trial import DENSITIES, REFERENCE, SINGLE_STEPS, WHOLE_RUNS, Findings, Trial
from motes.errors import BackendError, ParameterError, SimulationError

_LIKELIHOOD = "likelihood"
_FINER = 100


@with_run_options
def validate(
    model: Model,
    pars: Any,
    times: Any,
    *,
    n_particles: int = 20,
    backends: Iterable[str] | None = None,
    data: Any = None,
    tolerance: float | None = None,
    **options: Unpack[RunOptions],
) -> Validation:
    """Check that every backend gives the same answers on your model as NumPy, the reference.

    They are compared on one seed: over whole runs, over single steps from a shared state, and on
    the densities of the `~` lines.

    Args:
        model: A model from `load` or `parse`, with no included C.
        pars: A dict of parameter values, or a list or dict of those.
        times: The times at which to compare the states.
        n_particles: How many particles to run.
        backends: The names of the backends to check. By default, all that work here.
        data: If given, each term of the log-likelihood of these data is compared too.
        tolerance: The relative difference allowed in real numbers: by default 1e-9, or `rtol` for
            a model with `deriv`. Counts must be equal.
        {run_options}

    Returns:
        A `Validation`. Its `ok` is the verdict, and printing it shows the first difference.

    Example:
        >>> decay = motes.parse("initial(n) <- 100; update(n) <- Binomial(n, 0.9)")
        >>> motes.validate(decay, {}, [1, 2, 3], seed=1).ok
        True
    """
    if not isinstance(require_model(model), Model) or model.includes:
        raise BackendError(
            "Only a model written wholly in the language can be validated.",
            hint="One written by hand, or that includes C, runs in one way only.",
        )
    if options.get("backend", "auto") != "auto":
        raise ParameterError("validate runs every backend.", hint="To choose, pass backends=[...].")
    settled = read_options(options, ("n_particles", "backends", "data", "tolerance"))
    model = model._under(settled)
    if tolerance is None:
        tolerance = max(settled.rtol, 1e-9) if model.continuous else 1e-9
    if not isinstance(tolerance, numbers.Real) or not 0 <= tolerance < 1:
        raise ParameterError(f"tolerance must be 0 or more and under 1, not {tolerance!r}.")
    n, (names, skipped) = whole_number("n_particles", n_particles, 1), _choose(backends)
    checks = [WHOLE_RUNS, SINGLE_STEPS, *[DENSITIES] * model._compares]
    checks += [_LIKELIHOOD] * (data is not None)

    compare = functools.partial(_compare, model, pars, times, n, names, data, tolerance)
    run: RunOptions = {**options, "seed": settled.seed}
    differences, notes = compare(run)
    if model.continuous and differences and not any(found.error for found in differences):
        # At a corner of the rates, rounding can change the solver's choice of steps.
        run["rtol"], run["atol"] = settled.rtol / _FINER, settled.atol / _FINER
        run["max_steps"] = 3 * settled.max_steps
        with contextlib.suppress(SimulationError):
            remaining, finer_notes = compare(run)
            if not remaining:
                about = f"The solver's own error hid the agreement until rtol was {run['rtol']:g}."
                differences, notes = (), (about, *finer_notes)
    return Validation(names, tuple(checks), differences, skipped, notes, settled.seed)


def _compare(
    model: Model,
    pars: Any,
    times: Any,
    n: int,
    backends: Sequence[str],
    data: Any,
    tolerance: float,
    options: RunOptions,
) -> tuple[tuple[Difference, ...], tuple[str, ...]]:
    """The differences, and any note on them."""
    findings, trials, (each, groups) = Findings(), [], split_groups(pars)
    for group, own in zip(groups or [None], each, strict=True):
        with naming_group(group):
            trials.append(trial := Trial(model, own, times, n, read_options(options), tolerance))
            trial.check(backends)
        for difference in trial.findings.first.values():
            findings.add(replace(difference, group=group))
    if data is not None:
        run: RunOptions = {**options, "backend": REFERENCE}
        reference = likelihood(model, data, n_particles=n, **run)
        _check_likelihood(reference, pars, backends, tolerance, trials, findings)
    notes = []
    if sensitive := [trial.sensitive_from for trial in trials if trial.sensitive_from is not None]:
        notes.append(
            f"This model amplifies rounding error, and by time {min(sensitive):.6g} whole runs "
            "drift apart on any backend. From there on, single steps are the test."
        )
    return tuple(findings.first.values()), tuple(notes)


def _choose(asked: Iterable[str] | None) -> tuple[tuple[str, ...], dict[str, str]]:
    """The backends to compare, and why each of the others cannot be."""
    if asked is not None:
        names = [
            _plugins.choose_backend(n).name for n in ([asked] if isinstance(asked, str) else asked)
        ]
        return tuple(name for name in dict.fromkeys(names) if name != REFERENCE), {}
    reasons = {name: backend.why_unavailable() for name, backend in _plugins.backends().items()}
    usable = tuple(name for name, why in sorted(reasons.items()) if not why and name != REFERENCE)
    return usable, {name: why for name, why in reasons.items() if why}


def _check_likelihood(
    reference: Likelihood,
    pars: Any,
    backends: Sequence[str],
    tolerance: float,
    trials: Sequence[Trial],
    findings: Findings,
) -> None:
    expected = reference.run(pars, states=False)
    calendar = reference._calendar
    times = calendar.to_times(expected.times) if calendar else expected.times
    for backend in backends:
        with findings.catching(backend, _LIKELIHOOD):
            terms = reference.replace(backend=backend).run(pars, states=False).terms
            wrong = differs(terms, expected.terms, tolerance)
            if not wrong.any():
                continue
            row = wrong.argmax()
            time, values = float(times[row]), (float(terms[row]), float(expected.terms[row]))
            if time < min((trial.horizons.min() for trial in trials), default=math.inf):
                findings.add(Difference(backend, _LIKELIHOOD, "the term", time, None, *values))
