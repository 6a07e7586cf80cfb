"""`Model`: a model in the language, read and checked."""

from __future__ import annotations

import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, cast

from motes._builtins.distributions import DISTRIBUTIONS, SPLITS
from motes._diagram import draw_diagram
from motes._language.dialect import DIALECTS
from motes._language.dynamics import free_step
from motes._language.read import read_model, write_out_flows
from motes._language.source import read_text
from motes._language.syntax import Call, refuse
from motes._lower.kernels import running
from motes._lower.notes import find_notes
from motes._markup import model_html
from motes._plugins import choose_backend
from motes._run.compiled import CompiledEnsemble
from motes._run.compiler import Compiler, parameter_shapes
from motes._run.options import Options, read_options
from motes.errors import ModelError, ParameterError, Place

if TYPE_CHECKING:
    from motes._run.ensemble import Ensemble
    from motes._run.parameters import Pars
    from motes._run.randomness import Randomness
    from motes.ir import Program
    from motes.protocols import Parameter


class AnyModel(ABC):
    """What `simulate`, `system` and `likelihood` need of a model, however it was written."""

    name: str
    parameters: Mapping[str, Parameter]
    states: tuple[str, ...]
    outputs: tuple[str, ...] = ()
    streams: tuple[str, ...] = ()
    count_streams: tuple[str, ...] = ()
    continuous: bool
    stochastic: bool
    _compares: bool

    @abstractmethod
    def parameter_shapes(self, pars: Pars | None = None) -> dict[str, tuple[int, ...]]:
        """Of each array parameter whose size follows from `pars` and the defaults."""

    @abstractmethod
    def _backend(self, asked: str) -> str: ...

    @abstractmethod
    def _ensemble(self, pars: Pars, options: Options, randomness: Randomness) -> Ensemble: ...

    def _step(self, options: Options) -> float | None:
        """The length of a step, if there is one and the parameters have no say in it."""
        return None if self.continuous else options.dt or 1.0

    def _under(self, options: Options) -> Self:
        """This model with the run's dynamics."""
        if options.dynamics != "binomial":
            hint = "Leave it out, or write the model with flow(from, to) <- rate."
            message = f"dynamics={options.dynamics!r} is for flows, and this model has none."
            raise ParameterError(message, hint=hint)
        return self


def require_model(model: Any) -> AnyModel:
    if not isinstance(model, AnyModel):
        hint = "Use motes.load(path), motes.parse(text), or an instance of a motes.NumpyModel."
        raise ModelError(f"{model!r:.60} is not a model.", hint=hint)
    return model


def load(
    path: str | os.PathLike[str], *, allow_native: bool = False, dialect: str = "auto"
) -> Model:
    """Read a model from a file in the odin language.

    Args:
        path: The file. Its name is the model's name.
        allow_native: Let the model include C by `config(include)`. That C can do anything.
        dialect: `"odin2"`, `"odin1"` or `"odin.dust"`, for a file that could be in more than one.
            By default it is told from the file's spellings, and `Model.dialect` says which it was.

    Returns:
        The checked model. A fault in it raises a `ModelError` that shows the line.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("decay.odin").write_text("initial(x) <- 1; deriv(x) <- -x")
        >>> motes.load("decay.odin").states
        ('x',)
    """
    file = Path(path)

    class Beside(dict[str, str]):
        def __missing__(self, name: str) -> str:
            return read_text(file.parent / name)

    return _read(read_text(file), file.name, allow_native, Beside(), dialect)


def parse(
    text: str,
    *,
    name: str = "model",
    allow_native: bool = False,
    includes: Mapping[str, str] | None = None,
    dialect: str = "auto",
) -> Model:
    """Read a model from text in the odin language.

    Args:
        text: The model's lines.
        name: What messages and reports call the model.
        allow_native: Let the model include C by `config(include)`. That C can do anything.
        includes: The text of each C file that it includes, by the file's name.
        dialect: `"odin2"`, `"odin1"` or `"odin.dust"`, as for `load`.

    Returns:
        The checked model. A fault in it raises a `ModelError` that shows the line.

    Example:
        >>> motes.parse('''
        ...     initial(N) <- 10
        ...     update(N) <- Poisson(growth * N)
        ...     growth <- parameter(1.1)
        ... ''')
        <motes.Model model: stochastic, in discrete time
          states: N
          parameters: growth = 1.1>
    """
    if not isinstance(text, str):
        hint = "For a file, use motes.load(path)."
        raise ModelError(f"A model's text is a str, not {type(text).__name__}.", hint=hint)
    return _read(text, name, allow_native, includes or {}, dialect)


