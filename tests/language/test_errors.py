import pickle

import numpy as np
import pytest

import motes
from support.models import SIR, path

STATE = "initial(x) <- 1\n"
STILL = STATE + "update(x) <- x\n"
ARRAY = "dim(y) <- 3\ny[] <- i\n"

REFUSED = [
    (STATE + "update(x) <- (x + 1\nr <- 2", "syntax", 2, "not closed"),
    (STATE + "update(x) <- x − 1", "syntax", 2, "Type - instead"),
    (STATE + "update(x) <- if (x > 1) 2", "syntax", 2, "else"),
    (STILL + "x + 1", "syntax", 3, "defines nothing"),
    (STILL + 'print("{x +}")', "syntax", 3, "{x +}"),
    (STATE + "rate <- 2\nupdate(x) <- rtae", "unknown-name", 3, "Did you mean 'rate'?"),
    (STATE + "update(x) <- tiem", "unknown-name", 2, "'time'"),
    (STATE + "update(x) <- i", "unknown-name", 2, "axes"),
    (STATE + "deriv(x) <- dt", "unknown-name", 2, "no fixed step"),
    (STATE + "update(x) <- Poison(2)", "unknown-function", 2, "Poisson"),
    (STILL + "y <- data()\ny ~ exp(x)", "unknown-function", 4, "distribution"),
    (STATE + "update(x) <- Gamma(shape = 1, sclae = 2)", "arguments", 2, "sclae"),
    (STILL + "a <- parameter(2, max = 1)", "arguments", 3, "at most 1"),
    (STILL + 'print("{x; %n}")', "arguments", 3, "format"),
    (STILL + "a <- 1\na <- 2", "twice", 4, "line 3"),
    (STILL + "x <- 2", "twice", 3, "a state"),
    (STILL + "time <- 2", "twice", 3, "clock"),
    (STILL + "i <- 2\n" + ARRAY, "twice", 5, "index"),
    (STILL + "deriv(x) <- 1", "mixed", 3, "not both"),
    (STILL + "at(1, y) <- 1", "unknown-name", 3, "initial(y)"),
    (STATE + "deriv(x) <- 1\nwhen(time == 2, x) <- 1", "arguments", 3, "at("),
    (STILL + "at(x) <- 1", "arguments", 3, "at(times, variable)"),
    (STILL + "at(x + 1, x) <- 1", "not-constant", 3, "when("),
    (STILL + "when(Normal(0, 1) > 1, x) <- 1", "draw", 3, "when()"),
    (STILL + ARRAY + "when(y, x) <- 1", "rank", 5, "sum(y)"),
    (STILL + "y <- data()\nwhen(y > 1, x) <- 1", "data", 4, "interpolate"),
    (STILL + "initial(y) <- 1", "incomplete-state", 3, "update"),
    ("", "incomplete-state", 1, "no states"),
    (STILL + "y[] <- 1", "no-dim", 3, "dim(y)"),
    (ARRAY + STATE + "update(x) <- y", "rank", 4, "sum(y)"),
    (ARRAY + STATE + "update(x) <- y[1:2]", "rank", 4, "several cells"),
    (STILL + "exp(x) <- 1", "left-side", 3, "exp"),
    (STATE + "update(x) <- 1 + parameter()", "misplaced", 2, "alone"),
    (STATE + "update(x) <- a\na <- b\nb <- a", "cycle", 3, "'b'"),
    (STILL + "f <- function(a) f(a)", "cycle", 3, "calls itself"),
    (STILL + "dim(y) <- length(y)\ny[] <- 1", "cycle", 3, "size"),
    (STILL + "dim(y) <- x\ny[] <- 1", "not-constant", 3, "'x'"),
    (STILL + "dim(y) <- 2.5\ny[] <- 1", "size", 3, "2.5"),
    (STILL + "dim(y) <- 1e12\ny[] <- 1", "size", 3, "limit"),
    (STILL + "x ~ Poisson(1)", "data", 3, "left side"),
    (STATE + "y <- data()\nz <- 2 * y\nupdate(x) <- z", "data", 3, "interpolate"),
    (STATE + "z <- Normal(0, 1)\nderiv(x) <- z", "draw", 2, "deriv"),
    (STILL + 'config(include) <- "f.c"', "native", 3, "allow_native"),
    (STATE + "update(x) <- " + "(" * 300 + "x" + ")" * 300, "limit", 2, "200"),
]


@pytest.mark.parametrize(("text", "code", "line", "words"), REFUSED)
def test_a_bad_model_is_refused_with_its_place_and_a_reason(text, code, line, words):
    with pytest.raises(motes.ModelError) as caught:
        motes.parse(text)
    assert (caught.value.code, caught.value.line) == (code, line)
    assert words in str(caught.value)


def test_an_error_shows_the_line_with_carets_and_survives_pickling():
    with pytest.raises(motes.ModelError) as caught:
        motes.parse(STATE + "growth <- 2\nupdate(x) <- x * grwoth", name="birds.odin")
    assert str(pickle.loads(pickle.dumps(caught.value))) == (
        "birds.odin, line 3: 'grwoth' is not defined. [unknown-name]\n"
        " 3 | update(x) <- x * grwoth\n"
        "   |                  ^^^^^^\n"
        "Did you mean 'growth'?"
    )


