import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import motes
from motes._lower import gillespie, incremental

STOCHASTIC = ["binomial", "gillespie"]

# An epidemic, and beside it an immigration and death process.
BOTH = motes.parse("""
N <- parameter(200); I0 <- parameter(1); beta <- parameter(2)
initial(S) <- N - I0; initial(I) <- I0; initial(R) <- 0; initial(X) <- 0; initial(cases) <- 0
flow(S, I, count = cases, name = "infection") <- beta * I / N
flow(I, R) <- 1
flow(NULL, X) <- 3
flow(X, NULL) <- 0.5
seen <- data(); seen ~ Poisson(I + 0.1)
""")

PATCHES = motes.parse("""
n <- parameter(5); dim(A, B) <- n; dim(C) <- c(n, 2); dim(moves) <- n
initial(A[]) <- 20 * i; initial(B[]) <- 5; initial(C[, ]) <- 0; initial(moves[]) <- 0
flow(A[1:(n - 1)], A[i + 1]) <- 0.3
flow(A[2:n], B[1:(n - 1)]) <- 0.1 * i
flow(B[i], B[j], count = moves[j]) <- 0.05 * j
flow(B[], C[, 1]) <- 0.2
flow(C[, 1], C[, 2]) <- 0.4
flow(C[, 2], A[1]) <- 0.1
""")


def run(model, times, pars=None, backend="numpy", n=1, **options):
    return motes.simulate(model, pars, times, backend=backend, n_particles=n, seed=1, **options)


@pytest.mark.parametrize(("dynamics", "dt"), [("binomial", 0.05), ("gillespie", None)])
def test_closed_forms(backend, dynamics, dt):
    sim = run(BOTH, [2, 15], backend=backend, n=1500, dynamics=dynamics, dt=dt)
    assert (sim["S"] + sim["I"] + sim["R"] == 200).all()
    assert (sim["cases"] == 199 - sim["S"]).all()

    law, x = stats.poisson(6 * (1 - np.exp(-1))), sim["X"].values[:, 0]
    np.testing.assert_allclose((x <= np.c_[:9]).mean(axis=1), law.cdf(range(9)), atol=0.04)

    size = sim["R"].values[:, 1] / 200
    final = optimize.brentq(lambda z: 1 - z - np.exp(-2 * z), 0.1, 1)
    assert (size < 0.25).mean() == pytest.approx(1 / 2, abs=0.04)
    assert size[size >= 0.25].mean() == pytest.approx(final, abs=0.02)


@pytest.mark.parametrize("dynamics", STOCHASTIC)
def test_one_seed_gives_one_answer(backend, dynamics):
    wanted = run(BOTH, [1, 3], n=37, dynamics=dynamics)
    assert run(BOTH, [1, 3], backend=backend, n=37, dynamics=dynamics, n_threads=2).equals(wanted)
    first = run(BOTH, [1, 3], backend=backend, dynamics=dynamics)
    assert first.equals(wanted.isel(particle=[0]))


def test_the_three_converge_as_dt_falls_and_the_population_grows():
    def peak(size, **options):
        sim = run(BOTH, [3], {"N": size, "I0": size / 50}, backend="auto", n=40, **options)
        return sim["I"].values[:, 0] / size

    exact = peak(1000, dynamics="ode")[0]
    steps = [abs(peak(10**8, dt=dt).mean() - exact) for dt in (0.1, 0.01)]
    jumps = [abs(peak(size, dynamics="gillespie") - exact).mean() for size in (500, 50_000)]
    assert steps[0] / steps[1] == pytest.approx(10, rel=0.2)  # first order in dt
    assert jumps[0] / jumps[1] == pytest.approx(10, rel=0.4)  # as the root of the population
    assert peak(1000, dynamics="gillespie", deterministic=True)[0] == exact


