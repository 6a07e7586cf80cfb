"""Damage valid models and priors, and check that each is accepted or refused properly.

For a long run, from the `tests` folder:

    python -m support.fuzzing models --seconds 600 [MORE_MODELS.odin ...]
    python -m support.fuzzing priors --seconds 600
"""

import argparse
import collections
import contextlib
import functools
import itertools
import random
import re
import signal
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import motes
from motes._problem.space import make_space
from support.random_models import write_model

SIR = """\
N <- parameter(1000, min = 1)
beta <- parameter(0.4)
gamma <- parameter(0.1, max = 5)
n_SI <- Binomial(S, 1 - exp(-beta * I / N * dt))
n_IR <- Binomial(I, 1 - exp(-gamma * dt))
initial(S) <- N - 5
initial(I) <- 5
initial(new, zero_every = 1) <- 0
update(S) <- S - n_SI
update(I) <- I + n_SI - n_IR
update(new) <- new + n_SI
cases <- data()
cases ~ NegativeBinomial(size = 2, mu = new)
"""

MODELS = [
    SIR,
    """\
n <- parameter(3, type = "integer", constant = TRUE)
dim(S, moved, y) <- n
dim(m, rate, exits) <- c(n, 2)
m[, ] <- if (i == j) 1 else 0.5
season <- periodic_spline(time, 365, knots)
dim(knots) <- 4
knots[1:4] <- i / 4
damp <- function(a, b) a / (1 + b^2)
rate[, ] <- damp(m[i, j], season) * GammaWhiteNoise(0.1)
exits[, ] <- EulerMultinomial(S[i], rate[i, ])
moved[] <- sum(exits[i, ])
initial(S[]) <- 100 * i
update(S[1]) <- S[1] - moved[1]
update(S[2:length(S)]) <- S[i] - moved[i] + moved[i - 1]
initial(total, zero_every = "data") <- 0
update(total) <- total + sum(moved)
before <- delay(total, 2)
output(before) <- TRUE
print("{total}", when = time %% 7 == 0 && total > 1)
y <- data()
y[] ~ Poisson(S[i])
""",
    """\
knots <- parameter()
dim(knots) <- parameter(rank = 1)
heights[] <- 1 + i %% 2
dim(heights) <- length(knots)
force <- interpolate(knots, heights, "linear")
lagged <- delay(x, 1.5)
initial(x) <- 1
deriv(x) <- force * x * (1 - lagged)
output(twice) <- 2 * x
z <- data()
z ~ LogDensity(-abs(z - x))
""",
    """\
dt <- user(0.5)
initial(time) <- 0
update(time) <- (step + 1) * dt
p[] <- user(0.1, min = 0)
dim(p) <- 2
dim(x) <- length(p)
initial(x[]) <- 10
update(x[]) <- x[i] - rbinom(x[i], p[i]) + rpois(1)
seen <- data()
compare(seen) ~ poisson(sum(x))
""",
]

PARS = {"knots": [0, 5, 10]}

PRIOR_MODEL = """\
a <- parameter(1, min = 0)
b <- parameter(0.5, min = 0, max = 1)
k <- parameter(2, type = "integer")
w <- parameter(0.3)
dim(w) <- 3
initial(x) <- 1
update(x) <- a * b * x + k * sum(w)
y <- data()
y ~ Normal(x, 1)
"""

PRIORS = [
    "a ~ Exponential(mean = 0.3)\nb ~ Beta(2, 2)\nk ~ Poisson(3)\n",
    "R ~ Gamma(shape = 2, rate = 1)\nb ~ Uniform(0.1, 0.9)\na <- if (R > 1) R * b else exp(-R)\n",
    "mu ~ Normal(0, 1)\nsd ~ LogNormal(0, 0.5)\nw[1] <- 0\nw[2:3] ~ Normal(mu + w[i - 1], sd)\n",
    "w[] ~ Dirichlet(1)\nm ~ Uniform(1, 2)\na | group ~ TruncatedNormal(m, 1, min = 0, max = 9)\n",
    "dim(u) <- c(3, 2)\nu[, ] ~ Cauchy(0, j)\nw[] <- sum(u[i, ]) + max(u[1, 1], 0)\n",
]

