"""An exact likelihood at many sets of parameters, as the particles of one job."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motes._likelihood.native import NativeRun
from motes._likelihood.series import SeriesLikelihood
from motes._run.compiled import CompiledEnsemble
from motes._run.parameters import Pars
from motes._run.randomness import Randomness
from motes._run.rewriter import Rewriter
from motes.errors import MotesError
from motes.protocols import Floats, PerParticle

_FEWEST = 32  # sets that are worth compiling the model again for
_MOST_AT_ONCE = 4096


def log_likelihoods(series: SeriesLikelihood, sets: Sequence[Pars]) -> Floats:
    """The same values, and the same errors, as come from taking the sets one at a time."""
    parts = []
    for first in range(0, len(sets), _MOST_AT_ONCE):
        some = sets[first : first + _MOST_AT_ONCE]
        try:
            found = _together(series, some) if len(some) >= _FEWEST else None
        except MotesError:  # a set is at fault, or they differ in something that all must share
            found = None
        parts.append([series.value(own) for own in some] if found is None else found)
    return np.concatenate(parts)


def _together(series: SeriesLikelihood, sets: Sequence[Pars]) -> Floats | None:
    one = series.take(sets[0])
    if not (series.native and isinstance(one, CompiledEnsemble)) or one.is_random:
        return None
    if (pars := _stacked(sets)) is None:
        return None
    size, rewrite, run = series.helpers.get("many", (0, None, None))
    if size != len(sets) or not rewrite(pars):
        series.helpers.pop("many", None)
        ensemble = CompiledEnsemble(one.compiler, pars, one.options, Randomness(0, 0, len(sets)))
        series.observed.attach(ensemble)
        run = NativeRun(ensemble, series.times, series.streams, None)
        series.helpers["many"] = len(sets), Rewriter(ensemble, pars), run
    return np.asarray(run.each())


def _stacked(sets: Sequence[Pars]) -> Pars | None:
    """One set, with a value for each particle where these differ. None unless all are plain."""
    if len(set(map(len, sets))) > 1:
        return None
    pars = {}
    for name, first in sets[0].items():
        try:
            values = [own[name] for own in sets]
            if all(value is first for value in values):
                pars[name] = first
                continue
            array = np.array(values)
        except (KeyError, ValueError):
            return None
        is_labelled = array.ndim > 1 and not {list, np.ndarray}.issuperset(map(type, values))
        if array.dtype.kind not in "biuf" or is_labelled:
            return None
        pars[name] = first if (array == array[0]).all() else PerParticle(array)
    return pars
