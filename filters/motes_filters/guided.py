"""The guided filter: a twisted particle filter that steers the model's noise toward the data.

It is the psi-auxiliary filter of Guarniero, Johansen and Lee (2017), with the twisting of Vihola,
Helske and Franks (2020), applied to the standard normals behind the draws. So it needs no density
of a transition, and it is unbiased for the exact model however poor its guide is.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from motes.filter import Filter, Series, Trace, Twin
from motes.protocols import Floats
from motes_filters._kalman import Forward, forward
from motes_filters._mode import PRECISE, ROUGH, Mode, find_mode
from motes_filters._riccati import NoMode

_THREADED_SIZE = 32  # below this, BLAS takes one thread unasked
_SLACK = 0.3  # the variance that may be added, to save the recursion
_LOST = "The guide found no path that fits the data, so the particles were not steered."


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread(twin: Twin) -> contextlib.AbstractContextManager[object]:
    """More would change the last bits, and gain nothing at these sizes."""
    if twin.n_random + twin.n_noise < _THREADED_SIZE:
        return contextlib.nullcontext()
    return _libraries().limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


@dataclass
class _Leg:
    """Rows that one guide steers. It looks no further than the next pause."""

    rows: range
    twin: Twin
    mode: Mode | None
    whole: Twin | None = None
    covariance: Floats | float = 0.0  # of the state at its start
    whole_covariance: Floats | float = 0.0


def _start_covariance(twin: Twin, weights: Floats | None) -> Floats | float:
    if weights is None:
        return 0.0
    away = (twin.particles() - twin.start)[weights > 0, : twin.n_random]
    return np.asarray((away.T * weights[weights > 0]) @ away / weights.sum())


class Guided(Filter):
    """Steers particles toward the data. It serves where many things are observed at once."""

    name = "guided"
    default_particles = 64
    _tolerance = ROUGH
    _gaussian_means: tuple[str, ...] = ("predicted", "filtered")
    _caveat = (
        "The predicted and filtered states, and how the total is split into terms, come from the "
        "Gaussian approximation."
    )

    def __init__(self, series: Series) -> None:
        super().__init__(series)
        self._found: tuple[object, Mode | None] = None, None
        self._steered_by: object = self

    def why_not(self) -> str | None:
        return self.series.why_no_twin()

    def tune(self) -> None:
        if "mode" not in self.series.memory:
            self.series.memory["mode"] = self._search(self.series.twin(), None)

    def _search(self, twin: Twin, near: Mode | None, tolerance: float = ROUGH) -> Mode | None:
        with contextlib.suppress(NoMode), one_thread(twin):
            slack = _SLACK * self.series.system.n_particles * self.noisy
            return find_mode(twin, tolerance, near, slack)
        return None

    def _mode(self, twin: Twin) -> Mode | None:
        """Each search begins from one fixed mode, so the result depends on no other call."""
        memory, key = self.series.memory, (twin, twin.parameters)
        if key != self._found[0]:
            near = memory["mode"] if "mode" in memory else self._search(twin, None)
            # The noise of a path that fits has no more freedom than the data have.
            if (
                near
                and np.square(near.path.noise).sum() < 10 + 3 * near.factors.curvature[..., 0].size
            ):
                memory.setdefault("mode", near)
            searchable = near or "mode" in memory
            self._found = key, self._search(twin, near, self._tolerance) if searchable else None
        return self._found[1]

    def _steer(self, twin: Twin, mode: Mode | None) -> None:
        if mode is None:
            twin.steering.propose_by(0, 0, np.eye(twin.n_noise))
            twin.steering.look_ahead_by(0, 0, 0)
        elif mode is not self._steered_by:
            factors, (slopes, ahead, _), seen = mode.factors, twin.slopes(mode.path), twin.observed
            offset = mode.moved(mode.whitened(slopes)) if mode.converged else mode.offset
            twin.steering.propose_by(offset, factors.gain, factors.root)
            centre = mode.path.states[seen, : twin.n_random]
            twin.steering.look_ahead_by(centre, np.nan_to_num(ahead[seen]), factors.ahead[seen])
        self._steered_by = mode

    def at_once(self, trace: Trace) -> bool:
        if not (n_rows := len(self.series.rows)):
            return False
        twin = self.series.twin()
        self._legs = [_Leg(range(n_rows), twin, mode := self._mode(twin))]
        self._steer(twin, mode)
        return twin.steering.at_once(trace, self.series.resample_below)

    def begin(self, trace: Trace, pauses: Sequence[float]) -> None:
        rows = self.series.rows
        cuts = rows.searchsorted(np.add(pauses, 1e-9 * np.abs(pauses)))
        self._trace, self._legs, self._ends = trace, list[_Leg](), sorted({*cuts, len(rows)} - {0})
        self._from_start = not self.series.restarted and len(rows) > 0 and 0 not in cuts
        if not self._from_start:
            super().begin(trace, pauses)

    def _next_leg(self, first: int) -> _Leg:
        rows = range(first, self._ends[len(self._legs)])
        weights = None if self._from_start and not first else np.exp(self._trace.log_weights)
        twin = self.series.twin(rows, weights)
        whole_run = weights is None and len(rows) == len(self.series.rows)
        mode = self._mode(twin) if whole_run else self._search(twin, None, self._tolerance)
        self._steer(twin, mode)
        twin.steering.restart()
        whole = self.series.twin(rows, weights, whole=True) if self.series.keeps_states else None
        starts = [_start_covariance(one, weights) for one in (twin, whole or twin)]
        return _Leg(rows, twin, mode, whole, *starts)

    def propose(self, row: int) -> None:
        if not self._legs or row not in self._legs[-1].rows:
            self._legs.append(self._next_leg(row))
        leg = self._legs[-1]
        self._weights = leg.twin.steering.advance(row - leg.rows.start)

    def weigh(self, row: int) -> Floats:
        return self._weights

    def reorder(self, ancestors: NDArray[np.intp]) -> None:
        super().reorder(ancestors)
        self._legs[-1].twin.steering.reorder(ancestors)

    def finish(self, trace: Trace) -> None:
        """The particles' weights were twisted by later data, which must not show in the results."""
        reached = np.cumsum(trace.terms == -np.inf) == 0
        if not self.series.keeps_states:
            trace.means.clear()
        for leg in self._legs:
            rows = slice(leg.rows.start, leg.rows.stop)
            if leg.mode is None:
                trace.notes.append(_LOST)
                continue
            with one_thread(leg.twin):
                self._untwist(
                    trace.terms[rows], reached[rows], forward(leg.twin, leg.mode, leg.covariance)
                )
                means = self._means(leg) if leg.whole else {}
            for kind in self._gaussian_means if leg.whole else ():
                for name, found in (
                    trace.means[kind].items()
                    if kind != "smoothed" or rows.stop == len(reached)
                    else ()
                ):
                    found[rows], found[~reached] = means[kind][name] if means else np.nan, np.nan
        if not all(leg.twin.is_linear or leg.mode is None for leg in self._legs):
            trace.notes.append(self._caveat)

    def _untwist(self, terms: Floats, reached: NDArray[np.bool_], known: Forward) -> None:
        terms -= np.diff(np.nan_to_num(known.twists), prepend=0) * reached

    def _means(self, leg: _Leg) -> dict[str, dict[str, Floats]]:
        if (twin := leg.whole) is None or (mode := self._search(twin, None, PRECISE)) is None:
            return {}
        known = forward(twin, mode, leg.whole_covariance)
        states = known.predicted, known.filtered, mode.path.states[twin.observed]
        return dict(
            zip(("predicted", "filtered", "smoothed"), map(twin.recorded, states), strict=True)
        )
