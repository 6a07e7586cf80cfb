import re
import shlex
from pathlib import Path

import pytest
from scipy import stats

import motes

FIT = "fit level.odin y.csv --backend numpy --seed 1 --n-workers 1"
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


@pytest.fixture(autouse=True)
def level(cli):
    Path("level.odin").write_text(
        "rate <- parameter(min = 0)\nscale <- parameter(1)\ninitial(x) <- 0\n"
        "update(x) <- rate * scale\ny <- data()\ny ~ Poisson(x)"
    )


def test_fit_prints_a_summary_of_the_posterior_and_saves_it(cli):
    Path("prior.odin").write_text("rate ~ Gamma(shape = 2, rate = 1)")
    Path("pars.toml").write_text("rate = 1\nscale = 2")
    done = cli(f"{FIT} --prior prior.odin --pars pars.toml --draws 400 --chains 2 --out fit.nc")
    (row,) = done.rows
    exact = stats.gamma(2 + 13 + 15 + 24, scale=1 / (1 + 2 * 3))
    assert row["parameter"] == "rate"
    assert float(row["mean"]) == pytest.approx(exact.mean(), abs=0.25 * exact.std())
    assert "Saved in fit.nc" in done.err
    saved = motes.load_fit("fit.nc").posterior["rate"]
    assert saved.shape == (2, 400)
    assert float(saved.mean()) == pytest.approx(float(row["mean"]))


def test_fit_runs_to_an_effective_sample_size(cli):
    fit = f"{FIT} --prior 'rate ~ Exponential(0.1)' --method metropolis --min-ess 300"
    assert 300 <= float(cli(fit).rows[0]["ess_bulk"]) < 450
    assert "min_ess=300 was not reached" in cli(f"{fit} --max-draws 20").err


def test_an_estimate_forecasts_scenarios_at_the_spacing_of_dated_data(cli):
    Path("y.csv").write_text(
        "date,site,y\n2021-03-07,a,10\n2021-03-14,a,20\n2021-03-07,b,60\n2021-03-14,b,100\n"
    )
    fit = f"{FIT} --read group=site --method optimise --start rate=5 --per-group rate -o fit.nc"
    rows = cli(f"{fit} --set a.scale=1 --set b.scale=2 --quiet").rows
    estimates = {row["parameter"]: float(row["estimate"]) for row in rows}
    assert estimates == pytest.approx({"rate[a]": 15, "rate[b]": 40}, rel=1e-3)
    forecast = "forecast fit.nc --backend numpy --horizon 20 -v x --draws 5"
    rows = cli(f"{forecast} --scenario =shut:rate=1@2021-03-21 --scenario =shut:scale=3").rows
    last = {(r["scenario"], r["group"]): r["mean"] for r in rows if r["time"] == "2021-03-28"}
    assert {row["time"] for row in rows} == {"2021-03-21", "2021-03-28"}
    assert {scenario for scenario, _ in last} == {"no change", "'=shut"}
    assert last["'=shut", "a"] == last["'=shut", "b"] == "3"
    Path("s.toml").write_text("[shut]\nscale = 3\n2021-03-21 = { rate = 1 }")
    paths = cli(f"{forecast} --scenarios s.toml --paths").rows
    assert list(paths[-1].values())[:5] == ["shut", "b", "4", "2021-03-28", "3"]
    assert "--horizon or --times" in cli("forecast fit.nc").err
    assert "it is an input" in cli("report fit.nc --out fit.nc").err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--prior 'rate ~ Exponentail(1)'", "Did you mean 'Exponential'"),
        ("--prior absent.odin", "absent.odin"),
        ("--start rate=1 --set rate=2", "both fixed and fitted"),
        ("--bounds rate=0", "LOW:HIGH"),
        ("--start rate=1 --method if3", "Did you mean 'if2'"),
        ("--start rate=1 --option fixed=1", "--option"),
        ("--start rate=1 --out y.csv", "it is an input"),
        ("--start rate=1 --out fit.csv", "NetCDF"),
        ("--start rate=1 --out fit.nc --checkpoint fit.nc", "two outputs"),
    ],
)
def test_a_fit_that_is_wrongly_asked_for_is_refused_before_it_starts(cli, options, words):
    done = cli(f"{FIT} {options}")
    assert (done.status, done.out) == (1, "")
    assert words in done.err


def test_the_session_in_the_manual_runs(cli):
    text = MANUAL.read_text("utf-8")
    Path("sir.odin").write_text(re.search(r"```r\n(.*?)```", text, re.DOTALL)[1])
    session = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].replace("\\\n", "")
    for line in session.splitlines():
        done = cli(shlex.join(shlex.split(line)[1:]))
        assert done.status == 0, done.err
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")
    assert "n_SI" in Path("fit.html").read_text("utf-8")
