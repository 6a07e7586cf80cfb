import csv
import io
import shlex
from dataclasses import dataclass
from pathlib import Path

import pytest

from motes._cli import main

GROWTH = """\
rate <- parameter(min = 0)
size <- parameter(10)
initial(x) <- size
update(x) <- x + Poisson(rate)
y <- data()
y ~ Poisson(x)
"""


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that has `growth.odin` and `y.csv`."""
    monkeypatch.chdir(tmp_path)
    Path("growth.odin").write_text(GROWTH)
    Path("y.csv").write_text("time,y\n1,13\n2,15\n3,NA\n4,24\n")

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        return Done(stopped.value.code, *capsys.readouterr())

    return run
