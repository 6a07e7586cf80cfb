"""Advice that names the keywords of Python functions, put in terms of the command line."""

from __future__ import annotations

import re

_VALUE = r"(?:'[^']*'|\[[^\]]*\]|\{[^}]*\}|True\b)"
_OPTION = (
    r"\b(?:time|columns|group|axes|missing|replace|decimal|dates|separator|encoding|sheet|skip"
    rf"|weeks|period|row_names|keep|repeats|count|differences|negative)={_VALUE}"
)
_READING = re.compile(rf"{_OPTION}(?:, {_OPTION})*")
_KEYWORD = re.compile(
    r"(?<![\w(])(allow_native|fit_steps|deterministic|backend|method|n_particles|n_draws|n_chains"
    r"|n_warmup|n_workers|max_steps|rtol|atol|t0|dt|seed|prior|start|bounds|checkpoint|solver"
    r"|filter|dialect|dynamics|ignore_extra_pars)=(True\b)?"
)
_BY_NAME = re.compile(r"\b(observe|given|windows)=\{['\"](\w+)['\"]: ([^}]*)\}")


def _in_quotes(text: str) -> str:
    """As one word of a shell, in which nothing of the user's is expanded."""
    return '"' + re.sub(r'([\\"$`])', r"\\\1", text).replace("!", "\"'!'\"") + '"'


def _named_flag(found: re.Match[str]) -> str:
    flag = "--windows" if found[1] == "windows" else "--given"
    value = found[3].strip("'")
    return f"{flag} {_in_quotes(f'{found[2]}={value}')}"


def as_flags(advice: str) -> str:
    reading = _READING.search(advice)
    flagged = _BY_NAME.sub(_named_flag, advice)
    if reading:
        flags = " ".join(f"--read {_in_quotes(one)}" for one in re.findall(_OPTION, reading[0]))
        return f"{flagged}\nOn the command line, write such an option as {flags}."
    flagged = _KEYWORD.sub(lambda k: f"--{k[1].replace('_', '-')}{'' if k[2] else '='}", flagged)
    return re.sub(r"(--[a-z0-9-]+)=(?=[.,;:]?(\s|$))", r"\1", flagged)
