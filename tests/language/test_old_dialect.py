"""The expected numbers are those of odin 1.5.11, with its C target."""

import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from support.models import path

COUNTER = "initial(x) <- 0; update(x) <- x + 1; "


@pytest.mark.parametrize(
    ("text", "dialect"),
    [
        (COUNTER, "odin2"),
        (COUNTER + "a <- user(1)", "odin1"),
        (COUNTER + "a <- step", "odin1"),
        (COUNTER + "dt <- 0.5", "odin1"),
        (COUNTER + "step <- 2; t <- step", "odin2"),
        (COUNTER + "a <- parameter(1); b <- step", "odin2"),
        (COUNTER + "a <- user(1); b <- time", "odin2"),
        (COUNTER + "dt <- user(1); a <- parameter(1); y <- data(); y ~ Poisson(x)", "odin1"),
        (COUNTER + "y <- data(); compare(y) ~ poisson(x)", "odin.dust"),
        (COUNTER + 'config(compare) <- "score.cpp"', "odin.dust"),
    ],
)
def test_the_dialect_is_told_from_the_spellings(text, dialect):
    assert motes.parse(text).dialect == dialect


def test_a_file_that_could_be_either_takes_the_dialect_asked_for():
    text = COUNTER + "output(y) <- delay(x, 2)"
    for dialect, wanted in (("odin2", 4), ("odin1", 6)):
        model = pickle.loads(pickle.dumps(motes.parse(text, dialect=dialect)))
        assert motes.simulate(model, {}, [4], dt=0.5, backend="numpy")["y"].item() == wanted
    with pytest.raises(motes.ParameterError, match="odin1"):
        motes.parse(text, dialect="odin3")


MEANINGS = """
dt <- user(0.25)
initial(x) <- 0; update(x) <- x + 1
knots[] <- 8 * (i - 1); level[] <- 2 - i; dim(knots) <- 2; dim(level) <- 2
held <- interpolate(knots, level, "constant"); output(held) <- TRUE
sloped <- interpolate(knots, level, "linear"); output(sloped) <- TRUE
late <- delay(5 + step + x, 5.9); output(late) <- TRUE
tally[] <- if (step %% 3 == 0) i else tally[i] + i; dim(tally) <- 2
initial(total) <- 0; update(total) <- sum(tally)
n <- 7 / 2; cut[] <- 1; dim(cut) <- n
output(cells) <- sum(cut) + n
output(halves) <- round(x / 8) + round(0.35, 1)
output(ratio) <- min(1, x / x / 2)
output(tenths) <- 1 %/% 0.1
"""


def test_the_old_dialect_gives_its_own_tools_numbers(backend):
    run = path(MEANINGS, [0, 1, 2], backend=backend)
    wanted = {
        "held": [1, 1, 0],
        "sloped": [1, 0.5, 0],
        "late": [5, 5, 11],
        "total": [0, 3, 6],
        "cells": [6, 6, 6],
        "halves": [0.3, 0.3, 1.3],
        "ratio": [1, 0.5, 0.5],
        "tenths": [10, 10, 10],
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(run[name], values, err_msg=name)
    assert motes.parse(MEANINGS).notes() == []


def test_an_initial_value_that_reads_a_kept_array_works_it_out_once_more():
    text = "a[] <- a[i] + step + 1; dim(a) <- 1; initial(x) <- a[1]; update(x) <- a[1]"
    assert path(text, [0, 1, 2])["x"].tolist() == [1, 2, 4]


def test_a_dt_that_varies_is_an_ordinary_name():
    run = path("dt <- 0.1 * (1 + step); initial(x) <- 1; update(x) <- x + dt", [1, 2])
    np.testing.assert_allclose(run["x"], [1.1, 1.3])


def test_a_continuous_default_holds_at_its_edge_and_reads_the_earlier_time():
    text = "initial(x) <- 1; deriv(x) <- 1; y <- delay(x, 2, t - 5); output(y) <- TRUE"
    np.testing.assert_allclose(path(text, [0, 2, 3])["y"], [-7, -5, 2], rtol=1e-6)


def test_a_drawn_output_is_the_draw_that_the_next_step_uses():
    text = "initial(x) <- 0; update(x) <- x + n; n <- rpois(20)"
    run = {"times": [0, 1, 2, 3], "n_particles": 5, "seed": 1, "backend": "numpy"}
    shown = motes.simulate(motes.parse(text + "; output(n) <- TRUE"), {}, **run)
    np.testing.assert_array_equal(np.diff(shown["x"]), shown["n"][:, :-1])
    np.testing.assert_array_equal(shown["x"], motes.simulate(motes.parse(text), {}, **run)["x"])


def test_rmhyper_draws_without_replacement():
    text = """
    bins[] <- 3 * i; taken[] <- rmhyper(7, bins); dim(bins) <- 3; dim(taken) <- 3
    initial(x[]) <- 0; update(x[]) <- taken[i]; dim(x) <- 3
    """
    run = motes.simulate(motes.parse(text), {}, [1], n_particles=4000, seed=1, backend="numpy")
    draws, law = run["x"].values[:, 0], stats.multivariate_hypergeom([3, 6, 9], 7)
    assert (draws.sum(axis=1) == 7).all()
    np.testing.assert_allclose(draws.mean(axis=0), law.mean(), atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), law.cov(), atol=0.08)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (COUNTER + "a <- rwilcox(2, 3)", "rwilcox.. is not supported"),
        (COUNTER + 'config(include) <- "helpers.R"', "not C"),
        ("initial(x) <- 0; deriv(x) <- a[1]; a[] <- a[i] + t; dim(a) <- 1", "solver last left"),
    ],
)
def test_what_cannot_be_matched_is_refused_by_name(text, words):
    with pytest.raises(motes.ModelError, match=words):
        motes.parse(text, allow_native=True)