_TOKEN = re.compile(r'"[^"\n]*"|\d[\d.]*e-\d+|[\w.]+|<-|[<>=!]=|&&|\|\||%/?%|\S|\n')
_ODD_WORDS = """
( ) [ ] { } , : ; ~ <- = | || ! - ^ ** %% " ' # \\ 0 -1 0.5 1e12 1e999 1e-320 0x1F 2L Inf NaN NA
NULL TRUE i j k i5 time dt step pi if else function c dim length nrow sum min initial update deriv
output parameter data delay interpolate config print compare user group Normal Multinomial
as.integer β 名 ² \x00 \u202e \ud800 "" "data" "{}" [] [,] [0] [i] [1:2] ()
"""
_ODD = [*_ODD_WORDS.split(), "\n", "(" * 300, "9" * 400]
_EXTREMES = ["0", "-1", "0.5", "2", "1e12", "1e308", "1e-320", "Inf", "-Inf", "(0/0)", "TRUE"]
_WRAPPERS = [
    *(f"({{}} {operator} {{}})" for operator in ("+", "-", "/", "^", "%%", "%/%", "<", "&&", ":")),
    *(f"{name}({{}})" for name in ("log", "sum", "length", "as.integer", "factorial", "Poisson")),
    *(f"{name}({{}}, {{}})" for name in ("max", "round", "choose", "delay", "Binomial", "Gamma")),
    "{}[{}]",
    "(if ({1}) {0} else {1})",
]


def tokens_of(text):
    return _TOKEN.findall(text)


def misspelt(token, rng):
    at = rng.randrange(len(token))
    change = rng.choice(["", token[at] * 2, token[at].swapcase(), rng.choice("aeiszI1._")])
    return token[:at] + change + token[at + 1 :]


def single_faults(text, rng):
    """The text without each token in turn, and with each misspelt."""
    tokens = tokens_of(text)
    for at, token in enumerate(tokens):
        for new in ("", misspelt(token, rng)):
            yield " ".join([*tokens[:at], new, *tokens[at + 1 :]])


def _closing(tokens, at):
    """The end of the operand that begins at `at`, with its brackets."""
    depth = 0
    for end in range(at, len(tokens)):
        depth += (tokens[end] in "([") - (tokens[end] in ")]")
        if depth <= 0 and tokens[end + 1 : end + 2] not in (["("], ["["]):
            return end + 1
    return len(tokens)


def _operand(tokens, rng):
    """The slice of some name, number, call or indexing that is not at the start of a line."""
    starts = [at for at in range(1, len(tokens)) if tokens[at][0].isalnum()]
    at = rng.choice([at for at in starts if tokens[at - 1] != "\n"] or [0])
    return slice(at, _closing(tokens, at))


def _damage(tokens, donor, rng):
    """Most changes put like for like, so that the text still parses and later stages are tried."""
    at, other = rng.randrange(len(tokens)), rng.randrange(len(tokens))
    operand = _operand(tokens, rng)
    match rng.randrange(12):
        case 0:
            tokens[at] = " "
        case 1:
            tokens[at] = misspelt(tokens[at], rng) or " "
        case 2:
            tokens[at], tokens[other] = tokens[other], tokens[at]
        case 3:
            tokens[at : at + rng.randrange(2)] = [rng.choice(_ODD)]
        case 4:
            tokens[operand.start] = rng.choice([word for word in _ODD if word[0].isalnum()])
        case 5:
            tokens[operand] = donor[_operand(donor, rng)]
        case 6 | 7:
            tokens[operand] = tokens[_operand(tokens, rng)]
        case 8:
            numbers = [n for n, token in enumerate(tokens) if token[0].isdigit()]
            tokens[rng.choice(numbers or [at])] = rng.choice(_EXTREMES)
        case 9 | 10:
            second = rng.choice([" ".join(tokens[_operand(tokens, rng)]), *_EXTREMES])
            wrapped = rng.choice(_WRAPPERS).format(" ".join(tokens[operand]), second)
            tokens[operand] = tokens_of(wrapped)
        case 11:
            lines = " ".join(tokens).split("\n")
            new = rng.choice(["", *lines, *" ".join(donor).split("\n")])
            lines[(line := rng.randrange(len(lines))) : line + rng.randrange(2)] = [new]
            tokens[:] = tokens_of("\n".join(lines)) or ["x"]


