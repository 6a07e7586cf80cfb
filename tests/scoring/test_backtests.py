import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import motes

pytestmark = [
    pytest.mark.filterwarnings("error::motes.MotesWarning"),
    pytest.mark.filterwarnings("ignore:.*origins gave warnings.*(R-hat|effective)"),
]

AUTOREGRESSION = motes.parse("""
initial(x) <- Normal(0, 1)
update(x) <- 0.7 * x + Normal(drift, 0.7)
drift <- parameter()
y <- data()
y ~ Normal(x, 0.5)
""")
RATE = motes.parse("""
initial(expected, zero_every = "data") <- 0
update(expected) <- expected + rate
rate <- parameter(min = 0)
cases <- data()
cases ~ Poisson(expected)
""")
CHAINS = {"method": "pmcmc", "n_chains": 2, "n_draws": 200, "n_warmup": 100}
CASES = [21, 17, 25, 20, 18, 23, 19, 22]


def autoregression(length):
    times = np.arange(1, length + 1)
    run = motes.simulate(AUTOREGRESSION, {"drift": 0.5}, times, observe=True, seed=3)
    return {"time": times, "y": run["y"].values[0]}


def bayesian(data, origins, **options):
    likelihood = motes.likelihood(AUTOREGRESSION, data, n_particles=50)
    options = {"prior": "drift ~ Normal(0, 1)", "n_paths": 200, **CHAINS, **options}
    return motes.backtest(likelihood, origins=origins, seed=1, n_workers=1, **options)


def quick(data, origins, **options):
    options = {"start": {"rate": 5}, "n_paths": 50, "seed": 1, "progress": False} | options
    options.setdefault("parameter_uncertainty", False)
    return motes.backtest(motes.likelihood(RATE, data), origins=origins, **options)


def kalman_forecast(y):
    """The mean and sd of the next observation, with the drift as a second state."""
    mean, variance, step = np.zeros(2), np.eye(2), np.array([[0.7, 1], [0, 1]])
    for value in [*y, None]:
        mean, variance = step @ mean, step @ variance @ step.T + np.diag([0.49, 0])
        total = variance[0, 0] + 0.25
        if value is not None:
            gain = variance[0] / total
            mean, variance = mean + gain * (value - mean[0]), variance - np.outer(gain, variance[0])
    return mean[0], total**0.5


@pytest.fixture(scope="module")
def long_run():
    data = autoregression(32)
    return data, bayesian(data, range(3, 31), horizons=[2, 1])


def test_a_backtest_of_the_true_model_is_calibrated(long_run):
    scores = long_run[1].scores
    assert scores[["origin", "horizon"]].values.tolist() == [
        [origin, horizon] for origin in range(3, 31) for horizon in (1, 2)
    ]
    assert (scores["time"] == scores["origin"] + scores["horizon"]).all()
    # One step ahead, the ranks of the observations are independent.
    assert stats.kstest((1 - scores.query("horizon == 1")["bias"]) / 2, "uniform").pvalue > 0.05
    assert 0.35 < scores["coverage_50"].mean() < 0.65
    assert scores["coverage_95"].mean() > 0.89
    assert (long_run[1].summary()["relative_wis"] < 1).all()


def test_reweighted_forecasts_are_those_of_the_kalman_filter(long_run):
    data, tested = long_run
    assert 1 < len(tested.refitted) < 12
    errors, ratios = [], []
    for origin, forecast in tested.forecasts.items():
        mean, sd = kalman_forecast(data["y"][: int(origin)])
        draws = forecast["y"].values[:, 0]
        errors.append((draws.mean() - mean) / sd), ratios.append(draws.std() / sd)
    assert np.sqrt(np.mean(np.square(errors))) < 0.1  # 200 draws alone give 0.07
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_its_pictures_show_each_origin_and_horizon(long_run):
    fans, calibration = long_run[1].plot(), long_run[1].plot("calibration")
    assert len(fans.axes[0].collections) == 2 * 28
    for line in calibration.axes[0].lines:
        assert np.abs(line.get_ydata() - np.asarray(line.get_xdata())).max() < 0.2
    assert "28 origins" in repr(long_run[1])
    pyplot.close("all")


def test_changing_the_future_changes_no_bit_of_the_past(long_run):
    data = {name: values[:9] for name, values in long_run[0].items()}
    data["y"] = np.where(data["time"] > 5, data["y"] + 1, data["y"])
    tested = bayesian(data, [3, 4, 5, 6], horizons=[1, 2])
    same = [tested.forecasts[t].identical(long_run[1].forecasts[t]) for t in (3, 4, 5, 6)]
    assert same == [True, True, True, False]


def test_revised_data_are_taken_as_they_stood():
    first = pd.DataFrame({"as_of": range(1, 7), "time": range(1, 7), "cases": 10})
    revised = first.assign(as_of=first["time"] + 2, cases=40)
    tested = quick(pd.concat([revised, first]), [2, 4])
    rates = [forecast["rate"].values[0] for forecast in tested.forecasts.values()]
    assert rates == pytest.approx([10, 25], rel=1e-3)
    assert tested.scores["observed"].tolist() == [40, 40]


@pytest.mark.parametrize("frequency", ["7D", "ME"])
def test_horizons_are_counted_in_the_spacing_of_the_data(frequency):
    dates = pd.date_range("2031-01-01", periods=8, freq=frequency)
    likelihood = motes.likelihood(RATE, {"date": dates, "cases": CASES}, t0=dates[0] - dates.freq)
    origins = [dates[3], dates[4] + pd.Timedelta(days=2)]
    tested = motes.backtest(
        likelihood, origins=origins, horizons=[1, 3], start={"rate": 1}, n_paths=200, seed=1
    )
    assert tested.scores["time"].tolist() == dates[[4, 6, 5, 7]].tolist()
    # Horizon 3 counts one interval, and not the two since horizon 1.
    assert tested.forecasts[dates[3]]["cases"].mean("draw").values == pytest.approx(21, rel=0.1)
    assert motes.to_hub(tested.forecasts[dates[3]])["horizon"].unique().tolist() == [1, 3]


