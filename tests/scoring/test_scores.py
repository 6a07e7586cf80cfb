import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import motes

pytestmark = pytest.mark.filterwarnings("error::motes.MotesWarning")

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
TRUTH = pd.DataFrame(
    {
        "date": ["2031-01-04", "2031-01-11"] * 2,
        "location": ["01", "01", "12", "12"],
        "value": [55.0, 100.0, 104.0, 170.0],
    }
)


def hub(mean=100.0, sd=20.0):
    rows = [
        ("2031-01-04", "flu", horizon, date, location, "quantile", level, value)
        for horizon, date in enumerate(["2031-01-04", "2031-01-11"])
        for location in ["01", "12"]
        for level, value in zip(LEVELS, stats.norm(mean, sd).ppf(LEVELS), strict=True)
    ]
    columns = "reference_date target horizon target_end_date location output_type output_type_id"
    return pd.DataFrame(rows, columns=[*columns.split(), "value"])


def dataset(draws, times=(1.0,)):
    draws = np.asarray(draws, dtype=float).reshape(-1, len(times))
    return xr.Dataset({"y": (("draw", "time"), draws)}, {"time": list(times)})


def test_wis_and_its_parts_are_the_weighted_sums_over_intervals():
    scores = motes.score(hub(), TRUTH)
    alphas = 2 * LEVELS[:11]
    low, high = (stats.norm(100, 20).ppf(p) for p in (alphas / 2, 1 - alphas / 2))
    for _, row in scores.iterrows():
        y = row["observed"]
        parts = [
            (alphas / 2 * (high - low)).sum(),
            np.maximum(low - y, 0).sum() + max(100 - y, 0) / 2,
            np.maximum(y - high, 0).sum() + max(y - 100, 0) / 2,
        ]
        found = row[["dispersion", "overprediction", "underprediction", "wis"]].tolist()
        assert found == pytest.approx(np.array([*parts, sum(parts)]) / 11.5)
    assert scores["observed"].tolist() == [55, 104, 100, 170]
    assert scores["coverage_50"].tolist() == [0, 1, 1, 0]
    assert scores["coverage_95"].tolist() == [0, 1, 1, 0]
    assert scores["bias"].tolist() == pytest.approx([0.98, -0.2, 0, -1])
    assert "crps" not in scores


@pytest.mark.parametrize("y", [-3.0, 1.0, 2.5])
def test_crps_and_bias_match_the_closed_forms_for_a_normal(y):
    draws = stats.norm(1, 2).ppf(np.random.default_rng(1).permutation(np.arange(0.5, 4000) / 4000))
    (row,) = motes.score(dataset(draws), {"time": [1], "y": [y]}).itertuples()
    z = (y - 1) / 2
    crps = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert row.crps == pytest.approx(crps, rel=1e-4)
    assert row.bias == pytest.approx(1 - 2 * stats.norm.cdf(z), abs=1e-3)


def test_crps_of_counts_with_ties_is_the_energy_form():
    draws = np.random.default_rng(1).poisson(2, 50)
    expected = np.abs(draws - 2).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert motes.score(dataset(draws), {"time": [1], "y": [2]})["crps"][0] == pytest.approx(
        expected
    )


def test_rows_may_come_in_any_order_and_from_files(tmp_path):
    (tmp_path / "hub").mkdir()
    for horizon, rows in hub().sample(frac=1, random_state=1).groupby("horizon"):
        rows.to_csv(tmp_path / "hub" / f"{horizon}.csv", index=False)
    TRUTH[::-1].to_csv(tmp_path / "truth.csv", index=False)
    scores = motes.score(tmp_path / "hub", tmp_path / "truth.csv")
    pd.testing.assert_frame_equal(scores, motes.score(hub(), TRUTH), check_dtype=False)
    assert scores["location"].tolist() == ["01", "12", "01", "12"]


def test_equal_quantiles_and_other_output_types_are_no_fault():
    forecast = hub().assign(value=0.0)
    other = forecast[:1].assign(output_type="pmf", output_type_id="increase", target="trend")
    scores = motes.score(pd.concat([forecast, other]), TRUTH)
    assert scores["wis"].tolist() == pytest.approx(scores["observed"].tolist())


def test_levels_that_do_not_pair_up_have_a_wis_but_no_parts():
    scores = motes.score(hub().query("output_type_id > 0.1"), TRUTH)
    assert scores[["wis", "coverage_50"]].notna().all(axis=None)
    assert scores[["dispersion", "coverage_95"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("value", 1.0, "row 32: the quantiles cross.* row 31.*location 12"),
        ("output_type_id", 0.25, "row 32: the 0.25 quantile is repeated from row 31"),
        ("output_type_id", 30, "row 32: the level 30"),
        ("value", None, "row 32: the value is missing"),
        ("value", "many", "row 32: 'many' in the column 'value'"),
        ("target_end_date", "4/1/31", "row 32: '4/1/31'.* not a date"),
    ],
)
def test_a_faulty_row_is_named(column, value, words, tmp_path):
    forecast = hub().astype(object)
    forecast.loc[30, column] = value
    forecast.to_csv(tmp_path / "hub.csv", index=False)
    with pytest.raises(motes.DataError, match=f"hub.csv, {words}"):
        motes.score(tmp_path / "hub.csv", TRUTH)
    with pytest.raises(motes.DataError, match="the forecast, row 31"):
        motes.read_hub(forecast)


