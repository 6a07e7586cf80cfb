"""Telling a user why data are impossible."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np

from motes._data.data import cell_name
from motes._language.definition import Equation
from motes._language.graph import in_order, nodes_of
from motes._likelihood.outcomes import Impossible
from motes._lower.comparing import explaining
from motes._run.compiled import CompiledEnsemble
from motes._run.ensemble import Ensemble
from motes._run.randomness import Randomness
from motes.protocols import Floats


def explain(
    ensemble: Ensemble | None,
    observation: Mapping[str, Floats],
    time: float,
    where: str,
    n_invalid: int,
) -> Impossible:
    """Blame the cell of the data that rules out the most particles, if the model can say."""
    if not isinstance(ensemble, CompiledEnsemble):
        only = [(name, value) for name, value in observation.items() if np.size(value) == 1]
        stream, value = (
            only[0] if len(observation) == len(only) == 1 else (None, np.array(math.nan))
        )
        broken = _not_numbers(ensemble) if ensemble and n_invalid else {}
        cause = " ".join(f"The state '{name}' is {kind}." for name, kind in broken.items()) or None
        return Impossible(
            time, where, stream, float(value.item()), n_invalid=n_invalid, cause=cause
        )
    data, rng_state = ensemble.data_row(observation), ensemble.randomness.particles.copy()
    densities, means = np.split(ensemble.report(explaining, "explain", data, rng_state), 2)
    cell = int(np.argmax((~np.isfinite(densities)).sum(axis=1)))
    name, var = next((n, v) for n, v in ensemble.layout.data.items() if cell < v.start + v.size)
    position = np.unravel_index(cell - var.start, ensemble.layout.shapes[name])
    stream = cell_name(name, [int(index) for index in position])
    low, high = float(np.fmin.reduce(means[cell])), float(np.fmax.reduce(means[cell]))
    cause = _blame_states(ensemble, name)
    return Impossible(time, where, stream, float(data[0, cell]), low, high, n_invalid, cause)


def _not_numbers(ensemble: Ensemble) -> dict[str, str]:
    """The states that are NaN or infinite in most particles, and which of the two."""
    found = {}
    for name, values in ensemble.get_state().items():
        by_particle = values.reshape(len(values), -1)
        if name != "_history" and (~np.isfinite(by_particle)).any(axis=1).mean() >= 0.5:
            found[name] = "NaN" if np.isnan(values).any() else "infinite"
    return found


def _blame_states(ensemble: CompiledEnsemble, stream: str) -> str | None:
    """Follow a NaN from the `~` line of a stream back to the states in which it began."""
    graph, model, broken = ensemble.compiler.graph, ensemble.model, _not_numbers(ensemble)

    def read_by(lines: Iterable[Equation]) -> list[str]:
        return [n for n in graph.behind(graph.reads(nodes_of(lines)).names) if n in broken]

    def sources(state: str) -> list[str]:
        past = model.pasts.get(state)
        return read_by(model.equations[past.source] if past else model.changes.get(state, ()))

    compared = read_by(line for line in model.comparisons if line.name == stream)
    if not (behind := in_order(compared, sources)):
        return None
    options = ensemble.options
    randomness = Randomness(options.seed, options.chain, ensemble.n_particles)
    fresh = CompiledEnsemble(ensemble.compiler, ensemble.get_pars(), options, randomness)
    fresh.reset()
    at_start = [name for name in _not_numbers(fresh) if name in behind]
    # States that feed one another cannot be told apart, so all of the earliest such set are named.
    first = at_start or min((in_order([state], sources) for state in behind), key=len)
    verb, table = ("starts as", model.initials) if at_start else ("has become", model.changes)
    sentences = [
        f"The state {model.label(name)} {verb} {broken[name]}, on line "
        f"{' or '.join(str(line.place.line) for line in table[name])}."
        for name in first[:5]
        if name in table
    ]
    return f"{' '.join(sentences)} Look there for 0 / 0, an overflow, or a log or root below 0."
