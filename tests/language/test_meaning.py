import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats

import motes
from support.models import path


def test_functions_match_scipy(backend):
    x = 0.35
    wanted = {
        "-2^2 + 2 ** -1": -3.5,
        "-7 %% 3 + 7 %/% -2": -2,
        "round(-2.5) + round(x * 100, -1)": 37,
        "log(x, 3)": np.log(x) / np.log(3),
        "choose(x + 7, 3)": special.binom(x + 7, 3),
        "lbeta(x, 1e9)": special.betaln(x, 1e9),
        "factorial(x)": special.gamma(1 + x),
        "pnorm(x, sd = 2)": special.ndtr(x / 2),
        "plogis(x) + qlogis(x)": special.expit(x) + special.logit(x),
        "max(x, -Inf, 0.1) + (x > 0) + !x": x + 1,
    }
    lines = "".join(f"update(y[{n + 1}]) <- {text}\n" for n, text in enumerate(wanted))
    text = f"initial(x) = {x}; update(x) = x; dim(y) <- {len(wanted)}\ninitial(y[]) <- 0\n{lines}"
    assert_allclose(path(text, [1], backend)["y"][0], list(wanted.values()), rtol=1e-9)


def test_any_name_works(backend):
    names = ["lambda", "int", "double", "np", "gamma", "S.0", "β", "state", "exp", "k", "pi", "t"]
    text = "".join(
        f"initial({n}) <- {v}\nupdate({n}) <- {n} + exp(0)\n" for v, n in enumerate(names)
    )
    run = path(text + "initial(particle) <- Inf\nupdate(particle) <- particle", [2], backend)
    assert [run[name][0] for name in names] == list(range(2, 2 + len(names)))
    assert run["particle_"] == [np.inf]


def test_arrays_follow_ranges_that_depend_on_indices_parameters_and_states(backend):
    text = """
    m <- parameter()
    upto <- parameter(2)
    dim(m, lower) <- c(3, 3)
    dim(a, b, c, d, running) <- 3
    lower[, 1:i] <- m[i, j]
    running[1] <- 1
    running[2:3] <- running[i - 1] * (i + 1)
    initial(n) <- sum(a) - 4
    initial(a[]) <- i
    initial(b[1:upto]) <- a[i]
    initial(c[1]) <- 5
    initial(c[2:3]) <- c[i - 1] + b[i]
    initial(d[]) <- 0
    update(n) <- n
    update(a[]) <- a[4 - i]
    update(b[]) <- sum(lower[i, ]) + sum(m[i, (i + 1):3]) + sum(m[2:1, ]) + running[i]
    update(c[n]) <- prod(a[1:n]) + max(m[n, ])
    update(d[]) <- sum(d) + a[i]
    """
    run = path(text, [0, 1, 2], backend, {"m": np.arange(9).reshape(3, 3)})
    assert run["a"].tolist() == [[1, 2, 3], [3, 2, 1], [1, 2, 3]]
    assert run["b"][:2].tolist() == [[1, 2, 0], [4, 15, 33]]
    assert run["c"].tolist() == [[5, 7, 7], [0, 7, 0], [0, 11, 0]]
    assert run["d"][2].tolist() == [9, 8, 7]


def test_arrays_may_be_empty(backend):
    text = """
    n <- parameter(0)
    dim(y, z) <- n
    initial(y[]) <- 1
    z[] <- Poisson(y[i])
    update(y[]) <- z[i]
    initial(x) <- 1
    update(x) <- x + sum(y) + prod(z) + (if (x > 9) y[1] else 0)
    """
    run = path(text, [2], backend)
    assert run["x"] == [3]
    assert run["y"].shape == (1, 0)


def test_a_contact_matrix_is_summed_without_being_stored(backend):
    text = """
    m <- parameter()
    dim(m, mixed) <- c(4, 4)
    dim(x) <- 4
    mixed[, ] <- m[i, j] * x[j]
    initial(x[]) <- i
    update(x[]) <- sum(mixed[i, ])
    """
    m = np.random.default_rng(1).random((4, 4))
    assert_allclose(path(text, [2], backend, {"m": m})["x"][0], m @ m @ [1, 2, 3, 4])
    assert "mixed" not in str(motes.parse(text).ir())