def test_forecasts_with_no_truth_are_counted():
    with pytest.warns(motes.MotesWarning, match="2 of 4 forecasts have no truth.*location 01"):
        scores = motes.score(hub(), TRUTH.assign(value=[1, None, 2, 3])[:3])
    assert (len(scores), scores.attrs["n_unscored"]) == (2, 2)


@pytest.mark.parametrize(
    ("forecast", "truth", "words"),
    [
        (hub(), TRUTH.assign(location=[1, 1, 12, 12]), "'01' in the forecast but '1'"),
        (hub(), TRUTH[:2].drop(columns="location"), "more than one location"),
        (pd.concat([hub(), hub().assign(target="rsv")]), TRUTH, "more than one target"),
        (hub(), pd.concat([TRUTH, TRUTH[1:2]]), "row 5: there is more than one value"),
        (hub(), TRUTH.assign(date=[1, 2, 1, 2]), "has dates"),
        (hub().drop(columns="output_type"), TRUTH, "no column 'output_type'"),
        (dataset([1, 2]), {"time": [1], "z": [1]}, "none of the forecast's variables"),
    ],
)
def test_a_truth_that_cannot_be_matched_is_refused(forecast, truth, words):
    with pytest.raises(motes.DataError, match=words):
        motes.score(forecast, truth)


def test_the_latest_version_of_the_truth_counts():
    versions = [TRUTH.assign(as_of="2031-03-01"), TRUTH.assign(as_of="2031-02-01", value=0)]
    assert motes.score(hub(), pd.concat(versions)).equals(motes.score(hub(), TRUTH))


def test_the_log_scale_scores_the_logs():
    forecast = hub()
    logs = [table.assign(value=np.log1p(table["value"])) for table in (forecast, TRUTH)]
    assert motes.score(forecast, TRUTH, scale="log")["wis"].equals(motes.score(*logs)["wis"])
    with pytest.raises(motes.DataError, match="-1 or less"):
        motes.score(hub(mean=0), TRUTH, scale="log")


def test_relative_wis_is_a_ratio_of_means_over_the_shared_forecasts():
    ours, theirs = (motes.score(one, TRUTH)["wis"] for one in (hub(), hub(80, 40)))
    baseline = hub(80, 40).assign(model_id="flat")
    means = motes.score(hub().assign(model_id="ours"), TRUTH, baseline=baseline, by="horizon")
    assert means["relative_wis"][1] == pytest.approx(ours[2:].sum() / theirs[2:].sum())
    with pytest.warns(motes.MotesWarning, match="1 of 4 forecasts has no baseline"):
        (row,) = motes.score(hub(), TRUTH, baseline=baseline[23:], by=[]).itertuples()
    assert (row.n, row.relative_wis) == (3, pytest.approx(ours[1:].sum() / theirs[1:].sum()))


def test_a_sum_of_steps_finds_its_time():
    forecast = dataset([1, 2], times=[0.1 + 0.2])
    assert len(motes.score(forecast, {"time": [0.3], "y": [1]})) == 1


@pytest.fixture(scope="module")
def grouped():
    model = motes.parse("""
    initial(x[]) <- 10 * i
    update(x[]) <- x[i] * growth
    growth <- parameter()
    dim(x, cases) <- 2
    cases <- data()
    cases[] ~ Poisson(x[i])
    """)
    dates = pd.date_range("2031-01-04", periods=5, freq="7D")
    index = pd.MultiIndex.from_product([dates, ["01", "=1+1"], ["0-4", "5+"]])
    table = index.to_frame(name=["date", "group", "age"], index=False).assign(cases=range(10, 30))
    likelihood = motes.likelihood(model, table[:12], backend="numpy")
    fit = motes.fit(likelihood, start={"growth": 1.01}, seed=1, progress=False)
    return fit.forecast(dates[3:], n_draws=30, parameter_uncertainty=False), table


@pytest.mark.parametrize("output_type", ["quantile", "sample"])
def test_a_forecast_scores_the_same_after_a_hub_file(grouped, output_type, tmp_path):
    forecast, data = grouped
    written = motes.to_hub(forecast, tmp_path / "hub.csv", output_type=output_type)
    read = motes.read_hub(tmp_path / "hub.csv")
    assert ",=1+1" not in (tmp_path / "hub.csv").read_text()
    assert read.astype(str).equals(written.astype(str))
    assert read["horizon"].unique().tolist() == [1, 2]
    direct = motes.score(forecast, data)
    assert direct["observed"].tolist() == [22, 23, 26, 27, 24, 25, 28, 29]
    again = motes.score(read, data).sort_values(["location", "horizon"], kind="stable")
    for column in ["wis", "crps"] if output_type == "sample" else ["wis"]:
        assert again[column].tolist() == direct[column].tolist()


def test_labelled_axes_are_matched_by_label(grouped):
    forecast, data = grouped
    forecast = forecast["cases"].sel(group="01").rename(cases_dim_0="n_age")
    scores = motes.score(forecast.assign_coords(n_age=["5+", "0-4"]), data)
    assert scores["observed"].tolist() == [23, 22, 27, 26]


def test_a_hub_has_its_own_target_and_reference_date(grouped):
    table = motes.to_hub(grouped[0], target="flu", reference_date="2031-01-25", quantiles=[0.5])
    assert list(table) == list(hub())
    assert table.iloc[0, :3].tolist() == [pd.Timestamp("2031-01-25"), "flu[1]", 0]
    with pytest.raises(motes.ParameterError, match="not a finite number"):
        motes.to_hub(dataset([1, np.nan]), reference_date=0)
