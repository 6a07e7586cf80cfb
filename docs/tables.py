"""Rewrite the tables of the manual that come from the code. Each lies between two comments."""

import importlib
import inspect
import re
import sys
from pathlib import Path

import motes
from motes import _limits
from motes._builtins.distributions import DISTRIBUTIONS
from motes._builtins.functions import FUNCTIONS
from motes._language.dialect import OLD_DENSITIES, OLD_DRAWS, OLD_FORMULAS, OLD_SPELLINGS
from motes._run.options import ABOUT, Options

MARKED = re.compile(r"(<!-- ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
PLUGIN_MODULES = ("errors", "protocols", "method", "filter", "backend", "ir", "ode", "testing")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def functions():
    calls = {}
    for name, row in FUNCTIONS.items():
        about = f"Logarithm of `{name[1:]}`" if row.about == "Its logarithm" else row.about
        calls.setdefault(about, []).append(f"`{name}({', '.join(row.args)})`")
    return table(["Function", "Meaning"], [[", ".join(c), about] for about, c in calls.items()])


def distributions():
    rows = []
    for form in (form for forms in DISTRIBUTIONS.values() for form in forms):
        domains = {name: domain for name, domain in form.domains.items() if name != "dt"}
        ranges = "; ".join(f"`{name}` {domain.words}" for name, domain in domains.items())
        values = "counts" if form.discrete else "reals"
        rows.append([f"`{form.name}({', '.join(domains)})`", values, ranges])
    return table(["Distribution", "Of", "Arguments"], rows)


def old_names():
    rows = [
        [f"`{old}`", f"`{new}({', '.join(args)})`"]
        for old, (new, *args) in (OLD_DRAWS | OLD_DENSITIES).items()
    ]
    rows += [[f"`{n}({', '.join(args)})`", f"`{new}`"] for n, (args, new) in OLD_FORMULAS.items()]
    rows += [[f"`{old}`", f"`{new}`"] for old, new in OLD_SPELLINGS.items()]
    return table(["Old name", "Meaning, with the arguments in their old order"], rows)


def limits():
    most = {
        "Characters in a model": _limits.MAX_CHARACTERS,
        "Brackets, signs and branches inside one another": _limits.MAX_NESTING,
        "Operations chained in one expression": _limits.MAX_DEPTH,
        "Terms, once functions are written out": _limits.MAX_OPERATIONS,
        "Axes of an array": _limits.MAX_RANK,
        "Cells in all arrays together": _limits.MAX_CELLS,
    }
    return table(["What", "At most"], [[what, f"{n:,}"] for what, n in most.items()])


def options():
    defaults = vars(Options()) | {"t0": 0, "seed": None}
    rows = [[f"`{name}={defaults[name]!r}`", about] for name, about in ABOUT.items()]
    return table(["Option", "Meaning"], rows)


def bare_signature(function):
    kept = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return re.sub(r"<[^<>]*>", "...", str(inspect.Signature(kept)))


def summary(thing):
    text = inspect.getdoc(thing) or ""
    first = " ".join(text.split("\n\n")[0].split())
    return "" if first.startswith(f"{getattr(thing, '__name__', '')}(") else first.replace("|", "/")


def members(kind):
    """The public methods and properties that motes gives a class."""
    ours = [base for base in kind.__mro__[::-1] if base.__module__.startswith("motes")]
    found = {name: value for base in ours for name, value in vars(base).items()}
    wanted = (property, staticmethod, classmethod, type(members))
    public = (name for name in found if name[0] != "_" or name == "__call__")
    return {name: getattr(kind, name) for name in public if isinstance(found[name], wanted)}


def entry(name, thing):
    call = bare_signature(thing) if inspect.isroutine(thing) else ""
    return [f"`{name}{call}`", summary(thing)]


def api():
    things = {name: getattr(motes, name) for name in motes.__all__ if name != "hookimpl"}
    classes = {name: thing for name, thing in things.items() if inspect.isclass(thing)}
    parts = ["## Functions\n"]
    parts.append(table(["Call", "Does"], [entry(n, things[n]) for n in things if n not in classes]))
    errors = {n: kind for n, kind in classes.items() if issubclass(kind, Exception)}
    for name, kind in classes.items():
        if name not in errors:
            parts += [f"## {name}\n", summary(kind) + "\n"]
            if rows := [entry(*member) for member in members(kind).items()]:
                parts.append(table(["Member", "Does"], rows))
    parts += ["## Errors\n", table(["Class", "Means"], [entry(*e) for e in errors.items()])]
    modules = [importlib.import_module(f"motes.{name}") for name in PLUGIN_MODULES]
    rows = [[f"`{m.__name__}`", ", ".join(f"`{n}`" for n in m.__all__)] for m in modules]
    parts += ["## For plugins\n", "`motes.hookimpl` marks a plugin's hooks.\n"]
    return "\n".join([*parts, table(["Module", "Names"], rows)])


def methods():
    rows = []
    for name, method in sorted(motes.methods().items()):
        if method.__module__.startswith("motes_inference"):
            fields = method.model_fields.items()
            shown = (key if f.is_required() else f"{key}={f.default!r}" for key, f in fields)
            rows.append([f"`{name}`", ", ".join(f"`{option}`" for option in shown)])
    return table(["Method", "Options, with their defaults"], rows)


def refreshed(text):
    return MARKED.sub(lambda m: f"{m[1]}\n{globals()[m[2].replace('-', '_')]()}\n{m[3]}", text)


if __name__ == "__main__":
    for page in Path(sys.argv[0]).parent.glob("*.md"):
        before = page.read_text(encoding="utf-8")
        if (after := refreshed(before)) != before:
            page.write_text(after, encoding="utf-8")