def _read(
    text: str,
    name: str,
    allow_native: bool,
    files: Mapping[str, str],
    dialect: str,
    dynamics: str = "binomial",
) -> Model:
    def include(file: str, place: Place) -> str:
        if not allow_native:
            hint = "C can do anything on this computer. If you trust it, pass allow_native=True."
            raise refuse("native", "This model includes C, which is not allowed here.", place, hint)
        try:
            return files[file]
        except KeyError:
            hint = f"Pass includes={{'{file}': its text}}."
            raise refuse("native", f"The text of '{file}' was not given.", place, hint) from None
        except ModelError as fault:
            raise refuse("native", fault.message, place, fault.hint) from None

    if dialect not in ("auto", *DIALECTS):
        hint = f"Use {', '.join(map(repr, DIALECTS))} or 'auto'."
        raise ParameterError(f"There is no dialect {dialect!r}.", hint=hint)
    return Model(text, name, Compiler(read_model(text, name, include, dialect, dynamics)))


@functools.lru_cache(maxsize=16)
def _unpickled(
    text: str,
    name: str,
    includes: tuple[tuple[str, str], ...],
    dialect: str = "auto",
    dynamics: str = "binomial",
) -> Model:
    # A worker is sent the same model many times, and should compile it once.
    return _read(text, name, True, dict(includes), dialect, dynamics)


