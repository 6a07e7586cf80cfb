"""The particles of a `NumpyModel`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes._lower.constants import Shape
from motes._lower.layout import Timing
from motes._run.calls import solver_error
from motes._run.ensemble import Ensemble, read_observation
from motes._run.inputs import plain_pars
from motes._run.options import Options
from motes._run.parameters import Pars, read_values
from motes._run.randomness import Randomness
from motes._run.schedule import Grid, Period, step_time
from motes.backend import Column
from motes.backend.dopri import DormandPrince, SolverFault
from motes.backend.job import Words
from motes.errors import ModelError, suggest
from motes.protocols import Floats

if TYPE_CHECKING:
    from motes._handwritten.model import NumpyModel

_MEANS: dict[str, Callable[..., Any]] = {
    "beta": lambda a, b, size=None: _sized(a / (a + b), size),
    "binomial": lambda n, p, size=None: _sized(n * p, size),
    "exponential": lambda scale=1.0, size=None: _sized(scale, size),
    "gamma": lambda shape, scale=1.0, size=None: _sized(shape * scale, size),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: _sized(np.exp(mean + sigma**2 / 2), size),
    "negative_binomial": lambda n, p, size=None: _sized(n * (1 - p) / p, size),
    "normal": lambda loc=0.0, scale=1.0, size=None: _sized(loc + 0 * scale, size),
    "poisson": lambda lam=1.0, size=None: _sized(lam, size),
    "random": lambda size=None: _sized(0.5, size),
    "standard_normal": lambda size=None: _sized(0.0, size),
    "uniform": lambda low=0.0, high=1.0, size=None: _sized((low + high) / 2, size),
}


def _sized(mean: Any, size: Any) -> Any:
    return mean if size is None else np.broadcast_to(mean, size).astype(float)


class _Means:
    """Stands for a `Generator` in a deterministic run."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _MEANS:
            hint = f"These have one: {', '.join(_MEANS)}."
            raise ModelError(f"rng.{name}() has no deterministic form.", hint=hint)
        return _MEANS[name]


