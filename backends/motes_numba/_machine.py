"""This processor, as LLVM sees it."""

from __future__ import annotations

import functools
from typing import Any

from llvmlite import binding as llvm


@functools.cache
def processor() -> tuple[str, str, str]:
    """The target triple, the processor's name, and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system tells
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine(effort: int) -> Any:
    """A code generator for loading into this process, at an optimisation level from 0 to 3."""
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        name, features, opt=effort, reloc=relocation, codemodel="jitdefault", jit=True
    )