def patches_by_matrix(time, n=5):
    rates, i = np.zeros((4, n, 4, n)), np.arange(n)
    rates[0, i[:-1], 0, i[1:]], rates[0, i[1:], 1, i[:-1]] = 0.3, 0.1 * (i[1:] + 1)
    rates[1, :, 1, :] = 0.05 * (i + 1)
    rates[1, i, 2, i], rates[2, i, 3, i], rates[3, i, 0, 0] = 0.2, 0.4, 0.1
    rates = rates.reshape(4 * n, -1)
    start = np.concatenate([20 * (i + 1), np.full(n, 5), np.zeros(2 * n)])
    return start @ linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"dynamics": "ode"}, 1e-3),
        ({"dt": 0.01, "deterministic": True}, 0.2),
        ({"dynamics": "gillespie", "n": 1000, "backend": "auto"}, 0.6),
    ],
)
def test_flows_between_cells_match_a_matrix_exponential(options, allowed):
    mean = run(PATCHES, [2], **options).mean("particle").isel(time=0)
    found = np.concatenate([mean["A"], mean["B"], *mean["C"].values.T])
    np.testing.assert_allclose(found, patches_by_matrix(2), atol=allowed)
    assert found.sum() == pytest.approx(325)


@pytest.mark.parametrize("dynamics", ["binomial", "ode"])
def test_the_equations_shown_are_the_same_model(dynamics):
    written = motes.parse(PATCHES.equations(dynamics))
    assert not written.flows
    assert run(written, [1, 2], n=3).equals(run(PATCHES, [1, 2], n=3, dynamics=dynamics))


COUPLED = """
dim(S, I, near, size) <- 7; dim(V, contact) <- c(7, 2)
initial(S[]) <- 12; initial(I[]) <- i %% 3; initial(V[, ]) <- j; initial(D) <- 0
near[1] <- I[2]; near[2:6] <- I[i - 1] + I[i + 1]; near[7] <- I[1]
contact[, ] <- V[i, j] * j
size[] <- S[i] + I[i] + sum(contact[i, ])
everyone <- sum(S) + sum(I) + sum(V)
fear <- function(x) x / (1 + D)
flow(S[], I[]) <- (2 * I[i] + near[i]) / size[i]
flow(S[], V[i, j]) <- fear(0.1 * j)
flow(I[], D) <- 20 / everyone
flow(V[2:7, ], V[i - 1, j]) <- 0.1 * I[i]
"""


def test_working_out_only_what_an_event_reaches_changes_nothing(monkeypatch):
    sparing = run(motes.parse(COUPLED), [1], n=5, dynamics="gillespie")
    monkeypatch.setattr(
        incremental, "_reached", lambda f, name, _: {(None,) * len(f.shape(name)): incremental.TRUE}
    )
    monkeypatch.setattr(gillespie, "FEW_CELLS", 1000)
    assert run(motes.parse(COUPLED), [1], n=5, dynamics="gillespie").equals(sparing)
    assert sparing["D"].min() > 0


def test_gillespie_is_exact_between_knots_and_stops_at_any_time():
    model = motes.parse("""
        initial(X) <- 0; initial(each, zero_every = 0.5) <- 0
        flow(NULL, X, count = each) <- interpolate(knots, level, "constant")
        knots <- parameter(); level <- parameter(); dim(knots, level) <- 3
    """)
    pars = {"knots": [0, 0.31, 0.33], "level": [0, 500, 0]}
    sim = run(model, [0.3, 0.32, 0.5, 7.7], pars, n=2000, dynamics="gillespie")
    np.testing.assert_allclose(sim["X"].mean("particle"), [0, 5, 10, 10], atol=0.25)
    np.testing.assert_allclose(sim["each"].mean("particle"), [0, 5, 10, 0], atol=0.25)


@pytest.mark.parametrize("dynamics", STOCHASTIC)
def test_gamma_noise_makes_arrivals_negative_binomial(dynamics):
    model = motes.parse("initial(X) <- 0; flow(NULL, X, noise = 0.5) <- 10")
    x = run(model, [2], n=4000, dynamics=dynamics)["X"].values
    assert (x.mean(), x.var()) == pytest.approx((20, 20 + 100 * 0.25 * 2), rel=0.08)


@pytest.mark.parametrize("dynamics", [*STOCHASTIC, "ode"])
def test_flows_go_with_events_and_with_states_that_have_updates(dynamics):
    model = motes.parse("""
        initial(X) <- 0; initial(rate) <- 100
        update(rate) <- 2 * rate
        flow(NULL, X) <- rate
        at(2, X) <- X + 1000
    """)
    x = run(model, [1, 2, 3], n=50, dynamics=dynamics)["X"].mean("particle")
    np.testing.assert_allclose(x, [100, 1300, 1700], atol=10)


