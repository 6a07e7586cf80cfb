"""A system written in C against `motes.h`, dressed as a `NumpyModel`."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import motes
from motes.errors import DataError, ModelError, MotesError, ParameterError, SimulationError
from motes.protocols import Floats, Parameter
from motes_c._build import ffi, load_library
from motes_c._source import Unit
from motes_c._toolchain import RUNTIME

_ROLES = ("initial", "update", "deriv", "log_density", "observe", "log_transition")
_FIELD = re.compile(r"([A-Za-z_]\w*)((?:\[[1-9]\d*\])*)")
Values = Mapping[str, Any]

ffi.cdef((RUNTIME / "handwritten" / "call.h").read_text())
ffi.cdef(
    "extern const char *motes_states, *motes_parameters, *motes_streams;"
    "extern const char *motes_defaults, *motes_zero_every;"
    "extern double motes_defaults_values[], motes_zero_every_values[];"
    + "".join(f"void {role}(void);" for role in _ROLES)
)


class _Struct:
    """The fields of one of the system's structs. A table has one such struct in each row."""

    def __init__(self, library: Any, what: str, error: type[MotesError]) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._cells: dict[str, slice] = {}
        self._error, self.size = error, 0
        for field in filter(None, _listed(library, what).split(",")):
            if not (found := _FIELD.fullmatch(field)):
                hint = "List names, with each size as a plain number: S, I, by_age[16]."
                raise ModelError(f"MOTES_{what.upper()} cannot hold '{field}'.", hint=hint)
            self.shapes[found[1]] = shape = tuple(map(int, re.findall(r"\d+", found[2])))
            self._cells[found[1]] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def pack(self, values: Values, n: int) -> Floats:
        """One row if the values are common to all particles, and otherwise `n`."""
        own = any(np.ndim(values[name]) > len(shape) for name, shape in self.shapes.items())
        table = np.full((n if own else 1, self.size), np.nan)
        for name, shape in self.shapes.items():
            value = np.asarray(values[name], dtype=float)
            if value.shape in (shape, (n, *shape)):
                table[:, self._cells[name]] = value.reshape(-1, math.prod(shape))
            elif not np.isnan(value).all():
                raise self._error(f"'{name}' must have shape {shape}, but has {value.shape}.")
        return table

    def unpack(self, table: Floats) -> dict[str, Floats]:
        return {n: table[:, self._cells[n]].reshape(-1, *shape) for n, shape in self.shapes.items()}

    def given(self, library: Any, what: str) -> dict[str, Floats]:
        """The fields that the list `what` gives values to."""
        names = re.findall(r"(?:^|,)\.([A-Za-z_]\w*)", _listed(library, what))
        if not names:
            return {}
        cells = ffi.unpack(getattr(library, f"motes_{what}_values"), self.size)
        return {
            name: row[0] for name, row in self.unpack(np.array([cells])).items() if name in names
        }


def _listed(library: Any, what: str) -> str:
    try:
        return str(ffi.string(getattr(library, f"motes_{what}")), "utf-8").replace(" ", "")
    except (AttributeError, KeyError):
        return ""


