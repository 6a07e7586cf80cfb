"""What the particles of one group do in the same way, whether their model is compiled or not."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from motes._lower.constants import Shape
from motes._run.options import Options
from motes._run.parameters import Pars
from motes._run.randomness import Randomness, as_words
from motes._run.schedule import Grid, Period
from motes._run.windows import Windowing
from motes.backend.job import Words
from motes.errors import DataError, ParameterError, SimulationError, suggest
from motes.protocols import Floats

_RESETS_AT_ONCE = 20_000


class Ensemble(ABC):
    """A `System` of one group. If `data_times` are set, `zero_every = "data"` follows those."""

    grid: Grid

    def __init__(self, options: Options, randomness: Randomness) -> None:
        self.options, self.randomness = options, randomness
        self.n_particles = randomness.n_particles
        self.time = options.start
        self.data_times: Floats | None = None
        self.windowing = Windowing(options.windows, options.start, options.calendar)
        self._sound = False
        self._mid_interval = False

    @property
    @abstractmethod
    def state_shapes(self) -> Mapping[str, Shape]: ...

    @property
    @abstractmethod
    def recorded_shapes(self) -> Mapping[str, Shape]:
        """Of the states and outputs that `record` can give."""

    @property
    @abstractmethod
    def stream_shapes(self) -> Mapping[str, Shape] | None:
        """None if the model takes its data in any shape."""

    @property
    @abstractmethod
    def resets(self) -> Mapping[str, Period | None]: ...

    @abstractmethod
    def get_pars(self) -> dict[str, Any]: ...

    @abstractmethod
    def replace_pars(self, pars: Pars) -> None:
        """Take these parameters, with the defaults for the rest. The sizes may change."""

    @abstractmethod
    def get_state(self) -> dict[str, Floats]: ...

    @abstractmethod
    def log_density(self, observation: Any) -> Floats: ...

    @abstractmethod
    def observe(self, given: Any = None) -> dict[str, Floats]: ...

    @abstractmethod
    def rates(self) -> dict[str, Floats]:
        """Of change of a continuous model's states, now."""

    @abstractmethod
    def log_transition(self, after: Mapping[str, Floats]) -> Floats:
        """The log density of reaching these states in the next step."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _run(self, times: Floats, variables: Sequence[str]) -> dict[str, Floats]: ...

    @abstractmethod
    def _write(self, state: Mapping[str, Floats], *, moved: bool) -> None: ...

    @abstractmethod
    def _select(self, index: NDArray[np.intp]) -> None: ...

    def require_span(self, end: float) -> None:  # noqa: B027
        """Refuse now if the model's inputs would not last until `end`."""

    def set_pars(self, pars: Pars) -> None:
        before, shapes, dt = self.get_pars(), dict(self.state_shapes), self.grid.dt
        state, sound = self.get_state(), self._sound
        self.replace_pars(before | dict(pars))
        changed = shapes != self.state_shapes or dt != self.grid.dt
        if changed:
            self.replace_pars(before)
        self._write(state, moved=False)
        self._sound = sound
        if changed:
            message = "These parameters change the size of the state, or dt."
            raise ParameterError(message, hint="Those are fixed for a system's life; make another.")

    def reset(self) -> None:
        self.time, self._sound, self._mid_interval = self.options.start, False, False
        self._start()
        self._sound = True

    def run_to(self, time: float) -> None:
        self.record([time], ())

    def checked(self, times: Any, variables: Iterable[str] | None) -> tuple[Floats, list[str]]:
        """The times and names that a user asks to have recorded."""
        known = self.recorded_shapes
        names = list(
            known if variables is None else [variables] if isinstance(variables, str) else variables
        )
        for name in names:
            if name not in known:
                hint = suggest(name, known, f"To report an equation, add output({name}) <- TRUE.")
                raise ParameterError(f"The model has no state or output '{name}'.", hint=hint)
        times = self.grid.read(times)
        self.grid.check(self.time, times)
        return times, names

    def record(self, times: Any, variables: Iterable[str] | None = None) -> dict[str, Floats]:
        """Run on through `times`. States and outputs come back by (particle, time, *axes)."""
        (times, names), known = self.checked(times, variables), self.recorded_shapes
        self.require_sound()
        if not len(times):
            return {name: np.empty((self.n_particles, 0, *known[name])) for name in names}
        every = min((period[0] for period in self.resets.values() if period), default=np.inf)
        stride = _RESETS_AT_ONCE * max(every, self.grid.dt or 0)
        if times[-1] - self.time <= stride:
            return self._advance(times, names)
        return self._in_pieces(times, names, stride)

    def _in_pieces(self, times: Floats, names: list[str], stride: float) -> dict[str, Floats]:
        """So that memory does not grow with the number of resets."""
        self.require_span(times[-1])
        pieces = []
        while len(times):
            near = int(np.searchsorted(times, self.time + 2 * stride))
            if near:
                pieces.append(self._advance(times[:near], names))
                times = times[near:]
                continue
            every, offset = min(period for period in self.resets.values() if period)
            pause = offset + every * np.floor((self.time + stride - offset) / every)
            self._advance(self.grid.times(self.grid.positions(np.array([pause]))), [])
            self._mid_interval = True
        return {name: np.concatenate([piece[name] for piece in pieces], axis=1) for name in names}

    def _advance(self, times: Floats, names: Sequence[str]) -> dict[str, Floats]:
        self._sound = False
        try:
            values = self._run(times, names)
        except ParameterError:
            self._sound = True  # these are found before anything moves
            raise
        self.arrive(times[-1])
        return values

    def arrive(self, time: float) -> None:
        self.time, self._sound, self._mid_interval = float(time), True, False

    def require_sound(self) -> None:
        if not self._sound:
            hint = "Call reset(), or set_state() with every state."
            raise SimulationError("This system was stopped part-way through a run.", hint=hint)

    def marks(self, start: float, times: Floats) -> Floats:
        """The times at which a new interval between observations or outputs begins."""
        marks = times if self._mid_interval else np.append(start, times)
        if self.data_times is None:
            return marks
        known = np.append(self.options.start, self.data_times)
        return np.append(known, marks[marks > known[-1]])

    def set_state(self, state: Mapping[str, ArrayLike], *, time: Any = None) -> None:
        values = {name: self.spread(name, value) for name, value in state.items()}
        if time is not None:
            moment = self.grid.read([time])
            self.grid.check(min(self.options.start, moment[0]), moment, lambda _: "set_state")
            self.time, self._mid_interval = float(moment[0]), False
        self._write(values, moved=time is not None)
        self._sound |= all(name in values or name[0] == "_" for name in self.state_shapes)

    def spread(self, name: str, value: ArrayLike) -> Floats:
        if name not in self.state_shapes:
            hint = suggest(name, self.state_shapes, f"It has: {', '.join(self.state_shapes)}.")
            raise ParameterError(f"The model has no state '{name}'.", hint=hint)
        array, shape = as_floats(name, value, ParameterError), self.state_shapes[name]
        if -1 in shape and array.ndim >= len(shape):
            shape = array.shape[-len(shape) :]
        if array.shape not in ((), shape, (1, *shape), (self.n_particles, *shape)):
            wanted = f"{(self.n_particles, *shape)}, or {shape} for all particles"
            raise ParameterError(f"The state '{name}' has shape {wanted}, not {array.shape}.")
        return np.broadcast_to(array, (self.n_particles, *shape))

    def reorder(self, index: ArrayLike) -> None:
        chosen, n = np.asarray(index), self.n_particles
        if (
            chosen.shape != (n,)
            or chosen.dtype.kind not in "iu"
            or not 0 <= chosen.min() <= chosen.max() < n
        ):
            raise ParameterError(f"The index must be {n} whole numbers from 0 to {n - 1}.")
        self._select(chosen.astype(np.intp))

    def get_rng_state(self) -> Words:
        """By (particle, use, word). The second use is the simulating of observations."""
        return np.stack([self.randomness.particles.T, self.randomness.observing.T], axis=1)

    def set_rng_state(self, state: ArrayLike) -> None:
        words = as_words(state, (self.n_particles, 2, 4))
        self.randomness.particles[:], self.randomness.observing[:] = words[:, 0].T, words[:, 1].T


def as_floats(name: str, value: Any, kind: type[ParameterError | DataError]) -> Floats:
    try:
        return np.asarray(np.nan if value is None else value, dtype=float)
    except (TypeError, ValueError):
        raise kind(f"'{name}' must be numbers, not {value!r:.60}.") from None


def read_observation(observation: Any, streams: Iterable[str]) -> dict[str, Floats]:
    if observation is not None and not hasattr(observation, "items"):
        raise DataError(f"An observation is a dict of streams, not {observation!r:.60}.")
    known = list(streams)
    values = {} if observation is None else dict(observation.items())
    for name in values.keys() - {*known, "time"}:
        hint = suggest(name, known, f"Its streams are: {', '.join(known) or 'none'}.")
        raise DataError(f"The model reads no data called '{name}'.", hint=hint)
    return {name: as_floats(name, values[name], DataError) for name in known if name in values}
