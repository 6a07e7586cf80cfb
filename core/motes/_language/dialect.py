"""Which dialect a model is in, and the old ones translated line by line into the present one."""

from __future__ import annotations

from dataclasses import replace

from motes._builtins.distributions import DISTRIBUTIONS, SPLITS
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

DIALECTS = ("odin2", "odin1", "odin.dust")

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
# The functions that an old tool works out in a way of its own, at halves, NaN or rounding error.
_OWN_WAYS = {
    "odin1": {"round": "_round_even", "min": "_fmin", "max": "_fmax", "%/%": "_floor_divide"},
    "odin.dust": {"min": "_std_min", "max": "_std_max", "%/%": "_floor_divide"},
}
_UNSUPPORTED = ("rsignrank", "rwilcox")
_OLD_CALLS = {*OLD_DRAWS, *OLD_FORMULAS, *OLD_SPELLINGS, "rmhyper"}
_NEW_CALLS = {*DISTRIBUTIONS, *SPLITS, "LogDensity", "function", "parameter", "flow", "at", "when"}
_NEW_CALLS |= {"convolve", "periodic_spline"}


def guess_dialect(lines: list[Line]) -> str:
    """A file with `user()` stays old when its owner adds a line in the present spelling."""
    nodes = [n for line in lines for side in (line.left, line.right) if side for n in walk(side)]
    calls = [node for node in nodes if isinstance(node, Call)]
    called = {call.function for call in calls}
    defined = {_defines(line) for line in lines}
    free = {node.name for node in nodes if isinstance(node, Name)} - defined
    settings = {_defines(line) for line in lines if is_call(line.left, "config")}
    compares = "compare" in called | settings
    present = "parameter" in called or bool(free & {"time", "dt"})
    if compares or "user" in called:
        old = "dt" in defined or not present
    elif present or called & _NEW_CALLS or any("zero_every" in call.keywords for call in calls):
        old = False
    else:
        defaults = any(call.function == "delay" and len(call.args) == 3 for call in calls)
        marks = (called - defined) & _OLD_CALLS or free & {"step", "t"} or "base" in settings
        old = bool(marks) or "dt" in defined or (defaults and "deriv" in called)
    if not old:
        return "odin2"
    return "odin.dust" if compares or called >= {"deriv", "update"} else "odin1"


def has_old_spelling(lines: list[Line]) -> bool:
    nodes = (n for line in lines for side in (line.left, line.right) if side for n in walk(side))
    return any(
        n.name in ("step", "t")
        if isinstance(n, Name)
        else is_call(n, "user", "compare", *_OLD_CALLS)
        for n in nodes
    )


def _defines(line: Line) -> str | None:
    left = line.left.args[0] if isinstance(line.left, Call) and line.left.args else line.left
    return left.name if isinstance(left, Name | Index) else None


def translate(lines: list[Line], dialect: str) -> list[Line]:
    """The old spellings are read in every dialect.

    `t` and `step` are left, since they mean the time only if the model has no such name.
    """
    own = {_defines(line) for line in lines if is_call(line.right, "function")}

    def modern(node: Node) -> Node:
        if isinstance(node, Call) and node.function not in own:
            return _its_own_way(_modern(node), dialect)
        return node

    translated = []
    for line in lines:
        left, right = line.left, rewrite(line.right, modern)
        if line.kind == "~" and isinstance(left, Call) and left.function == "compare":
            left = require_arguments(left, ("data",), 1)["data"]
            if isinstance(right, Call) and right.function in OLD_DENSITIES:
                right = _renamed(right, *OLD_DENSITIES[right.function])
        if isinstance(right, Call) and right.function == "rmhyper" and "rmhyper" not in own:
            translated += _without_replacement(left, right)
        else:
            translated.append(Line(line.kind, left, right))
    inputs = [line for line in translated if is_call(line.right, "interpolate")]
    return [_sized_by_values(line, inputs) for line in translated]


def _modern(call: Call) -> Node:
    if call.function in _UNSUPPORTED:
        raise refuse("unknown-function", f"{call.function}() is not supported.", call.place)
    if call.function in OLD_DRAWS:
        draw = _renamed(call, *OLD_DRAWS[call.function])
        if call.function == "rmultinom":
            draw = replace(draw, args=(Call("_count", draw.args[:1], call.place), draw.args[1]))
        return draw
    if call.function in OLD_FORMULAS:
        args, text = OLD_FORMULAS[call.function]
        return formula(text, call.place, **require_arguments(call, args, len(args)))
    if call.function in OLD_SPELLINGS:
        return replace(call, function=OLD_SPELLINGS[call.function])
    return _parameter(call) if call.function == "user" else call


def _its_own_way(node: Node, dialect: str) -> Node:
    if not isinstance(node, Call) or not (name := _OWN_WAYS.get(dialect, {}).get(node.function)):
        return node
    if node.function not in ("min", "max"):
        return replace(node, function=name)
    if len(node.args) < 2 or node.keywords:
        return node
    result = node.args[0]
    for arg in node.args[1:]:
        result = Call(name, (result, arg), node.place)
    return result


def _without_replacement(left: Node | None, call: Call) -> list[Line]:
    """`rmhyper`, as one hypergeometric draw after another."""
    (size, bins), place = require_arguments(call, ("size", "bins"), 2).values(), call.place
    if not (isinstance(left, Index) and left.slots == (None,) and isinstance(bins, Name)):
        hint = "Write drawn[] <- rmhyper(size, bins), for vectors of one length."
        raise refuse("misplaced", "rmhyper() fills a vector from a vector.", place, hint)
    n, k = (Name(f"_{kind}_of_{left.name}", place) for kind in ("size", "bins"))
    cell = Call("_alike", (formula("bins[i]", place, bins=bins),), place)
    draw = "Hypergeometric(k[i], sum(k) - sum(k[1:i]), n - sum(x[1:(i - 1)]))"
    return [
        Line("<-", n, Call("_count", (size,), place)),
        Line("<-", formula("dim(k)", place, k=k), formula("dim(x)", place, x=left.name)),
        Line("<-", formula("k[]", place, k=k), Call("_count", (cell,), place)),
        Line("<-", left, formula(draw, place, n=n, k=k, x=left.name)),
    ]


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
