import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import image

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_each_example_runs_at_a_small_size_and_saves_a_picture(script, tmp_path):
    done = subprocess.run(
        [sys.executable, script, "--quick"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()
    assert image.imread(tmp_path / f"{script.stem}.png")[..., :3].std() > 0.02


def test_the_manual_lists_every_example():
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    assert SCRIPTS
    assert [script.name for script in SCRIPTS if script.name not in page] == []
