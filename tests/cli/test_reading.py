import re
from pathlib import Path

import pytest

from motes import read_data
from motes._cli.advice import as_flags

COUNTS = """
rate <- parameter(10)
initial(C, zero_every = "data") <- 0
update(C) <- C + rate * dt
cases <- data()
cases ~ Poisson(C)
"""


def flags_in(text):
    return " ".join(re.findall(r'--(?:read|windows) "[^"]*"', text))


@pytest.mark.parametrize(
    ("table", "times"),
    [
        ("YEAR,WEEK,cases\n2030,52,70\n2031,1,70\n", ["2030-12-29", "2031-01-05"]),
        ("id,onset\n1,2031-03-01\n2,2031-03-01\n3,2031-03-02\n", ["2031-03-01", "2031-03-02"]),
        ("date,cases\n2031-03-01,-4\n2031-03-02,9\n", ["2031-03-01", "2031-03-02"]),
        ("young,cases\n1,3\n4,13\n16,55\n", ["1", "2", "3"]),
        ("date,cases\n2031-03,1\n2031-04,2\n", ["2031-03-31", "2031-04-30"]),
    ],
)
def test_the_flags_that_an_error_offers_read_the_file(cli, table, times):
    Path("counts.odin").write_text(COUNTS)
    Path("t.csv").write_text(table)
    line = "loglik counts.odin t.csv --backend numpy --terms terms.csv"
    done = cli(f"{line} {flags_in(cli(line).err)}")
    assert (done.status, done.err) == (0, "")
    assert [row.split(",")[0] for row in Path("terms.csv").read_text().split()[1:]] == times


def test_every_option_of_read_data_has_its_flag():
    for name in read_data.__kwdefaults__:
        assert f"--read \"{name}='x'\"" in as_flags(f"Pass {name}='x'.")


def test_windows(cli):
    Path("counts.odin").write_text(COUNTS)
    Path("t.csv").write_text("time,cases\n28,70\n35,70\n42,70\n")
    line = "loglik counts.odin t.csv --backend numpy"
    done = cli(f"{line} {flags_in(cli(line).err).split(' --')[0]}")
    assert (done.out, done.err) == (cli(f"{line} --t0 21").out, "")


def test_labels_dates_and_spare_parameters(cli):
    Path("m.odin").write_text("""
    n <- parameter(); lock <- parameter(); dim(x, y) <- n
    initial(x[]) <- lock * i; update(x[]) <- x[i]
    y <- data(); y[] ~ Normal(x[i], 1)
    """)
    Path("p.toml").write_text('lock = 2031-01-03\ncountry = "Northland"')
    run = "--coords n=0-4,5+ --t0 2031-01-01 --pars p.toml --ignore-extra-pars"
    simulate = f"simulate m.odin {run} --times 1 --backend numpy"
    (row,) = cli(f"{simulate} --set lock=2031-01-04").rows
    assert (row["x[0-4]"], row["x[5+]"]) == ("3", "6")
    assert cli(f"{simulate} --observe -v y --out y.csv").status == 0
    assert cli(f"check m.odin y.csv {run}").status == 0
    assert "--ignore-extra-pars" in cli(simulate.replace("--ignore-extra-pars", "")).err


def test_a_number_in_quotes_is_blamed_on_its_file(cli):
    Path("p.toml").write_text('rate = "0.55"')
    error = cli("simulate growth.odin --pars p.toml --times 1").err
    assert "p.toml, key 'rate'" in error
    assert "write 0.55" in error
    assert "parameter(" not in error


def test_a_filter_by_name(cli):
    line = "loglik growth.odin y.csv --set rate=3 --seed 1 --backend numpy"
    assert cli(f"{line} --filter bootstrap").out == cli(line).out != ""
    assert "'bootstrap'" in cli(f"{line} --filter bootstrp").err