def test_likelihoods_follow_the_dynamics():
    data, pars = {"time": [1, 2, 3], "seen": [9, 19, 25]}, {"I0": 4}
    jumping = motes.likelihood(BOTH, data, n_particles=2000, dynamics="gillespie", seed=1)
    stepping = motes.likelihood(BOTH, data, n_particles=2000, dt=0.01, seed=1)
    assert pickle.loads(pickle.dumps(jumping))(pars) == pytest.approx(stepping(pars), abs=0.2)
    mean = motes.likelihood(BOTH, data, dynamics="ode", rtol=1e-9)
    slope = (mean({"I0": 4, "beta": 2.001}) - mean({"I0": 4, "beta": 1.999})) / 0.002
    assert mean.exact
    assert mean.gradient(pars, wrt=["beta"])["beta"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("dynamics", [*STOCHASTIC, "ode"])
@pytest.mark.parametrize(
    ("rate", "shown"), [("b * I", "is -3, where b = -1, I = 3"), ("sqrt(b)", "is nan")]
)
def test_a_bad_rate_names_the_flow_the_time_and_the_values(dynamics, rate, shown):
    model = motes.parse(f"b <- parameter(); initial(S) <- 9; initial(I) <- 3\nflow(S, I) <- {rate}")
    with pytest.raises(motes.SimulationError, match=f"flow S -> I {shown}.*at time 0") as caught:
        run(model, [1], {"b": -1}, dynamics=dynamics)
    assert caught.value.line == 2


@pytest.mark.parametrize("dynamics", [*STOCHASTIC, "ode"])
def test_an_empty_compartment_may_have_no_rate(dynamics):
    model = motes.parse("initial(S) <- 0; initial(I) <- 0; flow(S, I) <- I / (S + I)")
    assert run(model, [1], dynamics=dynamics)["I"].item() == 0


def test_fractions_of_people_and_runs_too_large():
    assert run(BOTH, [0], {"I0": 2.7})["I"].item() == 3
    with pytest.raises(motes.SimulationError, match=r"whole people, but 'S' is 197\.3"):
        run(BOTH, [1], {"I0": 2.7}, dynamics="gillespie")
    with pytest.raises(motes.SimulationError, match='dynamics="binomial"'):
        run(BOTH, [100], {"N": 1e10, "I0": 1e7}, dynamics="gillespie")


TWO = "initial(S[]) <- 1; initial(I[]) <- 1; dim(S) <- 2; dim(I) <- 3; initial(R) <- 0\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("flow(S[], Ii[]) <- 1", "Did you mean 'I'"),
        ("flow(NULL, NULL) <- 1", "leaves a state"),
        ("flow(R, NULL) <- 1; update(R) <- R", "both a flow"),
        ("flow(S[, ], R) <- 1", "1 axes"),
        ("flow(S[], I[2 * i]) <- 1", "where each cell goes"),
        ("flow(S[j], R) <- 1", "which cells flow"),
        ("flow(S[], I[]) <- 1; flow(R, NULL) <- 1", "2 cells to 3"),
        ("flow(S[], I[i + 2]) <- 1; flow(R, NULL) <- 1", "outside 'I'"),
    ],
)
@pytest.mark.parametrize("dynamics", STOCHASTIC)
def test_a_bad_flow_is_refused(text, words, dynamics):
    with pytest.raises(motes.ModelError, match=words) as caught:
        motes.parse(TWO + text).ir(dynamics=dynamics)
    assert caught.value.line == 2


def test_a_model_without_flows_may_use_their_words_and_has_no_dynamics():
    model = motes.parse(
        "flow <- 2; at <- 3; when <- 4; initial(x) <- flow * at + when; update(x) <- x"
    )
    assert run(model, [1])["x"].item() == 10
    with pytest.raises(motes.ParameterError, match="has none"):
        run(model, [1], dynamics="ode")


def test_the_diagram_has_each_box_and_arrow_and_its_text_stays_text():
    model = motes.parse("initial(S) <- 1; initial(I) <- 1; flow(S, I) <- S < 2; flow(I, NULL) <- 3")
    texts = [x.text for x in ElementTree.fromstring(model.diagram()).findall(".//{*}text")]
    assert sorted(texts) == ["3", "I", "S", "S < 2"]
