import errno
from pathlib import Path

import pytest
from studies import curate, report, save

import skyline_tool
from skyline_tool import InputError
from skyline_tool.commands.job import Job


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def earlier(tmp_path):
    folder = curate(report(), tmp_path).folder
    (folder / "tables/my notes.txt").write_text("mine")
    return folder


def test_a_new_run_replaces_our_files_and_only_ours(earlier, tmp_path):
    record = curate(report(), tmp_path, steps=["transitions"]).record
    files = {path.relative_to(earlier).as_posix() for path in earlier.rglob("*") if path.is_file()}
    assert files == {*record["outputs"], "run.json", "tables/my notes.txt"}
    assert "skyline/boundaries.tsv" not in files


def test_a_locked_file_is_named_and_nothing_is_lost(earlier, tmp_path, monkeypatch):
    before, rename = contents(earlier), Path.rename

    def as_on_windows(source, target):
        if source == earlier / "tables/peaks.csv":
            raise PermissionError(errno.EACCES, "in use")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    with pytest.raises(InputError, match=r"peaks\.csv: is open in another program"):
        curate(report(seed=1), tmp_path)
    assert contents(earlier) == before


@pytest.mark.parametrize(
    ("mishap", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_a_mishap_while_writing_leaves_the_earlier_results(
    mishap, seen, earlier, tmp_path, monkeypatch
):
    def fail(*_):
        raise mishap

    before = contents(earlier)
    monkeypatch.setattr(Job, "write_imports", fail)
    with pytest.raises(seen):
        curate(report(seed=1), tmp_path)
    assert contents(earlier) == before


@pytest.mark.parametrize("name", ["run.json", "tables/peaks.csv"])
def test_a_file_that_is_not_ours_is_never_replaced(name, tmp_path):
    (tmp_path / "tables").mkdir()
    path = save(report(), tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="another folder"):
        skyline_tool.curate(path, tmp_path)
    assert contents(tmp_path) == before
