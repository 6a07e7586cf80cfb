from pathlib import Path

import pytest

BACKTEST = "backtest growth.odin y.csv --deterministic --start rate=3 --seed 1 --paths 50"


def test_a_backtests_hub_file_scores_as_the_backtest_did(cli):
    done = cli(f"{BACKTEST} --origins 1,2 --horizons 1:3 --hub hub.csv --plot a.png -q")
    assert [(row["origin"], row["horizon"]) for row in done.rows] == [
        ("1", "1"), ("1", "3"), ("2", "2"),
    ]  # fmt: skip
    assert "3 of 6 forecasts have no truth" in done.err
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    again = cli("score hub.csv y.csv")
    assert [row["wis"] for row in again.rows] == [row["wis"] for row in done.rows]
    mean = sum(float(row["wis"]) for row in done.rows) / 3
    assert float(again.err.split("Mean WIS ")[1].split()[0]) == pytest.approx(mean)
    (row,) = cli("score hub.csv y.csv --baseline hub.csv --by all --log").rows
    assert (row["n"], row["relative_wis"]) == ("3", "1")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("score y.csv y.csv", "no column 'output_type'"),
        ("score hub.csv y.csv --out y.csv", "it is an input"),
        (f"{BACKTEST} --origins 2 --calibration a.txt", "--calibration must end in"),
        (f"{BACKTEST} --origins 2 --by colour", "cannot be averaged by 'colour'"),
    ],
)
def test_faults_are_named(cli, line, words):
    done = cli(line)
    assert done.status == 1
    assert words in done.err