def test_data_that_a_distribution_reads_are_given_and_not_scored():
    model = motes.parse(
        RATE.text.replace("Poisson(expected)", "Poisson(expected * p); p <- data()")
    )
    likelihood = motes.likelihood(model, {"time": range(1, 9), "cases": CASES, "p": [1] * 8})
    options = {"origins": [6], "start": {"rate": 5}, "n_paths": 50, "seed": 1}
    scores = motes.backtest(likelihood, given=lambda known: {"p": 0}, **options).scores
    assert scores[["target", "wis"]].values.tolist() == [["cases", pytest.approx(19)]]
    with pytest.warns(motes.MotesWarning, match="1 of 1 forecasts has missing values"):
        assert motes.backtest(likelihood, **options).scores.empty


def test_a_checkpoint_of_format_2_is_gone_on_from(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("version-2.checkpoint"), tmp_path / "backtest")
    monkeypatch.setattr("motes._scoring.backtest.run_origin", None)
    assert stored_backtest(tmp_path / "backtest").scores["observed"].tolist() == [20, 18]


def stored_backtest(path):
    likelihood = motes.likelihood(RATE, {"time": range(1, 9), "cases": CASES}, backend="numpy")
    options = {"start": {"rate": 5}, "n_paths": 5, "parameter_uncertainty": False, "seed": 1}
    return motes.backtest(likelihood, origins=[3, 4], checkpoint=path, **options)


def test_groups_have_a_row_each_and_missing_truth_is_counted():
    data = {name: {"time": range(1, 9), "cases": CASES} for name in ("a", "b")}
    tested = quick(data, [6, 7], horizons=[1, 2], per_group=["rate"])
    with pytest.warns(motes.MotesWarning, match="2 of 8 forecasts have no truth"):
        assert tested.scores["group"].tolist() == ["a", "b"] * 3


def fails_at(time, error):
    def fixed(known):
        if known.series[0].times[-1] == time:
            raise error
        return {}

    return fixed


def test_one_failed_origin_loses_no_other():
    data = {"time": range(1, 9), "cases": CASES}
    with pytest.warns(motes.MotesWarning, match="1 of 3 origins failed.*At 4: KeyError: 'oops'"):
        tested = quick(data, [3, 4, 5], fixed=fails_at(4, KeyError("oops")))
    assert (list(tested.forecasts), list(tested.failures)) == ([3, 5], [4])
    with pytest.raises(motes.ParameterError, match="rat"):
        quick(data, [3, 4], start={"rat": 1})


def test_an_interrupted_backtest_returns_the_finished_origins():
    data = {"time": range(1, 9), "cases": CASES}
    with pytest.warns(motes.MotesWarning, match="interrupted after 1 of 3"):
        tested = quick(data, [3, 4, 5], fixed=fails_at(4, KeyboardInterrupt()))
    assert list(tested.forecasts) == [3]


def test_a_checkpoint_goes_on_with_later_data_and_origins(long_run, tmp_path, monkeypatch):
    data, whole = long_run
    options = {"horizons": [1, 2], "checkpoint": tmp_path / "backtest"}
    bayesian({name: values[:6] for name, values in data.items()}, [3, 4], **options)
    ran, run = [], motes._scoring.backtest.run_origin
    monkeypatch.setattr(
        "motes._scoring.backtest.run_origin", lambda *a: ran.append(a[1]) or run(*a)
    )
    tested = bayesian(data, [3, 4, 5], **options)
    assert ran == [5]
    assert all(tested.forecasts[t].identical(whole.forecasts[t]) for t in (3, 4, 5))
    with pytest.raises(motes.FitError, match="differs in: prior"):
        bayesian(data, [3], prior="drift ~ Normal(0, 2)", **options)


def test_a_checkpoint_redoes_an_origin_whose_data_changed(tmp_path):
    dates = pd.date_range("2031-01-01", periods=8)
    changed = {"a": {"date": dates, "cases": [*CASES[:3], 60, *CASES[4:]]}}
    quick({"a": {"date": dates, "cases": CASES}}, dates[2:5], checkpoint=tmp_path / "backtest")
    resumed = quick(changed, dates[2:5], checkpoint=tmp_path / "backtest")
    assert resumed.scores.equals(quick(changed, dates[2:5]).scores)


@pytest.mark.parametrize("carry_forward", [True, False])
def test_an_executor_changes_no_number(carry_forward):
    data, filters = {"time": range(1, 9), "cases": CASES}, list(warnings.filters)
    options = {"carry_forward": carry_forward, "parameter_uncertainty": True}
    with ThreadPoolExecutor(2) as executor:
        away = quick(data, [3, 4, 5], executor=executor, **options)
    assert away.scores.equals(quick(data, [3, 4, 5], n_workers=1, **options).scores)
    assert warnings.filters == filters


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"origins": [0]}, "origin 0 is outside the data"),
        ({"origins": ["2031-01-01"]}, "no dates"),
        ({"origins": [3], "horizons": [0]}, "horizon"),
        ({"origins": [3], "horizons": [1.5]}, "horizon"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(motes.ParameterError, match=words):
        quick({"time": range(1, 9), "cases": CASES}, **options)
