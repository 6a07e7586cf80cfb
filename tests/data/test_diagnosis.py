import pytest

import motes

FALLING = "initial(x) <- 3\nupdate(x) <- x - 1\ny <- data()\n"


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (
            "initial(z) <- 1\nupdate(z) <- sqrt(x) + Normal(0, 0.01)",
            "'z' has become NaN, on line 5",
        ),
        ("initial(z) <- log(-x)\nupdate(z) <- z", "'z' starts as NaN, on line 4"),
        ("initial(z) <- 1\nupdate(z) <- 1 / x", "'z' has become infinite, on line 5"),
        (
            "initial(z) <- 1\nupdate(z) <- w\ninitial(w) <- 1\nupdate(w) <- sqrt(x)",
            "The state 'w' has become NaN, on line 7. Look",
        ),
    ],
)
def test_a_state_that_is_no_number_is_blamed(lines, words, backend):
    model = motes.parse(f"{FALLING}{lines}\ny ~ Normal(z, 1)")
    data = {"time": range(1, 9), "y": [1] * 8}
    failure = str(motes.likelihood(model, data, n_particles=8, backend=backend).run({}).failure)
    assert words in failure
    assert "~" not in failure


def test_a_nan_that_the_data_never_meet_is_not_blamed():
    model = motes.parse(f"{FALLING}initial(z) <- 1\nupdate(z) <- log(-z)\ny ~ Normal(1, x)")
    data = {"time": range(1, 9), "y": [1.5] * 8}
    assert "'z'" not in str(motes.likelihood(model, data, backend="numpy").run({}).failure)
