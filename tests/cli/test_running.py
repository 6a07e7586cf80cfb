import os
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

import motes

SIMULATE = "simulate growth.odin --backend numpy"
LOGLIK = "loglik growth.odin y.csv --backend numpy"


def python_m_motes(*arguments, flags=(), **environment):
    command = [sys.executable, *flags, "-m", "motes", *arguments]
    return subprocess.run(command, capture_output=True, env=os.environ | environment)


def test_help_lists_every_command_and_imports_nothing_heavy():
    done = python_m_motes("--help", flags=["-X", "importtime"])
    commands = {"check", "simulate", "loglik", "fit", "forecast", "report", "validate", "plugins"}
    assert commands <= set(done.stdout.decode().split())
    assert not {"numpy", "rich", "pydantic", "pandas", "pluggy"} & set(done.stderr.decode().split())


def test_loglik_prints_the_number_alone(cli):
    done = cli(f"{LOGLIK} --set rate=3 --deterministic --terms terms.csv")
    expected = stats.poisson.logpmf([13, 15, 24], [13, 16, 22])
    assert (done.status, done.err) == (0, "")
    assert float(done.out) == pytest.approx(expected.sum(), rel=1e-13)
    terms = motes.read_data("terms.csv").series[0].values["log_likelihood"]
    assert terms == pytest.approx([*expected[:2], 0, expected[2]])


def test_a_random_run_says_the_seed_that_repeats_it(cli):
    for command in (f"{LOGLIK} -n 50 --replicates 3", f"{SIMULATE} --times 1:9 -n 3"):
        first = cli(f"{command} --set rate=3")
        assert cli(f"{command} --set rate=3 --seed {first.err.split()[-1]}").out == first.out


def test_impossible_data_are_explained_beside_the_number(cli):
    done = cli(f"{LOGLIK} --set rate=0 --set size=0 --deterministic")
    assert done.out == "-inf\n"
    assert "y.csv, row 2" in done.err


def test_simulate_writes_what_the_python_function_gives(cli):
    rows = cli(f"{SIMULATE} -s rate=1/3 --dt 0.1 --times 0:0.3:0.1,1 -n 2 --seed 4 --observe").rows
    times = [0, 0.1, 0.2, 0.3, 1]
    run = {"dt": 0.1, "seed": 4, "backend": "numpy", "n_particles": 2, "observe": True}
    expected = motes.simulate(motes.load("growth.odin"), {"rate": 1 / 3}, times, **run)
    assert list(rows[0]) == ["particle", "time", "x", "y"]
    assert [row["time"] for row in rows] == ["0", "0.1", "0.2", "0.3", "1"] * 2
    assert [int(row["y"]) for row in rows] == expected["y"].values.ravel().tolist()


def test_a_summary_has_the_mean_and_quantiles(cli):
    (row,) = cli(f"{SIMULATE} -s rate=30 --times 1 -n 4000 --seed 1 --quantiles 0.1,0.5").rows
    assert list(row) == ["variable", "time", "mean", "10%", "50%"]
    assert float(row["mean"]) == pytest.approx(40, abs=0.3)
    assert float(row["10%"]) == pytest.approx(10 + stats.poisson.ppf(0.1, 30), abs=1)


def test_simulated_arrays_with_dates_can_be_read_back_as_data(cli):
    Path("m.odin").write_text(
        "m <- parameter()\ndim(m, x, y) <- c(2, 2)\ninitial(x[, ]) <- 0\n"
        "update(x[, ]) <- x[i, j] + m[i, j]\ny <- data()\ny[, ] ~ Normal(x[i, j], 1)"
    )
    options = "--set 'm=[[1, 2], [3, 1/4]]' --t0 2021-02-27 --backend numpy"
    cli(f"simulate m.odin {options} --times 2021-02-28:2021-03-04:2 --observe --seed 1 -o out.csv")
    assert Path("out.csv").read_text().split("\n")[2].startswith("0,2021-03-02,3,6,9,0.75,")
    values = motes.read_data("out.csv").series[0].values
    expected = stats.norm.logpdf(values["y"], values["x"]).sum()
    assert float(cli(f"loglik m.odin out.csv {options}").out) == pytest.approx(expected)


def test_a_file_gives_shared_and_grouped_parameters_and_set_wins(cli):
    Path("pars.toml").write_text("rate = 1\nsize = 5\n[a]\n[b]\nrate = 2\n[c]\nsize = 7", "utf-16")
    rows = cli(f"{SIMULATE} --pars pars.toml --set c.rate=4 --times 1 --deterministic").rows
    assert {row["group"]: row["x"] for row in rows} == {"a": "6", "b": "7", "c": "11"}


def test_names_stay_text_for_a_spreadsheet_and_come_back_as_they_were(cli):
    names = ["=1+1", "@SUM(A1)", "-2", "+Zürich", 'say "a,b"', "a;=1"]
    Path("pars.toml").write_text("".join(f"['{name}']\nrate = 1\n" for name in names), "utf-8")
    command = f"{SIMULATE} --pars pars.toml --set size=-5 --times 1 --deterministic"
    rows = cli(command).rows
    assert [row["group"] for row in rows] == [*(f"'{n}" for n in names[:4]), names[4], "a;'=1"]
    assert rows[0]["x"] == "-4"
    cli(f"{command} --out out.csv")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert set(motes.read_data("out.csv").groups) == set(names)


