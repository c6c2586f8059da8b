"""Analyses, Apply and Undo in any order, on reports that the stand-in exports as it goes."""

import copy
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from imported import located
from skyline_pipes import Window
from skyline_reports import export
from skyline_stand_in import Document, Files, run_batch
from skyline_tools import menu_items, reports
from studies import FLAWLESS, Results, report

import skyline_tool
from skyline_tool import InputError, apply
from skyline_tool.exports.annotations import DEFINITIONS, WORTH_TICKING
from skyline_tool.skyline import snapshot, text_rows
from skyline_tool.skyline.menu import launch_of

ROOT = Path(__file__).parents[2]
# Skyline has scored this document before, but for one run.
TABLE = report(targets=10, decoys=10, interfered=0.5, wrong_picks=0.4, absent=0.2).assign(
    DetectionQValue=lambda t: (t.PrecursorMz * 1e-13).round(15).where(t.ReplicateName != "run03"),
    DetectionZScore=lambda t: t.DetectionQValue * 0 - 1.25,
)
ITEMS = {"run": "Run everything", "curate": "Curate", "normalize": "Normalize"}
VIEWS = {c: reports(ROOT)[menu_items(ROOT)[item]["InputReportName"]] for c, item in ITEMS.items()}
_ANALYSES = {}  # by command and exported text: the orders below meet few distinct documents
_PEAKS = {}  # by the text of peaks.csv


@dataclass
class User:
    """Chooses menu items, which find their result folders as the real ones do."""

    window: Window
    keep: Path
    explored: set = field(default_factory=set)

    @property
    def document(self):
        return self.window.skyline.document

    def analyse(self, command):
        text = export(self.document, VIEWS[command])
        Files()[self.window.path] = self.document
        item = "run" if command == "curate" else command  # so that both have one history
        out = Path(launch_of(self.window.path, item, []).arguments[-1])
        if (key := (command, text, tuple(self.document.definitions))) not in _ANALYSES:
            made = self.keep / str(len(_ANALYSES))
            made.with_suffix(".csv").write_text(text, "utf-8", newline="")
            getattr(skyline_tool, command)(
                made.with_suffix(".csv"), made, document=self.window.path
            )
            _ANALYSES[key] = made
        shutil.copytree(_ANALYSES[key], out, dirs_exist_ok=True, copy_function=shutil.copyfile)
        return Results(out)

    def apply(self, *flags):
        folder = launch_of(self.window.path, "apply", flags).arguments[1]
        options = {flag.removeprefix("--"): True for flag in flags}
        self.window.imports.clear()
        return apply(folder, connection=self.window.connection, **options)

    def reopen(self):
        self.window.skyline.document = self.document.reopened()


@pytest.fixture(scope="module")
def keep(tmp_path_factory):
    return tmp_path_factory.mktemp("analyses")


@pytest.fixture(params=["json", "legacy"])
def user(request, open_window, keep):
    """On the legacy pipe, with the boxes ticked that are worth it."""
    window = open_window(TABLE, has_json=request.param == "json")
    for name in [] if window.has_json else WORTH_TICKING:
        window.skyline.document.define(name, *DEFINITIONS[name])
    return User(window, keep)


def content(document):
    """All that a user could lose, rounded as Skyline would."""
    values = {**document.annotations, **document.reopened().detection}
    return (
        dict(document.quantitative),
        {key: peak and tuple(round(t, 5) for t in peak) for key, peak in document.peaks.items()},
        {k: f"{v:.6g}" if isinstance(v, float) else v for k, v in values.items() if v == v},
    )


def peaks_of(results):
    if (key := (results.folder / "tables/peaks.csv").read_bytes()) not in _PEAKS:
        _PEAKS[key] = list(located(TABLE, results).set_index("PrecursorResultLocator").itertuples())
    return _PEAKS[key]


def assert_shows(results, document):
    assert not document.defined_twice
    command, q_values = results.record["command"], document.q_values
    for row in peaks_of(results):
        if command == "normalize":
            area = document.annotations.get((row.Index, "SkyDIA_NormalizedArea"), float("nan"))
            assert area == pytest.approx(row.NormalizedArea, nan_ok=True)
            continue
        assert document.peaks[row.Index] == pytest.approx((row.MinStartTime, row.MaxEndTime))
        assert document.annotations[row.Index, "SkyDIA_UsableReason"] == row.UsableReason
        if command == "run":
            assert q_values[row.Index] == pytest.approx(row.QValue)


def situation(user):
    """All that the next click depends on: the document, the analyses, their history and order."""
    home, document = user.window.path.parent, user.document
    dated = [*home.glob("*/run.json"), *home.glob("*/skyline/applied/*/apply.json")]
    files = sorted(dated, key=lambda path: path.stat().st_mtime_ns)
    files += sorted(filter(Path.is_file, home.glob("*/skyline/applied/**/*")))
    held = content(document), document.user_set, document.pending, document.definitions
    return repr(held), *((path, path.read_bytes()) for path in files)