def test_interpolation_matches_scipy(backend):
    text = """
    knots <- parameter()
    values <- parameter()
    dim(knots) <- parameter(rank = 1)
    dim(values) <- c(2, length(knots))
    dim(held, joined, smooth) <- 2
    held <- interpolate(knots, values, "constant")
    joined <- interpolate(knots, values, "linear")
    smooth <- interpolate(knots, values, "spline")
    output(held) <- TRUE; output(joined) <- TRUE; output(smooth) <- TRUE
    initial(x) <- 0; update(x) <- x
    """
    knots, values = (
        np.array([0, 0.1 * 3, 1.1, 1.5, 2]),
        np.array([[1, 4, 2, 0, 3], [0, 1, 8, 2, 5]]),
    )
    times = np.arange(21) / 10
    run = path(text, times, backend, {"knots": knots, "values": values}, dt=0.1)
    assert_allclose(run["held"], values.T[np.searchsorted(knots, times + 1e-9) - 1])
    assert_allclose(run["joined"], interpolate.interp1d(knots, values)(times).T, atol=1e-12)
    natural = interpolate.CubicSpline(knots, values.T, bc_type="natural")
    assert_allclose(run["smooth"], natural(times), atol=1e-12)


@pytest.mark.parametrize(
    ("knots", "words"),
    [([1, 9], "starts at 1"), ([0, 3], "ends at 3, but is needed up to 4"), ([9, 0], "increase")],
)
def test_an_input_that_does_not_cover_the_run_is_named_before_it_starts(knots, words):
    text = """
    days <- parameter(); dim(days) <- 2
    initial(x) <- 0
    update(x) <- interpolate(days, days, "linear") + Poisson(-1)
    """
    with pytest.raises(motes.ParameterError, match=f"'days'.*{words}"):
        path(text, [5], pars={"days": knots})


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_periodic_spline_is_a_wrapped_b_spline(backend, degree):
    text = f"""
    w <- parameter(); dim(w) <- 5
    output(season) <- periodic_spline(time, 10, w, degree = {degree})
    initial(x) <- 0; update(x) <- x
    """
    w, times = np.array([1, 3, -2, 0.5, 4]), np.arange(-12, 13)
    knots = 2.0 * np.arange(-degree, 6 + degree)
    wrapped = w[(np.arange(5 + degree) - (degree - 1) // 2) % 5]
    wanted = interpolate.BSpline(knots, wrapped, degree)(times % 10)
    assert_allclose(path(text, times, backend, {"w": w}, t0=-12)["season"], wanted, atol=1e-12)


def test_a_users_function_draws_its_argument_once(backend):
    text = """
    scale <- parameter(3)
    twice <- function(time) time + time
    gap <- function(a, b) scale * (twice(a) - 2 * a + b)
    initial(x) <- 0
    update(x) <- gap(b = time, Normal(0, 1))
    """
    assert_allclose(path(text, [1, 2, 3], backend)["x"], [0, 3, 6], atol=1e-12)


def test_delays_and_outputs_in_discrete_time(backend):
    text = """
    lag <- parameter(1)
    dim(x, before) <- 2
    initial(x[]) <- i
    update(x[]) <- x[i] + 1
    before <- delay(x, lag)
    arrivals <- Poisson(5)
    initial(total) <- 0
    update(total) <- total + arrivals
    output(before) <- TRUE
    output(arrivals) <- TRUE
    output(late) <- delay(arrivals, 3 * dt, -1)
    output(clock) <- delay(time, 1) + delay(x[1], 0)
    """
    times = np.arange(7) / 2
    run = path(text, times, backend, dt=0.5)
    assert run["before"][:, 1].tolist() == [2, 2, 2, 3, 4, 5, 6]
    assert run["arrivals"][1:].tolist() == np.diff(run["total"]).tolist()
    assert run["late"].tolist() == [-1, -1, -1, *run["arrivals"][1:5]]
    assert_allclose(run["clock"], times - 1 + run["x"][:, 0])
    with pytest.raises(motes.ParameterError, match="whole number of steps"):
        path(text, [1], backend, {"lag": 0.7}, dt=0.5)


def test_print_shows_values_within_a_step(backend, capsys):
    text = """
    initial(x) <- 1
    gain <- x / 3
    update(x) <- x + 1
    print("x is {x; d}, gain {gain; .2f} (100%)", when = x != 2)
    """
    assert path(text, [1.5], backend, dt=0.5) == {"x": [4]}
    assert capsys.readouterr().out == "[0] x is 1, gain 0.33 (100%)\n[1] x is 3, gain 1.00 (100%)\n"


def test_included_c_runs_on_the_c_backend_alone(tmp_path):
    (tmp_path / "f.c").write_text("double cube(double x) { return x * x * x; }")
    (tmp_path / "m.odin").write_text(
        'config(include) <- "f.c"\na <- parameter(2)\ninitial(x) <- a\nupdate(x) <- cube(x)\n'
        "y <- data()\ny ~ LogDensity(x)"
    )
    model = motes.load(tmp_path / "m.odin", allow_native=True)
    assert motes.simulate(model, {}, [2])["x"].item() == 512
    slope = motes.likelihood(model, {"time": [1], "y": [0]}).gradient({})
    assert slope["a"] == pytest.approx(12)
    with pytest.raises(motes.BackendError, match="C backend"):
        motes.simulate(model, {}, [2], backend="numpy")


OLD = """
steps_per_day <- user(4, integer = TRUE)
dt <- 1 / steps_per_day
initial(time) <- 0
update(time) <- (step + 1) * dt
N[] <- user()
dim(N) <- user()
dim(x) <- length(N)
initial(x[]) <- N[i]
update(x[]) <- rbinom(x[i], 0.9) + rgamma(2, 3) + rexp(4)
y <- data()
compare(y) ~ negative_binomial_mu(2, x[1])
"""
NEW = """
N <- parameter()
dim(N) <- parameter(rank = 1)
dim(x) <- dim(N)
initial(x[]) <- N[i]
update(x[]) <- Binomial(x[i], 0.9) + Gamma(2, scale = 3) + Exponential(rate = 4)
y <- data()
y ~ NegativeBinomial(size = 2, mu = x[1])
"""


def test_the_old_dialect_means_what_the_new_one_does():
    pars, data = {"N": [50, 80]}, {"time": [1, 2], "y": [40, 70]}
    old, new = path(OLD, [1, 2], pars=pars), path(NEW, [1, 2], pars=pars, dt=0.25)
    assert old["x"].tolist() == new["x"].tolist()
    assert old["time_"].tolist() == [1, 2]
    options = {"dt": 0.25, "seed": 1, "n_particles": 20, "backend": "numpy"}
    first, second = (motes.likelihood(motes.parse(t), data, **options)(pars) for t in (OLD, NEW))
    assert first == second
    with pytest.raises(motes.ParameterError, match=r"sets dt to 0\.25, but the run gives dt=0\.5"):
        path(OLD, [1], pars=pars, dt=0.5)


def test_the_old_ways_to_size_and_report_an_interpolated_array():
    text = """
    tt[] <- user(); dim(tt) <- user(); z[, ] <- user(); dim(z) <- user()
    pulse[] <- interpolate(tt, z, "linear"); dim(pulse) <- user()
    output(pulse) <- pulse; output(time) <- fmax(pow(t, 2), 0, -1)
    initial(x) <- 0; deriv(x) <- 1
    """
    run = path(text, [2], pars={"tt": [0, 4], "z": [[0, 1, 2], [2, 3, 8]]})
    assert (run["pulse"].tolist(), run["time_"].tolist()) == ([[1, 2, 5]], [4])


def test_the_old_draws_that_are_formulas_match_scipy():
    laws = {"rchisq(3)": stats.chi2(3), "rf(4, 7)": stats.f(4, 7), "rt(5)": stats.t(5)}
    laws |= {"rgeom(0.2)": stats.geom(0.2, loc=-1), "rlogis(1, 2)": stats.logistic(1, 2)}
    for text, law in laws.items():
        model = motes.parse(f"initial(x) <- {text}; update(x) <- x")
        draws = motes.simulate(model, {}, [0], n_particles=4000, seed=1, backend="numpy")[
            "x"
        ].values
        points = law.ppf([0.1, 0.5, 0.9])
        assert_allclose((draws <= points).mean(axis=0), law.cdf(points), atol=0.03, err_msg=text)


def test_a_model_shows_what_is_inside_it(backend):
    model = motes.parse(OLD)
    assert (model.states, model.streams, model.count_streams) == (("time", "x"), ("y",), ("y",))
    assert model.parameters["steps_per_day"].default == 4
    assert "steps_per_day = 4, N[]" in repr(model)
    assert "binomial" in str(model.ir({"N": [1, 2]}))
    assert "line 10" in model.code(backend, {"N": [1, 2]})