class VectorisedEnsemble(Ensemble):
    def __init__(
        self, model: NumpyModel, pars: Pars, options: Options, randomness: Randomness
    ) -> None:
        super().__init__(options, randomness)
        if not model.states or not model.zero_every.keys() <= set(model.states):
            hint = 'Add, for example, states = ("S", "I") to the class.'
            raise ModelError(f"{model.name} must name all of its states.", hint=hint)
        self.model, self._bits = model, np.random.SFC64(0)
        self.grid = Grid(options.start, model._step(options), options.fit_steps, options.calendar)
        self.replace_pars(pars)

    def replace_pars(self, pars: Pars) -> None:
        pars = plain_pars(pars, self.model.parameters, self.options)
        self._values = read_values(pars, self.model.parameters, {}, self.n_particles)
        # The shapes of the states are known only from a trial, which must leave no trace.
        trial = self._initial(np.ones((4, 1), dtype=np.uint64))
        self._shapes = {name: value.shape[1:] for name, value in trial.items()}
        self._state = trial

    def get_pars(self) -> dict[str, Any]:
        return self._values.as_pars()

    @property
    def _pars(self) -> dict[str, Any]:
        return {name: value[()] for name, value in self._values.common.items()} | self._values.own

    @property
    def state_shapes(self) -> Mapping[str, Shape]:
        return self._shapes

    recorded_shapes = state_shapes

    @property
    def stream_shapes(self) -> None:
        return None

    @property
    def resets(self) -> Mapping[str, Period | None]:
        every = self.model.zero_every
        return {
            name: None if every[name] == "data" else (float(every[name]), 0.0) for name in every
        }

    def _drawing(self, streams: Words, call: Callable[[Any], Any], *, noisy: bool = False) -> Any:
        """The generator's whole state is the first of the streams, so it is saved with them."""
        if self.options.deterministic and not noisy:
            return call(_Means())
        saved = self._bits.state
        saved["state"]["state"], saved["has_uint32"] = streams[:, 0].copy(), 0
        self._bits.state = saved
        result = call(np.random.Generator(self._bits))
        streams[:, 0] = self._bits.state["state"]["state"]
        return result

    def _arrays(
        self, method: str, given: Any, names: Sequence[str], shapes: Mapping[str, Shape] | None
    ) -> dict[str, Floats]:
        n, source = self.n_particles, f"{self.model.name}.{method}()"
        if not isinstance(given, Mapping) or given.keys() != set(names):
            odd = next(iter(given.keys() - set(names)), "") if isinstance(given, Mapping) else ""
            found = list(given) if isinstance(given, Mapping) else type(given).__name__
            message = f"{source} must return a dict of {list(names)}, not {found}."
            raise ModelError(message, hint=suggest(odd, names))
        arrays = {}
        for name in names:
            value = np.asarray(given[name], dtype=float)
            shape = (n, *(value.shape[1:] if shapes is None else shapes[name]))
            if value.ndim and value.shape != shape:
                message = f"{source} gave '{name}' the shape {value.shape}, not {shape}."
                raise ModelError(message, hint="The particles come first.")
            arrays[name] = np.array(np.broadcast_to(value, shape))
        return arrays

    def _scores(self, method: str, given: Any) -> Floats:
        return self._arrays(method, {"result": given}, ["result"], {"result": ()})["result"]

    def _initial(self, streams: Words) -> dict[str, Floats]:
        model, start, n = self.model, self.options.start, self.n_particles
        state = self._drawing(streams, lambda rng: model.initial(start, self._pars, rng, n))
        return self._arrays("initial", state, model.states, None)

    def _start(self) -> None:
        self._state = self._initial(self.randomness.particles)

    def _run(self, times: Floats, variables: Sequence[str]) -> dict[str, Floats]:
        resets = self.resets
        periods = sorted({period for period in resets.values() if period})
        marks = self.marks(self.time, times)
        kept = {
            name: np.empty((self.n_particles, len(times), *self._shapes[name]))
            for name in variables
        }
        for row in self.grid.segments(self.time, times, periods=periods, marks=marks):
            for name, period in resets.items():
                if row[Timing.CUES + periods.index(period) if period else Timing.FRESH]:
                    self._state[name] = np.zeros_like(self._state[name])
            if self.model.continuous and row[Column.END] > row[Column.START]:
                self._integrate(row[Column.START], row[Column.END])
            for step in range(int(row[Column.N_STEPS])):
                self._step(step_time(row, step), row[Timing.NUMERATOR] / row[Timing.DENOMINATOR])
            for name in variables if row[Column.REPORT] >= 0 else ():
                kept[name][:, int(row[Column.REPORT])] = self._state[name]
        return kept

    def _step(self, time: float, dt: float) -> None:
        def update(rng: Any) -> Any:
            return self.model.update(time, dt, self._state, self._pars, rng)

        state = self._drawing(self.randomness.particles, update)
        self._state = self._arrays("update", state, self.model.states, self._shapes)

    def _rates_at(self, time: float) -> dict[str, Floats]:
        rates = self.model.deriv(time, self._state, self._pars)
        return self._arrays("deriv", rates, self.model.states, self._shapes)

    def _integrate(self, start: float, end: float) -> None:
        """All particles take the same steps, since `deriv` sees them together."""
        cuts = np.cumsum([value.size for value in self._state.values()])[:-1]

        def take(flat: Floats) -> None:
            parts = zip(self._state.items(), np.split(flat.copy(), cuts), strict=True)
            self._state = {name: part.reshape(old.shape) for (name, old), part in parts}

        def rates(time: float, flat: Floats) -> tuple[Floats, float]:
            take(flat)
            return np.concatenate([x.ravel() for x in self._rates_at(time).values()]), np.inf

        solver = DormandPrince(rates, self.options.rtol, self.options.atol, self.options.max_steps)
        try:
            solver.restart(start, np.concatenate([x.ravel() for x in self._state.values()]))
            take(solver.advance(end, end))
        except SolverFault as stalled:
            error = solver_error(stalled.fault)
            error.time = float(stalled.time)
            raise error from None

    def get_state(self) -> dict[str, Floats]:
        return {name: value.copy() for name, value in self._state.items()}

    def _write(self, state: Mapping[str, Floats], *, moved: bool) -> None:
        self._state |= {name: np.array(value) for name, value in state.items()}

    def _select(self, index: NDArray[np.intp]) -> None:
        for arrays in (self._state, self._values.own):
            arrays.update({name: value[index] for name, value in arrays.items()})

    def log_density(self, observation: Any) -> Floats:
        self.require_sound()
        given = read_observation(observation, self.model.streams)
        if all(np.isnan(value).all() for value in given.values()):
            return np.zeros(self.n_particles)
        data = {name: given.get(name, np.array(np.nan))[()] for name in self.model.streams}
        return self._scores(
            "log_density", self.model.log_density(self.time, self._state, data, self._pars)
        )

    def observe(self, given: Any = None) -> dict[str, Floats]:
        def observe(rng: Any) -> Any:
            return self.model.observe(self.time, self._state, self._pars, rng)

        drawn = self._drawing(self.randomness.observing, observe, noisy=True)
        return self._arrays("observe", drawn, self.model.streams, None)

    def rates(self) -> dict[str, Floats]:
        return self._rates_at(self.time)

    def log_transition(self, after: Mapping[str, Floats]) -> Floats:
        dt = self.grid.dt or 0.0
        scores = self.model.log_transition(self.time, dt, self._state, after, self._pars)
        return self._scores("log_transition", scores)