def explore(user, clicks, latest, earlier, saved):
    """Every order of `clicks`. `earlier` holds the document before each apply that is in force."""
    if (key := (situation(user), *clicks, repr(earlier))) in user.explored:
        return
    user.explored.add(key)
    home, document = user.window.path.parent, copy.deepcopy(user.document)
    if len(clicks) > 1:
        shutil.copytree(home, saved)
    for number, click in enumerate(clicks):
        if number:
            shutil.rmtree(home)
            shutil.copytree(saved, home)
            user.window.skyline.document = copy.deepcopy(document)
        results, stack = latest, list(earlier)
        if click in ITEMS:
            results = user.analyse(click)
        elif latest is None:
            with pytest.raises(InputError, match="no results beside it"):
                user.apply(*["--undo"] * (click == "undo"))
        elif click == "apply":
            user.apply()
            assert_shows(latest, user.document)
            stack += [content(document)] * (content(user.document) != content(document))
        else:
            user.apply("--undo")
            assert content(user.document) == (stack.pop() if stack else content(document))
        rest = [one for one in clicks if one != click]
        if {"apply", "undo"} & set(rest):
            explore(user, rest, results, stack, saved.with_name(saved.name + click[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "has_json",
    [True, False],
    ids=["json, after Run and Apply", "legacy"],
)
def test_every_order(has_json, open_window, keep, tmp_path):
    (tmp_path / "home").mkdir()
    user = User(open_window(TABLE, "home/study.sky", has_json=has_json), keep)
    clicks, latest, earlier = [*ITEMS, "apply", "undo"], None, []
    if has_json:
        latest, earlier = user.analyse("run"), [content(user.document)]
        user.apply()
        clicks.remove("run")
    else:
        for name in WORTH_TICKING:
            user.document.define(name, *DEFINITIONS[name])
    explore(user, clicks, latest, earlier, tmp_path / "saved")


@pytest.mark.parametrize("reopens", [pytest.param(False, marks=pytest.mark.slow), True])
def test_each_analysis_is_undone_in_turn(reopens, user):
    earlier = []
    for command in ("run", "normalize", "curate", "run", "normalize"):
        results, before = user.analyse(command), content(user.document)
        for _ in range(2):
            user.apply()
            assert_shows(results, user.document)
            reopens and user.reopen()
        earlier += [before] * (content(user.document) != before)
    assert len(earlier) >= 4
    for before in [*reversed(earlier), earlier[0]]:
        user.apply("--undo")
        reopens and user.reopen()
        assert content(user.document) == before


@pytest.mark.slow
def test_many_parts_give_the_same_files_and_document_as_one(user, monkeypatch):
    home, original = user.window.path.parent, copy.deepcopy(user.document)
    counts, seen = [], []
    monkeypatch.setattr(snapshot, "Spill", lambda at, n: counts.append(n) or text_rows.Spill(at, n))
    for part_bytes in (text_rows.PART_BYTES, 8_000):
        monkeypatch.setattr(text_rows, "PART_BYTES", part_bytes)
        user.window.skyline.document, trail = copy.deepcopy(original), []
        for click in ("run", "", "--filtered", "normalize", "", "curate", "", "--undo", "--undo"):
            if click in ITEMS:
                user.analyse(click)
                continue
            record, files = user.apply(*click.split()), home.glob("*/skyline/applied/**/*.*")
            trail += [record, [*user.window.imports], content(user.document)]
            trail += [{path: path.read_bytes() for path in files}]
        seen.append(trail)
        for folder in home.glob("study_*"):
            shutil.rmtree(folder)
    assert counts[0] == 1 and counts[-1] > 3
    assert seen[0] == seen[1]


def test_a_second_apply_sends_nothing(user):
    user.analyse("run")
    user.apply()
    user.reopen()
    assert "The document had all of this already." in user.apply()["notes"]
    assert not user.window.imports


def test_a_peak_that_moves_loses_its_q_value_and_undo_brings_it_back(user):
    before, results = copy.deepcopy(user.document), user.analyse("curate")
    assert any("Reintegrate" in note for note in user.apply()["notes"])
    moved = {key for key, peak in before.peaks.items() if user.document.peaks[key] != peak}
    assert moved and before.q_values.keys() - moved
    assert user.document.q_values == {k: q for k, q in before.q_values.items() if k not in moved}
    assert {key for key, mark in user.document.user_set.items() if mark == "IMPORTED"} == moved

    disk = {user.window.path.resolve(): before}
    after = run_batch(_in_place(results, user, "import.txt"), disk)
    assert content(after) == content(user.document) or not user.window.has_json
    assert (after.q_values, after.user_set) == (user.document.q_values, user.document.user_set)
    assert content(run_batch(_in_place(results, user, "undo/import.txt"), disk)) == content(before)


def _in_place(results, user, name):
    """A batch file of an analysis that was made for another test's document."""
    path = results.folder / "skyline" / name
    made_for = Path(path.read_text("utf-8").split('"')[1]).parent
    path.write_text(
        path.read_text("utf-8").replace(str(made_for), str(user.window.path.parent.resolve())),
        "utf-8",
    )
    return path


def test_results_of_a_peak_go_when_it_changes(user):
    user.analyse("normalize")
    user.apply()
    before = copy.deepcopy(user.document)
    user.analyse("curate")
    user.apply()
    flags = user.document.quantitative.items()
    reflagged = {key.split(":")[1].rsplit("/", 1)[0] for key, flag in flags if not flag}
    kinds = set()
    for key, peak in before.peaks.items():
        kind = user.document.peaks[key] != peak, key.split(":")[1].rsplit("/", 1)[0] in reflagged
        area = before.annotations.get((key, "SkyDIA_NormalizedArea"))
        kinds.add(area and kind)
        assert user.document.annotations.get((key, "SkyDIA_NormalizedArea")) == (
            None if any(kind) else area
        )
    assert (True, False) in kinds


def test_results_bring_their_peaks_back_after_an_undo(user):
    """The second analysis changes few peaks of its input, but its scores need them all."""
    user.analyse("run")
    user.apply()
    results = user.analyse("curate")
    assert len(results.table("skyline/boundaries_kept.tsv"))
    user.apply("--undo")
    user.apply()
    assert_shows(results, user.document)


def test_undo_leaves_later_work(user):
    original = copy.deepcopy(user.document)
    user.analyse("run")
    user.apply()
    by_hand, reintegrated, *_ = (
        k for k, p in original.peaks.items() if user.document.peaks[k] != p
    )
    for key, mark in ((by_hand, "TRUE"), (reintegrated, "REINTEGRATED")):
        user.document.peaks[key], user.document.user_set[key] = (1.0, 1.5), mark
    assert user.apply("--undo")["skipped"] == {"peaks that have been changed or deleted since": 2}
    assert content(user.document)[1] == content(original)[1] | dict.fromkeys(
        (by_hand, reintegrated), (1.0, 1.5)
    )
    assert not user.document.annotations


def test_undo_follows_the_document_and_not_its_own_notes(user):
    """Edit > Undo, or closing without saving, takes back an apply or an undo unseen."""
    original = content(user.document)
    user.analyse("run")
    user.apply()
    applied = copy.deepcopy(user.document)
    user.analyse("curate")
    user.apply()
    for _ in range(2):
        user.window.skyline.document = copy.deepcopy(applied)
        user.apply("--undo")
        assert content(user.document) == original
    assert "shows none of these results" in user.apply("--undo")["notes"][0]
    assert not user.window.imports


def test_what_a_batch_file_imported_is_undone(user):
    before, results = content(user.document), user.analyse("run")
    disk = {user.window.path.resolve(): user.document}
    user.window.skyline.document = run_batch(_in_place(results, user, "import.txt"), disk)
    assert_shows(results, user.document)
    user.apply("--undo")
    assert content(user.document) == before


def test_the_curated_copy_is_analysed_and_changed_in_turn(skyline_cmd, tmp_path):
    path, steps = tmp_path / "study.sky", []
    Files()[path] = Document.from_report(TABLE)
    for command, preset in (("run", "auto"), ("curate", "qe-dia")):
        before = Files()[path].reopened()
        path.with_suffix(".csv").write_text(export(before, VIEWS["curate"]), "utf-8", newline="")
        getattr(skyline_tool, command)(
            path.with_suffix(".csv"), out := tmp_path / command, preset=preset
        )
        by_batch = run_batch(out / "skyline/import.txt", {path.resolve(): before})
        path = Path(apply(out, document=path, skyline_cmd=skyline_cmd)["document"])
        assert_shows(Results(out), Files()[path])
        assert content(by_batch) == content(Files()[path]) and not by_batch.defined_twice
        steps.append((out, content(before)))
    moved = {key for key, peak in before.peaks.items() if by_batch.peaks[key] != peak}
    with_q = {key for key, name in by_batch.annotations if name == "SkyDIA_QValue"}
    assert moved and with_q == before.peaks.keys() - moved == by_batch.q_values.keys()
    for out, before in reversed(steps):
        path = Path(apply(out, document=path, undo=True, skyline_cmd=skyline_cmd)["document"])
        assert content(Files()[path]) == before


def test_labels_with_their_own_boundaries_are_not_changed_for_a_q_value(tmp_path):
    table = report(targets=10, decoys=10, heavy=True, **FLAWLESS)
    table.loc[table.IsotopeLabelType == "heavy", "MinStartTime"] -= 0.1
    table.to_csv(tmp_path / "study.csv", index=False)
    record = skyline_tool.score(tmp_path / "study.csv", tmp_path / "out")
    before = Document.from_report(table)
    after = run_batch(
        tmp_path / "out/skyline/import.txt", {(tmp_path / "study.sky").resolve(): before}
    )
    left = located(table, Results(tmp_path / "out")).query("MinStartTime == InputMinStartTime")
    assert len(left) and all(after.peaks[k] == before.peaks[k] for k in left.PrecursorResultLocator)
    assert sum(name == "SkyDIA_QValue" for _, name in after.annotations) == len(before.peaks)
    assert any("different boundaries" in why for why in record["skipped"])
