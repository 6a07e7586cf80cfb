import itertools
import random
import subprocess
import sys

import pytest

import motes
from support import fuzzing

KINDS = {
    "models": (fuzzing.MODELS, fuzzing.try_model),
    "priors": (fuzzing.PRIORS, fuzzing.try_prior),
}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_deleting_or_misspelling_any_token_gives_a_valid_text_or_a_located_error(kind):
    texts, attempt = KINDS[kind]
    for text in texts:
        assert attempt(text) is None
        errors = [attempt(faulty) for faulty in fuzzing.single_faults(text, random.Random(1))]
        located = [error for error in errors if isinstance(error, motes.ModelError)]
        assert len(located) > len(errors) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_text_is_accepted_or_refused_and_never_crashes(kind):
    _, attempt = KINDS[kind]
    errors = [attempt(*case) for case in itertools.islice(fuzzing.cases(kind, seed=1), 500)]
    assert sum(error is None for error in errors) > 20
    assert len({error.code for error in errors if error}) > 8


@pytest.mark.parametrize(
    ("right", "wrong"), [("beta", "betta"), ("Binomial", "Binomal"), ("exp", "expp"), ("mu", "muu")]
)
def test_a_misspelt_name_gets_a_suggestion(right, wrong):
    before, _, after = fuzzing.SIR.rpartition(right + " " if right == "mu" else right)
    error = fuzzing.try_model(f"{before}{wrong}{after}")
    assert right in error.hint


def test_an_array_that_delays_itself_is_refused():
    text = "dim(y, a) <- 2\na[] <- delay(a[i], 3)\ninitial(y[]) <- 1\nderiv(y[]) <- a[i]"
    assert fuzzing.try_model(text).code == "cycle"


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from motes._cli import main
main(sys.argv[1:])
"""
ARRAY = "initial(x[]) <- 0\nupdate(x[]) <- x[i]\n"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ARRAY + "dim(x) <- 1e12", "line 3"),
        (ARRAY + "dim(x) <- n\nn <- parameter(1e12)", "limit"),
        ("initial(x) <- 0\nupdate(x) <- " + "(" * 100_000 + "x" + ")" * 100_000, "line 2"),
    ],
    ids=["huge array", "huge size from a parameter", "deep brackets"],
)
def test_a_model_past_a_limit_is_refused_within_two_gigabytes(tmp_path, text, words):
    (path := tmp_path / "model.odin").write_text(text)
    command = [sys.executable, "-c", CAPPED, "simulate", path, "--times", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: ")
    assert "limit" in done.stderr
    assert words in done.stderr
    assert len(done.stderr) < 1000
