import errno
import shutil
from pathlib import Path

import pytest
from studies import contents, curate, report, results_in, run, save

import skyline_tool
from skyline_tool import InputError
from skyline_tool.commands.review import update_results
from skyline_tool.commands.steps.job import Job
from skyline_tool.exports import folder as folders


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


def test_another_command_says_what_it_replaces_and_keeps_the_undo_files(earlier, tmp_path, capsys):
    undo = earlier / "skyline/undo"
    before = {path.name: path.read_text("utf-8") for path in undo.iterdir()}
    record, _ = (skyline_tool.run(tmp_path / "study.csv", earlier, progress=True) for _ in "12")
    kept = undo / "earlier/1_curate"
    assert "`skydia curate` in the result folder will be replaced" in capsys.readouterr().err
    assert f"undo files are kept in {kept}" in " ".join(record["notes"])
    assert sorted(path.name for path in kept.parent.iterdir()) == ["1_curate"]
    before["import.txt"] = before["import.txt"].replace(str(undo), str(kept))
    assert {path.name: path.read_text("utf-8") for path in kept.iterdir()} == before
    assert str(kept / "boundaries.tsv") in before["import.txt"]


@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS])
def test_a_read_only_folder_has_its_own_advice(number, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(number, "denied")

    path = save(report(), tmp_path / "study.csv")
    monkeypatch.setattr(Path, "mkdir", refuse)
    with pytest.raises(InputError, match="read-only for you"):
        skyline_tool.curate(path, tmp_path / "out")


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
    monkeypatch.setattr(Job, "join_files", fail)
    with pytest.raises(seen):
        curate(report(seed=1), tmp_path)
    assert results_in(earlier) == before
    assert any((earlier / ".skydia-work/unfinished").glob("*/part0/Writing"))


@pytest.mark.parametrize("name", ["run.json", "tables/peaks.csv"])
def test_a_file_that_is_not_ours_is_never_replaced(name, tmp_path):
    (tmp_path / "tables").mkdir()
    path = save(report(), tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="another folder"):
        skyline_tool.curate(path, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moves", [1, 5, 20, 30])
def test_a_process_killed_in_mid_swap_is_undone_by_the_next(moves, earlier, tmp_path, monkeypatch):
    before, move, left = contents(earlier), folders._move, iter(range(moves))
    assert 2 * sum(map(bool, before.values())) - 2 > moves

    def until_killed(source, target):
        if next(left, None) is None:
            raise SystemExit  # and so does every move that would tidy up
        move(source, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(folders, "_move", until_killed)
        curate(report(seed=1), tmp_path)
    assert not (earlier / "run.json").exists()
    if moves == 5:
        update_results(earlier)
    else:
        with pytest.raises(InputError, match="missing"):
            curate(report().drop(columns="FragmentIon"), tmp_path)
    assert results_in(earlier) == before


def test_two_commands_cannot_share_a_folder(earlier, tmp_path):
    with folders.result_folder(earlier, []) as first:
        with pytest.raises(InputError, match="another SkyDIA command"):
            curate(report(), tmp_path)
        assert first.scratch.is_dir()


@pytest.mark.parametrize("lesser", ["curate", "normalize", "decoys"])
def test_a_lesser_analysis_does_not_replace_a_fuller_one(lesser, tmp_path):
    before = contents(folder := run(report(), tmp_path).folder)
    with pytest.raises(InputError, match=r"results of `skydia run`, whose .* would be lost"):
        getattr(skyline_tool, lesser)(tmp_path / "study.csv", folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("command", "option"), [("search", "library"), ("search", "fasta"), ("run", "model")]
)
def test_no_input_is_lost_with_the_earlier_results(command, option, tmp_path):
    before = contents(folder := run(report(), tmp_path).folder)
    given = {option: folder / "tables/transitions.csv"}
    with pytest.raises(InputError, match=r"transitions\.csv: is an input"):
        getattr(skyline_tool, command)(tmp_path / "study.csv", folder, **given)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("obstacle", "cause"),
    [
        ("report.html", "not from an earlier"),
        ("tables", "is a file"),
        ("no room", "Free some space"),
    ],
)
def test_what_would_fail_at_the_end_is_refused_before_reading(
    obstacle, cause, tmp_path, monkeypatch
):
    (tmp_path / "study.csv").write_text("unreadable, so no other error comes after the start")
    if obstacle == "no room":
        usage = shutil.disk_usage(tmp_path)._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    else:
        (tmp_path / obstacle).write_text("mine")
    with pytest.raises(InputError, match=cause):
        skyline_tool.run(tmp_path / "study.csv", tmp_path)
