"""A Hypothesis strategy for valid models, which run without error and stay well conditioned.

Expressions are of two kinds. A *whole* one is a small count, on which every backend is exact, so it
may be compared, rounded or used as an index. A *real* one is of modest size, and passes only
through continuous functions, so rounding never decides a branch.
"""

import re
from dataclasses import dataclass, field

import numpy as np
from hypothesis import strategies as st

INDICES = ("i", "j", "k", "l")
STEMS = (
    "x",
    "S",
    "lambda",
    "int",
    "double",
    "np",
    "gamma",
    "S.0",
    "β",
    "frame",
    "t",
    "人口",
    "def",
)

# In a template, each <r> is a real, <w> a whole number, <c> a condition, <p> a probability and
# <s> a positive real.
FORMS = {
    "r": [
        *("(<r> + <r>)", "(<r> - <r>)", "<r> * tanh(<r>)", "(-<r>)", "(<r> / <s>)", "(<w> / 7)"),
        *("(if (<c>) <r> else <r>)", "min(<r>, <r>)", "max(<r>, <r>)", "abs(<r>)", "<p>"),
        *("sin(<r>)", "cos(<r>)", "tan(<p>)", "atan(<r>)", "asinh(<r>)", "erf(<r>)", "erfc(<r>)"),
        *("log(<s>)", "log1p(<s>)", "log2(<s>)", "log10(<s>)", "log(<s>, 3)", "sqrt(<s>)"),
        *("lgamma(<s>)", "gamma(1 + <p>)", "lbeta(<s>, <s>)", "atan2(<r>, <s>)", "<s>^<p>"),
        *("expm1(<p>)", "sinh(<p>)", "cosh(<p>)", "acosh(1 + <s>)", "asin(<p> / 2)"),
        *("acos(<p> / 2)", "atanh(<p> / 2)", "qlogis(0.1 + <p> / 2)", "lchoose(<w> + 2, 2)"),
        *("blend(<r>, <r>)", "((<w> - 20) %% 2.5)", "round(<w> / 8, 1)", "sign(<w> - 3)"),
    ],
    "w": [
        *("(<w> + <w>)", "abs(<w> - <w>)", "((<w> * <w>) %% 11)", "(<w> %/% 3)", "(<c>)"),
        *("floor(<w> / 2)", "ceiling(<w> / 4)", "round(<w> / 2)", "as.integer(<w> / 3)"),
        *("min(<w>, <w>)", "max(<w>, <w>)", "(if (<c>) <w> else <w>)", "((-<w>) %% 5)"),
    ],
    "c": [
        *("<w> < <w>", "<w> <= <w>", "<w> > <w>", "<w> >= <w>", "<w> == <w>", "<w> != <w>"),
        *("(<c> && <c>)", "(<c> || <c>)", "(!(<c>))", "<w> < Inf"),
    ],
    "p": ["plogis(<r>)", "pnorm(<r>)", "(1 - exp(-<s>))"],
    "s": ["exp(sin(<r>))", "(0.5 + <p>)", "(1 + <w> / 16)"],
}
DRAWS = {
    "r": [
        *("Normal(<r>, <s>)", "Uniform(-<s>, <s>)", "Exponential(<s>)", "Beta(<s>, <s>)"),
        *("Gamma(<s>, rate = <s>)", "Gamma(shape = <w>, scale = 0.1)", "Weibull(1 + <s>, <s>)"),
        *("LogNormal(<p>, <p>)", "TruncatedNormal(<p>, <s>, -1, 2)", "GammaWhiteNoise(<p>)"),
    ],
    "w": [
        *("Binomial(<w>, <p>)", "Binomial(1000 * <w>, <p>) %% 23", "Poisson(<w> * <s>)"),
        *("NegativeBinomial(size = <s>, mu = <s>)", "Hypergeometric(<w> + 3, <w> + 2, 5)"),
        *("BetaBinomial(<w>, a = <s>, b = <s>)", "ZIPoisson(<p>, <s>)"),
    ],
}
DENSITIES = [
    *("Normal(<r>, <s>)", "Poisson(<s> + <w>)", "NegativeBinomial(size = <s>, mu = <s>)"),
    *("Binomial(<w>, 0.1 + <p> / 2)", "Gamma(<s>, rate = <s>)", "Cauchy(<r>, <s>)"),
    *("LogNormal(<r>, <s>)", "BetaBinomial(<w> + 4, a = <s>, b = <s>)", "Uniform(-<s>, 9)"),
]