def test_functions_that_would_expand_without_limit_are_refused():
    doubling = "".join(f"f{n + 1} <- function(a) f{n}(a) + f{n}(a + 1)\n" for n in range(60))
    with pytest.raises(motes.ModelError, match="written out"):
        motes.parse(STATE + "f0 <- function(a) a\n" + doubling + "update(x) <- f60(x)")


def test_long_chains_and_long_sums_are_no_trouble(backend):
    chain = "".join(f"a{n + 1} <- a{n} + 1\n" for n in range(1500))
    text = STATE + chain + "a0 <- " + " + ".join(["x"] * 900) + "\nupdate(x) <- a1500"
    assert path(text, [1], backend)["x"] == [2400]


@pytest.mark.parametrize(
    ("index", "kind", "words"),
    [
        ("4", motes.ModelError, "index 4 is outside 'y'"),
        ("n", motes.ParameterError, "index 0 is outside 'y'"),
        ("time + 2", motes.SimulationError, "at time 2"),
        ("x / 2", motes.SimulationError, "0.5 of 'y' is not a whole number"),
        ("x - 2", motes.SimulationError, "index -1"),
    ],
)
def test_an_index_out_of_range_is_an_error_with_its_line(backend, index, kind, words):
    text = ARRAY + STATE + f"n <- parameter(0)\nupdate(x) <- y[{index}]"
    with pytest.raises(kind, match=words) as caught:
        path(text, [5], backend)
    assert caught.value.line == 5


def test_a_fault_in_a_branch_that_is_not_taken_is_no_error(backend):
    text = """
    dim(x) <- 3
    initial(x[]) <- i
    update(x[]) <- (if (i > 1 && x[i - 1] > 1) x[i - 1] else 7) +
      (if (x[i] > 5) Binomial(-x[i], 2) + Gamma(log(-x[i]), 1) + x[x[i] + 10] else 0)
    """
    assert path(text, [1], backend)["x"].tolist() == [[7, 7, 2]]


@pytest.mark.parametrize("n_threads", [1, 2])
def test_an_invalid_draw_names_its_line_time_particle_and_values(backend, n_threads):
    model = motes.parse("p <- parameter()\n" + STATE + "update(x) <- Binomial(10, p * time)")
    chances = np.full(200, 0.01)
    chances[137] = 0.3
    options = {"n_particles": 200, "dt": 0.5, "backend": backend, "n_threads": n_threads}
    with pytest.raises(motes.SimulationError, match=r"size = 10, prob = 1\.05") as caught:
        motes.simulate(model, {"p": motes.PerParticle(chances)}, [9], **options)
    assert (caught.value.line, caught.value.time, caught.value.particle) == (3, 3.5, 137)


def test_a_mean_given_where_a_chance_belongs_points_to_the_other_form():
    with pytest.raises(motes.SimulationError, match=r"NegativeBinomial\(size = ..., mu = ...\)"):
        path(STATE + "update(x) <- NegativeBinomial(10, 25)", [1])


def test_a_compartment_drawn_below_zero_is_named():
    text = """
    initial(I) <- 20
    update(I) <- I - recoveries - deaths
    recoveries <- Binomial(I, 0.9)
    deaths <- Binomial(I, 0.8)
    """
    with pytest.raises(motes.SimulationError, match=r"(?s)leave 'I'.*EulerMultinomial\(I"):
        path(text, [5])


@pytest.mark.parametrize(
    ("pars", "words"),
    [
        ({"w": [1, 2], "bteta": 1}, "Did you mean 'beta'"),
        ({}, "No value was given for 'w'"),
        ({"w": [1, 2, 3]}, r"must have shape \(2,\), but has shape \(3,\)"),
        ({"w": [1, 2], "beta": [1, 2]}, "must have one number"),
        ({"w": [1, np.nan]}, r"NaN, but is nan at \[1\]"),
        ({"w": [1, 2], "beta": -1}, "at least 0"),
        ({"w": [1, 2], "beta": "0.3"}, "must be a number"),
        ({"w": [1, 2], "infections": 1}, "sets 'infections' itself"),
    ],
)
def test_a_bad_parameter_is_named(pars, words):
    with pytest.raises(motes.ParameterError, match=words):
        path(SIR + "w <- parameter()\ndim(w) <- 2", [1], pars=pars)


def test_notes_list_unused_names_and_cells_filled_never_or_twice():
    text = STATE + "spare <- 2\nn <- parameter()\ndim(y) <- n\ny[1:2] <- 1\ny[2] <- 3\n"
    assert motes.parse(text + "update(x) <- sum(y)").notes({"n": 3}) == [
        "line 2: 'spare' is never used.",
        "line 5: y[3]: never assigned, and so 0.",
        "line 6: y[2]: assigned twice; the later line wins.",
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_is_read_however_it_was_saved(tmp_path, encoding):
    file = tmp_path / "模型 one.odin"
    file.write_bytes(("# café\n" + STILL).replace("\n", "\r\n").encode(encoding))
    assert motes.load(file).states == ("x",)
    with pytest.raises(motes.ModelError, match="Did you mean '模型 one"):
        motes.load(tmp_path / "模型 on.odin")