class Model(AnyModel):
    """A model in the odin language, as `load` or `parse` gives it.

    Pass it to `simulate`, `system` or `likelihood`. It holds no parameter values and no state.

    Attributes:
        name: The file's name, or the one given to `parse`.
        text: The model as it was written.
        dialect: `"odin2"`, `"odin1"` or `"odin.dust"`: whose meaning the text is given.
        states: The names that have an `initial()`.
        flows: The name of each `flow()`, or else its two ends.
        outputs: The names that have an `output()`.
        parameters: A `Parameter` for each name, with its default, rank and limits.
        streams: The names of the observed series, from the `data()` lines.
        count_streams: Those of them that are compared with a distribution of counts.
        continuous: Whether the model has `deriv()` lines.
        stochastic: Whether it draws at random.
        includes: The text of each included C file.

    Example:
        >>> model.states, model.streams, list(model.parameters)
        (('S', 'I', 'incidence'), ('cases',), ['beta', 'gamma'])
    """

    def __init__(self, text: str, name: str, compiler: Compiler) -> None:
        self.text, self.name, self._compiler = text, name, compiler
        model, graph = compiler.model, compiler.graph
        self.includes, self.dialect = dict(model.includes), model.dialect
        self.parameters = MappingProxyType(compiler.parameters)
        self.states = tuple(name for name in model.initials if name[0] != "_")
        self.outputs = tuple(name for name in model.outputs if name[0] != "_")
        self.streams, self._compares = tuple(model.data), bool(model.comparisons)
        compared = {line.name for line in model.comparisons}
        self._inputs = tuple(name for name in model.data if name not in compared)
        counted = (line.name for line in model.comparisons if _counts(line.value))
        self.count_streams = tuple(dict.fromkeys(counted))
        self.continuous = model.continuous
        self.stochastic = any(reads.draw for reads in graph.in_use())
        self.flows, self._dynamics = tuple(flow.label for flow in model.flows), model.dynamics
        self._variants = {model.dynamics: self}
        self._free_step = free_step(graph)

    def parameter_shapes(self, pars: Pars | None = None) -> dict[str, tuple[int, ...]]:
        """The shapes that the array parameters must have.

        Args:
            pars: Values for the parameters that set sizes. Defaults fill in the rest.

        Returns:
            The shape of each array parameter whose size follows from those.

        Example:
            >>> text = "n <- parameter(); p <- parameter(); dim(p) <- c(n, 2)"
            >>> ages = motes.parse(text + "; initial(x) <- 0; update(x) <- sum(p)")
            >>> ages.parameter_shapes({"n": 3})
            {'p': (3, 2)}
        """
        return parameter_shapes(self._compiler, pars or {})

    def notes(self, pars: Pars | None = None) -> list[str]:
        """What looks like a slip: unused equations, and cells never filled or filled twice.

        Args:
            pars: Values for the parameters that set sizes, so that arrays can be checked.

        Returns:
            A sentence for each, with its line. `motes check` prints the same.

        Example:
            >>> motes.parse("initial(x) <- 0; update(x) <- x + 1; spare <- 2").notes()
            ["line 1: 'spare' is never used."]
        """
        values = self._compiler.read(pars or {}, partial=True)
        return find_notes(self._compiler.graph, self._compiler.constants(values))

    def equations(self, dynamics: str = "binomial") -> str:
        """The model with each flow written out as the equations that it became.

        Args:
            dynamics: `"binomial"`, `"ode"` or `"gillespie"`.

        Returns:
            Text. For the first two it is a model in its own right, which `parse` reads.

        Example:
            >>> decay = motes.parse("initial(I) <- 10; flow(I, NULL) <- 0.1")
            >>> print(decay.equations("ode"))
            initial(I) <- 10
            <BLANKLINE>
            # The flows
            deriv(I) <- -(0.1 * I)
        """
        model = self._under(read_options({"dynamics": dynamics}))._compiler.model
        return write_out_flows(self.text, model) if self.flows else self.text

    def diagram(self) -> str:
        """The flows as boxes and arrows.

        Returns:
            The text of an SVG file. A notebook shows it as the picture.

        Example:
            >>> decay = motes.parse("initial(I) <- 10; flow(I, NULL) <- 0.1")
            >>> decay.diagram().startswith("<svg")
            True
        """
        if not self.flows:
            hint = "Write its compartments with flow(from, to) <- rate."
            raise ModelError("A diagram shows flows, and this model has none.", hint=hint)
        return draw_diagram(self._compiler.model.flows)

    def ir(
        self,
        pars: Pars | None = None,
        *,
        dt: float | None = None,
        deterministic: bool = False,
        dynamics: str = "binomial",
    ) -> Program:
        """The model in the intermediate representation that backends are given.

        Args:
            pars: Values for the parameters that set sizes.
            dt: The length of a step, which sets the size of a delay's memory.
            deterministic: Replace each draw by its mean.
            dynamics: How to run its flows.

        Returns:
            A `motes.ir.Program`. Print it to read it.

        Example:
            >>> "binomial" in str(model.ir())
            True
        """
        options = read_options({"dt": dt, "deterministic": deterministic, "dynamics": dynamics})
        prepared = self._under(options)._compiler.prepare(pars or {}, options, 1, sizes_only=True)
        return prepared.specialisation.lowered(running).program

    def code(
        self,
        backend: str,
        pars: Pars | None = None,
        *,
        dt: float | None = None,
        deterministic: bool = False,
        dynamics: str = "binomial",
    ) -> str:
        """The source code that a backend generates for the model.

        Args:
            backend: `"c"`, `"numba"`, `"numpy"`, or a plugin's name.
            pars: Values for the parameters that set sizes.
            dt: The length of a step, which sets the size of a delay's memory.
            deterministic: Replace each draw by its mean.
            dynamics: How to run its flows.

        Returns:
            The C or Python, as text.

        Example:
            >>> "def update" in model.code("numpy")
            True
        """
        program = self.ir(pars, dt=dt, deterministic=deterministic, dynamics=dynamics)
        return choose_backend(backend).source(program)

    def _under(self, options: Options) -> Self:
        if not self.flows:
            return super()._under(options)
        mean_field = options.dynamics == "gillespie" and options.deterministic
        dynamics = "ode" if mean_field else options.dynamics
        if dynamics not in self._variants:
            variant = _read(self.text, self.name, True, self.includes, self.dialect, dynamics)
            self._variants[dynamics], variant._variants = variant, self._variants
        return cast(Self, self._variants[dynamics])

    def _backend(self, asked: str) -> str:
        return choose_backend("c" if asked == "auto" and self.includes else asked).name

    def _ensemble(self, pars: Pars, options: Options, randomness: Randomness) -> Ensemble:
        model = self._under(options)
        if longest := model._free_step:
            options = replace(options, dt=options.dt or longest, fit_steps=True)
        return CompiledEnsemble(model._compiler, pars, options, randomness)

    def _step(self, options: Options) -> float | None:
        variant = self._under(options)
        model = variant._compiler.model
        on_a_grid = model.stepped and not (model.sets_dt or variant._free_step)
        return options.dt or 1.0 if on_a_grid else None

    def __reduce__(self) -> tuple[Any, ...]:
        includes = tuple(self.includes.items())
        return _unpickled, (self.text, self.name, includes, self.dialect, self._dynamics)

    def __repr__(self) -> str:
        def shown(parameter: Parameter) -> str:
            default = "" if parameter.required else f" = {parameter.default:g}"
            return parameter.name + "[]" * bool(parameter.rank) + default

        kind = "stochastic" if self.stochastic else "deterministic"
        rows = {
            "states": self.states,
            "flows": self.flows,
            "outputs": self.outputs,
            "parameters": [shown(parameter) for parameter in self.parameters.values()],
            "data": self.streams,
        }
        listed = "".join(f"\n  {key}: {', '.join(names)}" for key, names in rows.items() if names)
        time = "continuous" if self.continuous else "discrete"
        dialect = f"\n  dialect: {self.dialect}" * (self.dialect != "odin2")
        return f"<motes.Model {self.name}: {kind}, in {time} time{dialect}{listed}>"

    def _repr_html_(self) -> str:
        return model_html(self)


def _counts(distribution: Any) -> bool:
    name = distribution.function if isinstance(distribution, Call) else ""
    return name in SPLITS or (name in DISTRIBUTIONS and DISTRIBUTIONS[name][0].discrete)