@dataclass(frozen=True)
class Variable:
    name: str
    kind: str
    shape: tuple[int, ...]

    @property
    def every_cell(self):
        return f"{self.name}[{', ' * (len(self.shape) - 1)}]" if self.shape else self.name


@dataclass
class RandomModel:
    text: str
    pars: dict
    times: list
    options: dict = field(default_factory=dict)

    def __repr__(self):
        return f"{self.text}\npars = {self.pars}\ntimes = {self.times}\noptions = {self.options}"


class Writer:
    """Each equation reads only what was declared before it, so there are no cycles."""

    def __init__(self, random):
        self.random = random
        self.blocks = [["blend <- function(a, b) (2 * a + cos(b)) / 3"]]
        self.pars, self.visible, self.n_names = {}, [], 0
        self.may_draw = self.may_read_time = False

    def pick(self, choices):
        return self.random.choice(choices)

    def some(self, least, most):
        return range(self.random.randint(least, most))

    def declare(self, kind=None, shape=None):
        self.n_names += 1
        if shape is None:
            shape = tuple(self.pick((2, 3, 1, 4)) for _ in range(self.pick((0, 1, 0, 1, 2, 3))))
        variable = Variable(f"{self.pick(STEMS)}_{self.n_names}", kind or self.pick("rw"), shape)
        if shape:
            self.blocks.append([f"dim({variable.name}) <- c({', '.join(map(str, shape))})"])
        return variable

    def fill(self, template, shape, depth):
        return re.sub(r"<(\w)>", lambda hole: self.expression(hole[1], shape, depth - 1), template)

    def expression(self, kind, shape, depth=2):
        """For an equation whose indices run over `shape`."""
        if depth <= 0 and kind in "rw":
            return self.leaf(kind, shape)
        if self.may_draw and kind in DRAWS and self.pick((False, False, True)):
            return f"({self.fill(self.pick(DRAWS[kind]), shape, depth)})"
        forms = FORMS[kind][:6] if kind == "c" and depth <= 0 else FORMS[kind]
        return self.fill(self.pick(forms), shape, depth)

    def leaf(self, kind, shape):
        plain = ["2", "0", "1", "7L"] if kind == "w" else ["0.3", "0", "1", "1.5e-1"]
        plain += INDICES[: len(shape)]
        plain += ["sin(time)"] * (self.may_read_time and kind == "r")
        variables = [variable for variable in reversed(self.visible) if variable.kind == kind]
        if not variables or self.pick((False, False, False, True)):
            return self.pick(plain)
        variable = self.pick(variables)
        if not variable.shape:
            return variable.name
        if self.pick((False, False, True)):
            return self.reduction(variable, shape)
        return f"{variable.name}[{', '.join(self.index(n, shape) for n in variable.shape)}]"

    def index(self, size, shape):
        fitting = [index for index, n in zip(INDICES, shape, strict=False) if n <= size]
        plain = [*fitting, *(f"{size + 1} - {index}" for index in fitting), "1", str(size)]
        chosen = self.pick([*plain, "computed"])
        if chosen != "computed":
            return chosen
        scalars = [v.name for v in self.visible if v.kind == "w" and not v.shape]
        return f"{self.pick([*scalars, *INDICES[: len(shape)], '5'])} %% {size} + 1"

    def reduction(self, variable, shape):
        function = self.pick(("sum", "max", "min"))
        axes = []
        for size in variable.shape:
            ranges = ["", f"1:{self.index(size, shape)}", *[f"2:{size}"] * (function == "sum")]
            axes.append(self.pick([*ranges, *[self.index(size, shape)] * bool(axes)]))
        # R binds `:` tighter than arithmetic.
        axes = [re.sub(r"^1:(.* .*)", r"1:(\1)", axis) for axis in axes]
        reduced = f"{function}({variable.name}[{', '.join(axes)}])"
        return f"({reduced} %% 13)" if variable.kind == "w" else f"asinh({reduced})"

    def bounded(self, variable, depth=2):
        value = self.expression(variable.kind, variable.shape, depth)
        return f"({value}) %% 40" if variable.kind == "w" else f"asinh({value})"

    def equation(self, variable, left="{}", depth=2):
        """Lines that fill an array may overwrite one another."""
        lines = [f"{left.format(variable.every_cell)} <- {self.bounded(variable, depth)}"]
        if variable.shape and "zero_every" not in left and self.pick((False, True)):
            rest = ", " * (len(variable.shape) - 1)
            cells = f"{variable.name}[{self.pick(('1', f'2:{variable.shape[0]}'))}{rest}]"
            value = self.bounded(variable, 1)
            if left == "{}" and "2:" in cells:
                earlier = ", ".join(["i - 1", *INDICES[1 : len(variable.shape)]])
                value += f" + {variable.name}[{earlier}]"
            lines.append(f"{left.format(cells)} <- {value}")
        self.blocks.append(lines)

    def parameter(self):
        variable = self.declare()
        cells = np.arange(1, 1 + np.prod(variable.shape, dtype=int)).reshape(variable.shape)
        values = cells * self.pick((3, 4, 7)) % 10
        self.pars[variable.name] = (values if variable.kind == "w" else values / 7 - 0.6).tolist()
        self.blocks.append([f"{variable.name} <- parameter()"])
        return variable

    def interpolation(self):
        knots, values, variable = (self.declare("r", shape) for shape in ((4,), (4,), ()))
        self.pars |= {knots.name: [0, 0.75, 2, 10], values.name: [0.5, -1, 2, 0]}
        self.blocks += [[f"{v.name} <- parameter()"] for v in (knots, values)]
        mode = self.pick(("constant", "linear", "spline"))
        self.blocks.append(
            [f'{variable.name} <- interpolate({knots.name}, {values.name}, "{mode}")']
        )
        return variable

    def delay(self, states):
        source = self.pick(states)
        variable = self.declare(source.kind, source.shape)
        self.blocks.append([f"{variable.name} <- delay({source.name}, {self.pick((1, 2))})"])
        return variable

    def competing_draw(self):
        weights = self.declare("r", (self.pick((2, 3)),))
        counts = self.declare("w", weights.shape)
        self.blocks.append([f"{weights.every_cell} <- {self.expression('s', weights.shape, 1)}"])
        size, law = self.leaf("w", ()), self.pick(("Multinomial", "EulerMultinomial"))
        self.blocks.append([f"{counts.every_cell} <- {law}({size}, {weights.name})"])
        return counts

    def intermediate(self, kind=None):
        self.equation(variable := self.declare(kind))
        return variable

    def stream(self):
        datum = self.declare("r", self.pick(((), (), (2,))))
        density = self.fill(self.pick(DENSITIES), datum.shape, 1)
        self.blocks += [[f"{datum.name} <- data()"], [f"{datum.every_cell} ~ {density}"]]


