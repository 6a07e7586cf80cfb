"""The cache's limit: what is removed, what never is, and that removing harms no one."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import motes
from motes._cli import main
from motes.backend import cache


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MOTES_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("MOTES_CACHE_MB", "0.0035")
    return tmp_path


def key(name):
    return f"{name}-{cache.digest(name)}"


def fetch(name, load=Path.read_bytes):
    """A thousand bytes."""

    def build(folder):
        (folder / "file").write_text(name * 1000)
        return folder / "file"

    return cache.cached("toy", key(name), build, load, slow=True)


def kept():
    return sorted(entry.path.name[0] for entry in cache.entries() if entry.size)


def test_the_least_recently_used_goes_once_the_limit_is_passed(root):
    for age, name in enumerate("abc"):
        fetch(name)
        os.utime(root / "toy" / key(name), (age, age))
    assert kept() == ["a", "b", "c"]
    fetch("a")
    fetch("d")
    assert kept() == ["a", "c", "d"]


def test_an_entry_that_is_removed_between_finding_and_loading_is_built_again(root):
    def load(path):
        shutil.rmtree(root / "toy" / key("a"), ignore_errors=True)
        return path.read_bytes()

    assert fetch("a") == fetch("a", load) == b"a" * 1000


def test_workers_that_keep_emptying_the_cache_do_not_harm_one_another(monkeypatch):
    monkeypatch.setenv("MOTES_CACHE_MB", "0")
    names = "abc" * 50
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(fetch, names)) == [name.encode() * 1000 for name in names]


def test_the_command_shows_and_clears_only_what_motes_built(root, capsys, monkeypatch):
    monkeypatch.setenv("MOTES_CACHE_MB", "7")
    fetch("a")
    (root / "toy" / f"{key('old')}.bin").write_bytes(bytes(2_000_000))
    thesis, live, dead = (root / "toy" / n for n in ("my-thesis", key("building"), "building-"))
    dead = dead.with_name(dead.name + "0" * 32)
    for folder in (thesis, live, dead):
        folder.mkdir()
    os.utime(dead, (0, 0))
    for arguments, words in ([], "holds 2.0 MB, of at most 7 MB"), (["--clear"], "Removed 2.0 MB"):
        with pytest.raises(SystemExit, match="0"):
            main(["cache", *arguments])
        assert words in capsys.readouterr().out
    assert set((root / "toy").iterdir()) == {thesis, live}


@pytest.mark.parametrize("limit", ["2GB", "-1", "nan"])
def test_a_limit_that_is_no_size_is_named(limit, monkeypatch):
    monkeypatch.setenv("MOTES_CACHE_MB", limit)
    with pytest.raises(motes.ParameterError, match="MOTES_CACHE_MB"):
        fetch("a")
