"""The odin 1 and odin.dust dialect, translated line by line into the present one."""

from __future__ import annotations

from dataclasses import replace

from motes._language.parser import formula
from motes._language.syntax import (
    Call,
    Index,
    Line,
    Name,
    Node,
    Number,
    String,
    is_call,
    refuse,
    require_arguments,
    rewrite,
    walk,
)

# Each old name's distribution, and the present names of its arguments in their old order.
OLD_DRAWS = {
    "rbeta": ("Beta", "a", "b"),
    "rbinom": ("Binomial", "size", "prob"),
    "rcauchy": ("Cauchy", "location", "scale"),
    "rexp": ("Exponential", "rate"),
    "rgamma": ("Gamma", "shape", "scale"),
    "rhyper": ("Hypergeometric", "m", "n", "k"),
    "rlnorm": ("LogNormal", "meanlog", "sdlog"),
    "rmultinom": ("Multinomial", "size", "prob"),
    "rnbinom": ("NegativeBinomial", "size", "prob"),
    "rnorm": ("Normal", "mean", "sd"),
    "rpois": ("Poisson", "lambda"),
    "runif": ("Uniform", "min", "max"),
    "rweibull": ("Weibull", "shape", "scale"),
}
OLD_DENSITIES = {
    "beta_binomial": ("BetaBinomial", "size", "prob", "rho"),
    "binomial": ("Binomial", "size", "prob"),
    "negative_binomial_mu": ("NegativeBinomial", "size", "mu"),
    "negative_binomial_prob": ("NegativeBinomial", "size", "prob"),
    "normal": ("Normal", "mean", "sd"),
    "poisson": ("Poisson", "lambda"),
}
# Each old function's arguments, and what it stands for.
OLD_FORMULAS = {
    "exp_rand": ((), "Exponential(1)"),
    "norm_rand": ((), "Normal(0, 1)"),
    "unif_rand": ((), "Uniform(0, 1)"),
    "rchisq": (("df",), "Gamma(df / 2, 0.5)"),
    "rf": (("df1", "df2"), "Gamma(df1 / 2, df1) / Gamma(df2 / 2, df2)"),
    "rgeom": (("prob",), "NegativeBinomial(1, prob)"),
    "rlogis": (("location", "scale"), "qlogis(Uniform(0, 1), location, scale)"),
    "rt": (("df",), "Normal(0, 1) / sqrt(Gamma(df / 2, df / 2))"),
}
OLD_SPELLINGS = {
    "ceil": "ceiling",
    "fabs": "abs",
    "fmax": "max",
    "fmin": "min",
    "fmodr": "%%",
    "gammafn": "gamma",
    "lgammafn": "lgamma",
    "pow": "^",
}
_MARKS = {"user", "compare", *OLD_DRAWS, *OLD_FORMULAS}


def is_old(lines: list[Line]) -> bool:
    sides = (side for line in lines for side in (line.left, line.right) if side)
    return any(
        node.name in ("step", "t") if isinstance(node, Name) else is_call(node, *_MARKS)
        for side in sides
        for node in walk(side)
    )


def translate(lines: list[Line]) -> list[Line]:
    """`t` and `step` are left, since they mean the time only if the model has no such name."""
    own = {
        line.left.name
        for line in lines
        if isinstance(line.left, Name) and is_call(line.right, "function")
    }

    def modern(node: Node) -> Node:
        return _modern(node) if isinstance(node, Call) and node.function not in own else node

    translated = []
    for line in lines:
        left, right = line.left, rewrite(line.right, modern)
        if line.kind == "~" and isinstance(left, Call) and left.function == "compare":
            left = require_arguments(left, ("data",), 1)["data"]
            if isinstance(right, Call) and right.function in OLD_DENSITIES:
                right = _renamed(right, *OLD_DENSITIES[right.function])
        translated.append(Line(line.kind, left, right))
    inputs = [line for line in translated if is_call(line.right, "interpolate")]
    return [_sized_by_values(line, inputs) for line in translated]


def _modern(call: Call) -> Node:
    if call.function in OLD_DRAWS:
        return _renamed(call, *OLD_DRAWS[call.function])
    if call.function in OLD_FORMULAS:
        args, text = OLD_FORMULAS[call.function]
        return formula(text, call.place, **require_arguments(call, args, len(args)))
    if call.function in OLD_SPELLINGS:
        return replace(call, function=OLD_SPELLINGS[call.function])
    return _parameter(call) if call.function == "user" else call


def _sized_by_values(line: Line, lines: list[Line]) -> Line:
    """`dim(y) <- user()` gives an interpolated array the size of its values, less their times."""
    left, place = line.left, line.right.place
    if not (isinstance(left, Call) and left.function == "dim" and is_call(line.right, "parameter")):
        return line
    for other in lines:
        cells, call = other.left, other.right
        if isinstance(cells, Index) and isinstance(call, Call) and call.function == "interpolate":
            named = [getattr(arg, "name", None) for arg in left.args] == [cells.name]
            if named and len(call.args) > 1:
                axes = (Number(2 + axis, place) for axis in range(len(cells.slots)))
                sizes = tuple(Call("dim", (call.args[1], axis), place) for axis in axes)
                return replace(line, right=Call("c", sizes, place))
    return line


def _renamed(call: Call, name: str, *args: str) -> Call:
    given = require_arguments(call, args, len(args))
    return Call(name, tuple(given.values()), call.place, args)


def _parameter(call: Call) -> Call:
    given = require_arguments(call, ("default", "integer", "min", "max", "differentiate"), 0)
    if (integer := given.pop("integer", None)) is not None:
        if not isinstance(integer, Number):
            raise refuse("arguments", "'integer' must be TRUE or FALSE.", integer.place)
        given["type"] = String("integer" if integer.value else "real", integer.place)
    return replace(call, function="parameter", args=tuple(given.values()), keywords=tuple(given))