@pytest.mark.parametrize("out", ["growth.odin", "./link.odin", "pars.toml", "none/out.csv", "."])
def test_an_output_that_is_an_input_or_cannot_be_written_is_refused(cli, out):
    Path("link.odin").symlink_to("growth.odin")
    Path("pars.toml").write_text("rate = 1")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = cli(f"{SIMULATE} --pars pars.toml --times 1 --out {out}")
    assert (done.status, done.err[:19]) == (1, "error: Cannot write")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_write_that_fails_part_way_leaves_the_old_file(cli, monkeypatch):
    def cell(value):
        if value == 900:
            raise OSError(28, "No space left on device")
        return str(value)

    monkeypatch.setattr("motes._csv.cell", cell)
    Path("out.csv").write_text("old")
    done = cli(f"{SIMULATE} --set rate=0 --times 1:999 --out out.csv")
    assert "No space left" in done.err
    assert sorted(os.listdir()) == ["growth.odin", "out.csv", "y.csv"]
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check absent.odin", "absent.odin"),
        ("check y.csv", "line 1"),
        ("check growth.odin --set rte=1", "Did you mean 'rate'"),
        (f"{SIMULATE} --times 1", "rate"),
        (f"{SIMULATE} --times 1 --set rate", "NAME=VALUE"),
        (f"{SIMULATE} --times 1 --set rate=0,3", "decimal point"),
        (f"{SIMULATE} --times 1 --set rate=[1,[2", "not a number or an array"),
        (f"{SIMULATE} --times 1 --set rate=1/0", "not a number"),
        (f"{SIMULATE} --times 1 --pars y.csv", "not valid TOML"),
        (f"{SIMULATE} --set rate=1 --times 1.5", "--fit-steps"),
        (f"{SIMULATE} --set rate=1 --times 5:1", "forwards"),
        (f"{SIMULATE} --set rate=1 --times 0:1e12", "fewer"),
        (f"{SIMULATE} --set rate=1 --times 03/04/2021", "2021-03-04"),
        (f"{SIMULATE} --set rate=1 --times 1 --plot x.bmp", ".png"),
        (f"{LOGLIK} --set rate=1 --set north.rate=2", "no data for it"),
        (f"{LOGLIK} --set rate=1 --read shet=1", "Did you mean 'sheet'"),
        (f"{LOGLIK} --set rate=1 --read missing=[a]", "quotes"),
        (f"{LOGLIK} --set rate=1 --dt 0.3", "y.csv, row 2"),
        (f"{LOGLIK} --set rate=1 --t0 2", "y.csv, row 2"),
        ("forecast y.csv --horizon 3", "y.csv"),
    ],
)
def test_a_mistake_gets_a_short_error_and_a_failing_status(cli, line, words):
    done = cli(line)
    assert (done.status, done.out) == (1, "")
    assert done.err.startswith("error: ")
    assert words in done.err
    assert done.err.count("\n") <= 4


def test_the_advice_on_a_doubtful_cell_can_be_pasted(cli):
    Path("y.csv").write_text("date;y\n03/04/2021;<5\n04/04/2021;1,234\n")
    line = f"{LOGLIK} --set rate=3 --deterministic"
    for _ in range(3):
        line += " --read " + cli(line).err.rpartition("--read")[2].strip(".\n")
    assert float(cli(line).out) == pytest.approx(stats.poisson.logpmf(1234, 16))


SLIPS = """\
n <- parameter()
dim(x, w) <- n
w[1:2] <- 1
w[2] <- 3
spare <- 4
initial(x[]) <- 0
update(x[]) <- w[i]
"""


def test_check_lists_unused_equations_and_cells_assigned_never_or_twice(cli):
    Path("slips.odin").write_text(SLIPS)
    done = cli("check slips.odin --set n=3")
    notes = [line for line in done.out.splitlines() if line.startswith("note: ")]
    assert done.status == 0
    assert [sum(word in note for note in notes) for word in ("spare", "w[2]", "w[3]")] == [1, 1, 1]
    assert cli("check slips.odin --set n=3 --strict").status == 1
    assert "line 3" in cli("check slips.odin --set n=1").err
    assert "give n" in cli("check slips.odin").err
    assert cli("check growth.odin y.csv --strict").status == 0


def test_check_holds_data_to_the_model_and_shows_its_code(cli):
    Path("y.csv").write_text("time,y\n1,3\n2,2.5\n")
    assert "y.csv, row 3" in cli("check growth.odin y.csv").err
    assert cli("check growth.odin --show ir").out == f"{motes.load('growth.odin').ir()}\n"


def test_validate_passes_sound_backends(cli):
    done = cli("validate growth.odin y.csv --set rate=3 --backend c")
    assert done.status == 0, done.err + done.out


def test_with_no_compiler_plugins_says_why_and_names_another_default(cli, tmp_path):
    done = python_m_motes("plugins", PATH=str(tmp_path), CC="", MOTES_CACHE_DIR=str(tmp_path))
    lines = {line.split()[0]: line for line in done.stdout.decode().splitlines()}
    assert "unavailable" in lines["c"]
    assert "compiler" in lines["c"]
    assert "works (the default)" in lines["numba"]
    assert "pmcmc" in lines


def test_data_that_a_distribution_reads_are_asked_for_and_taken(cli):
    Path("m.odin").write_text(
        "initial(p) <- 1\nupdate(p) <- p\nn <- data()\ny <- data()\ny ~ Binomial(n, p)"
    )
    line = "simulate m.odin --times 1:2 --backend numpy"
    assert "--given" in cli(f"{line} --observe").err
    assert [row["y"] for row in cli(f"{line} --given n=[4,9]").rows] == ["4", "9"]
