import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    text = page.read_text(encoding="utf-8")
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_code_of_each_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), encoding="utf-8")
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_generated_tables_are_current():
    refreshed = runpy.run_path(str(ROOT / "docs" / "tables.py"))["refreshed"]
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    assert [name for name, text in texts.items() if refreshed(text) != text] == [], "run make docs"


def test_every_link_leads_to_a_file():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_error_code_is_explained():
    source = "".join(f.read_text(encoding="utf-8") for f in (ROOT / "core").rglob("*.py"))
    codes = set(re.findall(r'(?:refuse\(\s*|code=)"([a-z-]+)"', source))
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert {code for code in codes if f"`{code}`" not in manual} == set()