def damaged(text, donors, rng):
    tokens, donor = tokens_of(text), tokens_of(rng.choice([text, *donors]))
    if rng.random() < 0.02:
        return "".join(chr(rng.randrange(rng.choice([128, 0x3000]))) for _ in range(40))
    if rng.random() < 0.02:
        return " ".join(rng.choices(_ODD + tokens, k=rng.randrange(30)))
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        _damage(tokens, donor, rng)
    return " ".join(tokens)


def _located(error, text):
    """The error, once it is seen to point with a caret at a line of the text."""
    assert error.line is not None, f"no line: {error.message}"
    assert error.place.text == re.split(r"\r\n|\r|\n", text)[error.line - 1], "the wrong line"
    assert "^" in str(error)
    return error


def try_model(text, pars=None):
    """None if the model loads and builds, or else the error that properly refused it."""
    try:
        model = motes.parse(text)
    except motes.ModelError as error:
        return _located(error, text)
    pars = {name: value for name, value in (pars or PARS).items() if name in model.parameters}
    try:
        model.notes(pars)
        str(model.ir(pars, deterministic=len(text) % 3 == 0))
    except motes.ModelError as error:
        return _located(error, text)
    except motes.ParameterError as error:
        return error
    return None


@functools.cache
def _likelihood():
    data = {"time": [1, 1], "group": ["north", "south"], "y": [1, 2]}
    return motes.likelihood(motes.parse(PRIOR_MODEL), data, backend="numpy")


def try_prior(text, pars=None):
    """The same for a prior, whose density is then evaluated and drawn from."""
    try:
        space = make_space(_likelihood(), prior=text)
    except motes.ModelError as error:
        return _located(error, text)
    except motes.ParameterError as error:  # a sound prior that does not suit the model
        return error
    assert not np.isnan(space.log_prior(np.zeros(space.size)))
    try:
        space.values(space.draw(np.random.default_rng(1)))
    except motes.FitError as error:  # every draw lay outside the model's bounds
        return error
    return None


def cases(kind, seed, more=()):
    """Endless damaged texts, each with parameters for its model."""
    rng = random.Random(seed)
    texts = [*(MODELS if kind == "models" else PRIORS), *more]
    while True:
        text, pars = rng.choice(texts), {}
        if kind == "models" and rng.random() < 0.3:
            generated = write_model(rng)
            text, pars = generated.text, generated.pars
        yield damaged(text, texts, rng), pars


def _fault(attempt, text, pars):
    """The kind and source line of an improper failure, or else what became of the text."""
    signal.setitimer(signal.ITIMER_PROF, 5)  # CPU seconds, so that a busy machine is no fault
    try:
        error = attempt(text, pars)
    except Exception as fault:
        frame = traceback.extract_tb(fault.__traceback__)[-1]
        place = "" if isinstance(fault, TimeoutError) else f"{frame.filename}:{frame.lineno}"
        return f"FAULT {type(fault).__name__} {place}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return type(error).__name__ if error else "accepted"


def _shrunk(attempt, text, pars, fault):
    lines = text.split("\n")
    for at in reversed(range(len(lines))):
        fewer = lines[:at] + lines[at + 1 :]
        if "Timeout" not in fault and _fault(attempt, "\n".join(fewer), pars) == fault:
            lines = fewer
    return "\n".join(lines)


def _time_out(*_):
    raise TimeoutError


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["models", "priors"])
    parser.add_argument("more", nargs="*", type=Path)
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_intermixed_args()
    attempt = try_model if args.kind == "models" else try_prior
    signal.signal(signal.SIGPROF, _time_out)
    warnings.simplefilter("error", RuntimeWarning)
    counts = collections.Counter()
    endless = cases(args.kind, args.seed, [path.read_text("utf-8") for path in args.more])
    with contextlib.suppress(KeyboardInterrupt):
        for text, pars in itertools.takewhile(
            lambda _: time.process_time() < args.seconds, endless
        ):
            counts[outcome := _fault(attempt, text, pars)] += 1
            if outcome.startswith("FAULT") and counts[outcome] == 1:
                print(outcome, ascii(_shrunk(attempt, text, pars, outcome)), flush=True)
    print(f"{counts.total()} texts in {time.process_time():.0f} CPU seconds: {dict(counts)}")
    return any(outcome.startswith("FAULT") for outcome in counts)


if __name__ == "__main__":
    raise SystemExit(main())
