"""Released programs rely on `public_api.txt`. To add to it, run this file."""

import dataclasses
import importlib
import inspect
import runpy
from pathlib import Path

import motes

LISTED = Path(__file__).with_name("public_api.txt")
TABLES = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "tables.py"))
BUILT_BY_USERS = ("Parts", "PerParticle", "Parameter", "MotesError")


def describe(path, thing):
    signature = TABLES["bare_signature"]
    built = path.rpartition(".")[2] in BUILT_BY_USERS
    yield path + (signature(thing) if inspect.isroutine(thing) or built else "")
    if inspect.isclass(thing):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from (f"{path}.{field.name}" for field in fields if field.name[0] != "_")
        for name, member in TABLES["members"](thing).items():
            yield from describe(f"{path}.{name}", member)


def public_api():
    modules = [importlib.import_module(f"motes.{name}") for name in TABLES["PLUGIN_MODULES"]]
    things = {}
    for module in (motes, *modules):
        for name in module.__all__:
            things.setdefault(
                id(thing := getattr(module, name)), (f"{module.__name__}.{name}", thing)
            )
    lines = [line for named in things.values() for line in describe(*named)]
    for name, method in sorted(motes.methods().items()):
        if method.__module__.startswith("motes_inference"):
            lines.append(f"method {name}({', '.join(method.model_fields)})")
    return lines


def test_the_public_names_and_signatures_are_those_listed():
    assert public_api() == LISTED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    LISTED.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