class _CSystem(motes.NumpyModel):
    """Each file gets a subclass, with those of the `_Methods` that the file defines."""

    def __init__(self, library: Any, text: str, name: str) -> None:
        self._library, self._text, self.name = library, text, name
        self._x = _Struct(library, "states", ModelError)
        self._p = _Struct(library, "parameters", ParameterError)
        self._y = _Struct(library, "streams", DataError)
        self.states, self.streams = tuple(self._x.shapes), tuple(self._y.shapes)
        defaults = self._p.given(library, "defaults")
        self.parameters = {
            name: Parameter(name, defaults.get(name), name not in defaults, len(shape))
            for name, shape in self._p.shapes.items()
        }
        periods = {n: float(x.max()) for n, x in self._x.given(library, "zero_every").items()}
        if not all(period > 0 for period in periods.values()):
            raise ModelError(f"In {name}, each time in MOTES_ZERO_EVERY must be above 0.")
        type(self).zero_every = {n: "data" if t == math.inf else t for n, t in periods.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return _compiled, (self._text, self.name)

    def parameter_shapes(self, pars: Values | None = None) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, shape in self._p.shapes.items() if shape}

    def _table(self, state: Values) -> Floats:
        return self._x.pack(state, len(state[self.states[0]]))

    def _call(
        self,
        role: str,
        tables: list[Floats],
        pars: Values,
        time: float,
        dt: float = 0,
        rng: Any = None,
    ) -> Floats:
        """Gives the function's own results, where it has any."""
        n = max(map(len, tables))
        tables, scores = [*tables, self._p.pack(pars, n)], np.zeros(n)
        # A deterministic run passes something else in place of a generator.
        seed = rng.bit_generator.random_raw(4) if isinstance(rng, np.random.Generator) else None
        fields = {
            "role": _ROLES.index(role),
            "function": getattr(self._library, role),
            "n_particles": n,
            "structs": [ffi.from_buffer("double[]", table) for table in tables],
            "strides": [table.shape[1] * (len(table) > 1) for table in tables],
            "time": time,
            "dt": dt,
            "scores": ffi.from_buffer("double[]", scores),
            "seed": ffi.NULL if seed is None else ffi.from_buffer("uint64_t[]", seed),
        }
        call = ffi.new("Call *", fields)
        self._library.motes_call(call)
        if call.refused:
            given = ", ".join(f"{value:.8g}" for value in call.arguments[0 : call.n_arguments])
            error = SimulationError(
                f"In {role}() of {self.name}, {str(ffi.string(call.refused), 'utf-8')}() was given "
                f"{given}, which is out of range. "
                f"This was at time {time:g}, in particle {call.particle}.",
                code="draw",
            )
            error.time, error.particle = float(time), call.particle
            raise error
        return scores


class _Methods(_CSystem):
    def initial(self, time: float, pars: Values, rng: np.random.Generator, n: int) -> Values:
        self._call("initial", [x := np.zeros((n, self._x.size))], pars, time, rng=rng)
        return self._x.unpack(x)

    def update(
        self, time: float, dt: float, state: Values, pars: Values, rng: np.random.Generator
    ) -> Values:
        self._call("update", [x := self._table(state)], pars, time, dt, rng)
        return self._x.unpack(x)

    def deriv(self, time: float, state: Values, pars: Values) -> Values:
        x = self._table(state)
        self._call("deriv", [rates := np.zeros_like(x), x], pars, time)
        return self._x.unpack(rates)

    def log_density(self, time: float, state: Values, observation: Values, pars: Values) -> Floats:
        return self._call(
            "log_density", [self._y.pack(observation, 1), self._table(state)], pars, time
        )

    def observe(self, time: float, state: Values, pars: Values, rng: np.random.Generator) -> Values:
        x = self._table(state)
        self._call("observe", [y := np.zeros((len(x), self._y.size)), x], pars, time, rng=rng)
        return self._y.unpack(y)

    def log_transition(
        self, time: float, dt: float, before: Values, after: Values, pars: Values
    ) -> Floats:
        return self._call(
            "log_transition", [self._table(after), self._table(before)], pars, time, dt
        )


@functools.lru_cache(maxsize=16)
def _compiled(text: str, name: str) -> motes.NumpyModel:
    driver = Unit((RUNTIME / "handwritten" / "call.c").read_text())
    label = re.sub(r"[^\w. -]", "_", name)
    library = load_library([driver], f'#line 1 "{label}"\n{text}')
    methods = {role: vars(_Methods)[role] for role in _ROLES if hasattr(library, role)}
    if not (
        _listed(library, "states") and "initial" in methods and {"update", "deriv"} & {*methods}
    ):
        message = f"{name} must have MOTES_STATES, initial(), and update() or deriv()."
        raise ModelError(message, hint=f"The header is {RUNTIME / 'motes.h'}.")
    system: motes.NumpyModel = type("CSystem", (_CSystem,), methods)(library, text, name)
    return system


def load_system(path: str | os.PathLike[str]) -> motes.NumpyModel:
    try:
        text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    except OSError as fault:
        raise ModelError(f"'{path}' cannot be read: {fault.strerror}.") from None
    return _compiled(text, Path(path).name)