def write_model(random):
    writer = Writer(random)
    continuous = writer.pick((False, False, False, True))
    state_kind = "r" if continuous else None
    writer.visible += [writer.parameter() for _ in writer.some(1, 3)]
    writer.visible += [writer.intermediate() for _ in writer.some(0, 1)]

    writer.may_draw, states = not continuous, []
    for _ in writer.some(2, 4):
        states.append(variable := writer.declare(state_kind))
        if period := writer.pick((None, None, None, "1", '"data"')):
            writer.blocks.append([f"initial({variable.every_cell}, zero_every = {period}) <- 0"])
        else:
            writer.equation(variable, "initial({})", depth=1)
        writer.visible.append(variable)

    writer.may_read_time = True
    makers = [writer.intermediate] * 3 + [writer.interpolation, lambda: writer.delay(states)]
    makers += [writer.competing_draw] * (not continuous)
    for _ in writer.some(1, 4):
        writer.visible.append(writer.pick(makers)())
    for variable in states:
        writer.equation(variable, "deriv({})" if continuous else "update({})")

    # What is reported or compared reads the states and parameters.
    writer.may_draw = False
    writer.visible = [v for v in writer.visible if v in states or v.name in writer.pars]
    for _ in writer.some(0, 1):
        writer.equation(writer.declare(), "output({})")
    for _ in writer.some(0, 2):
        writer.stream()

    random.shuffle(writer.blocks)
    text = "\n".join(line for block in writer.blocks for line in block)
    options = {"n_particles": writer.pick((19, 1, 3)), "seed": random.randint(0, 999)}
    if continuous:
        options["n_particles"] = 1 + options["n_particles"] % 2
    else:
        options["dt"] = writer.pick((0.5, 1, 0.25))
    return RandomModel(text + "\n", writer.pars, [1, 3, 4], options)


def random_models(*, shrink=False):
    """With `shrink`, a failing model is cut down, but the models tried are more alike."""
    return st.randoms(use_true_random=not shrink).map(write_model)
